"""The time axis of a gridded file, however it is written, as dates in the file's own calendar."""

import re
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from eustace.arrays import Floats

CALENDAR = "proleptic_gregorian"


def time_coordinates(axis: xr.DataArray, bounds: xr.DataArray | None = None) -> xr.Dataset:
    """`time` (cftime dates), `year`, `month`, `decimal_year` and `label`, with the attribute `step`.

    The step is "year", "month" or "other". Raises ValueError, with the cause, if the axis cannot be understood.
    """
    dates, step = _dates(axis.to_numpy(), axis)
    if bounds is not None and step is None and bounds.size == 2 * len(dates):
        # Some models stamp a mean with the end of its period, which is the next month.
        edges = _dates(bounds.transpose(*axis.dims, ...).to_numpy().ravel(), axis)[0].reshape(-1, 2)
        dates = edges[:, 0] + (edges[:, 1] - edges[:, 0]) / 2
        days = abs(edges[0, 1] - edges[0, 0]).days
        step = "year" if 355 <= days <= 366 else "month" if 27 <= days <= 31 else None
    year, month = np.array([[date.year, date.month] for date in dates]).T
    decimal = year + np.array([_fraction_of_year(date) for date in dates])
    step = step or _step(decimal, 12 * year + month)
    if step != "other":
        decimal = year + ((month - 0.5) / 12 if step == "month" else 0.5)
    labels = [date.isoformat() for date in dates]
    # Keep the hour only where it tells steps apart.
    cut = {"year": 15, "month": 12}.get(step, 9 if len({label[:-9] for label in labels}) == len(labels) else 0)
    labels = [label[: len(label) - cut] for label in labels]
    if (repeated := pd.Index(labels).duplicated()).any():
        raise ValueError(f"{labels[repeated.argmax()]} occurs twice")
    named = {"year": year, "month": month, "decimal_year": decimal, "label": labels}
    return xr.Dataset(coords={"time": dates, **{k: ("time", v) for k, v in named.items()}}, attrs={"step": step})


def _fraction_of_year(date: cftime.datetime) -> float:
    start = date.replace(month=1, day=1, hour=0, minute=0, second=0)
    return (date - start) / (start.replace(year=date.year + 1) - start)


def _step(decimal_year: Floats, month_count: Any) -> str:
    if len(decimal_year) == 1:
        return "other"
    shortest = np.diff(np.unique(decimal_year)).min(initial=np.inf)
    if 0.95 < shortest < 1.05 and len(set(decimal_year // 1)) == len(set(decimal_year)):
        return "year"
    return "month" if shortest > 0.07 and len(set(month_count)) == len(set(decimal_year)) else "other"


def _dates(values: Any, axis: xr.DataArray) -> tuple[Any, str | None]:
    """Dates to the second, and the step where the way of writing them settles it."""
    if not len(values) or pd.isna(values).any():
        raise ValueError("it is empty or has missing values")
    if isinstance(values[0], cftime.datetime):
        return np.array([date.replace(microsecond=0) for date in values]), None
    if values.dtype.kind not in "iuf":
        stamps = pd.PeriodIndex(values).to_timestamp() if isinstance(values[0], pd.Period) else pd.to_datetime(values)
        return np.array([cftime.datetime(*stamp.timetuple()[:6], calendar=CALENDAR) for stamp in stamps]), None
    units = str(axis.attrs.get("units", "")).strip()
    if since := re.match(r"(month|year)s? since\s+(\d+)(?:-(\d+))?(?:-(\d+))?", units, re.IGNORECASE):
        # These count calendar months, whatever their lengths.
        origin = 12 * int(since[2]) + int(since[3] or 1) - 1 + (int(since[4] or 1) - 1) / 31
        return _from_decimal_years((origin + values * (12.0 if since[1].lower() == "year" else 1.0)) / 12)
    if " since " in units.lower():
        calendar = str(axis.attrs.get("calendar", "standard")).lower()
        return _dates(cftime.num2date(values, units, {"365": "noleap", "360": "360_day"}.get(calendar, calendar)), axis)
    return _from_plain_numbers(values.astype(float), f"{axis.name} {units}".lower())


def _from_plain_numbers(values: Floats, description: str) -> tuple[Any, str | None]:
    whole = values.astype(np.int64)
    if whole.min() >= 10_000_101:
        days = [cftime.datetime(n // 10000, n // 100 % 100, n % 100, calendar=CALENDAR) for n in whole.tolist()]
        return np.array(days), None
    if whole.min() >= 100_001 and (np.abs(whole % 100 - 6.5) < 6).all():
        return _from_decimal_years((whole % 100 - 0.5) / 12 + whole // 100)[0], "month"
    if whole.min() >= (1 if "year" in description else 1000) and whole.max() < 10_000:
        return _from_decimal_years(values)
    raise ValueError("its numbers are not years, and it has no units such as 'days since 1850-01-01'")


def _from_decimal_years(years: Floats) -> tuple[Any, str]:
    # Rounding can leave the start of a month just short of it.
    months = np.floor(12 * years + 0.02).astype(int)
    gaps = np.diff(np.unique(months))
    annual = (gaps % 12 == 0).all() and (len(gaps) > 0 or years[0] % 0.5 == 0)
    places = [(n // 12, 7, 1) if annual else (n // 12, n % 12 + 1, 15) for n in months.tolist()]
    return np.array([cftime.datetime(*place, calendar=CALENDAR) for place in places]), "year" if annual else "month"
