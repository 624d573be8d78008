"""Straight lines through series of means."""

import numpy as np
import pandas as pd

from eustace.arrays import Floats
from eustace.errors import EustaceError


def trends(means: pd.DataFrame, decimal_years: Floats, start: int, end: int) -> pd.DataFrame:
    """By estimator (and member): `trend` and `trend_sd` in K a decade, and the number of `steps` with a value."""
    first, last = int(decimal_years.min()), int(decimal_years.max())
    if not first <= start <= end <= last:
        raise EustaceError(f"a trend from {start} to {end} does not lie within the record, {first} to {last}")
    series = means.rename_axis(columns="estimator")
    if "member" in means.index.names:
        series = series.unstack("member", sort=False)
    inside = (decimal_years >= start) & (decimal_years < end + 1)
    lines = [_line(decimal_years[inside] / 10, column) for column in series.to_numpy()[inside].T]
    table = pd.DataFrame(lines, series.columns, ["trend", "trend_sd", "steps"])
    if table.steps.max() < 3:
        raise EustaceError(f"a trend needs three values, and {start} to {end} has {table.steps.max()}")
    return table


def _line(decades: Floats, values: Floats) -> tuple[float, float, int]:
    """The standard error is widened for the residuals' lag-one correlation."""
    seen = np.isfinite(values)
    if (count := int(seen.sum())) < 3:
        return np.nan, np.nan, count
    t, y = decades - decades[seen].mean(), values - values[seen].mean()
    spread = t[seen] @ t[seen]
    slope = t[seen] @ y[seen] / spread
    residuals = np.nan_to_num(y - slope * t)
    square = residuals @ residuals
    lag = max(residuals[1:] @ residuals[:-1] / square, 0) if square else 0
    freedom = count * (1 - lag) / (1 + lag) - 2
    return slope, np.sqrt(square / freedom / spread) if freedom > 0 else np.nan, count
