"""The land mean with its uncertainty, and the coverage behind it."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure


def draw(annual: pd.DataFrame, monthly: pd.DataFrame, reference: tuple[int, int]) -> Figure:
    figure = Figure(figsize=(10, 8), layout="constrained")
    mean, errors, coverage = figure.subplots(3, sharex=True, height_ratios=[3, 1.3, 1])
    short = len(annual) < 10
    table, step = (monthly, "Monthly") if short else (annual, "Annual")
    count = 12 * table.year + table.month - 1 if short else table.year
    # Gaps become NaN, so that no line is drawn across them.
    table = table.set_axis(count).reindex(range(count.min(), count.max() + 1))
    when = (table.index + 0.5) / (12 if short else 1)
    spatial_only = table.sd_statistical.isna().all()
    spread = 1.96 * np.hypot(table.sd_statistical.fillna(0), table.sd_spatial)
    band = "95% interval, spatial part only" if spatial_only else "95% interval"
    mean.fill_between(when, table.anomaly - spread, table.anomaly + spread, color="0.82", linewidth=0, label=band)
    mean.plot(when, table.anomaly, color="black", linewidth=0.9, label=f"{step} mean")
    if not short:
        mean.plot(when, table.anomaly.rolling(10, center=True).mean(), color="tab:red", label="Ten-year mean")
    mean.set(
        title="Land air temperature, by the Berkeley Earth method", ylabel="Anomaly from {}-{} (K)".format(*reference)
    )
    if not spatial_only:
        errors.plot(when, table.sd_statistical, label="Statistical")
    errors.plot(when, table.sd_spatial, label="Spatial")
    errors.plot(when, table.sd_spatial_analytic, linestyle=":", label="Spatial, analytic form")
    errors.set(ylabel="Standard error (K)", yscale="log")
    coverage.plot(when, 100 * table.coverage, color="black")
    coverage.set(ylabel="Land covered (%)", ylim=(0, 100), xlabel="Year")
    coverage.ticklabel_format(axis="x", useOffset=False)
    mean.legend(loc="lower right", frameon=False)
    errors.legend(frameon=False)
    return figure
