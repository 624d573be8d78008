"""The background: a smooth daily climatology that is the prior mean of T_clim, with its own uncertainty."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.geography import load_geography
from eustace.model.dates import YEAR_DAYS, When, days_of
from eustace.model.places import Places
from eustace.model.terrain import bilinear, inland_share
from eustace.observations.formats.cf.files import open_netcdf
from eustace.products.netcdf import cf_heading, write_dataset
from eustace.runtime.disk_cache import remembered
from eustace.runtime.files import check_version

BACKGROUND_VERSION = 1
SHIPPED = "eustace-1961-1990"
"""The name of the package's own background. Stored runs refer to it, so its file may never change."""
# Each layer's unit, packing step and meaning.
LAYERS = {
    "normal": ("degC", 0.04, "Air temperature at the reference height"),
    "lapse": ("K km-1", 0.02, "Change of the air temperature with height"),
    "sd": ("K", 0.01, "Uncertainty of the air temperature"),
    "height": ("km", 0.001, "Reference height"),
}
# A rough half of the diurnal range: at sea, and what land and distance from water add to it.
HALF_RANGE_K = (1.0, 2.5, 2.0)
HALF_RANGE_ERROR = 0.3


def waves(days: Floats | float, count: int) -> Floats:
    """The first `count` of 1, cos(w t), sin(w t), cos(2 w t) and so on, along a last axis. w is once a year."""
    order = (np.arange(count) + 1) // 2
    angle = 2 * np.pi / YEAR_DAYS * np.multiply.outer(days, order)
    return np.where((np.arange(count) % 2 == 0) & (order > 0), np.sin(angle), np.cos(angle))


def mean_waves(when: When, count: int) -> Floats:
    """The `waves` on a day, or their mean over several."""
    return waves(np.array(days_of(when), float), count).mean(axis=0)


def on_day(coefficients: Floats, when: When) -> Floats:
    """The sum of the `mean_waves` with these coefficients (places, k)."""
    return np.asarray(coefficients @ mean_waves(when, coefficients.shape[1]).astype(coefficients.dtype), float)


def monthly_waves(count: int) -> Floats:
    """The `waves` averaged over each calendar month: (12, count)."""
    days = np.arange("1970", "1974", dtype="datetime64[D]")
    month = days.astype("datetime64[M]").astype(int) % 12
    return np.array([waves(days[month == each].astype(float), count).mean(axis=0) for each in range(12)])


@dataclass(frozen=True, eq=False)
class Background:
    """m(s, t) = normal(s, t) + lapse(s, t) (height of s - reference height), in degrees C, and the sd of its error.

    Each layer is on a global grid of its own, with shape (rows, columns, k): the coefficients of the first k `waves`.
    Without a `height`, the reference is the ground of the shipped geography.
    """

    normal: Floats
    lapse: Floats
    sd: Floats
    height: Floats | None = None

    def coefficients(self, places: Places) -> Floats:
        """Of the `waves` at each place's own height: (places, k)."""
        normal, lapse = (bilinear(layer, places.lat, places.lon).T for layer in (self.normal, self.lapse))
        above_km = places.relief_km
        if self.height is not None:
            above_km = above_km + places.ground_km - bilinear(self.height, places.lat, places.lon)[0]
        normal[:, : lapse.shape[1]] += lapse * above_km[:, None]
        return normal

    def at(self, places: Places, season: float) -> Floats:
        """The sd of its error, as a surface that scales a field."""
        mean, *cycle = bilinear(self.sd, places.lat, places.lon)
        # A season is the cosine of the angle from late January.
        in_january = waves(20.0, 1 + len(cycle))[1:] @ cycle if cycle else 0
        return np.maximum(mean + season * in_january, mean / 2)

    def of_extreme(self, variable: str) -> "Background":
        """From the mean's: that of `tasmin` or `tasmax`, about half a diurnal range away and less certain."""
        half = {name: _half_range_k(getattr(self, name).shape[:2]) for name in ("normal", "sd")}
        normal, sd = self.normal.copy(), self.sd.copy()
        normal[..., 0] += half["normal"] * (1 if variable == "tasmax" else -1)
        sd[..., 0] = np.hypot(sd[..., 0], HALF_RANGE_ERROR * half["sd"])
        return replace(self, normal=normal, sd=sd)

    def write(self, path: Path, attributes: dict[str, str]) -> None:
        data, encoding = xr.Dataset(attrs=cf_heading("Background") | attributes), {}
        for name, (units, step, meaning) in LAYERS.items():
            if (layer := getattr(self, name)) is not None:
                dimensions = [f"{name}_{axis}" for axis in ("wave", "latitude", "longitude")]
                data[name] = dimensions, layer.transpose(2, 0, 1), {"units": units, "long_name": meaning}
                encoding[name] = {"dtype": "int16", "scale_factor": step, "_FillValue": -32768, "zlib": True}
        write_dataset(path, data.assign_attrs(format_version=BACKGROUND_VERSION), encoding)

    @classmethod
    def read(cls, path: Path) -> "Background":
        try:
            data = xr.load_dataset(path, engine="netcdf4")
        except OSError as error:
            raise EustaceError(f"cannot be read: {error.strerror}", path) from error
        check_version(path, data.attrs.get("format_version"), BACKGROUND_VERSION)
        return cls(
            **{
                str(name): np.ascontiguousarray(each.to_numpy().transpose(1, 2, 0), np.float32)
                for name, each in data.items()
            }
        )


def is_background_file(path: Path) -> bool:
    """Whether `Background.write` wrote it."""
    with open_netcdf(path) as file:
        return {"normal", "lapse", "sd"} <= file.variables.keys()


@cache
def shipped_background() -> Background:
    return Background(*_shipped_layers())


@remembered
def _shipped_layers() -> tuple[Floats, ...]:
    layers = vars(Background.read(Path(__file__).with_name(f"{SHIPPED}.nc"))).values()
    return tuple(layer for layer in layers if layer is not None)


def cell_means(layer: Floats, shape: tuple[int, ...]) -> Floats:
    """A layer of the geography averaged over the cells of a global grid (rows, columns) that is no finer."""
    for axis, count in enumerate(shape):
        starts = np.round(np.arange(count) * layer.shape[axis] / count).astype(int)
        layer = np.add.reduceat(layer, starts, axis) / np.expand_dims(np.diff([*starts, layer.shape[axis]]), 1 - axis)
    return layer


def _half_range_k(shape: tuple[int, ...]) -> Floats:
    geography, (at_sea, on_land, inland) = load_geography(), HALF_RANGE_K
    return cell_means(at_sea + on_land * geography.land_fraction + inland * inland_share(geography), shape)
