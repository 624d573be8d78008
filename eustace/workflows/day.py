"""Redoing one day from a run's saved state, with everything needed to see why it looks as it does."""

import datetime
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from eustace.analysis.averaging import GriddedDay
from eustace.analysis.residuals import residual_table
from eustace.analysis.solution import DaySolution
from eustace.errors import EustaceError
from eustace.geography import load_geography
from eustace.model.dates import date_of, day_number, naming_day
from eustace.observations.formats.csv_writing import write_csv
from eustace.products import daily_file
from eustace.products.plots import plot_components
from eustace.runtime.local_ranks import alongside
from eustace.runtime.memory import reuse_freed_memory
from eustace.runtime.threads import single_threaded
from eustace.workflows.maps import regions_of, write_day
from eustace.workflows.run_folder import RunFolder

COMPONENTS = ("climatology", "large_scale", "local")


def redo_day(path: Path, date: datetime.date | str, out: Path | None) -> tuple[Path, Path, pd.DataFrame]:
    """Returns the day's file, the file of its components, and the table of residuals."""
    folder, number = RunFolder.solved(path), day_number(date)
    if number not in folder.days:
        raise EustaceError(f"runs from {date_of(folder.days[0])} to {date_of(folder.days[-1])}, without {date}", path)
    out = out or folder.path / "day"
    day_path = daily_file.path_of_day(out, folder.config.variable, number)
    stem = out / day_path.stem.replace(folder.config.variable, "{}")
    components_path, residuals_path = (stem.with_name(stem.name.format(name)) for name in ("components", "residuals"))
    reuse_freed_memory()
    with single_threaded(), naming_day(number):
        solution = replace(
            folder.solution(gridded=True, days=range(number, number + 1)), members=range(folder.config.members)
        )
        day = solution.numbered(number)
        components, gridded = _components(day), GriddedDay(day, regions_of(solution, folder.config))
        # The maps come first, since the residuals use their selected inverse.
        _, table = (gridded.estimates, gridded.influences), residual_table(day)
    grid, components_path = folder.config.output_grid(), components_path.with_suffix(".nc")

    def write() -> None:
        with naming_day(number):
            write_day(day_path, gridded, folder.config)
        daily_file.write_day(components_path, grid, number, components, {})
        write_csv(residuals_path.with_suffix(".csv"), table)

    maps = {name: components[name].values.reshape(grid.shape) for name in COMPONENTS}
    drawn = table[table["tasrange"].isna()] if folder.config.joint else table
    # The figure needs it, and NetCDF serves one thread at a time.
    load_geography()
    with alongside(write):
        title = f"{folder.config.variable}, {date_of(number)}"
        plot_components(grid, maps, drawn, title, components_path.with_suffix(".png"))
    return day_path, components_path, table


def _components(day: DaySolution) -> dict[str, daily_file.Layer]:
    """The first three add up to the analysis. A joint run's last three multiply to its median range."""
    system, parts = day.solution.system, day.components(day.solution.cells)
    fields = np.stack([parts.get(name, 0 * parts["local"]) for name in COMPONENTS], axis=1)
    layers = {
        "climatology": daily_file.temperature_layer(system.variables[0], fields[0][0], "Climatological"),
        "large_scale": daily_file.Layer(fields[0][1], {"long_name": "Large-scale component", "units": "K"}),
        "local": daily_file.Layer(fields[0][2], {"long_name": "Local component", "units": "K"}),
    }
    if system.channels[0].model.background:
        background = day.solution.cells.background(day.equations.number)
        layers["background"] = daily_file.temperature_layer(system.variables[0], background, "Background")
    if link := system.link:
        ranges = link.range_k(np.cumsum(fields[1], axis=0))
        layers["range_climatology"] = daily_file.temperature_layer("tasrange", ranges[0], "Climatological")
        for name, factor in zip(("large_scale", "local"), ranges[1:] / ranges[:-1], strict=True):
            about = {"long_name": f"Factor on the range: {name.replace('_', '-')}", "units": "1"}
            layers[f"range_{name}"] = daily_file.Layer(factor, about, scale=max(0.0005, factor.max() / 30_000))
    return layers
