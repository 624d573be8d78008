"""The paths that a large mesh takes for speed, against the plain ones in double precision."""

import numpy as np
import pandas as pd
import pytest
from small_world import network

import eustace
from eustace.analysis.assembly import temporary_system
from eustace.analysis.config import Request
from eustace.runtime.ranks import Ranks

SETTINGS = {"level": 4, "grid": 10, "members": 2, "region": {"south": 0, "north": 60, "west": -20, "east": 60}}


@pytest.fixture(scope="module")
def table():
    sites = network(400, pd.date_range("2001-04-01", periods=5), reporting=0.95)
    noise = np.random.default_rng(0).normal(0, 2, len(sites))
    return sites.assign(tas=27 - 40 * np.sin(np.radians(sites["lat"])) ** 2 + noise)


@pytest.fixture(scope="module")
def folder(table, tmp_path_factory):
    eustace.run(table, path := tmp_path_factory.mktemp("single"), maps="daily,monthly", **SETTINGS)
    return path


def test_single_precision_changes_no_map_beyond_its_packing(table, folder, tmp_path, monkeypatch):
    monkeypatch.setattr("eustace.analysis.assembly.FEWEST_SINGLE_VERTICES", np.inf)
    double, single = eustace.run(table, tmp_path, **SETTINGS), eustace.open_run(folder)
    for name in ("tas", "tasuncertainty", "tasobservationinfluence", "tasensemble"):
        np.testing.assert_allclose(single[name], double[name], atol=0.0051)


@pytest.mark.parametrize(
    ("changes", "dtype"),
    [
        ({}, np.float32),
        ({"solver": {"tolerance_k": 1e-4}}, np.float64),
        ({"sources": {"station": {"noise_sd_k": 0.01}}}, np.float64),
        ({"refine": {"south": 10, "north": 10.5, "west": 0, "east": 0.5, "spacing_km": 1}}, np.float64),
    ],
)
def test_what_single_precision_could_not_solve_stays_in_double(table, changes, dtype):
    with temporary_system(table, Request(changes, {"level": 4}), Ranks()) as (_, system):
        assert system.day(system.observed_days[0]).dtype == dtype


def test_a_few_points_are_predicted_as_they_are_among_many(table, folder):
    points = table[["lat", "lon"]][:60].assign(date="2001-04-03", lon=lambda each: each["lon"] / 2)
    few, many = eustace.predict(folder, points[:4]), eustace.predict(folder, points)
    pd.testing.assert_frame_equal(few, many[:4], atol=5e-4)


def test_a_month_of_stations_alone_takes_its_influence_from_a_sample_of_days(table, folder, tmp_path, monkeypatch):
    monkeypatch.setattr("eustace.analysis.averaging.MANY_VERTICES", 0)
    sampled, whole = eustace.run(table, tmp_path, maps="monthly", **SETTINGS), eustace.open_run(folder, maps="monthly")
    for name in ("tas", "tasuncertainty", "tasensemble"):
        np.testing.assert_array_equal(sampled[name], whole[name])
    assert 0 < abs(sampled - whole)["tasobservationinfluence"].mean() < 0.02


def test_wide_cells_have_nearly_their_exact_uncertainty_from_a_coarser_mesh(table, tmp_path, monkeypatch):
    days = table[table["date"].isin(pd.to_datetime(["2001-04-01", "2001-04-03"]))]
    settings = SETTINGS | {"level": 5, "config": {"daily": {"local": {"range_km": 3000}}}}
    exact = eustace.run(days, tmp_path / "exact", **settings)
    monkeypatch.setattr("eustace.analysis.wide_cells.COARSEST_LEVEL", 4)
    wide = eustace.run(days, tmp_path / "wide", **settings)
    for name in ("tas", "tasensemble"):
        np.testing.assert_allclose(wide[name], exact[name], atol=0.0051)
    assert 0 < np.sqrt(((wide / exact - 1)["tasuncertainty"] ** 2).mean()) < 0.03
    assert abs(wide - exact)["tasobservationinfluence"].max() < 0.03
    assert eustace.day(tmp_path / "wide", "2001-04-03")[0]["tasuncertainty"].equals(wide["tasuncertainty"][2:])
