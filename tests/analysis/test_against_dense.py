"""The fast path against one dense joint solve, on a small system with every component."""

import numpy as np
import pandas as pd
import pytest
from small_world import DenseJoint, UnitNormals, network, simulated, solver_of, system_of, unit_solution

from eustace.analysis import passes, slow_prior
from eustace.analysis.averaging import Averages, GriddedDay
from eustace.analysis.backfitting import backfit_slow
from eustace.analysis.cache import sparse_posterior
from eustace.analysis.cells import region_weights
from eustace.analysis.config import merged
from eustace.analysis.passes import MEAN, Passes
from eustace.analysis.solution import Solution

EVERYTHING = {
    "daily": {
        "local": {"sd_k": {"value": 2.5, "polar": 0.4, "winter": 0.3}, "range_km": {"value": 6000, "land": -0.3}},
        "lapse": {"sd_k": 1, "range_km": 9000, "level": 0, "times": "height"},
    },
    "climatology": {"harmonics": 1, "seasonal": {"offset": {"level": 0, "range_km": 15000}}},
    "large_scale": {"months": {"level": 0, "step_days": 60, "range_days": 150}},
    "sources": {"satellite": {"bias_field": {"level": 0, "range_km": 15000}}},
    "solver": {"tolerance_k": 1e-6, "max_passes": 60, "coarse_level": 1, "merge_satellites": False},
}
DATES = ["2001-01-05", "2001-01-06", "2001-04-10", "2001-07-01"]


@pytest.fixture(scope="module")
def table():
    """Days with a satellite, without, and with so few rows that they are solved in observation space."""
    full = network(50, DATES, ships=4, satellite=25)
    full = full[(full["source"] != "satellite") | (full["date"] < "2001-02-01")]
    return simulated(pd.concat([full[full["date"] < DATES[3]], full[full["date"] == DATES[3]][:9]]), EVERYTHING)


@pytest.fixture(scope="module")
def system(table, tmp_path_factory):
    # The approximation is the model itself, to keep the solve for a thousand draws short.
    return system_of(table, tmp_path_factory.mktemp("system"), merged(EVERYTHING, {"solver": {"coarse_level": 2}}))


def solve(system, members=(MEAN,), settings=EVERYTHING):
    return backfit_slow(system, solver_of(settings), system.slow.mean, members)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"large_scale": {"months": {"model": "diffusion"}}},
        {"large_scale": {"months": {"model": "harmonics", "degree": 2}, "decades": {"sd_k": 0.5, "level": 0}}},
        {"daily": {"local": {"smoothness": 0.5}}, "climatology": {"fields": {"offset": {"smoothness": 0.5}}}},
        {"daily": {"local": {"anisotropy": 0.4, "range_km": {"value": 6000, "winter": 0.3}}}},
    ],
    ids=["default", "diffusion", "harmonics and decades", "fractional", "seasonal range"],
)
def test_mean_equals_the_joint_solve(table, tmp_path, changes):
    system = system_of(table, tmp_path, merged(EVERYTHING, changes))
    found = solve(system)
    assert found.passes < 30
    dense = DenseJoint(system, system.observed_days)
    np.testing.assert_allclose(found.z[:, 0], dense.mean[: system.slow.size], atol=1e-5)


def test_maps_and_members_have_the_joint_mean_and_covariance(system, monkeypatch):
    numbers = [*system.observed_days[1:], system.observed_days[2] + 1]
    dense, normals = DenseJoint(system, [system.observed_days[0], *numbers]), UnitNormals()
    monkeypatch.setattr(passes, "stream", normals)
    monkeypatch.setattr(slow_prior, "stream", normals)
    solve(system, [0])
    draws = normals.count
    for number in numbers:
        passes.perturbations(system.day(number), 0, "member", [0])
    members = range(normals.count)
    z = solve(system, range(MEAN, draws)).z
    z = np.hstack([z, np.repeat(z[:, :1], len(members) - draws, axis=1)])

    solution, departures = unit_solution(system, z, draws), []
    ensemble = Solution(system, z, None, draws=draws, seed=0, members=members)
    weights = region_weights(system.priors.grid, system.priors.cells)
    for number in numbers:
        reader, day = dense.reader(number, system.priors.cells), solution.numbered(number)
        region_sd = GriddedDay(day, Averages(solution, weights)).area_means[:, 1]
        cells = day.estimates(solution.cells).variables["tas"]
        np.testing.assert_allclose(cells.mean, reader @ dense.mean, atol=1e-5)
        for sd, matrix in ((cells.sd, reader), (region_sd, weights @ reader)):
            np.testing.assert_allclose(sd**2, np.diag(matrix @ dense.covariance @ matrix.T), rtol=1e-5)
        departures.append(ensemble.numbered(number).members(ensemble.cells)["tas"] - cells.mean)

    readers, departures = (
        np.vstack([dense.reader(number, system.priors.cells) for number in numbers]),
        np.hstack(departures),
    )
    np.testing.assert_allclose(departures.T @ departures, readers @ dense.covariance @ readers.T, atol=2e-3)


def test_plain_backfitting_reaches_the_same_answer_more_slowly(table, tmp_path):
    # Noisy observations of a weak local field, or it would need thousands of passes.
    gentle = merged(
        EVERYTHING, {"daily": {"local": {"sd_k": 0.8}, "lapse": {"sd_k": 0.2}}, "solver": {"tolerance_k": 1e-3}}
    )
    found, table = {}, table[table["source"] != "satellite"]
    for method in ("plain", "accelerated"):
        system = system_of(table, tmp_path / method, gentle)
        found[method] = solve(system, settings=merged(gentle, {"solver": {"method": method}}))
    exact = DenseJoint(system, system.observed_days).mean[: system.slow.size]
    for solution in found.values():
        np.testing.assert_allclose(solution.z[:, 0], exact, atol=5e-3)
    assert found["plain"].passes > 3 * found["accelerated"].passes


def test_the_stated_error_tracks_the_true_one(table, tmp_path):
    system = system_of(table, tmp_path, EVERYTHING)
    found = solve(system, settings=merged(EVERYTHING, {"solver": {"tolerance_k": 0.05}}))
    dense = DenseJoint(system, system.observed_days)
    error = found.z - dense.mean[: system.slow.size, None]
    in_cells = system.slow.to_rows(system.slow.readers(system.priors.cells), system.observed_days[2], error)
    assert 0 < np.sqrt((in_cells**2).mean()) < found.error_k[0] <= 0.05


def test_rows_share_a_station_design_only_where_it_is_theirs(tmp_path):
    table = network(20, ["2020-01-01", "2020-01-02"], reporting=1, ships=3, satellite=5).assign(
        tas=lambda t: t["lat"] / 3
    )
    table.loc[0, "elevation"] += 30
    table.loc[1, "lat"] += 0.01
    table.loc[2, "uncertainty_systematic"] = 0.4
    system = system_of(table, tmp_path, {"climatology": {"harmonics": 1}})
    day = system.day(system.observed_days[0])
    assert day.split_designs[0].picker.nnz == 17
    for found, expected in zip(day.slow_designs, system.slow.designs(system.rows(day.number)[0]), strict=True):
        np.testing.assert_allclose(found.toarray(), expected.toarray(), atol=1e-6)


def test_the_cache_changes_nothing(system):
    z = np.random.default_rng(0).normal(size=(system.slow.size, 2))
    products = [Passes(system, solver_of({"solver": {"cache_gb": budget}})) for budget in (0, 3e-4, 1)]
    for each in products * 2:
        np.testing.assert_allclose(each.multiply(z), products[0].multiply(z), rtol=1e-10)


def test_leave_one_out_equals_leaving_each_out(system):
    day = system.day(system.observed_days[0])
    errors, variance = sparse_posterior(day).leave_one_out(system.residuals(day, system.slow.mean))
    root, design = day.daily.root(day.season).toarray(), day.daily_design.toarray()
    covariance = design @ np.linalg.solve(root.T @ root, design.T) + np.diag(day.noise_variance)
    values = system.residuals(day, system.slow.mean)[:, 0]
    for row in (0, 30, len(values) - 1):
        others = np.arange(len(values)) != row
        weights = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, row])
        assert errors[row, 0] == pytest.approx(values[row] - weights @ values[others])
        assert variance[row] == pytest.approx(covariance[row, row] - weights @ covariance[others, row])
