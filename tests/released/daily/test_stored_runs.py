"""Folders that the released code made still open, resume, grow and report, and a fresh run gives their numbers."""

import json
import tarfile
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from small_world import assert_same_maps, maps_of

import eustace

KINDS = ["single", "joint", "factors"]


@pytest.fixture
def stored(tmp_path):
    with tarfile.open(Path(__file__).with_name("ec44866.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def run(stored, kind, out, **settings):
    inputs = stored / ("joint.csv" if kind == "joint" else "single.csv")
    return eustace.run(inputs, stored / out, config=stored / f"{kind}.toml", **settings)


def assert_same_table(found, path, step=0.0011):
    """To the last digit that is written."""
    found, expected = pd.read_csv(found) if isinstance(found, Path) else found, pd.read_csv(path)
    pd.testing.assert_frame_equal(found[list(expected)], expected, rtol=0, atol=step, check_dtype=False)


def assert_same_run(folder, other):
    """The solver is not the release's, so they agree to its tolerance: 0.01 K, and twice that for a draw."""
    found, expected = maps_of(folder), maps_of(other)
    means = [name for name in found if "ensemble" not in name]
    xr.testing.assert_allclose(found[means], expected[means], rtol=0, atol=0.0101)
    xr.testing.assert_allclose(found, expected, rtol=0, atol=0.0251)
    for name in ("means.csv", "offsets.csv", "gross_errors.csv"):
        assert_same_table(folder / name, other / name, 0.0101)
    found, expected = (json.loads((each / "summary.json").read_text()) for each in (folder, other))
    for name in ("converged", "rows_used", "rows_dropped", "rows_downweighted"):
        assert found[name] == expected[name], name


@pytest.mark.parametrize("kind", [*KINDS, "fitted"])
def test_a_stored_configuration_gives_the_stored_run(stored, kind):
    run(stored, kind, "fresh")
    assert_same_run(stored / "fresh", stored / kind)
    if kind == "factors":
        factors = (xr.load_dataset(stored / name / "factors.nc") for name in ("fresh", kind))
        xr.testing.assert_allclose(*factors, atol=0.0251)


@pytest.mark.parametrize("kind", KINDS)
def test_a_finished_run_opens_predicts_grows_and_reports(stored, kind, figures):
    folder = stored / kind
    assert run(stored, kind, kind).sizes["member"] == 2
    assert_same_table(
        eustace.predict(folder, stored / "points.csv").iloc[:, 4:].join(pd.read_csv(stored / "points.csv")),
        stored / f"{kind}_predicted.csv",
    )
    maps, residuals = eustace.day(folder, "2001-12-30")
    components = xr.load_dataset(stored / f"{kind}_day" / "components_20011230.nc")
    xr.testing.assert_allclose(maps[list(components)], components, rtol=0, atol=0.0051)
    assert_same_table(folder / "day" / "residuals_20011230.csv", stored / f"{kind}_day" / "residuals_20011230.csv")
    assert len(residuals) > 50
    eustace.ensemble(folder, members=5)
    assert_same_maps(folder, stored / f"{kind}_extended")
    assert "Made from simulated observations" in eustace.report(folder).read_text()
    assert {"Analysis", "Offsets"} <= figures.keys()


def test_a_finished_run_gains_monthly_maps_and_series(stored):
    before = pd.read_csv(stored / "single" / "means.csv", index_col="date", parse_dates=True)
    days = run(stored, "single", "single", maps="monthly")["tasensemble"]
    months = eustace.open_run(stored / "single", maps="monthly")["tasensemble"]
    assert abs(months - days.resample(time="MS").mean().to_numpy()).max() < 0.0051
    found = pd.read_csv(stored / "single" / "means_monthly.csv")["global"]
    assert found.tolist() == pytest.approx(before["global"].resample("MS").mean().tolist(), abs=2e-4)


def test_an_interrupted_run_resumes(stored, caplog):
    with caplog.at_level("INFO", "eustace"):
        run(stored, "single", "interrupted")
    assert "Resuming after pass 2" in caplog.text
    assert_same_run(stored / "interrupted", stored / "single")


def test_a_stored_run_is_still_a_baseline(stored):
    for out in ("fresh", "continued"):
        eustace.run(stored / "single.csv", stored / out, baseline=stored / "baseline", start="2001-12-31")
    assert_same_run(stored / "fresh", stored / "continued")


def test_a_fit_finds_the_stored_parameters(stored):
    found = pd.json_normalize(eustace.fit(stored / "single.csv", config=stored / "unfitted.toml"))
    expected = pd.json_normalize(tomllib.loads((stored / "fitted.toml").read_text()))
    numbers = expected.select_dtypes("number").drop(columns="format_version")
    pd.testing.assert_frame_equal(found[list(numbers)], numbers, rtol=2e-3, atol=2e-3)


def test_a_validation_gives_the_stored_predictions(stored):
    eustace.validate(stored / "single.csv", stored / "fresh", config=stored / "single.toml", folds=2)
    assert_same_table(stored / "fresh" / "predictions.csv", stored / "validation" / "predictions.csv", 0.0101)
