"""Daily fields and noise that last: against dense answers, and by seeded simulation."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from small_world import DenseJoint, config_of, network, prior_precision, simulated, solver_of, system_of

import eustace
from eustace.analysis import persistence, slow_prior
from eustace.analysis.config import Request, merged
from eustace.analysis.day import is_sparse
from eustace.analysis.fitting.persistence import fit_persistence, with_persistence_of
from eustace.analysis.fitting.result import Fitted
from eustace.analysis.fitting.samples import Window
from eustace.analysis.passes import MEAN, Passes, perturbations
from eustace.analysis.simulation import simulate
from eustace.analysis.solution import Solution
from eustace.errors import EustaceError
from eustace.model.covariates import COVARIATES
from eustace.model.persistence import day_weights
from eustace.runtime.ranks import Ranks


def lasting(field, noise):
    return {"daily": {"local": {"persistence_days": field}}, "sources": {"station": {"noise_persistence_days": noise}}}


def solution_of(system, count):
    """With z found directly."""
    passes, zero = Passes(system, solver_of()), np.zeros((system.slow.size, 1 + count))
    z = np.linalg.solve(passes.multiply(np.eye(system.slow.size)), passes.residual(zero, range(MEAN, count)))
    return Solution(system, z, None, draws=count, seed=0, members=range(count))


@pytest.mark.parametrize("first", [-40, 1000])
def test_the_weights_give_unit_variance_and_an_exponential_correlation(first):
    days, numbers = np.array([1e-9, 0.5, 3, 40]), np.arange(first, first + 60)
    weights = [day_weights(number, days) for number in numbers]
    found = np.array([[sum((a[m] * b[m] for m in a.keys() & b), 0 * days) for a in weights] for b in weights])
    np.testing.assert_allclose(found, np.exp(-abs(numbers - numbers[:, None])[..., None] / days), atol=0.01)
    np.testing.assert_allclose(np.diagonal(found), 1, atol=1e-6)


def test_members_have_the_covariance_of_the_errors_in_a_persistent_world(tmp_path, monkeypatch):
    """With a satellite on one day, a day in observation space, a fractional smoothness, and ships of no persistence."""
    lapse = {"sd_k": 1, "range_km": 12000, "level": 0, "smoothness": 1.5, "persistence_days": 0.4}
    changes = merged(
        lasting(1.5, 0.8), {"level": 1, "grid": 60, "daily": {"local": {"range_km": 9000}, "lapse": lapse}}
    )
    dates = pd.date_range("2001-01-06", periods=3)
    sites = network(14, dates, ships=2, satellite=4).sample(frac=1, random_state=0)
    sites = sites[(sites["source"] != "satellite") | (sites["date"] == dates[0])]
    sites = sites.drop(sites.index[sites["date"] == dates[2]][5:])
    system = system_of(simulated(sites, changes), tmp_path, changes)
    dense = DenseJoint(system, system.observed_days)
    days = list(dense.days.values())
    assert [is_sparse(*day.daily_design.shape) for day in days] == [False, False, True]

    def unknowns_between(day, other):
        root, size = day.daily.root(day.season).toarray(), other.daily_design.shape[1]
        covariance = np.linalg.inv(root.T @ root)
        if day is other:
            return covariance
        found = np.zeros((len(covariance), size))
        for span, tau in zip(day.daily.spans, (1.5, 0.4), strict=False):
            found[span, span] = covariance[span, span] * np.exp(-abs(day.number - other.number) / tau)
        return found

    precision = prior_precision(system)
    truth = block_diag(np.linalg.inv(precision), np.block([[unknowns_between(a, b) for b in days] for a in days]))
    assumed = block_diag(np.linalg.inv(precision), *(unknowns_between(day, day) for day in days))
    rows = pd.concat([system.table(n, system.store.day(n)).assign(number=n) for n in dense.days])
    name, number, sd = *rows[["station", "number"]].to_numpy().T, np.sqrt(np.hstack([d.noise_variance for d in days]))
    same = (name == name[:, None]) & (rows["source"] == "station").to_numpy() | np.eye(len(rows), dtype=bool)
    noise = np.outer(sd, sd) * same * np.exp(-abs(number - number[:, None]).astype(float) / 0.8)
    design = np.vstack([dense.design(day, day.slow_designs, day.daily_design) for day in days])
    gain = np.linalg.solve(design @ assumed @ design.T + np.diag(sd**2), design @ assumed).T
    left, readers = (
        np.eye(len(truth)) - gain @ design,
        np.vstack([dense.reader(n, system.priors.cells) for n in dense.days]),
    )
    expected = readers @ (left @ truth @ left.T + gain @ noise @ gain.T) @ readers.T

    # Member k is the response to the k-th normal alone, so the members' outer products sum to their covariance.
    sizes, starts = {}, {}

    def unit_stream(seed, name, member, day):
        def standard_normal(size):
            sizes[name, day] = max(sizes.get((name, day), 0), np.prod(size)) if not starts else 0
            return np.eye(1, np.prod(size), member - starts.get((name, day), 0)).reshape(size)

        return SimpleNamespace(standard_normal=standard_normal)

    def unit_sums(seed, name, members, weights, series=None):
        count = len(next(iter(weights.values())))
        series, total = np.arange(count) if series is None else series, np.zeros((count, len(members)))
        for day, weight in weights.items() if count else ():
            sizes[name, day] = max(sizes.get((name, day), 0), series.max() + 1) if not starts else 0
            total += weight[:, None] * (series[:, None] == np.array(members) - starts.get((name, day), 0))
        return total

    monkeypatch.setattr(persistence, "summed_normals", unit_sums)
    monkeypatch.setattr(slow_prior, "stream", unit_stream)
    solution_of(system, 1)
    ends = np.cumsum([0, *sizes.values()])
    starts.update(zip(sizes, ends.tolist(), strict=False))
    solution = solution_of(system, ends[-1])
    members = (
        np.hstack([solution.numbered(n).members(solution.cells)["tas"] for n in dense.days]) - readers @ dense.mean
    )
    np.testing.assert_allclose(members.T @ members, expected, atol=0.02)
    assert abs(expected - readers @ dense.covariance @ readers.T).max() > 1


def test_sds_and_members_are_calibrated_in_a_persistent_world(tmp_path):
    changes = merged(lasting(3, 1), {"grid": 30, "daily": {"local": {"range_km": 4000}}})
    # A world has only one climate, so its errors are kept small beside the weather's.
    changes["climatology"] = {
        "covariates": {name: (mean, sd / 30) for name, (mean, sd) in COVARIATES.items()},
        "fields": {"offset": {"sd_k": 1}},
    }
    sites, z = network(50, pd.date_range("2001-01-01", periods=20)), []
    for seed in range(1, 9):
        table, truth = simulate(sites, config_of(changes), seed, covariate_scale=1)
        solution = solution_of(system_of(table, tmp_path / str(seed), changes), 40)
        days = [solution.numbered(n).estimates(solution.cells).variables["tas"] for n in solution.system.span.days]
        mean, sd, members = (np.array([getattr(day, name) for day in days]) for name in ("mean", "sd", "members"))
        errors = np.concatenate([truth.to_numpy().reshape(20, 1, -1), members], axis=1) - mean[:, None]
        first, second = errors[:10].mean(axis=0), errors[10:].mean(axis=0)
        means = [each[0] / np.sqrt(np.mean(each[1:] ** 2, axis=0)) for each in (first, second, first - second)]
        z.append([np.mean(each**2) for each in (errors[:, 0] / sd, errors[:, 1:] / sd[:, None], *means)])
    np.testing.assert_allclose(np.sqrt(np.mean(z, axis=0))[:2], 1, atol=0.05)
    np.testing.assert_allclose(np.sqrt(np.mean(z, axis=0))[2:], 1, atol=0.12)


def test_a_member_is_the_same_in_any_company_and_the_mean_is_unchanged(tmp_path):
    table = simulated(network(40, pd.date_range("2001-01-01", periods=3)))
    on, off = (solution_of(system_of(table, tmp_path / str(days), lasting(days, days)), 3) for days in (2, 0))
    np.testing.assert_allclose(on.z[:, 0], off.z[:, 0], atol=1e-8)
    fewer, number = replace(solution_of(on.system, 2), members=[1]), on.system.span.days[1]
    alone, together = (each.numbered(number).members(each.cells)["tas"] for each in (fewer, on))
    np.testing.assert_allclose(alone[0], together[1], atol=1e-4)
    assert not off.system.day(number).is_persistent


def test_the_mean_and_the_range_have_noise_of_their_own_that_follows_each_station(tmp_path):
    table = network(12, ["2001-01-01", "2001-01-02"], reporting=1).assign(
        tasmin=1.0, tasmax=lambda t: 9 + t["lat"] / 20
    )
    changes = lasting(0, 3) | {"joint": True, "diurnal_range": lasting(0, 1)}
    system = system_of(table[1:], tmp_path, changes)
    first, second = (perturbations(system.day(n), 0, "member", range(400))[0] for n in system.observed_days)
    names = [np.tile(system.table(n, system.store.day(n))["station"], 2) for n in system.observed_days]
    expected = (names[0][:, None] == names[1]) * np.kron(np.diag(np.exp([-1 / 3, -1])), np.ones((11, 12)))
    np.testing.assert_allclose(np.corrcoef(first, second)[:22, 22:], expected, atol=0.2)


def fitted_to(dates, folder):
    truth = merged(lasting({"value": 3, "north": 0.6}, 0.7), {"level": 3, "daily": {"local": {"range_km": 2000}}})
    truth = merged(truth, {"large_scale": {"months": {"step_days": 30, "range_days": 135}}})
    start = merged(truth, lasting(1.5, 1.5))
    system = system_of(simulated(network(900, dates), truth), folder, start)
    fitted = Fitted(config_of(start))
    fit_persistence(fitted, [Window(fitted.config, system, solution_of(system, 0).z)], Ranks())
    return fitted


def test_the_fit_recovers_the_persistence_of_the_field_and_of_the_noise(tmp_path):
    fitted = fitted_to(pd.date_range("2001-01-01", periods=30), tmp_path)
    system = system_of(simulated(network(200, ["2001-01-15"])), tmp_path / "sites")
    places = system.network.platform_places
    field, noise = (
        fitted.config.daily["local"].persistence_days,
        fitted.config.sources["station"].noise_persistence_days,
    )
    assert not fitted.undetermined
    assert np.median(field.at(places, 1) / (3 * np.exp(0.6 * places.points[:, 2]))) == pytest.approx(1, abs=0.2)
    assert (
        abs(field.coefficients["north"] - 0.6) < 3 * fitted.standard_errors["daily.local.persistence_days.north"] < 0.6
    )
    assert np.median(noise.at(places, 1)) == pytest.approx(0.7, rel=0.15)


def test_too_few_consecutive_days_leave_the_persistence_as_it_was(tmp_path):
    fitted = fitted_to(pd.date_range("2001-01-01", periods=4), tmp_path)
    assert fitted.undetermined == ["daily.local.persistence_days", "sources.station.noise_persistence_days"]
    assert fitted.config.daily["local"].persistence_days.value == 1.5


@pytest.mark.parametrize("what", [{}, {"variable": "tasmin"}, {"joint": True}])
def test_the_shipped_persistence_is_on_and_is_where_a_fit_starts(what):
    shipped, constants = (Request(None, what).resolve(1, each) for each in ("fitted", "constants"))
    assert "persistence" not in str(constants.table())
    start = with_persistence_of(shipped, constants)
    for number in range(1 + shipped.joint):
        own, carried = shipped.channel(number), start.channel(number)
        assert carried.daily["local"].persistence_days == own.daily["local"].persistence_days is not None
        assert carried.sources["station"].noise_persistence_days.value > 0


@pytest.mark.parametrize("days", [-1, 101, {"weather": 2}])
def test_an_impossible_persistence_is_refused(days):
    with pytest.raises(EustaceError, match="persistence_days"):
        eustace.Local(eustace.Matern(eustace.icosphere(0), 1, 9000), persistence_days=days)
