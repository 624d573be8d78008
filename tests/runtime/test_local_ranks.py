"""Copies of one process as ranks."""

import json
import os
import signal
import sys

import numpy as np
import pandas as pd
import pytest
from small_world import SMALL, network

import eustace
from eustace.runtime.local_ranks import idle_cores, local_ranks
from eustace.runtime.ranks import Ranks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a run stays in one process")


def test_they_exchange_as_ranks_do():
    with local_ranks(Ranks(), 3) as ranks:
        partners = {other: (ranks.rank, other) for other in (ranks.rank - 1, ranks.rank + 1) if other in range(3)}
        total = ranks.sum(np.full(100_000, 10.0**ranks.rank))
        found = ranks.gather((total[-1], ranks.exchange(partners), ranks.combine([ranks.rank], list.__add__)))
    assert found[1] == (111, {0: (0, 1), 2: (2, 1)}, [0, 1, 2]) and found[2][1] == {1: (1, 2)}


def fail():
    raise eustace.EustaceError("a bad day")


@pytest.mark.parametrize(
    ("rank", "act", "message"),
    [(0, fail, "a bad day"), (2, fail, "a bad day"), (1, lambda: os.kill(os.getpid(), signal.SIGKILL), "died")],
)
def test_the_failure_of_one_is_the_error_of_the_first_and_none_is_left(rank, act, message):
    with pytest.raises(eustace.EustaceError, match=message), local_ranks(Ranks(), 3) as ranks:
        numbers = ranks.gather(os.getpid())
        if ranks.rank == rank:
            act()
        ranks.sum(np.ones(100_000))
    for number in numbers[1:]:
        with pytest.raises(ProcessLookupError):
            os.kill(number, 0)


def test_a_launcher_keeps_it_to_one_core(monkeypatch):
    monkeypatch.setenv("EUSTACE_CORES", "3")
    assert idle_cores() == 3
    monkeypatch.setenv("PMI_SIZE", "1")
    assert idle_cores() == 1
    monkeypatch.setenv("EUSTACE_CORES", "all")
    with pytest.raises(eustace.EustaceError, match="EUSTACE_CORES must be"):
        idle_cores()


def test_each_command_on_idle_cores_equals_itself_on_one(tmp_path, monkeypatch, caplog):
    table = network(20, pd.date_range("2001-01-01", periods=4))
    table["tas"] = 27 - 40 * np.sin(np.radians(table["lat"])) ** 2 + np.random.default_rng(0).normal(0, 2, len(table))
    monkeypatch.setattr("eustace.workflows.idle_cores.DAYS_A_PROCESS", 1e-6)
    monkeypatch.setattr("eustace.workflows.idle_cores.bytes_per_rank", lambda _: 1e11)
    caplog.set_level("INFO", "eustace")
    maps, figures = {}, {}
    for cores in (1, 2):
        monkeypatch.setenv("EUSTACE_CORES", str(cores))
        eustace.run(table, folder := tmp_path / str(cores), config=SMALL, members=1)
        assert json.loads((folder / "summary.json").read_text())["ranks"] == cores
        maps[cores] = eustace.ensemble(folder, members=2).load()
        fitted = eustace.fit(table, config=SMALL | {"fitting": {"stationary": True}})
        scores = eustace.validate(table, config=SMALL, schemes=["station"], folds=2)
        figures[cores] = fitted["daily"]["local"]["sd_k"], scores["crps"][0]
    assert caplog.text.count("Using 2 cores") == 4
    assert figures[2] == pytest.approx(figures[1], rel=0.01)
    for name in ("tas", "tasuncertainty", "tasensemble"):
        np.testing.assert_allclose(maps[2][name], maps[1][name], atol=0.0051)
