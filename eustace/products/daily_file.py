"""One day's or one month's maps as CF NetCDF, with the variable names of the published EUSTACE product."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import netCDF4
import numpy as np

from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.products.grid import Grid
from eustace.products.netcdf import cf_heading, writing
from eustace.products.series import days_in

FILE_VERSION = 1
ZERO_CELSIUS_K = 273.15
DAYS_1850_TO_1970 = 43829
STATISTICS = {"tas": "mean", "tasmin": "minimum", "tasmax": "maximum", "tasrange": "range"}
LARGEST_PACKED = 32767
Step = Literal["daily", "monthly"]


@dataclass(frozen=True)
class Layer:
    """A map to be stored in steps of `scale`. The file adds `offset` to the values."""

    values: Floats
    attributes: Mapping[str, str] = field(default_factory=dict)
    scale: float = 0.005
    offset: float = 0.0


def path_of_day(folder: Path, variable: str, day: int) -> Path:
    date = str(np.datetime64(day, "D")).replace("-", "")
    return folder / date[:4] / f"{variable}_{date}.nc"


def path_of_month(folder: Path, variable: str, day: int) -> Path:
    """Of the month that the day lies in."""
    return folder / "monthly" / f"{path_of_day(folder, variable, day).stem[:-2]}.nc"


def member_name(variable: str, member: int) -> str:
    return f"{variable}ensemble_{member}"


def temperature_layer(variable: str, celsius: Floats, long_name: str, step: Step = "daily", **attributes: str) -> Layer:
    statistic, is_monthly = STATISTICS[variable], step == "monthly"
    over_days = " within days time: mean over days" if is_monthly and statistic != "mean" else ""
    described = {
        "standard_name": "air_temperature",
        "long_name": f"{long_name} {'monthly mean of ' * is_monthly}daily {statistic} near-surface air temperature",
        "units": "K",
        "cell_methods": f"time: {statistic}{over_days} area: mean",
    }
    return Layer(celsius, described | attributes, offset=0.0 if variable == "tasrange" else ZERO_CELSIUS_K)


def analysis_layers(variable: str, mean: Floats, sd: Floats, influence: Floats, step: Step) -> dict[str, Layer]:
    uncertainty = {"standard_name": "air_temperature standard_error", "long_name": "Total uncertainty", "units": "K"}
    share = {"long_name": "Share of the daily fields' prior variance that the day's observations remove", "units": "1"}
    share |= {"cell_methods": "time: mean"} if step == "monthly" else {}
    names = f"{variable}uncertainty", f"{variable}observationinfluence"
    return {
        variable: temperature_layer(variable, mean, "Analysed", step, ancillary_variables=" ".join(names)),
        names[0]: Layer(sd, uncertainty, scale=0.002),
        names[1]: Layer(influence, share, scale=0.001),
    }


def member_layers(variable: str, members: Floats, step: Step) -> dict[str, Layer]:
    return {
        member_name(variable, member): temperature_layer(variable, celsius, f"Ensemble member {member} of", step)
        for member, celsius in enumerate(members)
    }


def write_day(path: Path, grid: Grid, day: int, layers: Mapping[str, Layer], attributes: Mapping[str, Any]) -> None:
    _write(path, grid, range(day, day + 1), layers, "Daily analysis", attributes)


def write_month(
    path: Path, grid: Grid, days: range, layers: Mapping[str, Layer], attributes: Mapping[str, Any]
) -> None:
    """The means over these days of a month. The title, the attributes and the time bounds show if it has others."""
    length = days_in(np.array(days[0], "datetime64[D]"), "month")
    title = "Monthly means" if len(days) == length else f"INCOMPLETE MONTH: means over {len(days)} of {length} days"
    extent = {"days": np.int32(len(days)), "complete": np.int32(len(days) == length)}
    _write(path, grid, days, layers, title, {**extent, **attributes})


def _write(
    path: Path, grid: Grid, days: range, layers: Mapping[str, Layer], title: str, attributes: Mapping[str, Any]
) -> None:
    with writing(path, "w", _packed(layers)) as file:
        heading = cf_heading(f"{title} of near-surface air temperature")
        file.setncatts({**heading, "format_version": np.int32(FILE_VERSION), **attributes})
        file.createDimension("bounds", 2)
        since = {"units": "days since 1850-01-01 00:00:00", "calendar": "proleptic_gregorian", "axis": "T"}
        _add_axis(file, "time", np.array([days.start, days.stop], float) + DAYS_1850_TO_1970, since)
        _add_axis(file, "latitude", grid.lat_edges, {"units": "degrees_north", "axis": "Y"})
        _add_axis(file, "longitude", grid.lon_edges, {"units": "degrees_east", "axis": "X"})
        _add_layers(file, layers)


def extend(path: Path, layers: Mapping[str, Layer]) -> None:
    """Add the layers that the file lacks. Those that are there stay as they are, byte for byte."""
    with opened(path) as file:
        lacking = {name: layer for name, layer in layers.items() if name not in file.variables}
    with writing(path, "a", _packed(lacking)) as file:
        _add_layers(file, lacking)


@contextmanager
def opened(path: Path) -> Iterator[netCDF4.Dataset]:
    try:
        file = netCDF4.Dataset(path)
    except OSError as error:
        raise EustaceError(f"cannot be read ({error.strerror}); delete it and repeat `eustace run`", path) from error
    with file:
        yield file


def _add_axis(file: netCDF4.Dataset, name: str, edges: Floats, attributes: Mapping[str, str]) -> None:
    # An unlimited time axis lets ncrcat and CDO join files. A day is stamped at its start, so dates select it.
    file.createDimension(name, None if name == "time" else len(edges) - 1)
    axis = file.createVariable(name, "f8", (name,))
    axis.setncatts({"standard_name": name, "long_name": name, "bounds": f"{name}_bounds", **attributes})
    axis[:] = edges[:-1] if name == "time" else (edges[:-1] + edges[1:]) / 2
    file.createVariable(f"{name}_bounds", "f8", (name, "bounds"))[:] = np.stack([edges[:-1], edges[1:]], axis=1)


def _add_layers(file: netCDF4.Dataset, layers: Mapping[str, Layer]) -> None:
    shape = 1, len(file.dimensions["latitude"]), len(file.dimensions["longitude"])
    for name, layer in layers.items():
        if layer.values.size != math.prod(shape):
            raise ValueError(f"{layer.values.size} values of {name} do not fit the grid {shape}")
        stored = file.createVariable(
            name, "i2", ("time", "latitude", "longitude"), compression="zlib", complevel=1, shuffle=True,
            chunksizes=shape, fill_value=-LARGEST_PACKED - 1,
        )  # fmt: skip
        stored.setncatts({**layer.attributes, "scale_factor": layer.scale, "add_offset": layer.offset})


def _packed(layers: Mapping[str, Layer]) -> dict[str, np.ndarray]:
    packed = {}
    for name, layer in layers.items():
        steps = np.rint(layer.values / layer.scale)
        if not (steps.min() >= -LARGEST_PACKED and steps.max() <= LARGEST_PACKED):
            raise EustaceError(
                f"{name} runs from {layer.values.min():.4g} to {layer.values.max():.4g}, which cannot be stored; "
                "check the input's units and the configuration's amplitudes"
            )
        packed[name] = steps.astype(np.int16)
    return packed
