"""GTA1 for a whole record: settings, the spread of time steps over ranks, and the results."""

import logging
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.estimators.gta1.averaging import Averager, Noise
from eustace.estimators.gta1.length_scale import fitted_length_km
from eustace.estimators.gta1.solvers import Correlation
from eustace.estimators.gta1.stack import Stack
from eustace.estimators.gta1.trends import trends
from eustace.estimators.gta1.uncertainty import hidden_block_errors, infill_positive, noise_map
from eustace.estimators.interface import Estimator
from eustace.mesh.sphere import unit_vectors
from eustace.observations.monthly_grid import GridSource, open_grid
from eustace.runtime.memory import bytes_per_rank
from eustace.runtime.progress import progress
from eustace.runtime.ranks import world
from eustace.runtime.threads import single_threaded

ESTIMATORS = ("gta1", "area_mean", "hemispheric_mean", "zonal_mean")
METHODS = ("auto", "sparse", "dense")
SHORTEST_KM, LONGEST_KM = 50, 20_000
NOISE_STEPS = 24
log = logging.getLogger(__name__)


class Gta1(Estimator):
    """Global means of gridded anomalies with gaps.

    `length_scale_km` is where the correlation falls to 1/e, or "fit" to take it from the correlogram.
    `method` is "sparse" (the mesh), "dense" (the paper's formula) or "auto" (whichever is cheaper).
    `noise` is the independent error of a cell in K, a number or a map on the same grid; by default it is estimated.
    `kagan` adds Kagan's covariance-weighted average.
    """

    def __init__(
        self,
        *,
        length_scale_km: float | str = 800.0,
        method: str = "auto",
        noise: float | xr.DataArray | None = None,
        kagan: bool = False,
    ) -> None:
        if length_scale_km != "fit" and not _within(length_scale_km, SHORTEST_KM, LONGEST_KM):
            raise EustaceError(
                f"the length scale must be 'fit' or {SHORTEST_KM} to {LONGEST_KM:,} km, not {length_scale_km!r}"
            )
        if method not in METHODS:
            raise EustaceError(f"the method must be one of {', '.join(METHODS)}, not {method!r}")
        if not isinstance(noise, xr.DataArray | None) and not _within(noise, 0, 100):
            raise EustaceError(f"the noise must be 0 to 100 K, not {noise!r}")
        self._length, self._method, self._noise, self._kagan = length_scale_km, method, noise, kagan
        self._means: pd.DataFrame | None = None

    @single_threaded()
    def fit(self, observations: GridSource, *, variable: str | None = None) -> Self:
        """Average every map of a NetCDF file or xarray object. Under MPI every rank gets the whole result."""
        self._means = None
        self._stack = stack = Stack(open_grid(observations, variable=variable))
        _check_values(stack)
        self.length_scale_km = fitted_length_km(stack) if self._length == "fit" else float(self._length)
        fine = Correlation(stack.cells, self.length_scale_km, self._method)
        if self._method == "dense":
            _check_dense_fits(fine, stack)
        self._averager = averager = Averager(fine, Correlation(stack.boxes.cells, self.length_scale_km), stack.boxes)
        averager.noise = self._find_noise()
        if self._kagan:
            averager.cell_sd = infill_positive(Correlation(stack.cells, self.length_scale_km), *stack.detrended_sd())
        rows = self._for_each_map(averager.average, "means")
        names = (*ESTIMATORS, "kagan") if self._kagan else ESTIMATORS
        parts = [name + part for name in names for part in ("_sd", "_sd_coverage", "_sd_noise")]
        columns = ["gta1", "gta1_sd", *names[1:], *parts[1:], "coverage", "cells"]
        self._means = pd.DataFrame(rows, _index(stack.grid), columns)
        return self

    @property
    def means(self) -> pd.DataFrame:
        """By time (and member): each estimator, its NAME_sd, NAME_sd_coverage and NAME_sd_noise, and the coverage."""
        self._require_fit()
        return pd.DataFrame(self._means)

    def trends(self, start: int, end: int) -> pd.DataFrame:
        """Each estimator's least squares trend in K a decade over these years, both included."""
        means = self.means.filter([*ESTIMATORS, "kagan"])
        return trends(means, self._stack.grid.decimal_year.to_numpy(), start, end)

    @single_threaded()
    def fields(self) -> xr.Dataset:
        """Each cell's `weight` in GTA1, and the `infilled` field, on the grid continued round the globe."""
        self._require_fit()
        cells, shape = self._stack.cells, (len(self._stack.cells.lat), self._stack.cells.columns)

        def both(values: Floats) -> Floats:
            solver = self._averager.solver(values)
            return np.array([solver.on_all_cells(solver.weights), solver.krige(values[solver.observed])], np.float32)

        maps, dims = self._maps(both, (2, *shape)), (*self._leading_dims, "latitude", "longitude")
        grid, unit = self._stack.grid, self._stack.grid.attrs.get("units", "K")
        return xr.Dataset(
            {
                "weight": (dims, maps[..., 0, :, :], {"long_name": "weight in the GTA1 mean", "units": "1"}),
                "infilled": (dims, maps[..., 1, :, :], {"long_name": "field with gaps kriged", "units": unit}),
            },
            {
                **{name: grid[name].variable for name in self._leading_dims},
                "latitude": ("latitude", cells.lat, grid.latitude.attrs),
                "longitude": ("longitude", (cells.lon + 180) % 360 - 180, grid.longitude.attrs),
            },
            {"length_scale_km": self.length_scale_km},
        ).sortby("longitude")

    @single_threaded()
    def _predict(self, lat: Floats, lon: Floats) -> xr.Dataset:
        self._require_fit()
        points = unit_vectors(lat, lon)

        def krige(values: Floats) -> Floats:
            solver = self._averager.solver(values)
            return solver.krige(values[solver.observed], points)

        coordinates = {name: self._stack.grid[name].variable for name in self._leading_dims}
        return xr.Dataset({"tas": ((*self._leading_dims, "point"), self._maps(krige, lat.shape))}, coordinates)

    def _require_fit(self) -> None:
        if self._means is None:
            raise EustaceError("this estimator has no results yet; call fit first")

    @property
    def _leading_dims(self) -> tuple[str, ...]:
        return ("time", "member") if "member" in self._stack.grid.dims else ("time",)

    def _maps(self, work: Callable[[Floats], Floats], shape: tuple[int, ...]) -> Floats:
        """`work` on every map with a value, and NaN for the rest: (time, [member,] *shape)."""
        leading = [self._stack.grid.sizes[name] for name in self._leading_dims]
        if (needed := 16.0 * np.prod([*leading, *shape], dtype=float)) > bytes_per_rank(world()):
            raise EustaceError(f"these fields need {needed / 1e9:,.0f} GB of memory; take fewer time steps at once")
        empty = np.full(shape, np.nan, np.float32)
        maps = self._for_each_map(lambda y: work(y).reshape(shape) if np.isfinite(y).any() else empty, "fields")
        return np.reshape(maps, (*leading, *shape))

    def _for_each_map(self, work: Callable[[Floats], Any], label: str) -> list[Any]:
        stack = self._stack
        by_step = _spread(range(stack.steps), lambda t: [work(stack.values(t, m)) for m in range(stack.members)], label)
        return [result for members in by_step for result in members]

    def _find_noise(self) -> Noise:
        stack, coarse = self._stack, self._averager.coarse
        if isinstance(self._noise, xr.DataArray):
            return Noise(_given_noise(self._noise, stack), by_box=False)
        if self._noise is not None:
            return Noise(self._noise, by_box=False)
        # Where coverage is poor, the errors of kriging say more about distance than about noise.
        covered = np.flatnonzero(stack.coverage >= 0.8 * stack.coverage.max())
        # Steps of the golden ratio meet every season, which even ones may not.
        steps = covered[np.argsort(np.arange(len(covered)) * 0.6180339887 % 1)[:NOISE_STEPS]].tolist()
        errors = _spread(steps, lambda t: hidden_block_errors(coarse, stack.boxes.means(stack.values(t))), "noise")
        return Noise(noise_map(coarse, np.array(errors)), by_box=True)


def _within(number: object, lowest: float, highest: float) -> bool:
    return isinstance(number, Real) and lowest <= float(number) <= highest


def _spread(steps: Sequence[int], work: Callable[[int], Any], label: str) -> list[Any]:
    """Each step's result, in order, on every rank."""
    ranks = world()
    with ranks.failing_together():
        mine = {step: work(step) for step in progress(ranks.share(steps), label)}
    results = {step: result for share in ranks.gather(mine) for step, result in share.items()}
    return [results[step] for step in steps]


def _index(grid: xr.DataArray) -> pd.Index:
    time = pd.Index((grid.year if grid.attrs["step"] == "year" else grid.label).to_numpy(), name="time")
    if "member" in grid.dims:
        return pd.MultiIndex.from_product([time, grid.member.to_numpy()], names=["time", "member"])
    return time


def _check_values(stack: Stack) -> None:
    if not stack.coverage.any():
        raise EustaceError("has no value in any cell at any time", stack.grid.attrs.get("path"))
    values = stack.values(int(stack.coverage.argmax()))
    if abs(np.nanmean(values)) > 50 or np.nanstd(values) > 7:
        log.warning("these look like temperatures, not anomalies. Gaps bias their means, so subtract a climatology")


def _check_dense_fits(correlation: Correlation, stack: Stack) -> None:
    most = max(int(np.isfinite(stack.values(step)).sum()) for step in range(stack.steps))
    needed, available = correlation.dense_bytes(most), bytes_per_rank(world())
    if needed > 0.8 * available:
        raise EustaceError(
            f"the dense method needs {needed / 1e9:,.1f} GB of memory for {most:,} cells, and a process here can "
            f"spare {0.8 * available / 1e9:,.1f} GB; use the default method",
            stack.grid.attrs.get("path"),
        )


def _given_noise(noise: xr.DataArray, stack: Stack) -> Floats:
    given = open_grid(noise.expand_dims(year=[2000]) if noise.ndim == 2 else noise)
    if given.shape != (1, *stack.grid.shape[-2:]) or not all(
        np.allclose(given[axis], stack.grid[axis], atol=1e-3) for axis in ("latitude", "longitude")
    ):
        raise EustaceError("the noise must be one map on the same grid as the temperatures")
    sd = stack.on_globe(given.to_numpy())
    if not all((sd[np.isfinite(stack.values(step))] >= 0).all() for step in range(stack.steps)):
        raise EustaceError("the noise map is missing or negative in a cell that has temperatures")
    return np.nan_to_num(sd)
