"""Withhold real GSOD stations, analyse the rest, and score the predictions for those withheld.

    [mpirun -n 2] python runs/holdout.py DATA MONTH KIND [--fit] [--level 7] [--salt TEXT] [--gross-errors 0.005]

`random` withholds a tenth of the stations, and `blocked` every station in a tenth of the 10-degree boxes.
`thinned` keeps 300 stations and withholds the rest. No maps are made; the predictions are those of `eustace predict`.
"""

import argparse
import json
import zlib
from pathlib import Path

from measuring import gsod_month  # isort: skip

import numpy as np
import pandas as pd

from eustace.analysis.config import Request
from eustace.analysis.fitting.stages import fit_store
from eustace.analysis.ingest import temporary_store
from eustace.analysis.passes import MEAN
from eustace.analysis.predict import predict_points
from eustace.analysis.problem import Problem
from eustace.analysis.run_mesh import build_meshes
from eustace.analysis.validation import solve_in_memory
from eustace.model.slow import Span
from eustace.products.scores import score_table
from eustace.runtime.job import tuned_job


def withheld_rows(table: pd.DataFrame, kind: str, salt: str) -> pd.Series:
    boxes = (table["lat"] // 10).astype(int).astype(str) + "," + (table["lon"] // 10).astype(int).astype(str)
    keys = boxes if kind == "blocked" else table["station"]
    hashes = pd.Series({key: zlib.crc32((salt + key).encode()) for key in keys.unique()})
    return ~keys.isin(hashes.nsmallest(300).index) if kind == "thinned" else keys.map(hashes) % 10 == 0


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("data", type=Path)
parser.add_argument("month")
parser.add_argument("kind", choices=["random", "blocked", "thinned"])
parser.add_argument("--fit", action="store_true", help="fit the model to the training rows")
parser.add_argument("--level", type=int, default=7)
parser.add_argument("--config", type=Path)
parser.add_argument("--salt", default="", help="another salt withholds other stations")
parser.add_argument("--gross-errors", type=float, default=0, help="the share of training values to move by 15 K")
parser.add_argument("--keep", type=Path, help="a folder for the predictions and the fitted configuration")
given = parser.parse_args()

with tuned_job() as ranks:
    table, request = gsod_month(given.data, given.month), Request(given.config, {"level": given.level})
    withheld = withheld_rows(table, given.kind, given.salt)
    train, truth = table[~withheld], table[withheld]
    if given.gross_errors:
        shares = [given.gross_errors / 2, 1 - given.gross_errors, given.gross_errors / 2]
        train = train.assign(tas=train["tas"] + np.random.default_rng(0).choice([-15, 0, 15], len(train), p=shares))
    with temporary_store(train, request.provisional, ranks, None) as store:
        fitted = fit_store(request, store, ranks) if given.fit else None
        config = fitted.config if fitted else request.resolve(store.last_day - store.first_day + 1)
        problem = Problem(config, build_meshes(config), store, Span.of(store.first_day, store.last_day))
        problem, z = solve_in_memory(problem, range(MEAN, config.solver.draws), ranks)
        mean, _, sd = predict_points(problem, z, truth, ranks)
    if ranks.is_root:
        dates = truth["date"].dt.strftime("%Y-%m-%d")
        predictions = truth.assign(
            date=dates, prediction=mean, sd_observation=sd, nearest_km=np.nan, source="", scheme=""
        )
        scores = score_table(predictions, "tas").set_index("by")
        figures = scores.loc["all", ["n", "rmse", "crps", "coverage90"]].astype(float).round(3).to_dict()
        figures["coverage90_south_to_north"] = scores.loc["latitude", "coverage90"].round(3).tolist()
        print(given.month, given.kind, json.dumps(figures))
        if given.keep:
            given.keep.mkdir(exist_ok=True)
            predictions.to_csv(given.keep / "predictions.csv", index=False)
            if fitted:
                fitted.write(given.keep / "fitted.toml")
