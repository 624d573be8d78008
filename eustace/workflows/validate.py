"""Cross-validation of a configuration, and the folder of its scores."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from eustace.analysis.assembly import build_solver, temporary_system
from eustace.analysis.config import Request, write_table
from eustace.analysis.ingest import Inputs
from eustace.analysis.validation import SCHEMES, withheld_predictions
from eustace.errors import EustaceError
from eustace.observations.formats.csv_writing import write_csv
from eustace.products.scores import SETTINGS_FILE, plot_scores, score_table
from eustace.runtime.job import tuned_job
from eustace.workflows.idle_cores import on_idle_cores

MOST_PREDICTIONS = 30_000_000


def cross_validate(
    inputs: Inputs, request: Request, out: Path | None, schemes: Sequence[str], folds: int
) -> pd.DataFrame:
    if unknown := set(schemes) - set(SCHEMES):
        raise EustaceError(f"{', '.join(sorted(unknown))} is not a scheme; choose from {', '.join(SCHEMES)}")
    if folds < 2:
        raise EustaceError("cross-validation needs at least 2 folds")
    with tuned_job() as launched, temporary_system(inputs, request, launched, out) as (config, whole):
        store = whole.store
        if store.rows * len(schemes or SCHEMES) * len(request.provisional.variables) > MOST_PREDICTIONS:
            raise EustaceError(f"that is over {MOST_PREDICTIONS:,} predictions; narrow --start and --end, or --scheme")
        schemes = schemes or [scheme for scheme in SCHEMES if scheme != "source" or len(store.sources) > 1]
        runs = sum({"loo": 1, "source": len(store.sources)}.get(scheme, folds) for scheme in schemes)
        with on_idle_cores(launched, config, len(whole.observed_days), runs) as ranks:
            solver = build_solver(config, ranks)
            parts = [
                table.assign(scheme=scheme)
                for scheme in schemes
                for table in withheld_predictions(whole, solver, scheme, folds)
            ]
            tables = [table for part in ranks.gather(parts) for table in part]
        scores = launched.on_root(lambda: _report(tables, config.variables, out))
        if out:
            settings = {"defaults": "none", **config.table()}
            about = f"Every setting of this validation, with {folds} folds."
            launched.on_root(lambda: write_table(out / SETTINGS_FILE, settings, about))
        return scores


def _report(tables: list[pd.DataFrame], variables: Sequence[str], out: Path | None) -> pd.DataFrame:
    if not tables:
        raise EustaceError("nothing can be withheld and still leave observations to predict it from")
    predictions = pd.concat(tables).sort_values(["scheme", "date", "source", "lat", "lon", "station", *variables])
    own = {name: predictions.dropna(subset=name) for name in variables}
    parts = {name: score_table(rows, name) for name, rows in own.items() if len(rows)}
    scores = pd.concat(parts, names=["variable"]).reset_index("variable").reset_index(drop=True)
    if out:
        write_csv(out / "predictions.csv", predictions)
        write_csv(out / "scores.csv", scores)
        for index, (name, part) in enumerate(parts.items()):
            plot_scores(part, out / (f"validation_{name}.png" if index else "validation.png"))
    return scores
