"""Redoing one day from a run's saved state, with everything needed to see why it looks as it does."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from eustace.analysis.dates import date_of, day_number, naming_day
from eustace.analysis.maps import Mapper, conditioned
from eustace.analysis.problem import Day, Problem
from eustace.analysis.state import RunFolder
from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.gmrf.conditioning import Posterior
from eustace.observations.readers.csv_writing import write_csv
from eustace.products import daily_file
from eustace.products.plots import plot_components
from eustace.runtime.threads import single_threaded


def redo_day(path: Path, date: datetime.date | str, out: Path | None) -> tuple[Path, Path, pd.DataFrame]:
    """Returns the day's file, the file of its components, and the table of residuals."""
    folder, number = RunFolder.solved(path), day_number(date)
    if number not in folder.days:
        raise EustaceError(f"runs from {date_of(folder.days[0])} to {date_of(folder.days[-1])}, without {date}", path)
    out = out or folder.path / "day"
    day_path = daily_file.path_of_day(out, folder.config.variable, number)
    stem = out / day_path.stem.replace(folder.config.variable, "{}")
    components_path, residuals_path = (stem.with_name(stem.name.format(name)) for name in ("components", "residuals"))
    with single_threaded(), naming_day(number):
        problem, z = folder.open(gridded=True)
        mapper = Mapper.of(problem, z, range(folder.config.members))
        day, posterior = conditioned(problem, number)
        mean = np.ascontiguousarray(z[:, :1])
        residuals = problem.residuals(day, mean)
        components = _components(mapper, day, mean, posterior.mean(residuals))
        table = _residual_table(problem, day, posterior, mean)
        mapper.write(day_path, day, posterior)
    grid, components_path = folder.config.output_grid(), components_path.with_suffix(".nc")
    daily_file.write_day(components_path, grid, number, components, {})
    write_csv(residuals_path.with_suffix(".csv"), table)
    maps = {name: layer.values.reshape(grid.shape) for name, layer in components.items()}
    plot_components(
        grid, maps, table, f"{folder.config.variable}, {date_of(number)}", components_path.with_suffix(".png")
    )
    return day_path, components_path, table


def _components(mapper: Mapper, day: Day, mean: Floats, x: Floats) -> dict[str, daily_file.Layer]:
    """They add up to the analysis."""
    canvas = np.zeros((3, mapper.canvas.size, 1))
    mapper.canvas.paint_slow(day.number, mean, canvas[0], "climatology")
    mapper.canvas.paint_slow(day.number, mean, canvas[1], "large_scale")
    mapper.canvas.paint_daily(day, x, canvas[2])
    climatology, large_scale, local = (mapper.cells.reader @ canvas[:, :, 0].T).T
    return {
        "climatology": daily_file.temperature_layer(
            mapper.canvas.problem.config.variable, climatology, "Climatological"
        ),
        "large_scale": daily_file.Layer(large_scale, {"long_name": "Large-scale component", "units": "K"}),
        "local": daily_file.Layer(local, {"long_name": "Local component", "units": "K"}),
    }


def _residual_table(problem: Problem, day: Day, posterior: Posterior, mean: Floats) -> pd.DataFrame:
    """The leave-one-out figures hold z at its mean."""
    rows, _ = problem.rows(day.number)
    slow_residuals = problem.residuals(day, mean)
    temperature = problem.slow.to_rows(problem.slow.readers(rows.sites), day.number, mean)[:, 0]
    temperature += day.daily.read(rows.sites) @ (day.daily.amplitude(day.season) * posterior.mean(slow_residuals)[:, 0])
    residual = posterior.decorrelate(slow_residuals)[:, 0] * day.noise_variance
    errors, variance = problem.leave_one_out(day, posterior, mean)
    figures = {
        "analysis": temperature,
        "bias": day.values - temperature - residual,
        "residual": residual,
        "noise_sd": np.sqrt(day.noise_variance),
        "loo_residual": errors,
        "loo_z": errors / np.sqrt(variance),
    }
    return problem.table(day.number, rows.observations).assign(
        **{name: each.round(3) for name, each in figures.items()}
    )
