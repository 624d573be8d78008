"""Jobs that are killed, repeated, doubled, starved of disk or launched wrongly."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
from small_world import SMALL, assert_same_maps, network, simulated

import eustace
from eustace.analysis.config import merged
from eustace.errors import EustaceError
from eustace.runtime.folder import locked
from eustace.runtime.ranks import Ranks

SETTINGS = merged(SMALL, {"solver": {"coarse_level": 1, "tolerance_k": 0.02}})


@pytest.fixture(scope="module")
def table():
    return simulated(network(80, pd.date_range("2001-06-01", periods=3)))


@pytest.fixture(scope="module")
def files(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    table.to_csv(folder / "table.csv", index=False)
    (folder / "config.toml").write_text(tomli_w.dumps(SETTINGS))
    return folder / "table.csv", "--config", folder / "config.toml"


@pytest.fixture(scope="module")
def undisturbed(files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    assert eustace.run(files[0], folder, config=files[2]).attrs["passes"] > 2
    return folder


def test_a_disk_that_fills_at_any_write_loses_nothing(files, undisturbed, tmp_path, monkeypatch):
    replace, failed = Path.replace, set()

    def fail_the_first_time(scratch, path):
        if path.name not in failed:
            failed.add(path.name)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(scratch, path)

    monkeypatch.setattr(Path, "replace", fail_the_first_time)
    while not (tmp_path / "summary.json").exists():
        try:
            eustace.run(files[0], tmp_path, config=files[2])
        except EustaceError as error:
            assert "No space left" in str(error)
    assert {"identity.json", "pass_0_8.npz", "solution.npz", "tas_20010602.nc", "summary.json"} <= failed
    assert_same_maps(tmp_path, undisturbed)
    assert (tmp_path / "means.csv").read_text() == (undisturbed / "means.csv").read_text()


@pytest.mark.parametrize("sent", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_job_resumes_on_other_ranks(files, undisturbed, command_line, cli, tmp_path, sent):
    with subprocess.Popen(command_line("run", *files, "--out", tmp_path), stderr=subprocess.DEVNULL) as job:
        while not list(tmp_path.glob("state/pass_*.npz")):
            assert job.poll() is None
            time.sleep(0.002)
        job.send_signal(sent)
    assert job.returncode != 0
    with pytest.raises(EustaceError, match="unfinished run"):
        eustace.open_run(tmp_path)
    assert "Resuming after pass" in cli("run", *files, "--out", tmp_path, ranks=2).stderr
    assert_same_maps(tmp_path, undisturbed)
    assert not list(tmp_path.rglob("*.partial"))


def test_changes_and_second_jobs_are_refused(table, files, undisturbed, tmp_path):
    shutil.copy(files[0], tmp_path / "moved.csv")
    eustace.run(tmp_path / "moved.csv", undisturbed, config=files[2], solver={"cache_gb": 0})
    with pytest.raises(EustaceError, match="seed was the default, now 1"):
        eustace.run(files[0], undisturbed, config=files[2], seed=1)
    table[1:].to_csv(tmp_path / "moved.csv", index=False)
    with pytest.raises(EustaceError, match="inputs was"):
        eustace.run(tmp_path / "moved.csv", undisturbed, config=files[2])
    with locked(undisturbed, Ranks()), pytest.raises(EustaceError, match="another job"):
        eustace.run(files[0], undisturbed, config=files[2])
    shutil.copytree(undisturbed / "2001", tmp_path / "foreign" / "2001")
    with pytest.raises(EustaceError, match="holds results but no saved state"):
        eustace.run(files[0], tmp_path / "foreign", config=files[2])
    assert len(list((tmp_path / "foreign" / "2001").iterdir())) == 3


def test_an_error_on_one_rank_ends_the_job_and_names_the_day(files, undisturbed, cli, tmp_path):
    folder = shutil.copytree(undisturbed, tmp_path / "run")
    for path in [*folder.glob("2001/*.nc"), folder / "summary.json"]:
        path.unlink()
    (folder / "2001" / ".tas_20010603.nc.partial").mkdir()
    message = cli("run", *files, "--out", folder, ranks=2, fails=True).stderr
    assert "rank 1: 2001-06-03" in message


def test_a_launcher_from_another_mpi_is_noticed(files, cli, tmp_path):
    foreign = {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "2"}
    assert "different MPI" in cli("run", *files, "--out", tmp_path / "run", env=foreign, fails=True).stderr
    assert not (tmp_path / "run").exists()


def test_long_arrays_are_summed_in_pieces(command_line):
    program = (
        "import numpy as np; from eustace.runtime import ranks; ranks.MESSAGE_VALUES = 7; world = ranks.world()\n"
        "assert (world.sum(np.arange(30.).reshape(10, 3) * (1 + world.rank)).ravel() == 3 * np.arange(30)).all()"
    )
    subprocess.run([*command_line(ranks=2)[:3], sys.executable, "-c", program], check=True, timeout=100)


def test_days_are_shared_by_cost():
    costs, loads = [9, 1, 1, 1, 5, 1, 4, 1, 1], []
    for rank in range(3):
        ranks = Ranks()
        ranks.rank, ranks.size = rank, 3
        loads.append(ranks.share(range(9), costs))
    assert sorted(np.concatenate(loads)) == list(range(9))
    assert [sum(costs[day] for day in load) for load in loads] == [9, 8, 7]


def test_new_days_against_a_baseline_nearly_equal_a_joint_run(tmp_path):
    table = simulated(network(200, pd.date_range("2001-06-01", periods=18)))
    table = table[(table["station"] != "s0000") | (table["date"] > "2001-06-15")]
    settings = merged(SMALL, {"solver": {"draws": 31}, "screening": {"enabled": False}})
    joint = eustace.run(table, tmp_path / "joint", config=settings).sel(time=slice("2001-06-16", None))
    eustace.run(table, tmp_path / "old", config=settings, end="2001-06-15")
    new = eustace.run(table, tmp_path / "new", baseline=tmp_path / "old", start="2001-06-16")
    alone = eustace.run(table, tmp_path / "alone", config=settings, start="2001-06-16")

    assert float((new["tas"] - joint["tas"]).std()) < min(0.15, float((alone["tas"] - joint["tas"]).std()) / 2)
    assert float((new["tasuncertainty"] / joint["tasuncertainty"]).mean()) == pytest.approx(1, abs=0.06)
    old_offsets, offsets = (
        pd.read_csv(tmp_path / name / "offsets.csv", index_col="station") for name in ("old", "new")
    )
    assert offsets["offset"]["s0000"] != 0
    known = offsets.index.drop("s0000")
    pd.testing.assert_frame_equal(
        offsets.loc[known, ["offset", "offset_sd"]], old_offsets.loc[known, ["offset", "offset_sd"]]
    )
    np.testing.assert_allclose(eustace.day(tmp_path / "new", "2001-06-17")[0]["tas"][0], new["tas"][1])

    with pytest.raises(EustaceError, match="give --start 2001-06-16"):
        eustace.run(table, tmp_path / "early", baseline=tmp_path / "old")
    with pytest.raises(EustaceError, match="level cannot be changed"):
        eustace.run(table, tmp_path / "finer", baseline=tmp_path / "old", level=3)
    with pytest.raises(EustaceError, match="no whole seasonal cycle"):
        eustace.run(table, tmp_path / "late", baseline=tmp_path / "old", start="2001-06-16", end="2001-12-01")
