"""The report of correlograms."""

from pathlib import Path

from eustace.reporting import results
from eustace.reporting.page import Page, Picture, Table
from eustace.reporting.pictures import point_map


def page(path: Path) -> Page:
    summary, sites = results.read_summary(path / "summary.json"), results.read_table(path / "sites.csv", "sd", "steps")
    lengths = results.read_table(path / "lengths.csv", "period").set_index("period").T.rename_axis("figure")
    origin = {"made by": summary["source"], "folder": path.resolve(), "inputs": summary["inputs"]}
    return Page(
        "Correlation with distance",
        f"{path.resolve().name}, {len(sites):,} sites",
        [],
        {
            "Correlograms": [
                Picture.saved(path / "correlogram.png", "Points are means over pairs of sites, and lines are fits."),
                Table.of(lengths.reset_index(), "By averaging period. The data did not determine an empty value"),
                Table.of(results.read_table(path / "energy_balance.csv"), "The energy balance of all periods"),
                Table.of(results.read_table(path / "correlogram.csv"), "Every bin", most=500, folded=True),
            ],
            "Sites": [
                point_map(
                    sites.assign(value=sites["sd"]),
                    "Variability",
                    "K",
                    "The anomalies' standard deviation.",
                    "positive",
                ),
                point_map(
                    sites.assign(value=sites["steps"]), "Coverage", "", "Time steps with an anomaly.", "positive"
                ),
            ],
            "Dropped": results.dropped(summary["dropped"], summary["rows_read"], path / "dropped.csv"),
            "Settings": [Table.facts(summary["settings"])],
            "Provenance": results.provenance(origin, path.iterdir()),
        },
    )
