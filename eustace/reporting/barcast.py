"""The report of a BARCAST reconstruction."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from eustace.products.world_map import Scale
from eustace.reporting import results
from eustace.reporting.choice import chosen_step
from eustace.reporting.page import Block, Page, Picture, Table
from eustace.reporting.pictures import chart, field_map, point_map

MOST_TYPES = 8
QUANTILES = {"median": "middle", "q05": "low", "q95": "high"}


def page(path: Path, date: str | None) -> Page:
    summary, means = results.read_summary(path / "summary.json"), results.read_table(path / "means.csv", "year")
    rows = results.read_table(path / "residuals.csv", "kind", "type", "year", "lat", "lon", "value")
    with results.open_maps(path / "field.nc") as field:
        years = field["year"].to_numpy()
        # Unless one is asked for: a year for the instruments, and one that shows what the proxies can do alone.
        steps = {chosen_step(years.astype(str), date, step, path) for step in _fullest(rows, years)}
        maps = {
            f"Maps of {years[at]}": _maps(field.isel(time=at), rows[rows["year"] == years[at]]) for at in sorted(steps)
        }
    origin = {"made by": field.attrs.get("source"), "folder": path.resolve()}
    origin |= results.scalars(summary, "converged", "dropped", "settings", "scores")
    return Page(
        "BARCAST reconstruction",
        f"{path.resolve().name}, {years[0]} to {years[-1]}. On the instruments' scale",
        [] if summary["converged"] else ["The chains did not converge. Run it again with more --draws and --warmup."],
        {
            "Area means": _means(means.set_index("year")),
            **maps,
            "Coverage": _coverage(rows, years),
            "Parameters and convergence": _parameters(path),
            "Proxies": _proxies(path),
            "Dropped": results.dropped(summary["dropped"], summary["rows_read"], path / "dropped.csv"),
            "Validation": _validation(path, summary.get("scores")),
            "Settings": [Table.facts(summary["settings"])],
            "Provenance": results.provenance(origin, path.iterdir()),
        },
    )


def _fullest(rows: pd.DataFrame, years: np.ndarray) -> list[int]:
    """The step with the most values among the years with instruments, and among those without."""
    counts = rows["year"].value_counts().reindex(years, fill_value=0).reset_index(drop=True)
    return counts.groupby(np.isin(years, rows["year"][rows["kind"] == "instrumental"])).idxmax().tolist()


def _means(means: pd.DataFrame) -> list[Block]:
    def band(name: str) -> pd.DataFrame:
        return pd.DataFrame({ours: means[f"{name}_{theirs}"] for theirs, ours in QUANTILES.items()})

    return [
        chart({"annual": band(name), "smoothed": band(f"{name}_smoothed")}, title, "K", "Medians and 90% intervals.")
        for name, title in {"area": "Mean over the grid", "land": "Mean over its land"}.items()
        if means[f"{name}_median"].notna().any()
    ]


def _maps(year: xr.Dataset, rows: pd.DataFrame) -> list[Block]:
    instruments, width = (
        rows[rows["kind"] == "instrumental"],
        (year["tas_q95"] - year["tas_q05"]).assign_attrs(units="K"),
    )
    scale: Scale = "signed" if abs(float(year["tas"].mean())) < 5 else "temperature"
    counts = f"{len(instruments):,} instruments and {len(rows) - len(instruments):,} proxies"
    blocks: list[Block] = [
        field_map(year["tas"], "Posterior median", "Dots are the instruments' values, if any.", instruments, scale),
        field_map(width, "Width of the 90% interval", f"Dots mark {counts}.", rows[["lat", "lon"]]),
    ]
    if year["innovation"].notnull().any():
        blocks.append(
            field_map(year["innovation"], "Innovation", "What the year before does not explain.", scale="signed")
        )
    return [*blocks, field_map(year["tas_ensemble"][0], "Member 0", "One draw from the posterior.", scale=scale)]


def _coverage(rows: pd.DataFrame, years: np.ndarray) -> list[Block]:
    kinds = rows["type"].where(rows["type"] != "", rows["kind"])
    kinds = kinds.where(kinds.isin(kinds.value_counts().index[:MOST_TYPES]), "other types")
    counts = pd.crosstab(rows["year"], kinds).reindex(years, fill_value=0)
    return [chart({name: counts[name] for name in counts}, "Values used", "a year", "By type.", ylim=(0, None))]


def _parameters(path: Path) -> list[Block]:
    tables = (results.read_table(path / name, "parameter") for name in ("parameters.csv", "diagnostics.csv"))
    table = pd.concat([each.set_index("parameter") for each in tables], axis=1).reset_index()
    return [
        Table.of(table, "Quantiles, R-hat and effective sample sizes"),
        Picture.saved(path / "parameters.png", "A histogram for each chain. They should coincide."),
    ]


def _proxies(path: Path) -> list[Block]:
    records = results.read_table(path / "proxy_records.csv", "lat", "lon", "correlation")
    caption = "Each proxy's correlation with the field in the years that it was fitted to, which is not its skill."
    return [
        point_map(records.assign(value=records["correlation"]), "Proxies", "", caption),
        Table.of(records.sort_values("correlation"), "The records, from the lowest correlation up", folded=True),
        Picture.saved(
            path / "residuals.png", "Each year's mean and extremes. A drift is something that the model lacks."
        ),
    ]


def _validation(path: Path, scores: dict | None) -> list[Block]:
    if not scores:
        return ["None was asked for. --withhold hides some years' instruments, and scores the field against them."]
    return [
        Table.facts(scores, "On the withheld instruments"),
        Picture.saved(path / "scores.png", "Scores at each withheld station."),
    ]
