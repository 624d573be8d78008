"""Statistical claims, by seeded simulation."""

import numpy as np
import pandas as pd
import pytest
from small_world import SMALL, config_of, network, prior_precision, simulated, solver_of

import eustace
from eustace.analysis.cells import region_weights
from eustace.analysis.config import Request, merged
from eustace.analysis.passes import Passes
from eustace.analysis.simulation import simulate
from eustace.errors import EustaceError
from eustace.mesh.refinement import refined
from eustace.mesh.sphere import lat_lon
from eustace.mesh.triangulation import icosphere
from eustace.model.places import Places
from eustace.workflows.run_folder import RunFolder

LEVEL_3 = {"level": 3, "daily": {"local": {"range_km": 3500}}, "members": 0}


def test_intervals_cover_cells_and_members(tmp_path):
    changes = {"grid": 30, "members": 1, "solver": {"draws": 63}}
    cells, members = [], []
    for seed in range(12):
        sites = network(60, pd.date_range("2001-01-01", periods=8), seed, ships=3)
        table, truth = simulate(sites, config_of(changes), seed, covariate_scale=0.3)
        data = eustace.run(table, tmp_path / str(seed), config=merged(SMALL, changes), seed=seed).load()
        cells.append((data["tas"] - 273.15 - truth.to_numpy()) / data["tasuncertainty"])
        members.append((data["tasensemble"][0] - data["tas"]) / data["tasuncertainty"])
    for z in (cells, members):
        assert 0.88 <= np.mean(np.abs(z) < 1.645) <= 0.92


def test_intervals_cover_area_means(tmp_path):
    """A world's area means are nearly one draw, so 2,000 worlds on one network are analysed side by side."""
    changes = {"grid": 30, "members": 0, "solver": {"draws": 1023}, "screening": {"enabled": False}}
    table = simulated(network(60, pd.date_range("2001-01-01", periods=3), ships=3))
    eustace.run(table, tmp_path, config=merged(SMALL, changes))
    system, random, worlds = RunFolder(tmp_path).solution(gridded=True).system, np.random.default_rng(0), 2000
    slow, weights = system.slow, region_weights(system.priors.grid, system.priors.cells)
    prior = prior_precision(system)
    z = np.linalg.solve(np.linalg.cholesky(prior).T, random.normal(size=(slow.size, worlds)))
    days, right = [], np.zeros(z.shape)
    for number in system.observed_days:
        day = system.day(number)
        x = day.prior.factor.sample(random.normal(size=(day.daily_design.shape[1], worlds)))
        values = slow.to_rows(day.slow_designs, number, z) + day.daily_design @ x
        values += np.sqrt(day.noise_variance)[:, None] * random.normal(size=values.shape)
        posterior = day.prior.condition(day.daily_design, day.noise_variance)
        slow.add_from_rows(day.slow_designs, number, posterior.solve(values), right)
        days.append((day, posterior, x, values))
    found = np.linalg.solve(Passes(system, solver_of()).multiply(np.eye(slow.size)), right).copy()
    errors = []
    for day, posterior, x, values in days:
        daily = posterior.mean(values - slow.to_rows(day.slow_designs, day.number, found)) - x
        cells = day.daily.reader(system.priors.cells) @ (day.daily.amplitude(day.season)[:, None] * daily)
        errors.append(
            weights @ (cells + slow.to_rows(slow.readers(system.priors.cells), day.number, (found - z).copy()))
        )
    stated = pd.read_csv(tmp_path / "means.csv").filter(like="_sd").to_numpy()
    coverage = np.mean(np.abs(errors) < 1.645 * stated[:, :, None], axis=(0, 2))
    np.testing.assert_allclose(coverage, 0.9, atol=0.02)


def test_gross_errors_go_and_a_shared_heat_wave_stays(tmp_path):
    table = simulated(network(1500, pd.date_range("2001-07-01", periods=6)), LEVEL_3)
    away = np.hypot(table["lat"] - 30, (table["lon"] - 20) * 0.87)
    table["tas"] += (table["date"] == "2001-07-03") * 14 * np.exp(-((away / 16) ** 4))
    wrong = np.random.default_rng(0).choice(np.flatnonzero(away > 30), 35, replace=False)
    spoilt = table.assign(tas=table["tas"] + 15 * table.index.isin(wrong) * np.where(table["tas"] > 10, -1, 1))
    clean, screened = (
        eustace.run(each, tmp_path / str(id(each)), config=merged(SMALL, LEVEL_3)) for each in (table, spoilt)
    )

    removed = pd.read_csv(tmp_path / str(id(spoilt)) / "gross_errors.csv")
    found, planted = ({*zip(each["station"], each["date"], strict=True)} for each in (removed, table.loc[wrong]))
    assert found <= planted
    assert len(found) >= 32
    assert pd.read_csv(tmp_path / str(id(table)) / "gross_errors.csv").empty
    unscreened = eustace.run(spoilt, tmp_path / "off", config=merged(SMALL, LEVEL_3), screening={"enabled": False})
    assert float((screened["tas"] - clean["tas"]).std()) < float((unscreened["tas"] - clean["tas"]).std()) / 3


def test_one_bad_station_bends_nothing_and_is_reported(tmp_path):
    table = simulated(network(800, pd.date_range("2001-07-01", periods=12), reporting=1), LEVEL_3)
    noise = np.random.default_rng(0).normal(0, 3.5, len(table))
    table["tas"] += (table["station"] == "s0001") * noise + (table["station"] == "s0002") * 9
    eustace.run(table, tmp_path, config=merged(SMALL, LEVEL_3))
    offsets = pd.read_csv(tmp_path / "offsets.csv", index_col="station")
    assert offsets["noise_factor"].idxmax() == "s0001"
    assert offsets["noise_factor"].median() == pytest.approx(1, abs=0.1)
    assert offsets["offset"]["s0002"] == pytest.approx(9, abs=2)


def test_a_new_station_is_expected_to_be_as_uneven_as_the_others():
    table = simulated(network(900, pd.date_range("2001-07-01", periods=12), reporting=1))
    poor = table["station"].str[1:].astype(int) % 5 == 0
    table["tas"] += poor * np.random.default_rng(0).normal(0, 2.5, len(table))
    scores = eustace.validate(table, config=SMALL, schemes=["station"], folds=2).set_index("by").loc["all"]
    # Were every new station taken to be a good one, it would be 0.84.
    assert 0.87 < scores["coverage90"] < 0.93


def test_a_listed_break_gives_each_segment_its_own_offset(tmp_path):
    table = simulated(network(500, pd.date_range("2001-07-01", periods=24), reporting=1))
    table["tas"] += 2.5 * ((table["station"] == "s0003") & (table["date"] >= "2001-07-13"))
    (tmp_path / "breaks.csv").write_text("station,date\ns0003,2001-07-13\n")
    eustace.run(table, tmp_path / "run", config=SMALL, quality={"breaks_file": str(tmp_path / "breaks.csv")})
    segments = pd.read_csv(tmp_path / "run" / "offsets.csv").query("station == 's0003'")
    assert list(segments["first_date"]) == ["2001-07-01", "2001-07-13"]
    assert segments["offset"].diff().iloc[1] == pytest.approx(2.5, abs=0.9)
    assert segments["offset_sd"].between(0.1, 0.6).all()


def test_a_satellite_bias_is_recovered_and_correlated_errors_are_honoured(tmp_path):
    changes = {"sources": {"satellite": {"source_offset_sd_k": 0, "bias_field": {"sd_k": 0}}}}
    changes["solver"] = {"draws": 31, "merge_satellites": False}
    sites = network(60, pd.date_range("2001-07-01", periods=10), satellite=1200).drop(columns="uncertainty_systematic")
    table, truth = simulate(sites, config_of(changes), 0, covariate_scale=0.3)
    table["tas"] += 2 * (table["source"] == "satellite")
    changes["sources"]["satellite"]["source_offset_sd_k"] = 2
    tables = {
        "both": table,
        "stations": table[table["source"] == "station"],
        "naive": table.drop(columns="correlation_km"),
    }
    error, coverage = {}, {}
    for name, each in tables.items():
        data = eustace.run(each, tmp_path / name, config=merged(SMALL, changes))
        errors = data["tas"] - 273.15 - truth.to_numpy()
        error[name], coverage[name] = float(errors.std()), float((abs(errors) < 1.645 * data["tasuncertainty"]).mean())
    bias = pd.read_csv(tmp_path / "both" / "offsets.csv").query("offset_of == 'source'").iloc[0]
    assert abs(bias["offset"] - 2) < 3 * bias["offset_sd"] < 1
    assert error["both"] < 0.7 * error["stations"]
    assert 0.86 < coverage["both"] < 0.94
    assert coverage["naive"] < 0.75


def test_a_refined_mesh_resolves_a_region_across_the_date_line(tmp_path):
    box = {"south": -20, "north": -10, "west": 175, "east": -175}
    lat, lon = np.random.default_rng(0).uniform([[-20], [175]], [[-10], [185]], (2, 900))
    table = pd.DataFrame({"date": "2001-01-01", "lat": lat, "lon": lon, "tas": 25 + 3 * np.sin(lon), "elevation": 0})
    sharp = {"daily": {"local": {"range_km": 600}}, "sources": {"station": {"noise_sd_k": 0.1, "offset_sd_k": 0}}}
    settings = merged(SMALL, sharp | {"grid": 0.5, "region": box})
    data = eustace.run(table, tmp_path / "refined", config=settings, refine=box | {"spacing_km": 60})
    assert data["longitude"][[0, -1]].to_numpy().tolist() == [175.25, 184.75]
    assert float((data["tas"] - 273.15 - 25 - 3 * np.sin(data["longitude"])).std()) < 0.3

    assert list(pd.read_csv(tmp_path / "refined" / "means.csv"))[1:3] == ["region", "region_sd"]

    vertices = lat_lon(refined(icosphere(2), (-20, -10, 175, 185), 60).vertices)
    np.savez(tmp_path / "own.npz", lat=vertices[0], lon=vertices[1])
    own = eustace.run(table, tmp_path / "own", config=settings, mesh_file=str(tmp_path / "own.npz"))
    np.testing.assert_allclose(own["tas"], data["tas"], atol=0.1)
    np.savez(tmp_path / "open.npz", lat=lat, lon=lon)
    with pytest.raises(EustaceError, match=r"open\.npz: is not a usable mesh"):
        eustace.run(table, tmp_path / "open", config=settings, mesh_file=str(tmp_path / "open.npz"))


@pytest.mark.parametrize("variable", ["tas", "tasmin", "tasmax"])
def test_shipped_defaults_are_fitted_and_sane_everywhere(variable):
    config, anywhere = Request(None, {"variable": variable}).resolve(31), Places.of(icosphere(5))
    assert config.daily["local"].sd_k.smooth
    for season in (-1, 1):
        assert config.daily["local"].sd_k.at(anywhere, season).min() > 0.2
        assert config.daily["local"].sd_k.at(anywhere, season).max() < 20
        assert config.daily["local"].range_km.at(anywhere, season).min() > 2 * icosphere(7).spacing_km
    assert Request({"daily": {"local": {"sd_k": 2}}}, {}).provisional.daily["local"].sd_k.is_constant
    assert [Request(None, {}).resolve(days).climatology.harmonics for days in (1, 31, 120, 365)] == [0, 0, 1, 2]


def test_merging_dense_satellite_rows_loses_little(tmp_path):
    changes = merged(LEVEL_3, {"daily": {"local": {"range_km": 6000}}, "solver": {"draws": 31}})
    table, truth = simulate(
        network(200, ["2001-07-01", "2001-07-02"], satellite=6000), config_of(changes), 0, covariate_scale=0.3
    )
    error = {}
    for merge in (False, True):
        data = eustace.run(
            table, tmp_path / str(merge), config=merged(SMALL, changes), solver={"merge_satellites": merge}
        )
        errors = data["tas"] - 273.15 - truth.to_numpy()
        error[merge] = float(np.sqrt((errors**2).mean()))
        assert 0.83 < float((abs(errors) < 1.645 * data["tasuncertainty"]).mean()) < 0.97
    assert error[True] < 1.15 * error[False]
    assert len(eustace.day(tmp_path / "True", "2001-07-01")[1]) < 1000
