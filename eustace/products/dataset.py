"""A folder of daily or monthly files as one xarray Dataset, read only where it is indexed."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.products import daily_file
from eustace.products.series import days_in, months_of

MAP_DIMENSIONS = ("time", "latitude", "longitude")


class _Stack(xr.backends.BackendArray):
    """(members, days, latitude, longitude), or without the members' axis if there is one name."""

    def __init__(
        self, paths: Sequence[Path], names: str | list[str], grid_shape: tuple[int, ...], min_influence: float
    ) -> None:
        self._paths, self._names, self._min_influence = paths, names, min_influence
        self._influence = influence_on(str(np.ravel(names)[0])) if min_influence else None
        self.shape = (*np.shape(names), len(paths), *grid_shape)
        self.dtype = np.dtype(float)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> Floats:
        names, days = np.array(self._names)[key[:-3]], np.arange(len(self._paths))[key[-3]]
        cells = np.arange(self.shape[-2])[key[-2]].shape + np.arange(self.shape[-1])[key[-1]].shape
        values = np.empty((names.size, days.size, *cells))
        for column, day in enumerate(days.ravel() if values.size else ()):
            with daily_file.opened(self._paths[day]) as file:
                for row, name in enumerate(np.ravel(names)):
                    values[row, column] = file[str(name)][0, key[-2], key[-1]]
                if self._influence:
                    kept = file[self._influence][0, key[-2], key[-1]] >= self._min_influence
                    values[:, column] = np.where(kept, values[:, column], np.nan)
        return values.reshape(np.shape(names) + days.shape + cells)


def open_days(folder: Path, variable: str, days: range, members: int, *, min_influence: float = 0.0) -> xr.Dataset:
    """Every map that the files named after `variable` hold, with the first `members` members of each ensemble."""
    return _open({day: daily_file.path_of_day(folder, variable, day) for day in days}, members, min_influence)


def open_months(folder: Path, variable: str, days: range, members: int, *, min_influence: float = 0.0) -> xr.Dataset:
    """Like `open_days`. Along `time`, `days` counts the days of each mean, and `complete` marks the whole months."""
    counts = {month[0]: len(month) for month in months_of(days)}
    data = _open({day: daily_file.path_of_month(folder, variable, day) for day in counts}, members, min_influence)
    data = data.assign_coords(days=("time", list(counts.values())))
    return data.assign_coords(complete=data["days"] == days_in(data["time"].to_numpy(), "month"))


def _open(files: Mapping[int, Path], members: int, min_influence: float) -> xr.Dataset:
    """`files` go by their first days."""
    check_influence(min_influence)
    days, paths = list(files), list(files.values())
    with daily_file.opened(paths[0]), xr.open_dataset(paths[0], decode_times=False) as first:
        grid = {name: first[name].load() for name in ("latitude", "longitude", "latitude_bounds", "longitude_bounds")}
        data = xr.Dataset(coords={"time": np.array(days, "datetime64[D]").astype("datetime64[s]"), **grid})
        data.attrs = {name: first.attrs[name] for name in ("source", "comment") if name in first.attrs}
        for name, stored in _stacks(first, members).items():
            sample = first[str(np.ravel(stored)[0])]
            stack = _Stack(paths, stored, sample.shape[1:], min_influence)
            dimensions = ("member", *MAP_DIMENSIONS)[-len(stack.shape) :]
            attributes = sample.attrs | {
                "long_name": sample.attrs.get("long_name", name).replace("member 0", "members")
            }
            data[name] = xr.Variable(dimensions, indexing.LazilyIndexedArray(stack), attributes)
    return data.assign_coords(member=np.arange(members)) if members else data


def _stacks(file: xr.Dataset, members: int) -> dict[str, Any]:
    """Each variable of the Dataset, and the name or names that it has in a file."""
    stacks: dict[str, Any] = {}
    for name in (str(name) for name in file.data_vars if file[name].dims == MAP_DIMENSIONS):
        variable, is_member, _ = name.partition("ensemble_")
        if not is_member:
            stacks[name] = name
        elif members:
            stacks[f"{variable}ensemble"] = [daily_file.member_name(variable, member) for member in range(members)]
    return stacks


def influence_on(name: str) -> str | None:
    """The map of observation influence that masks an analysis, its uncertainty or its members."""
    parts = re.fullmatch(rf"({'|'.join(daily_file.STATISTICS)})(uncertainty|ensemble(_\d+)?)?", name)
    return f"{parts[1]}observationinfluence" if parts else None


def check_influence(min_influence: float) -> None:
    if not 0 <= min_influence <= 1:
        raise EustaceError(f"the least influence is a share from 0 to 1, such as 0.1, not {min_influence:g}")


def masked(data: xr.Dataset, name: str, min_influence: float) -> xr.DataArray:
    """One variable, with NaN where the observations' influence on it is below `min_influence`."""
    check_influence(min_influence)
    if not min_influence or name.endswith("observationinfluence"):
        return data[name]
    if influence_on(name) not in data:
        raise EustaceError(f"{name} comes without the observations' influence, so it cannot be masked")
    return data[name].where(data[influence_on(name)] >= min_influence).assign_attrs(data[name].attrs)


def is_in_kelvin(layer: xr.DataArray) -> bool:
    """Whether it is a temperature on the kelvin scale. A diurnal range is a difference, and so is not."""
    is_range = str(layer.name).startswith(("tasrange", "range_"))
    return layer.attrs.get("standard_name") == "air_temperature" and layer.attrs.get("units") == "K" and not is_range


def are_differences(values: np.ndarray) -> bool:
    """Of values in kelvin. A difference of temperatures inherits their attributes, but is far below any real one."""
    return bool((values < 100).any())
