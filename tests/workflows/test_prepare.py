import json
import tomllib

import pandas as pd
import pytest
from small_world import SMALL, assert_same_maps

import eustace
from eustace.errors import EustaceError

PERIOD = {"end": "2001-01-30"}


def test_a_prepared_run_skips_the_reading_whatever_its_model(daily_table, tmp_path, monkeypatch, run_command):
    daily_table.to_csv(table := tmp_path / "table.csv", index=False)
    eustace.run(table, tmp_path / "direct", config=SMALL, **PERIOD)
    run_command("prepare", table, "--out", tmp_path / "run", "--end", PERIOD["end"])
    assert len(pd.read_csv(tmp_path / "run" / "dropped.csv")) == 2
    monkeypatch.setattr("eustace.workflows.prepare.ingest", None)
    with pytest.raises(EustaceError, match="is not a usable mesh"):
        eustace.run(table, tmp_path / "run", config=SMALL, mesh_file=str(table), **PERIOD)
    eustace.run(table, tmp_path / "run", config=SMALL, **PERIOD)
    eustace.prepare(table, tmp_path / "run", **PERIOD)
    assert_same_maps(tmp_path / "run", tmp_path / "direct")
    prepared, direct = (json.loads((tmp_path / name / "summary.json").read_text()) for name in ("run", "direct"))
    assert all(prepared[name] == direct[name] for name in ("read_as", "rows_read", "rows_dropped", "rows_used"))
    assert tomllib.loads((tmp_path / "run" / "config.toml").read_text())["quality"]["detect_breaks"] is False


def test_other_inputs_or_reading_settings_are_refused_by_name(daily_table, tmp_path):
    eustace.prepare(daily_table, tmp_path)
    changes = {
        "inputs was": {"inputs": daily_table[1:]},
        "monthly was none": {"monthly": daily_table},
        "end was the default, now 2001-01-30": PERIOD,
        "variable was the default, now tasmin": {"variable": "tasmin"},
        "input.units was the default, now K": {"input": {"units": "K"}},
        "quality.detect_breaks was False, now True": {"quality": {"detect_breaks": True}},
    }
    for message, change in changes.items():
        with pytest.raises(EustaceError, match=f"holds observations prepared with other inputs or settings: {message}"):
            eustace.run(**{"inputs": daily_table} | change, out=tmp_path)
    assert (tmp_path / "state" / "store" / "rows.bin").exists()


def test_a_refused_preparation_leaves_nothing(daily_table, tmp_path):
    with pytest.raises(EustaceError, match="no observations"):
        eustace.prepare(daily_table, tmp_path / "run", end="1999-01-01")
    assert not list(tmp_path.iterdir())
