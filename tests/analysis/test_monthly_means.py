"""Stations' monthly means as observations, against the dense answer in which each is the mean of its month's days."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import block_diag
from small_world import SMALL, DenseJoint, network

import eustace
from eustace.analysis.config import merged
from eustace.model.persistence import variance_of_mean
from eustace.workflows.run_folder import RunFolder

SETTINGS = merged(
    SMALL,
    {
        "level": 1,
        "grid": 45,
        "maps": "daily,monthly",
        "members": 2,
        "daily": {"local": {"range_km": 9000}},
        "large_scale": {"months": {"level": 0, "sd_k": 0.3, "range_km": 15000, "step_days": 30, "range_days": 100}},
        "sources": {"station": {"monthly_sd_k": 0.1, "offset_sd_k": 0.2}},
        "screening": {"enabled": False},
        "solver": {"draws": 400, "tolerance_k": 1e-4, "max_passes": 40},
    },
)


def observed(stations, dates, seed):
    rng, table = np.random.default_rng(seed), network(stations, dates, seed, reporting=0.9)
    table["station"] += f" of {seed}"
    return table.assign(tas=27 - 40 * np.sin(np.radians(table["lat"])) ** 2 + rng.normal(0, 0.7, len(table)))


def monthly_table(stations):
    table = observed(stations, ["2001-01-01", "2001-02-01"], 1)
    return table.assign(year=2001, month=table["date"].dt.month).drop(columns=["date", "source"])


def exact_maps(folder):
    """The mean and the sd of February's map, and of its 10th day's."""
    system = RunFolder(folder).solution(gridded=True).system
    dense = DenseJoint(system, system.span.days)
    # The days' own observations are in `dense`, and the station means follow them.
    designs, values, noise = [], [], []
    for month in system.observed_months:
        rows = system.rows(month)[0]
        slow = system.slow.designs(rows)
        by_day = [dense.design(dense.days[n], slow, dense.days[n].daily.design(rows, 0.0)) for n in month]
        designs.append(np.mean(by_day, axis=0))
        values.append(rows.observations.value)
        noise.append(np.eye(len(rows)) * (0.9**2 / len(month) + 0.1**2))
    design, spread = np.vstack(designs), np.vstack(designs) @ dense.covariance
    gain = np.linalg.solve(spread @ design.T + block_diag(*noise), spread).T
    mean = dense.mean + gain @ (np.concatenate(values) - design @ dense.mean)
    readers = [dense.reader(number, system.priors.cells) for number in system.observed_months[1]]
    for reader in (np.mean(readers, axis=0), readers[9]):
        variance = reader @ dense.covariance @ reader.T - reader @ gain @ (spread @ reader.T)
        yield reader @ mean + 273.15, np.sqrt(np.diag(variance))


def found_maps(folder):
    for name in ("monthly/tas_200102.nc", "2001/tas_20010210.nc"):
        data = xr.load_dataset(folder / name)
        yield data["tas"].to_numpy().ravel(), data["tasuncertainty"].to_numpy().ravel()


def test_monthly_means_alone_give_the_exact_maps(tmp_path):
    eustace.run(None, tmp_path, monthly=monthly_table(40), config=SETTINGS)
    for (mean, sd), (exact_mean, exact_sd) in zip(found_maps(tmp_path), exact_maps(tmp_path), strict=True):
        np.testing.assert_allclose(mean, exact_mean, atol=0.006)
        np.testing.assert_allclose(sd, exact_sd, rtol=0.13)
        assert np.mean(sd / exact_sd) == pytest.approx(1, abs=0.03)
    influence = eustace.open_run(tmp_path, maps="monthly")["tasobservationinfluence"]
    assert 0.5 < influence.max() < 1


def test_beside_daily_values_the_approximation_costs_little_and_the_draws_know_it(tmp_path):
    daily = observed(12, pd.date_range("2001-01-01", "2001-02-28"), 2)
    eustace.run(daily, tmp_path, monthly=monthly_table(30), config=SETTINGS)
    for (mean, sd), (exact_mean, exact_sd) in zip(found_maps(tmp_path), exact_maps(tmp_path), strict=True):
        assert np.sqrt(np.mean(((mean - exact_mean) / exact_sd) ** 2)) < 0.3
        assert 0.97 < np.mean(sd / exact_sd) < 1.07
    maps = eustace.day(tmp_path, "2001-02-10")[0]
    np.testing.assert_allclose(maps["tas"].to_numpy().ravel(), mean, atol=0.006)
    np.testing.assert_allclose(maps["climatology"] + maps["large_scale"] + maps["local"], maps["tas"], atol=0.02)
    days, month = (eustace.open_run(tmp_path, maps=each).sel(time="2001-02") for each in ("daily", "monthly"))
    np.testing.assert_allclose(days["tasensemble"].mean("time"), month["tasensemble"].squeeze("time"), atol=0.006)
    series = pd.read_csv(tmp_path / "means_monthly.csv")
    assert series["global"][1] == pytest.approx(eustace.area_mean(month)["tas"].item(), abs=0.003)


def test_a_wild_monthly_mean_is_removed_and_listed(tmp_path):
    table = monthly_table(40)
    table.loc[50, "tas"] += 25
    settings = merged(SETTINGS, {"maps": "none", "screening": {"enabled": True}, "solver": {"draws": 2}})
    settings["sources"]["station"] |= {"monthly_sd_k": 0.7}
    eustace.run(observed(12, ["2001-02-01"], 2), tmp_path, monthly=table, config=settings)
    gross = pd.read_csv(tmp_path / "gross_errors.csv")
    assert [table["station"][50], "monthly", "2001-02-01"] in gross[["station", "source", "date"]].to_numpy().tolist()


@pytest.mark.parametrize("persistence_days", [0, 0.7, 13, 100])
def test_the_variance_of_a_mean_is_that_of_the_correlations(persistence_days):
    lags = abs(np.arange(31) - np.arange(31)[:, None])
    expected = np.exp(-lags / max(persistence_days, 1e-9)).mean()
    assert variance_of_mean(np.array([persistence_days]), 31) == pytest.approx(expected)
