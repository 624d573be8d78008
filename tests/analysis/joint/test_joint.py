"""Mean, minimum and maximum in one analysis, on simulated observations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tomli_w
import xarray as xr
from scipy import optimize, sparse
from scipy.linalg import block_diag
from small_world import (
    SMALL,
    DenseJoint,
    UnitNormals,
    assert_same_maps,
    maps_of,
    network,
    simulated,
    solver_of,
    system_of,
    unit_solution,
)

import eustace
from eustace.analysis import passes, slow_prior
from eustace.analysis.averaging import Averages, GriddedDay
from eustace.analysis.backfitting import backfit_slow
from eustace.analysis.cells import region_weights
from eustace.analysis.config import merged
from eustace.analysis.joint.channels import Linearisation
from eustace.analysis.joint.linearisation import step_length
from eustace.analysis.passes import MEAN
from eustace.analysis.solve import solve
from eustace.errors import EustaceError
from eustace.model.diurnal_range import RangeLink
from eustace.runtime.folder import Checkpoints

OFF = {"sd_k": 0}
RANGE = {
    "daily": {"local": {"sd_k": 2.5, "range_km": 6000}, "lapse": OFF},
    "climatology": {
        "fields": dict.fromkeys(("detail", "lapse", "relief", "inland", "coast"), OFF)
        | {"offset": {"level": 1, "range_km": 9000}}
    },
    "large_scale": {"months": {"level": 0, "range_km": 12000}},
    "sources": {"station": {"noise_sd_k": 0.9, "offset_sd_k": 0.9}},
}
JOINT = {"joint": True, "diurnal_range": RANGE}
SETTINGS = merged(SMALL, JOINT)
DATES = pd.date_range("2001-06-01", periods=3)
RANGE_WORLD = {
    "climatology": {
        "fields": {"offset": {"sd_k": 1.5}, "lapse": OFF},
        "covariates": {"one": (8, 1), **{f"latitude_{n}": (0, 1) for n in range(1, 5)}, "height": (0, 1)},
    }
}


def world(stations, dates=DATES):
    """Every station reports both extremes, and their midpoint."""
    sites = network(stations, dates)
    table, range_k = simulated(sites), RangeLink("softplus").range_k(simulated(sites, RANGE_WORLD, 1)["tas"])
    return table.assign(tasmin=table["tas"] - range_k / 2, tasmax=table["tas"] + range_k / 2)


def thinned(table, rows):
    """These rows keep one extreme alone, alternating by station."""
    odd = table["station"].str[1:].astype(int) % 2 == 1
    gone = {"tas": rows, "tasmin": rows & odd, "tasmax": rows & ~odd}
    return table.assign(**{name: table[name].mask(hidden) for name, hidden in gone.items()})


@pytest.fixture(scope="module")
def table():
    """The last day has no lone extremes."""
    table = world(60)
    return thinned(table, (table["station"] < "s0030") & (table["date"] < "2001-06-03"))


@pytest.fixture(scope="module")
def folder(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("joint")
    assert eustace.run(table, folder, config=SETTINGS, solver={"coarse_level": 1}).attrs["converged"]
    return folder


def solved(table, folder, settings, draws=0):
    return solve(system_of(table, folder, settings), solver_of(settings), draws)


def dense_channel(channel):
    """The design and prior root of every unknown, the prior mean, and the rows with their variances."""
    dense, slow = DenseJoint(channel, channel.observed_days), channel.slow
    roots = [sum(sparse.kron(*pair) for pair in group.root).toarray() for group in slow.groups]
    root = block_diag(*roots, *(day.daily.root(day.season).toarray() for day in dense.days.values()))
    design = np.vstack([dense.design(day, day.slow_designs, day.daily_design) for day in dense.days.values()])
    rows = [channel.rows(number) for number in dense.days]
    readings = np.vstack([each.observations.readings for each, _ in rows])
    sd = np.sqrt(np.concatenate([variance for _, variance in rows]))
    return design, root, np.pad(slow.mean[:, 0], (0, len(root) - slow.size)), readings, sd


@pytest.mark.parametrize("transform", ["softplus", "exponential"])
def test_the_solution_is_a_general_optimisers(table, tmp_path, transform):
    exact = {"level": 1, "screening": {"enabled": False}, "solver": {"tolerance_k": 1e-6, "max_passes": 60}}
    solution = solved(table, tmp_path, merged(JOINT | exact, {"diurnal_range": {"transform": transform}}))
    system, z = solution.system, solution.z
    assert system.is_settled
    assert system.linearisation.rounds > 2
    (of_mean, mean_root, mean_prior, readings, mean_sd), diurnal = map(dense_channel, system.channels)
    of_range, range_root, range_prior, range_readings, range_sd = diurnal
    link, lone, range_lone = RangeLink(transform), np.isnan(readings[:, 0]), np.isnan(range_readings[:, 0])
    side = np.where(np.isnan(readings[lone, 1]), 1, -1)

    def misfits(unknowns):
        u, v = np.split(unknowns, [len(mean_prior)])
        expected, field = of_mean @ u, of_range @ v
        expected[lone] += side * link.range_k(field[range_lone]) / 2
        of_ranges = (link.field(range_readings[:, 2] - range_readings[:, 1]) - field) / range_sd
        of_means = (np.nanmean(readings[:, 1:], axis=1) - expected) / mean_sd
        return np.concatenate(
            [of_means, of_ranges[~range_lone], mean_root @ (u - mean_prior), range_root @ (v - range_prior)]
        )

    best = optimize.least_squares(misfits, np.append(mean_prior, range_prior), method="lm", xtol=1e-13, ftol=1e-13).x
    for own, start in zip(system.split(z), (0, len(mean_prior)), strict=True):
        np.testing.assert_allclose(own[:, 0], best[start : start + len(own)], atol=1e-3)


def test_a_step_that_overshoots_is_cut_to_the_best_length():
    # One row, with a standard normal prior on each field, so the pulls are the point itself.
    link, old, new = RangeLink("exponential"), np.zeros((2, 1)), np.array([[3.0], [40.0]])
    lengths = np.linspace(0, 1, 10_001)
    objective = lengths**2 * (new**2).sum() + 25 * (20 - 3 * lengths - link.range_k(40 * lengths) / 2) ** 2
    step = step_length(Linearisation(np.zeros(1), old, old), new, new, np.array([[20.0], [1], [25]]), link)
    assert 0.2 < step == pytest.approx(lengths[objective.argmin()], abs=1e-3)


def test_the_two_fields_have_the_dense_covariance(table, tmp_path, monkeypatch):
    exact = {"level": 1, "solver": {"tolerance_k": 1e-6, "max_passes": 60}, "grid": 30}
    system = solved(table, tmp_path, JOINT | exact).system
    dense, normals = DenseJoint(system, system.observed_days), UnitNormals()
    monkeypatch.setattr(passes, "stream", normals)
    monkeypatch.setattr(slow_prior, "stream", normals)
    solver = solver_of(JOINT | exact)
    backfit_slow(system, solver, system.slow.mean, [0])
    draws = normals.count
    solution = unit_solution(system, backfit_slow(system, solver, system.slow.mean, range(MEAN, draws)).z, draws)
    weights = region_weights(system.priors.grid, system.priors.cells)
    for number, coupled in zip(system.observed_days[1:], (True, False), strict=True):
        day = solution.numbered(number)
        assert day.equations.daily.coupled == coupled
        readers = [dense.reader(number, system.priors.cells, channel) for channel in (0, 1)]
        of_maximum = weights @ (readers[0] + system.link.slope(readers[1] @ dense.mean)[:, None] * readers[1] / 2)
        sd = GriddedDay(day, Averages(solution, weights)).area_means.reshape(4, -1, 2)[2, :, 1]
        np.testing.assert_allclose(sd**2, np.diag(of_maximum @ dense.covariance @ of_maximum.T), rtol=1e-4)
        fields = day.estimates(solution.cells)
        np.testing.assert_allclose(fields.covariance, np.diag(readers[0] @ dense.covariance @ readers[1].T), atol=1e-4)
        for estimate, reader in zip(fields.estimates, readers, strict=True):
            np.testing.assert_allclose(estimate.sd**2, np.diag(reader @ dense.covariance @ reader.T), rtol=1e-4)
    assert abs(fields.covariance).max() > 0.01


def test_the_extremes_have_the_moments_of_their_members(table, tmp_path):
    many = {"level": 1, "grid": 30, "members": 800, "solver": {"draws": 800}}
    solution = replace(solved(table, tmp_path, JOINT | many, 800), members=range(800))
    for estimate in solution.day(DATES[0]).estimates(solution.cells).variables.values():
        scores = (estimate.members - estimate.mean) / estimate.sd
        assert abs(scores.mean(axis=0)).max() < 0.15
        np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.1)


def test_every_member_keeps_the_extremes_in_order(folder):
    maps = maps_of(folder)
    for suffix in ("", *(f"ensemble_{member}" for member in range(3))):
        low, mean, high, spread = (maps[name + suffix] for name in ("tasmin", "tas", "tasmax", "tasrange"))
        assert ((low <= mean) & (mean <= high)).all()
        assert max(abs(high - low - spread).max(), abs(high + low - 2 * mean).max()) < 0.011
    means = pd.read_csv(folder / "means.csv")
    np.testing.assert_allclose(means["tasmax_land"] - means["tasmin_land"], means["tasrange_land"], atol=1e-3)


def test_the_file_is_cf_compliant_and_the_report_shows_every_variable(folder, assert_cf_compliant, figures, tmp_path):
    assert_cf_compliant(folder / "2001" / "tas_20010601.nc")
    eustace.report(folder, tmp_path / "page.html", date="2001-06-01")
    drawn = {name: figures[name].collections[0].get_array() for name in ("tasmin", "tasmax", "tasrange")}
    np.testing.assert_allclose(drawn["tasmax"] - drawn["tasmin"], drawn["tasrange"], atol=0.02)


def test_a_mean_beside_both_extremes_is_neither_new_evidence_nor_an_error(tmp_path):
    table, rng = world(60), np.random.default_rng(0)
    hourly = table["tas"] - 1.5 + rng.normal(0, 0.3, len(table))
    for name, given in {"none": np.nan, "midpoint": table["tas"], "hourly": hourly}.items():
        eustace.run(table.assign(tas=given), tmp_path / name, config=SETTINGS)
        assert_same_maps(tmp_path / name, tmp_path / "none")

    # Where the hourly mean is all there is, its usual difference from the midpoint is allowed for.
    alone = table["date"] == "2001-06-02"
    patchy = table.assign(tas=hourly, tasmin=table["tasmin"].mask(alone), tasmax=table["tasmax"].mask(alone))
    eustace.run(patchy, tmp_path / "patchy", config=SETTINGS)
    assert abs((maps_of(tmp_path / "patchy") - maps_of(tmp_path / "none"))["tas"][1].mean()) < 0.15


def test_stations_whose_minima_vary_more_get_wider_intervals_for_minima(tmp_path):
    table = world(400)
    siting = np.random.default_rng(0).normal(0, 3, 400)[table["station"].str[1:].astype(int)]
    table = table.assign(tasmin=table["tasmin"] + siting - 8, tas=np.nan)
    eustace.run(table, tmp_path, config=SETTINGS)
    predicted = eustace.predict(tmp_path, table[["date", "lat", "lon"]].head(50))
    assert (predicted["tasmin_sd_observation"] > 1.3 * predicted["tasmax_sd_observation"]).mean() > 0.9


def test_lone_extremes_inform_the_other_extreme(tmp_path):
    table, errors = world(300), {}
    test, lone = table["station"] >= "s0220", table["station"] >= "s0040"
    train = table[~test].assign(tas=np.nan, tasmin=table["tasmin"].mask(lone))
    for name, settings in {"joint": JOINT, "separate": {"variable": "tasmin"}}.items():
        eustace.run(train, tmp_path / name, config=merged(SMALL, settings), members=0)
        predicted = eustace.predict(tmp_path / name, table[test])
        errors[name] = np.sqrt(((predicted["tasmin"] - predicted["tasmin_given"]) ** 2).mean())
        if name == "joint":
            assert (
                0.85 < predicted["tasmin_given"].between(predicted["tasmin_q05"], predicted["tasmin_q95"]).mean() < 0.96
            )
            assert (predicted["tasrange_q05"] > 0).all()
    assert errors["joint"] < 0.9 * errors["separate"]


def test_extremes_on_rows_of_their_own_read_like_one_row(tmp_path):
    table = world(30).drop(columns="tas")
    eustace.run(table, tmp_path / "wide", config=SETTINGS)
    eustace.run(
        pd.concat([table.assign(tasmin=np.nan), table.assign(tasmax=np.nan)]), tmp_path / "long", config=SETTINGS
    )
    assert_same_maps(tmp_path / "wide", tmp_path / "long")


def test_only_lone_extremes_still_give_a_range(tmp_path):
    table = world(200)
    data = eustace.run(thinned(table, table["tas"].notna()), tmp_path, config=SETTINGS, members=0)
    assert data.attrs["converged"]
    predicted = eustace.predict(tmp_path, table)
    assert np.corrcoef(predicted["tasrange"], table["tasmax"] - table["tasmin"])[0, 1] > 0.4


def test_means_alone_are_refused(tmp_path):
    with pytest.raises(EustaceError, match="needs tasmin or tasmax"):
        eustace.run(world(20).drop(columns=["tasmin", "tasmax"]), tmp_path / "run", config=SETTINGS)
    assert not (tmp_path / "run").exists()


def test_a_stopped_run_resumes_on_two_ranks(table, folder, cli, tmp_path, monkeypatch):
    table.to_csv(tmp_path / "table.csv", index=False)
    config = merged(SETTINGS, {"solver": {"coarse_level": 1}})
    (tmp_path / "config.toml").write_text(tomli_w.dumps({key: config[key] for key in config if key != "joint"}))
    write = Checkpoints.write

    def stop_after_a_round(checkpoints, name, arrays):
        write(checkpoints, name, arrays)
        if arrays.get("linearisation_rounds"):
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoints, "write", stop_after_a_round)
    with pytest.raises(KeyboardInterrupt):
        eustace.run(tmp_path / "table.csv", tmp_path / "run", config=config, members=3)
    arguments = "run", tmp_path / "table.csv", "--joint", "--config", tmp_path / "config.toml", "--out"
    assert "Linearisation 1:" not in cli(*arguments, tmp_path / "run", ranks=2).stderr
    cli(*arguments, tmp_path / "fresh", ranks=2)
    for name in ("run", "fresh"):
        assert_same_maps(tmp_path / name, folder)


def test_a_day_is_redone_and_members_are_added(table, folder, tmp_path):
    maps, residuals = eustace.day(folder, "2001-06-02", out=tmp_path / "day")
    xr.testing.assert_equal(maps["tasmaxensemble_2"], maps_of(folder)["tasmaxensemble_2"][1:2])
    product = maps["range_climatology"] * maps["range_large_scale"] * maps["range_local"]
    assert 0 < float((maps["tasrange"] - product).mean()) < 0.3
    given = table[table["date"] == "2001-06-02"]
    assert residuals[["tas", "tasmin", "tasmax"]].count().sum() == len(given)
    assert residuals["tasrange"].count() == given["tas"].count()
    reported = residuals[["tas", "tasmin", "tasmax", "tasrange"]].sum(axis=1)
    np.testing.assert_allclose(residuals[["analysis", "bias", "residual"]].sum(axis=1), reported, atol=0.003)

    eustace.run(table, tmp_path / "grown", config=SETTINGS, solver={"coarse_level": 1}, members=1)
    eustace.ensemble(tmp_path / "grown", members=3)
    assert_same_maps(tmp_path / "grown", folder)


def test_validation_scores_every_variable(table):
    scores = eustace.validate(table, config=SETTINGS, schemes=["station", "loo"], folds=2)
    overall = scores[scores["by"] == "all"].set_index(["scheme", "variable"])
    assert overall.loc[("station", "tasmax"), "n"] == table["tasmax"].count()
    assert len(overall) == 8
    assert overall["coverage90"].between(0.75, 1).all()


def test_the_fit_finds_the_ranges_own_parameters(tmp_path):
    wrong = {"daily": {"local": {"sd_k": 1.2}}, "sources": {"station": {"noise_sd_k": 2}}}
    config = merged(SETTINGS, {"diurnal_range": wrong, "fitting": {"stationary": True, "days": 5}})
    table = world(250, pd.date_range("2001-06-01", periods=10))
    fitted = eustace.fit(table, tmp_path / "fit.toml", config=config)["diurnal_range"]
    assert fitted["daily"]["local"]["sd_k"] == pytest.approx(2.5, rel=0.25)
    assert fitted["sources"]["station"]["noise_sd_k"] == pytest.approx(0.85, rel=0.25)
    assert "tasrange" in eustace.run(table[:200], tmp_path / "run", config=tmp_path / "fit.toml", members=0).data_vars
