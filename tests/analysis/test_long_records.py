"""Sparse days, pools, growing networks, and the warming of a long record."""

import json
import signal
import subprocess
import time

import numpy as np
import pandas as pd
import pytest
import tomli_w
from scipy import sparse
from small_world import SMALL, network, prior_precision, solver_of, system_of

import eustace
from eustace.analysis.assembly import build_solver, temporary_system
from eustace.analysis.backfitting import backfit_slow
from eustace.analysis.config import Request, merged
from eustace.analysis.passes import MEAN, Passes
from eustace.analysis.solve import solve
from eustace.model.dates import day_number
from eustace.runtime.ranks import Ranks
from eustace.workflows.run_folder import RunFolder

LONG = {
    "climatology": {"harmonics": 1, "warming_sd_k": 2, "seasonal": {"offset": {"level": 0, "range_km": 15000}}},
    "large_scale": {
        "months": {"step_days": 30, "range_days": 135},
        "decades": {"sd_k": 0.3, "level": 0, "range_km": 15000},
    },
}


def with_values(sites):
    noise = np.random.default_rng(0).normal(0, 2.5, len(sites))
    return sites.assign(tas=27 - 40 * np.sin(np.radians(sites["lat"])) ** 2 + noise)


def test_a_pool_is_the_sum_of_its_days_where_the_slow_terms_stand_still(tmp_path):
    still = {"large_scale": {"months": {"sd_k": 0}}}
    table = with_values(network(12, pd.date_range("2001-01-01", periods=70), reporting=0.7, ships=3))
    system, solver = system_of(table, tmp_path, still), solver_of(still)
    exact, pooled = Passes(system, solver), Passes(system, solver, "preconditioning")
    z = np.random.default_rng(0).normal(size=(system.slow.size, 1))
    assert len(pooled.steps_in(system.span.days)) == 15
    for product in (lambda each: each.multiply(z), lambda each: each.residual(z, [MEAN])):
        np.testing.assert_allclose(product(pooled), product(exact), atol=1e-5 * abs(product(exact)).max())


def test_ships_and_a_growing_network_converge_in_few_coarse_passes(tmp_path):
    dates = pd.date_range("2001-01-01", "2006-12-31", freq="16D")
    sites = network(18, dates, reporting=1, ships=2)
    opened = sites["station"].str[1:].astype(int) ** 0.5 * 450
    sites = sites[(sites["source"] == "ship") | ((sites["date"] - dates[0]).dt.days >= opened)]
    system, solver = system_of(with_values(sites), tmp_path, LONG), solver_of(LONG)
    found = backfit_slow(system, solver, system.slow.mean, [MEAN])
    precision, right = prior_precision(system), np.zeros(system.slow.size)
    for day in map(system.day, system.observed_days):
        times = [group.time.table(np.array([day.number])) for group in system.slow.groups]
        design = sparse.hstack(list(map(sparse.kron, times, day.slow_designs)), format="csr")
        root = day.daily_design @ np.linalg.inv(day.daily.root(day.season).toarray())
        weights = np.linalg.inv(root @ root.T + np.diag(day.noise_variance))
        used = np.unique(design.indices)
        precision[np.ix_(used, used)] += design[:, used].T @ weights @ design[:, used]
        right += design.T @ weights @ (day.values - design @ system.slow.mean[:, 0])
    change = found.z - system.slow.mean - np.linalg.solve(precision, right)[:, None]
    readers = system.slow.readers(system.priors.cells)
    errors = [system.slow.to_rows(readers, day, change) for day in system.observed_days[::10]]
    assert np.sqrt(np.mean(np.square(errors))) < 0.05
    assert found.coarse_passes <= 60


def test_the_warming_of_a_growing_network_with_breaks_is_recovered():
    """Simulated: at first only one corner of the world is observed, and each station there has a step."""
    rng, years, count = np.random.default_rng(0), np.arange(1901, 1921), 160
    lat, lon = np.degrees(np.arcsin(rng.uniform(-0.9, 0.95, count))), rng.uniform(-180, 180, count)
    lat[:60], lon[:60] = rng.uniform(30, 60, 60), rng.uniform(-20, 40, 60)
    months = np.arange(12 * len(years))[:, None]
    warming = 3.0 * months / months.max() * (0.78 + 1.8 * np.maximum(np.sin(np.radians(lat)), 0) ** 8)
    steps = (
        (months >= rng.integers(30, months.max() - 30, count)) * rng.normal(-0.5, 1, count) * (np.arange(count) < 60)
    )
    opened = np.where(np.arange(count) < 60, 0, rng.integers(0, 150, count))
    table = pd.DataFrame(
        {
            name: np.broadcast_to(each, warming.shape)[months >= opened]
            for name, each in {
                "station": np.arange(count).astype(str),
                "lat": lat,
                "lon": lon,
                "year": years[0] + months // 12,
                "month": 1 + months % 12,
                "tas": 27 - 40 * np.sin(np.radians(lat)) ** 2 + warming + steps + rng.normal(0, 0.15, warming.shape),
            }.items()
        }
    )
    quiet = {
        "daily": {"local": {"sd_k": 0.5}},
        "climatology": {"harmonics": 0, "warming_range_days": 1e6},
        "large_scale": {"months": {"sd_k": 0.1, "level": 0, "range_km": 15000}, "decades": {"sd_k": 0.8, "level": 1}},
        "sources": {"station": {"noise_sd_k": 0.5, "monthly_sd_k": 0.1}},
    }
    request = Request(merged(merged(SMALL, LONG), quiet), {})
    with temporary_system(None, request, Ranks(), gridded=True, monthly=table) as (config, system):
        solution = solve(system, build_solver(config, Ranks()), 15)
        areas, readers = system.priors.grid.areas(), system.slow.readers(system.priors.cells)
        first, last = (
            areas @ system.slow.to_rows(readers, range(start, start + 1826), solution.z) / areas.sum()
            for start in (day_number("1901-01-01"), day_number("1916-01-01"))
        )
    found, true = last - first, 3.0 * 180 / 239 * (0.78 + 1.8 / 18)
    assert config.quality.detect_breaks is True and len(system.store.platforms) > count + 30
    assert abs(found[0] - true) < min(0.05 * true, 2 * np.std(found[1:] - found[0]))


def test_ranks_that_hold_parts_of_the_knots_agree_with_one_and_resume_on_others(tmp_path, cli, command_line):
    table = with_values(network(15, pd.date_range("2001-01-01", "2004-01-31", freq="17D"), ships=2))
    # Some stations close early and some open late, so that no rank needs all the offsets.
    third, year = table["station"].str[1:].astype(int) % 3, table["date"].dt.year
    table = table[(third == 0) | ((third == 1) & (table["date"] < "2001-06")) | ((third == 2) & (year > 2003))]
    changes = {"level": 1, "grid": 90, "members": 2, "maps": "none", "daily": {"local": {"range_km": 9000}}}
    changes |= {"large_scale": {"months": {"level": 0, "step_days": 10}}, "solver": {"draws": 2, "tolerance_k": 0.02}}
    table.to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "config.toml").write_text(tomli_w.dumps(merged(merged(SMALL, LONG), changes)))
    words = "run", tmp_path / "table.csv", "--config", tmp_path / "config.toml", "--out", tmp_path / "ranks"
    with subprocess.Popen(command_line(*words, ranks=3), stderr=subprocess.DEVNULL) as job:
        while not list(tmp_path.glob("ranks/state/pass_*.npz")):
            assert job.poll() is None
            time.sleep(0.002)
        job.send_signal(signal.SIGTERM)
    assert "Resuming after pass" in cli(*words, ranks=2).stderr
    eustace.run(tmp_path / "table.csv", tmp_path / "one", config=tmp_path / "config.toml")
    assert json.loads((tmp_path / "ranks" / "summary.json").read_text())["converged"]
    for name, atol in {"means.csv": 2e-4, "offsets.csv": 1.1e-3}.items():
        pd.testing.assert_frame_equal(*(pd.read_csv(tmp_path / each / name) for each in ("one", "ranks")), atol=atol)
    folder = RunFolder(tmp_path / "ranks")
    early, whole = (folder.solution(gridded=False, days=days) for days in (folder.days[:9], None))
    is_held = np.append(early.system.holds_offset[:-1], [True] * 4)
    assert not is_held.all()
    np.testing.assert_array_equal(early.system.slow.offsets(early.z), whole.system.slow.offsets(whole.z)[is_held])
    with pytest.raises(IndexError, match="holds the offsets"):
        early.system.day(early.system.observed_days[-1])

    pieces = sorted(
        (tmp_path / "ranks" / "state").glob("solution.*/*.npz"), key=lambda path: int(path.stem.split("_")[1])
    )
    pieces[-1].unlink()
    points = table.drop(columns="tas")
    assert eustace.predict(tmp_path / "ranks", points[:3])["sd"].min() > 0
    with pytest.raises(eustace.EustaceError, match="lacks the piece"):
        eustace.predict(tmp_path / "ranks", points[-3:])
