"""The land mean with its uncertainty, and the coverage behind it."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from eustace.estimators.berkeley.uncertainty import half_width


def draw(annual: pd.DataFrame, monthly: pd.DataFrame, summary: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(10, 8), layout="constrained")
    mean, errors, coverage = figure.subplots(3, sharex=True, height_ratios=[3, 1.3, 1])
    short = len(annual) < 10
    table, step = (monthly, "Monthly") if short else (annual, "Annual")
    count = 12 * table.year + table.month - 1 if short else table.year
    # Gaps become NaN, so that no line is drawn across them.
    table = table.set_axis(count).reindex(range(count.min(), count.max() + 1))
    when = (table.index + 0.5) / (12 if short else 1)
    bands = {
        "95% interval": ("0.88", half_width(table, summary["settings"]["jackknife"])),
        "95% interval, spatial part only": ("0.74", 1.96 * table.sd_spatial),
    }
    for label, (shade, spread) in bands.items():
        if spread.notna().any():
            low, high = table.anomaly - spread, table.anomaly + spread
            mean.fill_between(when, low, high, color=shade, linewidth=0, label=label)
    mean.plot(when, table.anomaly, color="black", linewidth=0.9, label=f"{step} mean")
    if not short:
        mean.plot(when, table.anomaly.rolling(10, center=True).mean(), color="tab:red", label="Ten-year mean")
    mean.set(
        title="Land air temperature, by the Berkeley Earth method",
        ylabel="Anomaly from {}-{} (K)".format(*summary["reference"]),
    )
    if table.sd_statistical.notna().any():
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
