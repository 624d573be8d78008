"""The mean of a daily run over a region and a period, with its uncertainty from the members."""

import datetime
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from eustace.arrays import Floats, Integers
from eustace.errors import EustaceError
from eustace.geography import load_geography
from eustace.products.daily_file import STATISTICS, ZERO_CELSIUS_K
from eustace.products.dataset import MAP_DIMENSIONS, are_differences, is_in_kelvin, masked
from eustace.products.regions import Region
from eustace.products.series import PERIODS, Period, TimeSeries, Years, check_reference, days_of, reference_years
from eustace.runtime.progress import progress
from eustace.workflows.daily import open_run

VALUES_AT_ONCE = 4_000_000
log = logging.getLogger(__name__)


def area_mean(
    run: str | Path | xr.Dataset,
    *,
    region: Sequence[float] | None = None,
    surface: Literal["land", "sea"] | None = None,
    mask: xr.DataArray | ArrayLike | None = None,
    start: datetime.date | str | None = None,
    end: datetime.date | str | None = None,
    by: Period | None = None,
    reference: Sequence[int] | int | str | None = None,
    variable: str | None = None,
    min_influence: float = 0.0,
) -> pd.DataFrame:
    """The area-weighted mean of a run's folder, or of `open_run`'s Dataset, in degrees C.

    `region` is south, north, west and east; `mask` gives each cell a share from 0 to 1. They combine with `surface`.
    `start` and `end` are included, and may be years or months. Cells whose observation influence on a day is below
    `min_influence` are left out. There is one row, or one for each period of `by`, with the variable, its `sd`, `q05`
    and `q95`, the share of the area and days that was kept as `coverage`, and each member's own mean.

    With `reference` years, such as (1961, 1990), all of these are of anomalies in K. Each member loses its own seasonal
    cycle, so an error that every year shares cancels.
    """
    if by is not None and by not in PERIODS:
        raise EustaceError(f"by must be one of {', '.join(PERIODS)}, not {by!r}")
    data = _checked(run if isinstance(run, xr.Dataset) else open_run(run))
    if by == "day" and "days" in data.coords:
        raise EustaceError("these are monthly maps; for daily means, repeat `eustace run` with --maps daily")
    years = None if reference is None else reference_years(reference)
    wanted, normal = _in_period(data, start, end), _in_reference(data, years)
    data, wanted = data.isel(time=wanted | normal), wanted[wanted | normal]
    variables = [name for name in STATISTICS if name in data]
    if (variable := variable or variables[0]) not in variables:
        raise EustaceError(f"this run has no {variable}, only {', '.join(variables)}")
    if variable != "tasrange" and not is_in_kelvin(data[variable]):
        raise EustaceError(f"{variable} must be in kelvin, with its attributes, as open_run gives it")
    weights = _weights(data, region, surface, mask)
    rows, columns = (slice(used[0], used[-1] + 1) for used in (np.flatnonzero(weights.any(axis)) for axis in (1, 0)))
    data, weights = data.isel(latitude=rows, longitude=columns), weights[rows, columns] / weights.sum()
    step = max(1, VALUES_AT_ONCE // (weights.size * (1 + data.sizes.get("member", 0))))
    blocks = progress(range(0, data.sizes["time"], step), "averaging")
    sums = [_sums(data.isel(time=slice(first, first + step)), variable, weights, min_influence) for first in blocks]
    series = TimeSeries(*_steps(data), np.vstack(sums))
    chosen = TimeSeries(series.first[wanted], series.days[wanted], series.values[wanted])
    if years:
        return _table(data, variable, _anomalies(chosen, series.within(years), by), by, 0.0)
    kept = chosen.values[chosen.values[:, 0] > 0]
    is_absolute = is_in_kelvin(data[variable]) and not are_differences(kept[:, 1] / kept[:, 0])
    return _table(data, variable, chosen, by, ZERO_CELSIUS_K * is_absolute)


def _checked(data: xr.Dataset) -> xr.Dataset:
    if "latitude" not in data.coords and {"global", "region"} & set(data):
        raise EustaceError("this run has no maps; read its means*.csv, or repeat `eustace run` with --maps monthly")
    has_axes = {*MAP_DIMENSIONS, "bounds"} <= set(data.dims) and {"latitude_bounds", "longitude_bounds"} <= {
        *data.coords
    }
    if not (has_axes and set(STATISTICS) & set(data)):
        raise EustaceError("give a run's folder, or open_run's Dataset with its time, latitude and longitude axes")
    return data


def _steps(data: xr.Dataset) -> tuple[np.ndarray, Integers]:
    """Each map's first day, and its number of days."""
    first = data["time"].to_numpy().astype("datetime64[D]")
    return first, data["days"].to_numpy() if "days" in data.coords else np.ones(len(first), int)


def _ends(first: np.ndarray, days: Integers) -> np.ndarray:
    return first + (days - 1).astype("timedelta64[D]")


def _in_period(data: xr.Dataset, start: datetime.date | str | None, end: datetime.date | str | None) -> np.ndarray:
    starts, ends = _steps(data)[0], _ends(*_steps(data))
    first, last = starts.min() if start is None else _span(start)[0], ends.max() if end is None else _span(end)[1]
    if not starts.min() <= first <= last <= ends.max() or not (inside := (ends >= first) & (starts <= last)).any():
        raise EustaceError(f"{first} to {last} is not a period within the run, {starts.min()} to {ends.max()}")
    if starts[inside].min() < first or ends[inside].max() > last:
        raise EustaceError(f"these are monthly maps, and {first} to {last} cuts a month; give whole months")
    return inside


def _in_reference(data: xr.Dataset, years: Years | None) -> np.ndarray:
    first, days = _steps(data)
    if years is None:
        return np.zeros(len(first), bool)
    check_reference(years, first.min(), _ends(first, days).max())
    if days[inside := np.isin(first, days_of(years))].sum() != len(days_of(years)):
        raise EustaceError("the Dataset lacks days of the reference period; give all of it")
    return inside


def _anomalies(sums: TimeSeries, reference: TimeSeries, by: Period | None) -> TimeSeries:
    """The first column, which is the weight of the cells kept, stays as it is."""
    if np.ptp(np.append(sums.values[:, 0], reference.values[:, 0])) > 1e-12:
        raise EustaceError("anomalies need the same cells at all times; give a fixed mask instead of min_influence")
    anomalies = sums.anomalies(reference, by).values[:, 1:]
    if np.isnan(anomalies).any():
        log.warning("Warning: the monthly map of part of a month has no anomaly; leave it out with start and end")
    return replace(sums, values=np.column_stack([sums.values[:, 0], anomalies]))


def _span(date: datetime.date | str) -> tuple[np.datetime64, np.datetime64]:
    """The first and last day of a year, a month or a day."""
    try:
        period = np.datetime64(str(date)[:10])
    except ValueError:
        raise EustaceError(f"{date!r} is not a date; write it as YYYY-MM-DD, YYYY-MM or YYYY") from None
    unit: Any = np.datetime_data(period.dtype)[0]
    after = (period + np.timedelta64(1, unit)).astype("datetime64[D]")
    return period.astype("datetime64[D]"), after - np.timedelta64(1, "D")


def _weights(data: xr.Dataset, region: Sequence[float] | None, surface: str | None, mask: object) -> Floats:
    if surface not in (None, "land", "sea"):
        raise EustaceError(f"the surface must be land or sea, not {surface!r}")
    box, bounds = Region() if region is None else Region.of(region), ("latitude_bounds", "longitude_bounds")
    lat, lon = (data[name].to_numpy() for name in bounds)
    weights = box.cell_areas(lat, lon)
    if region is not None and weights.sum() < box.area * (1 - 1e-6):
        raise EustaceError(
            f"the region {region} reaches beyond the run's grid, ({lat.min():g}, {lat.max():g}, {lon.min():g}, "
            f"{lon.max():g}); give one inside it"
        )
    if surface:
        land = load_geography().land_fraction.astype(float)
        weights = box.cell_areas(lat, lon, land if surface == "land" else 1 - land)
    if mask is not None:
        weights *= _shares(data, mask)
    if not weights.any():
        raise EustaceError("the region, the surface and the mask have no area in common")
    return weights


def _shares(data: xr.Dataset, mask: object) -> Floats:
    shape = data.sizes["latitude"], data.sizes["longitude"]
    shares = np.asarray(_on_grid(data, mask) if isinstance(mask, xr.DataArray) else mask, float)
    if shares.shape != shape:
        raise EustaceError(f"the mask has shape {shares.shape}, and the run's (latitude, longitude) is {shape}")
    # Tools that number regions mark the first with 0 and the outside with NaN.
    if not ((shares >= 0) & (shares <= 1)).all():
        raise EustaceError("a mask holds true and false, or shares from 0 to 1, with no NaN; try `mask == number`")
    return shares


def _on_grid(data: xr.Dataset, mask: xr.DataArray) -> xr.DataArray:
    """The mask's cells at the run's centres, whatever their order and convention of longitude."""
    mask = mask.rename(
        {short: name for short, name in (("lat", "latitude"), ("lon", "longitude")) if short in mask.dims}
    )
    try:
        mask = mask.assign_coords(longitude=mask["longitude"] % 360).sortby(["latitude", "longitude"])
        centres = {"latitude": data["latitude"].to_numpy(), "longitude": data["longitude"].to_numpy() % 360}
        return mask.sel(centres, method="nearest", tolerance=1e-4).transpose("latitude", "longitude")
    except (KeyError, ValueError):
        raise EustaceError("the mask must be one map with the run's latitudes and longitudes; regrid it") from None


def _sums(data: xr.Dataset, variable: str, weights: Floats, min_influence: float) -> Floats:
    """For each map: the weight of the cells kept, then the weighted sums of the analysis and of each member."""
    analysis = masked(data, variable, min_influence).transpose(*MAP_DIMENSIONS).to_numpy()
    kept = np.isfinite(analysis) & (weights > 0)
    sums = [np.tensordot(kept, weights), np.tensordot(np.where(kept, analysis, 0), weights)]
    if (members := data.get(f"{variable}ensemble")) is not None and "member" in members.dims:
        step = max(1, VALUES_AT_ONCE // analysis.size)
        for first in range(0, members.sizes["member"], step):
            some = members.isel(member=slice(first, first + step)).transpose("member", *MAP_DIMENSIONS)
            sums += list(np.tensordot(np.where(kept, some.to_numpy(), 0), weights))
    if not np.isfinite(sums).all():
        raise EustaceError("the members lack values in cells where the analysis has them; mask both alike")
    return np.column_stack(sums)


def _table(data: xr.Dataset, variable: str, sums: TimeSeries, by: Period | None, zero_k: float) -> pd.DataFrame:
    periods, ends = sums.means(by), pd.Series(_ends(sums.first, sums.days)).groupby(sums.labels(by)).max()
    table, totals = pd.DataFrame({"start": periods.first, "end": ends.to_numpy(), "days": periods.days}), periods.values
    means = totals[:, 1:] / np.where(totals[:, :1] > 0, totals[:, :1], np.nan) - zero_k
    mean, members = means[:, 0], means[:, 1:]
    if count := members.shape[1]:
        # The members scatter about a known mean, so the error over their RMS follows Student's t.
        sd = np.sqrt(((members - mean[:, None]) ** 2).mean(axis=1))
        reach = stdtrit(count, 0.95) * sd
    else:
        log.warning("Warning: without members there is no uncertainty; add some with `eustace ensemble`")
        sd = reach = np.full(len(mean), np.nan)
    coverage = totals[:, 0].round(12)
    figures = pd.DataFrame({variable: mean, "sd": sd, "q05": mean - reach, "q95": mean + reach, "coverage": coverage})
    names = [f"member_{member}" for member in (data["member"].to_numpy() if count else ())]
    return pd.concat([table, figures, pd.DataFrame(members, columns=names)], axis=1)
