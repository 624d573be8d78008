"""Maps of the daily files."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.products.daily_file import STATISTICS, ZERO_CELSIUS_K
from eustace.products.dataset import are_differences, is_in_kelvin, masked
from eustace.products.grid import Grid
from eustace.products.world_map import Scale, WorldMap, save_figure


def plot(
    source: str | Path | xr.Dataset,
    out: str | Path | None = None,
    *,
    variable: str | None = None,
    min_influence: float = 0.0,
) -> Figure:
    """Map a daily or monthly file, or one time of a Dataset: the analysis and its uncertainty, or one `variable`.

    Cells whose observation influence is below `min_influence`, from 0 to 1, are left grey.
    """
    path = None if isinstance(source, xr.Dataset) else Path(source)
    with nullcontext(source) if isinstance(source, xr.Dataset) else _opened(Path(source)) as given:
        data = _one_day(given, path)
        names = _chosen(data, variable, path)
        world = WorldMap(data["latitude"].to_numpy(), data["longitude"].to_numpy(), len(names))
        for name in names:
            values, units, scale = for_display(masked(data, name, min_influence))
            world.field(values, name, units, scale)
    title = [str(data["time"].to_numpy())[:10]] if "time" in data.coords else []
    if days := data.coords.get("days", data.attrs.get("days")):
        title = [f"mean of {int(days)} days from {each}" for each in title]
    title += [f"grey where the observations' influence is below {min_influence:g}"] * bool(min_influence)
    world.figure.suptitle(", ".join(title + ["simulated data"] * ("simulated" in data.attrs.get("comment", ""))))
    if out is not None:
        save_figure(world.figure, Path(out))
    return world.figure


def for_display(layer: xr.DataArray) -> tuple[Floats, str, Scale]:
    """A map's values, with temperatures in degrees C; their unit; and the colour scale that suits them."""
    name, values, units = str(layer.name), layer.to_numpy(), layer.attrs.get("units", "")
    if name.endswith("observationinfluence"):
        return values, "", "share"
    if is_in_kelvin(layer) and not are_differences(values):
        return values - ZERO_CELSIUS_K, "°C", "temperature"
    return values, "" if units == "1" else units, "signed" if (values < 0).any() else "positive"


def _opened(path: Path) -> xr.Dataset:
    if path.is_dir():
        raise EustaceError("is a folder; give one of its NetCDF files, or use `eustace report`", path)
    try:
        return xr.open_dataset(path, engine="netcdf4", decode_timedelta=False)
    except (OSError, ValueError) as error:
        cause = "does not exist" if isinstance(error, FileNotFoundError) else "is not a NetCDF file"
        raise EustaceError(cause, path) from error


def _one_day(data: xr.Dataset, path: Path | None) -> xr.Dataset:
    """With the members named as in a daily file."""
    if data.sizes.get("time", 1) > 1:
        advice = "`eustace report` draws its folder" if path else "select one with .sel(time=...)"
        raise EustaceError(f"holds {data.sizes['time']:,} times, and a plot shows one; {advice}", path)
    for name in (str(name) for name in data.data_vars if "member" in data[name].dims):
        members = {f"{name}_{each}": data[name].sel(member=each, drop=True) for each in data["member"].to_numpy()}
        data = data.drop_vars(name).assign(members)
    return data.squeeze("time") if "time" in data.dims else data


def _chosen(data: xr.Dataset, variable: str | None, path: Path | None) -> list[str]:
    maps = [str(name) for name in data.data_vars if data[name].dims == ("latitude", "longitude")]
    if not maps or (variable and variable not in maps):
        raise EustaceError(f"has no single map of {variable or 'anything'}; it has {', '.join(maps) or 'none'}", path)
    main = next((name for name in STATISTICS if name in maps), None)
    usual = [main, f"{main}uncertainty", f"{main}observationinfluence", f"{main}ensemble_0"] if main else maps[:4]
    return [variable] if variable else [name for name in usual if name in maps]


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
    save_figure(world.figure, out, trimmed=False)
