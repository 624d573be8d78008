"""The cost of whole commands on GSOD, start-up and reading included, in seconds and in units of F.

    python runs/benchmark_run.py DATA FOLDER [CASE...]

With no case it runs all but `year`. A one-day run comes first, untimed, to fill the disk cache.
F is the mean of the yardstick before and after each case.
"""

import compileall
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from measuring import yardstick_seconds

import eustace

data, folder = map(Path, sys.argv[1:3])
gsod, points = data / "daily" / "gsod" / "gsod_2023.nc", folder / "points.csv"
MONTH, DATE = ("2023-01-01", "2023-01-31"), "2023-01-15"


def run(name: str, period: tuple[str, str], *options: object) -> list[object]:
    return ["run", gsod, "--start", period[0], "--end", period[1], "--out", folder / name, *options]


# Each case's ranks, where 0 is no launcher; its days; and its command.
CASES = {
    "one_day": (0, 1, run("one_day", (DATE, DATE))),
    "day": (0, 1, ["day", folder / "one_day", DATE]),
    "predict": (0, 1, ["predict", folder / "one_day", points, "--out", folder / "predicted.csv"]),
    "month": (2, 31, run("month", MONTH)),
    "monthly_maps": (2, 31, run("monthly_maps", MONTH, "--maps", "monthly")),
    "100_members": (2, 31, run("100_members", MONTH, "--members", 100)),
    "no_members": (2, 31, run("no_members", MONTH, "--members", 0)),
    "2_degrees": (2, 31, run("2_degrees", MONTH, "--grid", 2)),
    "europe": (2, 31, run("europe", MONTH, "--region", "35,72,-12,40")),
    "3_gb": (2, 31, run("3_gb", MONTH, "--memory", 3)),
    "no_launcher": (0, 31, run("no_launcher", MONTH)),
    "year": (2, 365, run("year", ("2023-01-01", "2023-12-31"))),
}


def measured(ranks: int, words: list[object]) -> tuple[float, float, float]:
    """Wall and CPU seconds, and the largest process's peak memory in GB."""
    if words[0] == "run":
        shutil.rmtree(str(words[words.index("--out") + 1]), ignore_errors=True)
    launcher = [Path(sys.executable).with_name("mpirun"), "-n", ranks] if ranks else []
    start = time.monotonic()
    job = subprocess.Popen(map(str, [*launcher, sys.executable, "-m", "eustace", "--quiet", *words]))
    _, status, usage = os.wait4(job.pid, 0)
    if status:
        sys.exit(f"{words} failed")
    return time.monotonic() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


# As pip does when it installs a wheel.
compileall.compile_dir(Path(eustace.__file__).parent, quiet=1)
folder.mkdir(parents=True, exist_ok=True)
points.write_text(f"date,lat,lon\n{DATE},51.5,-0.1\n{DATE},-33.9,151.2\n{DATE},0,-150\n")
if not (folder / "first").exists():
    measured(0, run("first", ("2023-07-01", "2023-07-01")))
for name in sys.argv[3:] or [each for each in CASES if each != "year"]:
    (ranks, days, words), f_s = CASES[name], yardstick_seconds()
    wall_s, cpu_s, memory_gb = measured(ranks, words)
    f_s = (f_s + yardstick_seconds()) / 2
    figures = {"F_s": f_s, "wall_s": wall_s, "cpu_s_a_day": cpu_s / days, "cpu_F_a_day": cpu_s / days / f_s}
    figures["memory_gb"] = memory_gb
    if words[0] == "run":
        summary = json.loads((folder / name / "summary.json").read_text())
        figures |= {key: summary[key] for key in ("converged", "passes", "coarse_passes")}
    print(name, json.dumps({key: round(value, 2) for key, value in figures.items()}), flush=True)
