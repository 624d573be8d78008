"""Withhold a fifth of an old year's stations and ships, run the rest at level 5, and score the predictions.

    python runs/history.py DATA YEAR [--salt TEXT] [other options of eustace run]

The stations are ECA&D's long series, and the ships' days are those with four reports or more. The cost is that of the
whole `eustace run`, with daily maps at 5 degrees.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from measuring import scores, yardstick_seconds  # isort: skip

import pandas as pd
from splits import hashes, long_series, ship_reports

import eustace

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("data", type=Path)
parser.add_argument("year", type=int)
parser.add_argument("--salt", default="", help="another salt withholds others")
given, options = parser.parse_known_args()

land = long_series(given.data).sel(time=str(given.year)).to_dataframe().dropna(subset="tas").reset_index(level="time")
land = land.assign(station=land["station_id"].astype(str), date=land["time"], source="station")
days = ship_reports(given.data).query(f"date.dt.year == {given.year}").groupby(["station", "date"])
ships = days[["lat", "lon"]].median().assign(tas=days["tas"].mean(), elevation=0.0, source="ship")[days.size() >= 4]
table = pd.concat([land, ships.reset_index()], ignore_index=True)[[*ships.index.names, *ships.columns]]
withheld = hashes(table["station"], given.salt) % 5 == 0

with tempfile.TemporaryDirectory() as scratch:
    table[~withheld].to_csv(train := Path(scratch) / "train.csv", index=False, float_format="%.3f")
    f_s, out = yardstick_seconds(), Path(scratch) / "run"
    subprocess.run(
        [sys.executable, "-m", "eustace", "run", train, "--out", out, "--level=5", "--grid=5", *options], check=True
    )
    usage, summary = resource.getrusage(resource.RUSAGE_CHILDREN), json.loads((out / "summary.json").read_text())
    truth = table[withheld].reset_index(drop=True)
    predicted = eustace.predict(out, truth.drop(columns="tas"))[["tas", "sd", "sd_observation", "q05", "q95"]]
figures = {"F_s": round(f_s, 2), "cpu_F": round((usage.ru_utime + usage.ru_stime) / f_s)}
figures |= {key: summary[key] for key in ("converged", "passes", "coarse_passes")}
figures |= {name: scores(rows, predicted.loc[rows.index].to_numpy().T) for name, rows in truth.groupby("source")}
print(given.year, json.dumps(figures))
