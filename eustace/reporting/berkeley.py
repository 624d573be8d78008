"""The report of a Berkeley Earth land average."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from eustace.reporting import results
from eustace.reporting.choice import chosen_step
from eustace.reporting.page import Block, Page, Table
from eustace.reporting.pictures import Z90, chart, field_map, interval, point_map

SERIES = ("year", "anomaly", "sd_statistical", "sd_spatial", "coverage")
ELSEWHERE = ("settings", "dropped", "left_out", "values_read", "variable", "seconds")


def page(path: Path, date: str | None) -> Page:
    summary = results.read_summary(path / "summary.json")
    monthly = results.read_table(path / "land_average.csv", "month", *SERIES)
    monthly = _evenly(monthly, 12 * monthly["year"] + monthly["month"] - 1, 12)
    annual = results.read_table(path / "land_average_annual.csv", *SERIES)
    stations = results.read_table(path / "stations.csv", "station", "lat", "lon", "reliability", "breaks")
    segments = results.read_table(path / "segments.csv", "station", "first", "last")
    with results.open_maps(path / "fields.nc") as fields:
        months = fields["time"].to_numpy().astype("datetime64[M]").astype(str)
        step = chosen_step(months, date, int(np.nanargmax(monthly["coverage"].to_numpy())), path)
        active = segments[(segments["first"] <= months[step]) & (segments["last"] >= months[step])]
        maps = _maps(fields.isel(time=step), stations[stations["station"].isin(active["station"])])
    reference = "{}-{}".format(*summary["reference"])
    tables = {"Annual": _evenly(annual, annual["year"], 1), "Monthly": monthly} if len(annual) else {"Monthly": monthly}
    samples = summary["settings"]["jackknife"]
    origin = {"made by": fields.attrs.get("source"), "folder": path.resolve(), "seconds": summary.get("seconds")}
    return Page(
        f"Berkeley Earth land average of {summary['variable']}",
        f"{path.resolve().name}, {months[0]} to {months[-1]}. Anomalies from {reference}",
        [] if summary["converged"] else ["The iteration did not converge, so these results are provisional."],
        {
            "Land means": [block for name, table in tables.items() for block in _series(name, table, samples)],
            f"Maps of {months[step]}": maps,
            "Coverage": _coverage(monthly, segments, months),
            "Stations": _stations(stations),
            "Convergence and fit": [Table.facts(results.scalars(summary, *ELSEWHERE))],
            "Dropped": results.dropped(
                summary["dropped"] | summary.get("left_out", {}), summary["values_read"], path / "dropped.csv"
            ),
            "Settings": [Table.facts(summary["settings"])],
            "Provenance": results.provenance(origin, path.iterdir()),
        },
    )


def _evenly(table: pd.DataFrame, count: pd.Series, a_year: int) -> pd.DataFrame:
    """By decimal year, with NaN in the gaps so that no line crosses them."""
    steps = np.arange(count.min(), count.max() + 1)
    return table.set_axis(count).reindex(steps).set_axis((steps + 0.5) / a_year)


def _series(step: str, table: pd.DataFrame, samples: int) -> list[Block]:
    parts = {"statistical": table["sd_statistical"], "spatial": table["sd_spatial"]}
    # The statistical sd rests on a few samples, so its multiple is Student's.
    widened = parts["statistical"] * stats.t.ppf(0.95, samples - 1) / Z90
    band = interval(table["anomaly"], np.hypot(widened.fillna(0), parts["spatial"]))
    lacking = " Where the jackknife gave no figure, it is the spatial part alone."
    caption = "With its 90% interval." + lacking * bool((parts["statistical"].isna() & table["anomaly"].notna()).any())
    return [
        chart({"mean": band}, f"{step} anomaly", "K", caption),
        chart(parts, f"{step} uncertainty", "K", "Standard errors, which add in quadrature.", ylim=(0, None)),
    ]


def _maps(month: xr.Dataset, stations: pd.DataFrame) -> list[Block]:
    normal, dots = month["climatology"].sel(month=month["time"].dt.month), stations[["lat", "lon"]]
    blocks: list[Block] = [
        field_map(
            month["tas"], "Anomaly", f"Dots mark the {len(dots):,} stations whose records span it.", dots, "signed"
        ),
        field_map(
            month["coverage"],
            "Coverage",
            "The share of the anomaly that nearby stations determine. Near 0, the anomaly is just the land mean.",
            scale="share",
        ),
    ]
    if normal.notnull().any():
        value = (normal + month["tas"]).assign_attrs(units="degC")
        blocks += [
            field_map(value, "Temperature", "The climatology plus the anomaly.", dots, "temperature"),
            field_map(normal, "Climatology", "Of this calendar month.", scale="temperature"),
        ]
    return blocks


def _coverage(monthly: pd.DataFrame, segments: pd.DataFrame, months: np.ndarray) -> list[Block]:
    begun = np.searchsorted(np.sort(segments["first"].to_numpy(str)), months, side="right")
    ended = np.searchsorted(np.sort(segments["last"].to_numpy(str)), months)
    counts = pd.Series(begun - ended, months.astype("datetime64[s]"))
    return [
        chart({"stations": counts}, "Stations", "", "Those with a segment that spans the month.", ylim=(0, None)),
        chart(
            {"land": 100 * monthly["coverage"]}, "Land covered", "%", "The land mean of the coverage.", ylim=(0, 102)
        ),
    ]


def _stations(stations: pd.DataFrame) -> list[Block]:
    maps = {"reliability": "The weight that each station's fit earned.", "breaks": "The cuts in each station's record."}
    return [
        *(
            point_map(stations.assign(value=stations[name]), name.title(), "", text, "positive")
            for name, text in maps.items()
        ),
        Table.of(
            stations.nsmallest(15, "reliability").drop(columns="break_months", errors="ignore"), "The least reliable"
        ),
    ]
