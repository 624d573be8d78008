"""The figures of a reconstruction."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from eustace.arrays import Floats
from eustace.estimators.barcast.cells import Cells
from eustace.products.world_map import WorldMap, save_figure

PANELS_ACROSS = 4
MOST_PANELS = 60


def _band(axes: Any, means: pd.DataFrame, series: str, colour: str, label: str) -> None:
    axes.fill_between(means.index, means[f"{series}_q05"], means[f"{series}_q95"], color=colour, alpha=0.3, linewidth=0)
    axes.plot(means.index, means[f"{series}_median"], color=colour, linewidth=1, label=label)


def plot_means(means: pd.DataFrame, residuals: pd.DataFrame, out: Path) -> None:
    figure = Figure(figsize=(11, 8), layout="constrained")
    *panels, counts = figure.subplots(3, sharex=True, height_ratios=[3, 3, 1.2])
    for axes, series, title in zip(panels, ("area", "land"), ("the grid", "its land"), strict=True):
        _band(axes, means, series, "0.55", "each year")
        _band(axes, means, f"{series}_smoothed", "C3", "smoothed")
        axes.set(title=f"Mean over {title}: median and 90% interval", ylabel="K")
        axes.legend(frameon=False, ncols=2)
    for kind, rows in residuals.groupby("kind"):
        counts.step(
            means.index, rows["year"].value_counts().reindex(means.index, fill_value=0), where="mid", label=kind
        )
    counts.set(xlabel="Year", ylabel="Values")
    counts.legend(frameon=False)
    save_figure(figure, out)


def plot_maps(field: xr.Dataset, out: Path) -> None:
    """An early and a late year."""
    maps = WorldMap(field["latitude"].to_numpy(), field["longitude"].to_numpy(), 4)
    for share in (0.25, 0.875):
        one = field.isel(time=int(share * field.sizes["time"]))
        maps.field(one["tas"].to_numpy(), f"{one['year'].item()}: median", "K", "signed")
        maps.field((one["tas_q95"] - one["tas_q05"]).to_numpy(), "Width of the 90% interval", "K", "positive")
    save_figure(maps.figure, out)


def _panels(titles: list[str]) -> tuple[Figure, list[Any]]:
    rows = -(-len(titles) // PANELS_ACROSS)
    figure = Figure(figsize=(3.6 * PANELS_ACROSS, 2.4 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, PANELS_ACROSS, index + 1) for index in range(len(titles))]
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title[:45], parse_math=False, fontsize=9)
    return figure, panels


def plot_parameters(draws: dict[str, Floats], out: Path) -> None:
    """A histogram for each chain: they should coincide."""
    figure, panels = _panels(list(draws)[:MOST_PANELS])
    for axes, chains in zip(panels, draws.values(), strict=False):
        axes.hist(chains.T, bins=25, histtype="step")
        axes.set_yticks([])
    save_figure(figure, out)


def plot_residuals(residuals: pd.DataFrame, field: xr.Dataset, out: Path) -> None:
    """Each year's mean and extremes. A drift or a run of one sign is something that the model lacks."""
    maps, statistics = field["innovation"].to_numpy()[1:], ["min", "mean", "max"]
    summary = {name: getattr(maps, name)(axis=(1, 2)) for name in statistics}
    series = {"Innovations (K)": pd.DataFrame(summary, field["year"].to_numpy()[1:])}
    for (kind, name), rows in residuals.groupby(["kind", "type"]):
        series[f"Residuals: {name or kind}"] = rows.groupby("year")["residual_median"].agg(statistics)
    figure, panels = _panels(list(series)[:MOST_PANELS])
    for axes, years in zip(panels, series.values(), strict=False):
        axes.vlines(years.index, years["min"], years["max"], color="0.8", linewidth=1)
        axes.plot(years.index, years["mean"], ".", markersize=2)
        axes.axhline(0, color="0.2", linewidth=0.5)
    save_figure(figure, out)


def plot_scores(scores: pd.DataFrame, cells: Cells, out: Path) -> None:
    maps, places = WorldMap(cells.lat, cells.lon, 2), (scores["lat"], scores["lon"])
    maps.points(*places, scores["r2"], "r² on withheld data", "", "positive")
    maps.points(*places, np.maximum(scores["ce"], -1), "Coefficient of efficiency, cut off at -1", "", "signed")
    for axes in maps.figure.axes[::2]:
        axes.collections[0].set(sizes=[np.clip(12_000 / len(scores), 6, 90)], edgecolor="0.3", linewidth=0.2)
    save_figure(maps.figure, out)
