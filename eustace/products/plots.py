"""Maps of the daily files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.products.daily_file import STATISTICS, ZERO_CELSIUS_K
from eustace.products.grid import Grid
from eustace.products.world_map import WorldMap, save_figure


def plot(source: Any, out: str | Path | None = None, *, variable: str | None = None) -> Figure:
    """Map a daily file, or one day of an xarray Dataset: the analysis and its uncertainty, or one `variable`."""
    import xarray as xr

    path = None if isinstance(source, xr.Dataset) else source
    try:
        data = source if path is None else xr.load_dataset(path, engine="netcdf4", decode_timedelta=False)
    except (OSError, ValueError) as error:
        cause = "does not exist" if isinstance(error, FileNotFoundError) else "is not a NetCDF file"
        raise EustaceError(cause, path) from error
    data = data.squeeze([name for name in data.dims if data.sizes[name] == 1 and name not in ("latitude", "longitude")])
    maps = [str(name) for name in data.data_vars if data[name].dims == ("latitude", "longitude")]
    if not maps or (variable and variable not in maps):
        raise EustaceError(f"has no single map of {variable or 'anything'}; it has {', '.join(maps) or 'none'}", path)
    main = next((name for name in STATISTICS if name in maps), None)
    usual = [main, f"{main}uncertainty", f"{main}observationinfluence", f"{main}ensemble_0"] if main else maps[:4]
    names = [variable] if variable else [name for name in usual if name in maps]

    world = WorldMap(data["latitude"].to_numpy(), data["longitude"].to_numpy(), len(names))
    for name in names:
        values, units = data[name].to_numpy(), data[name].attrs.get("units", "")
        if data[name].attrs.get("standard_name") == "air_temperature":
            world.field(values - ZERO_CELSIUS_K, name, "°C", "temperature")
        else:
            world.field(values, name, "" if units == "1" else units, "signed" if values.min() < 0 else "positive")
    title = [str(data["time"].to_numpy())[:10]] if "time" in data.coords else []
    world.figure.suptitle(", ".join(title + ["simulated data"] * ("simulated" in data.attrs.get("comment", ""))))
    if out is not None:
        save_figure(world.figure, Path(out))
    return world.figure


def plot_components(grid: Grid, maps: Mapping[str, Floats], residuals: pd.DataFrame, title: str, out: Path) -> None:
    world = WorldMap(grid.lat_edges[1:] - grid.step_degrees / 2, grid.lon_edges[1:] - grid.step_degrees / 2, 6)
    world.field(np.sum(list(maps.values()), axis=0), "analysis", "°C", "temperature")
    for name, values in maps.items():
        world.field(values, name, *(("°C", "temperature") if name == "climatology" else ("K", "signed")))
    # The largest are drawn last, on top.
    ordered = residuals.iloc[np.argsort(abs(residuals["loo_z"].to_numpy()))[-50_000:]]
    world.points(ordered["lat"], ordered["lon"], ordered["residual"], "residuals", "K")
    world.points(ordered["lat"], ordered["lon"], ordered["loo_z"], "leave-one-out z-scores", "")
    world.figure.suptitle(title)
    save_figure(world.figure, out)
