"""Monthly maps, monthly and annual series, and anomalies, from simulated observations."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_world import SMALL, assert_same_maps, config_of, network, simulated

import eustace
from eustace.analysis.config import merged, write_table
from eustace.analysis.simulation import simulate
from eustace.errors import EustaceError
from eustace.products.grid import Grid
from eustace.products.series import TimeSeries
from eustace.workflows import maps as maps_module
from eustace.workflows import run as run_module

LASTING = merged(SMALL, {"daily": {"local": {"persistence_days": 3}}, "screening": {"enabled": False}})
REGIONS = ["global", "northern", "southern", "land"]
TABLES = ["means", "means_monthly", "means_annual", "means_monthly_members", "means_annual_members"]
STEP = 0.0051


def table_of(folder, name):
    return pd.read_csv(folder / f"{name}.csv")


def assert_same_products(folder, other):
    months = (eustace.open_run(each, maps="monthly") for each in (folder, other))
    xr.testing.assert_allclose(*months, rtol=0, atol=STEP)
    for name in TABLES:
        pd.testing.assert_frame_equal(table_of(folder, name), table_of(other, name), rtol=0, atol=1e-3)


@pytest.fixture(scope="module")
def table():
    return simulated(network(60, pd.date_range("2001-01-29", periods=5)))


@pytest.fixture(scope="module")
def both(table, tmp_path_factory):
    """It has as many members as draws, so the members' RMS is the stated uncertainty."""
    folder = tmp_path_factory.mktemp("both")
    eustace.run(table, folder, config=LASTING, members=8, maps=["monthly", "daily"])
    return folder


def assert_months_are_means_of_days(folder, variables, rtol):
    days, months = eustace.open_run(folder), eustace.open_run(folder, maps="monthly")
    means = days.load().resample(time="MS").mean().transpose("member", "time", ...)
    series, members = table_of(folder, "means_monthly"), table_of(folder, "means_monthly_members")
    for name in variables:
        for each in (name, f"{name}ensemble", f"{name}observationinfluence"):
            np.testing.assert_allclose(months[each], means[each], rtol=0, atol=STEP)
        rms = np.sqrt(((means[f"{name}ensemble"] - means[name]) ** 2).mean("member"))
        assert np.quantile(abs(months[f"{name}uncertainty"] / rms - 1), 0.9) < rtol
        column = "global" if name == "tas" else f"{name}_global"
        for run in (days, months):
            found = eustace.area_mean(run, by="month", variable=name)
            np.testing.assert_allclose(series[column], found[name], atol=0.002)
            np.testing.assert_allclose(series[f"{column}_sd"], found["sd"], rtol=rtol)
            np.testing.assert_allclose(members[column], found.filter(like="member_").to_numpy().ravel(), atol=0.002)


def test_months_are_means_of_days_and_partial_ones_are_marked(both, assert_cf_compliant):
    assert_months_are_means_of_days(both, ["tas"], 0.01)
    daily, monthly, annual = (table_of(both, name) for name in TABLES[:3])
    assert list(monthly) == ["year", "month", *daily.columns[1:], "days", "complete"]
    assert list(annual) == ["year", *daily.columns[1:], "days", "complete"]
    assert monthly[["month", "days", "complete"]].to_numpy().tolist() == [[1, 3, False], [2, 2, False]]
    np.testing.assert_allclose(annual[REGIONS], [daily[REGIONS].mean()], atol=1e-4)
    january = xr.load_dataset(both / "monthly" / "tas_200101.nc")
    assert set(january) == set(xr.load_dataset(both / "2001" / "tas_20010129.nc"))
    assert january["time_bounds"].to_numpy().astype("M8[D]").astype(str).tolist() == [["2001-01-29", "2001-02-01"]]
    assert "3 of 31 days" in january.attrs["title"] and not january.attrs["complete"]
    assert eustace.plot(january, variable="tas").get_suptitle() == "mean of 3 days from 2001-01-29"
    assert_cf_compliant(both / "monthly" / "tas_200101.nc")


def test_without_members_the_uncertainty_matches_the_errors_of_lasting_weather(tmp_path):
    changes = {"grid": 30, "members": 0, "maps": "monthly", "solver": {"draws": 47}}
    changes = merged(LASTING, changes | {"daily": {"local": {"range_km": 3000}}})
    sites, maps, means = network(50, pd.date_range("2001-01-24", periods=16)), [], []
    for seed in range(5):
        table, truth = simulate(sites, config_of(changes), seed, covariate_scale=0.3)
        months = eustace.run(table, tmp_path / str(seed), config=changes, seed=100 + seed)
        errors = months["tas"] - 273.15 - truth.to_numpy().reshape(2, 8, 6, 12).mean(axis=1)
        maps.append(errors / months["tasuncertainty"])
        halves = errors.to_numpy().reshape(2, 2, -1)
        areas = Grid(30).areas().reshape(2, -1) / (2 * np.pi)
        stated = table_of(tmp_path / str(seed), "means_monthly")[["southern_sd", "northern_sd"]]
        means.append((halves * areas).sum(axis=-1) / stated)
    assert np.sqrt(np.mean(np.square(maps))) == pytest.approx(1, abs=0.08)
    assert np.sqrt(np.mean(np.square(means))) == pytest.approx(1, abs=0.35)


def test_a_joint_runs_months(table, tmp_path):
    swing = 4 + table["lat"].abs() / 30
    extremes = table.assign(tasmin=table["tas"] - swing, tasmax=table["tas"] + swing).drop(columns="tas")
    ranges = {"daily": {"local": {"sd_k": 1.5, "range_km": 6000, "persistence_days": 2}}}
    eustace.run(extremes, tmp_path, config=LASTING, joint=True, diurnal_range=ranges, members=8, maps="daily,monthly")
    # The uncertainty is linear in the range's field, and the members are not.
    assert_months_are_means_of_days(tmp_path, ["tas", "tasmin", "tasmax", "tasrange"], 0.15)


def test_maps_and_members_are_added_without_solving_again(table, both, tmp_path, monkeypatch, figures):
    means = eustace.run(table, tmp_path, config=LASTING, members=0, maps="none")
    assert not list(tmp_path.rglob("*.nc")) and table_of(tmp_path, "means_annual_members").empty
    np.testing.assert_allclose(means["land"], table_of(both, "means")["land"], atol=1e-3)
    pd.testing.assert_frame_equal(*(table_of(each, "means_monthly") for each in (tmp_path, both)), atol=1e-3)
    assert "Monthly means, the latest first" in eustace.report(tmp_path).read_text()
    for ask in (lambda: eustace.area_mean(tmp_path), lambda: eustace.open_run(tmp_path, maps="monthly")):
        with pytest.raises(EustaceError, match="--maps monthly"):
            ask()

    monkeypatch.setattr(run_module, "solve", None)
    assert eustace.run(table, tmp_path, config=LASTING, members=0, maps="monthly")["days"].values.tolist() == [3, 2]
    assert eustace.ensemble(tmp_path, members=8).sizes["member"] == 8
    assert_same_products(tmp_path, both)
    assert not (tmp_path / "2001").exists() and len(list(tmp_path.glob("state/means*"))) == 1
    for choice in ({"by": "day"}, {"start": "2001-01-30"}):
        with pytest.raises(EustaceError, match="these are monthly maps"):
            eustace.area_mean(tmp_path, **choice)
    np.testing.assert_allclose(eustace.area_mean(tmp_path)["tas"], table_of(both, "means_annual")["global"], atol=0.002)
    assert "the run covers part of this month" in eustace.report(tmp_path, date="2001-02").read_text()
    drawn = figures["Monthly mean of tas"].collections[0].get_array()[::8, ::8]
    np.testing.assert_allclose(drawn, eustace.open_run(tmp_path)["tas"][1] - 273.15)
    eustace.run(table, tmp_path, config=LASTING, members=0)
    assert_same_maps(tmp_path, both)


def test_an_interrupted_month_resumes_on_two_ranks(table, both, tmp_path, monkeypatch, cli):
    table.to_csv(tmp_path / "table.csv", index=False)
    write_table(tmp_path / "small.toml", LASTING | {"members": 8, "maps": "monthly"}, "")
    write = maps_module.daily_file.write_month

    def write_january(path, *rest):
        if "200102" in path.name:
            raise KeyboardInterrupt
        write(path, *rest)

    monkeypatch.setattr(maps_module.daily_file, "write_month", write_january)
    with pytest.raises(KeyboardInterrupt):
        eustace.run(tmp_path / "table.csv", tmp_path / "run", config=tmp_path / "small.toml")
    shutil.rmtree(tmp_path / "run" / "state" / "means_8", ignore_errors=True)
    cli("run", tmp_path / "table.csv", "--config", tmp_path / "small.toml", "--out", tmp_path / "run", ranks=2)
    assert_same_products(tmp_path / "run", both)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"reference": 2001}, "2001-01-01 to 2001-12-31, must lie within the run, 2001-01-29 to 2001-02-02"),
        ({"reference": "1961-1990", "start": "2001-01-30"}, "must lie within the run"),
        ({"reference": (1990, 1961)}, "reference: must be one year, or a first and a last"),
        ({"maps": "daily,none"}, "daily, monthly, daily,monthly or none"),
    ],
)
def test_impossible_requests_are_refused_before_the_work(table, tmp_path, settings, words):
    with pytest.raises(EustaceError, match=words):
        eustace.run(table, tmp_path / "run", config=SMALL, **settings)
    assert not (tmp_path / "run").exists()


def test_anomalies_remove_the_seasonal_cycle_from_whole_and_partial_periods():
    dates = pd.date_range("1999-03-20", "2004-03-10")
    values = pd.Series(10 * np.cos(2 * np.pi * np.arange(len(dates)) / 365.25) + dates.year - 2000.5, dates)
    daily = TimeSeries(dates.to_numpy().astype("M8[D]"), np.ones(len(dates), int), values.to_numpy())
    found = {by: daily.anomalies(daily.within((2000, 2001)), by).means(by) for by in ("day", "month", "year")}
    for series in found.values():
        np.testing.assert_allclose(series.values, series.first.astype("M8[Y]").astype(int) - 30.5, atol=0.15)
    months = values["2000":"2003"].resample("MS").mean().to_numpy().reshape(4, 12)
    np.testing.assert_allclose(found["month"].values[10:58], (months - months[:2].mean(axis=0)).ravel(), atol=1e-10)
    assert found["year"].is_whole("year").tolist() == [False, True, True, True, True, False]
    monthly = daily.means("month")
    by_month = monthly.anomalies(monthly.within((2000, 2001)), "year").means("year").values
    np.testing.assert_allclose(by_month, [np.nan, *found["year"].values[1:-1], np.nan])


def test_the_climatologys_error_cancels_in_anomalies(tmp_path, figures):
    """Few stations and little weather, so nearly all the error is the climatology's."""
    changes = {"level": 1, "grid": 60, "members": 8, "maps": "monthly", "reference": "2001", "end": "2002-01-31"}
    changes |= {"daily": {"local": {"sd_k": 0.2}}, "large_scale": {"months": {"sd_k": 0}}}
    changes |= {"start": "2001-01-01", "climatology": {"harmonics": 0, "fields": {"offset": {"level": 1}}}}
    few = network(8, ["2001-01-01", "2001-07-01", "2002-01-15"])
    table = few.assign(tas=20 - few["lat"].abs() / 3 + few["date"].dt.year % 2)
    months = eustace.run(table, tmp_path, config=merged(LASTING, changes))
    series, members = table_of(tmp_path, "means_monthly"), table_of(tmp_path, "means_monthly_members")
    assert series["complete"].all() and table_of(tmp_path, "means_annual")["complete"].tolist() == [True, False]
    assert (series["global_anomaly"][:12] == 0).all() and "land_anomaly_sd" in table_of(tmp_path, "means")
    assert 0 < series["global_anomaly_sd"][12] < series["global_sd"][12] / 5
    by_member = members.pivot(index=["year", "month"], columns="member")
    expected = by_member["global"].iloc[12] - by_member["global"].iloc[0]
    np.testing.assert_allclose(by_member["global_anomaly"].iloc[12], expected, atol=2e-4)
    found = eustace.area_mean(tmp_path, reference=(2001, 2001), start="2002-01").iloc[0]
    np.testing.assert_allclose(found.filter(like="member_").astype(float), expected, atol=0.003)
    stated = series.loc[12, ["global_anomaly", "global_anomaly_sd"]]
    np.testing.assert_allclose(found[["tas", "sd"]].astype(float), stated.astype(float), atol=0.002)
    with pytest.raises(EustaceError, match="same cells"):
        eustace.area_mean(months, reference=2001, min_influence=0.001)
    with pytest.raises(EustaceError, match="lacks days of the reference"):
        eustace.area_mean(months.drop_isel(time=3), reference=2001)
    eustace.report(tmp_path, date="2002")
    lines = figures["tas, global: monthly and annual anomalies"].lines
    assert [line.get_ydata().tolist() for line in lines] == [series["global_anomaly"].tolist(), [0]]
    drawn = figures["Monthly anomaly"].collections[0].get_array()
    assert drawn.max() == pytest.approx(float((months["tas"][12] - months["tas"][0]).max()))
