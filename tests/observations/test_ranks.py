"""Reading on several ranks gives what one gives. All data are simulated. Under mpirun this file is the program."""

import json
import logging
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from eustace.analysis.config import Request
from eustace.analysis.ingest import Fingerprints, ingest
from eustace.errors import EustaceError
from eustace.observations import report as report_module
from eustace.observations.formats import spool
from eustace.observations.quality import breaks
from eustace.observations.store import spill, station_months
from eustace.observations.store.days import Store
from eustace.runtime.ranks import Ranks, world

# Small enough for records, runs, months and listings to cross the edges of blocks and of ranks.
LIMITS = [
    (spill, "BLOCK_ROWS", 1500),
    (spool, "ROWS_IN_MEMORY", 2000),
    (spool, "BACKLOG_ROWS", 1000),
    (spool, "BUCKETS", 8),
    (station_months, "SLAB_CELLS", 100),
    (breaks, "STATIONS_AT_ONCE", 2),
    (report_module, "MAX_LISTED_PER_REASON", 45),
]
CASES = {
    "whole": {"quality": {"detect_breaks": True}},
    "joint": {"joint": True, "end": "2000-01-20"},
    "bad": {},
    "lone": {"input": {"position": "50,10"}},
}
DATES = pd.date_range("2000-01-01", "2004-12-31")


def dly(station, element, values):
    lines = []
    for month, days in pd.Series(values, DATES).groupby(DATES.strftime("%Y%m")):
        tenths = [*(10 * days).round().astype(int), *[-9999] * 3][:31]
        flags = "X" * month.endswith("03") + " " * 31
        lines.append(f"{station}{month}{element}" + "".join(f"{v:5} {f}E" for v, f in zip(tenths, flags, strict=False)))
    return "\n".join(lines) + "\n"


def imma(ship, day, hour, tenths):
    core = f"2000 1{day:2}{hour * 100:4} 5000{33000 + 7 * hour:6} 1100     1{ship:9}".ljust(69) + f"{tenths:4}"
    return (core.ljust(108) + " 165").ljust(149) + "1\n"


def write_inputs(folder):
    rng, daily = np.random.default_rng(0), folder / "daily"
    shared = rng.normal(10, 3, len(DATES))

    def weather():
        return (shared + rng.normal(0, 0.5, len(DATES))).round(1)

    def table(station, lat, **columns):
        return pd.DataFrame({"station": station, "date": DATES, "lat": lat, "lon": 10.0, **columns})

    for name in ("daily", "bad", "lone"):
        (folder / name).mkdir()
    # A station's elements, its position and a second value lie far apart in the order of files.
    (daily / "a.dly").write_text(dly("GM000000001", "TMIN", weather() - 4))
    (daily / "x.dly").write_text(dly("GM000000001", "TMAX", weather() + 4) + dly("GM000000001", "TMIN", weather() - 4))
    (daily / "m_stations.txt").write_text("GM000000001  50.5000   10.0000  100.0    SOMEWHERE\n")
    stuck, second = weather(), weather()
    stuck[500:1400] = 7.3
    table("stuck", 49.0, tas=stuck).to_csv(daily / "b.csv", index=False)
    table("step", 51.0, tas=weather() + 2 * (DATES.year >= 2002), source="own").to_csv(daily / "c.csv", index=False)
    table("step", 51.0, tasmax=weather() + 9, source="own")[:99].to_csv(daily / "w.csv", index=False)
    table("two", 51.5, tas=second, uncertainty_systematic=rng.random(len(DATES))).to_csv(daily / "d.csv", index=False)
    table("copy", 51.5, tas=second)[::20].to_csv(daily / "v.csv", index=False)
    for name in "ent":
        table(f'no "mean"\n{name}', 40.0 + ord(name) / 50, tasmax=weather())[:20].to_csv(
            daily / f"{name}.csv", index=False
        )
        reports = [(ship, day, hour) for ship in ("A", name) for day in (1, 2, 9) for hour in rng.choice(24, 3)]
        (daily / f"{name}.imma").write_text("".join(imma(*each, rng.integers(80, 120)) for each in reports) * 2)
    (daily / "z_notes.txt").write_text("Simulated.\n")
    table("cold", 2.0, tas=np.linspace(-35.1, -20, len(DATES)))[:20].to_csv(daily / "y.csv", index=False)
    months = [table(f"m{k}", 51.5 + k / 2, tas=weather()).resample("MS", on="date").first() for k in range(4)]
    for k, each in enumerate(months):
        each["tas"] = pd.Series(shared, DATES).resample("MS").mean() + rng.normal(0, 0.1, len(each)) + k
    pd.concat(months).round(2).to_csv(folder / "monthly.csv", date_format="%Y-%m")
    for number in range(6):
        rows = table(str(number), 50.0 + number, tas=weather())[:9]
        rows.assign(lat=95.0 if number in (3, 5) else rows["lat"]).to_csv(folder / "bad" / f"{number}.csv", index=False)
    for number in range(2):
        table(str(number), 0, tas=weather())[:9].drop(columns=["lat", "lon"]).to_csv(
            folder / "lone" / f"{number}.csv", index=False
        )


def read_all(folder, ranks):
    for case, settings in CASES.items():
        config, out = Request(None, settings).provisional, folder / f"{case}_{ranks.size}"
        daily = folder / (case if (folder / case).exists() else "daily")
        monthly = folder / "monthly.csv" if case == "whole" else None
        try:
            report = ingest(daily, config, out, monthly, ranks)
        except EustaceError as error:
            (folder / f"{out.name}_{ranks.rank}.txt").write_text(str(error))
            continue
        facts = [Fingerprints(daily, monthly, config, ranks).of_run, report.rows_read, report.rows_merged]
        if ranks.is_root:
            (out / "report.json").write_text(json.dumps([*facts, report.dropped, report.skipped_files, report.taken()]))
            report.write_dropped(out / "dropped.csv")


@pytest.fixture(scope="module")
def read(tmp_path_factory, command_line):
    """The folder of every case's result on one rank and on three, and what the three logged."""
    folder = tmp_path_factory.mktemp("ranks")
    write_inputs(folder)
    with pytest.MonkeyPatch.context() as patch:
        for limit in LIMITS:
            patch.setattr(*limit)
        read_all(folder, Ranks())
    program = [*command_line(ranks=3)[:3], sys.executable, __file__, folder]
    done = subprocess.run(program, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return folder, done.stderr


@pytest.mark.parametrize("case", ["whole", "joint"])
def test_the_store_and_the_report_are_the_same_bytes(read, case):
    one, three = ({path.name: path.read_bytes() for path in (read[0] / f"{case}_{n}").iterdir()} for n in (1, 3))
    assert one.keys() == three.keys() >= {"rows.bin", "index.npz", "store.json", "report.json", "dropped.csv"}
    assert [name for name in one if one[name] != three[name]] == []


def test_the_rules_reach_across_ranks(read):
    folder = read[0] / "whole_3"
    dropped, platforms = json.loads((folder / "report.json").read_text())[3], Store(folder).platforms
    assert (dropped["stuck value"], dropped["duplicate of another station"]) == (900, 92)
    assert (dropped["no value of tas"], dropped["month in which the station has daily values"]) == (60, 60)
    assert platforms.loc[platforms["station"] == "step", "count"].tolist() == [731, 1096]
    assert platforms.loc[platforms["station"] == "GM000000001", ["lat", "count"]].values.tolist() == [[50.5, 1822]]
    listed = pd.read_csv(folder / "dropped.csv")
    assert listed["reason"].value_counts().to_dict() == {reason: min(count, 45) for reason, count in dropped.items()}


def test_every_rank_gets_the_first_error_and_nothing_is_left(read):
    folder = read[0]
    assert "3.csv, line 2: 9 of 9 records are bad" in (folder / "bad_1_0.txt").read_text()
    assert {(folder / f"bad_3_{rank}.txt").read_text() for rank in range(3)} == {(folder / "bad_1_0.txt").read_text()}
    assert "--position is for one station, not for 0 and 1" in (folder / "lone_3_1.txt").read_text()
    assert not [*folder.glob(".*"), *folder.glob("bad_3")]


def test_the_last_rank_s_warning_reaches_the_first_rank_s_log(read):
    assert read[1].count("y.csv: values such as") == 2


if __name__ == "__main__":
    for each in LIMITS:
        setattr(*each)
    logging.getLogger("eustace").setLevel(logging.WARNING if world().is_root else logging.ERROR)
    with world().failing_together():
        read_all(Path(sys.argv[1]), world())
