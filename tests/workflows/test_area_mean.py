import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_world import maps_of

import eustace
from eustace.geography import load_geography
from eustace.products import daily_file
from eustace.products.dataset import open_days
from eustace.products.grid import Grid
from eustace.workflows import area_mean as module

LAT, LON = np.arange(-89.875, 90, 0.25), np.arange(-179.875, 180, 0.25)
NAMES = ["tas", *(f"tasensemble_{member}" for member in range(4))]
COLUMNS = ["tas", *(f"member_{member}" for member in range(4))]


def direct(folder, shares, days=slice(None), least=-1):
    """Each map spread over quarter-degree cells, which are then weighted by `shares` and the cosine of latitude."""
    maps = maps_of(folder).isel(time=days).sel(latitude=LAT, longitude=LON, method="nearest")
    weights = shares * np.cos(np.radians(LAT))[:, None] * (maps["tasobservationinfluence"].values >= least)
    return np.array([np.average(maps[name].values, weights=weights) - 273.15 for name in NAMES])


@pytest.mark.parametrize("region", [(-21.5, 62.25, 151.75, -100.5), (-21.5, 62.25, 151.75, 259.5)])
@pytest.mark.parametrize("surface", [None, "land", "sea"])
def test_a_box_across_the_date_line_cuts_cells(daily_run, region, surface):
    land = load_geography().land_fraction
    shares = np.outer((LAT > -21.5) & (LAT < 62.25), (LON > 151.75) | (LON < -100.5))
    expected = direct(daily_run, shares * {None: 1, "land": land, "sea": 1 - land}[surface], slice(1, 2))
    found = eustace.area_mean(daily_run, region=region, surface=surface, start="2001-01-30", end="2001-01-30").iloc[0]
    np.testing.assert_allclose(found[COLUMNS].to_numpy(float), expected, atol=1e-6)
    assert found["sd"] == pytest.approx(np.sqrt(np.mean((expected[1:] - expected[0]) ** 2)), abs=1e-6)
    assert found["q95"] - found["tas"] == pytest.approx(2.1318 * found["sd"], rel=1e-4)


def test_daily_means_agree_with_the_runs_own(daily_run):
    own = pd.read_csv(daily_run / "means.csv")
    for column, choice in {"global": {}, "northern": {"region": (0, 90, 0, 360)}, "land": {"surface": "land"}}.items():
        np.testing.assert_allclose(eustace.area_mean(daily_run, by="day", **choice)["tas"], own[column], atol=0.01)


def test_a_mask_in_another_layout_by_month_and_influence(daily_run, monkeypatch):
    monkeypatch.setattr(module, "VALUES_AT_ONCE", 300)
    lat, lon = np.arange(82.5, -90, -15), np.arange(7.5, 360, 15)
    mask = xr.DataArray(np.random.default_rng(0).random((24, 12)), {"lon": lon, "lat": lat}, ["lon", "lat"])
    shares = mask.sel(lat=LAT, lon=LON % 360, method="nearest").values.T
    least = float(eustace.open_run(daily_run)["tasobservationinfluence"].median()) + 1e-4
    found = eustace.area_mean(daily_run, mask=mask, by="month", min_influence=least)
    assert found["days"].tolist() == [3, 2] and found["coverage"].between(0.2, 0.9).all()
    np.testing.assert_allclose(found.loc[1, COLUMNS].to_numpy(float), direct(daily_run, shares, slice(3, 5), least))
    opened = eustace.open_run(daily_run, min_influence=least)
    pd.testing.assert_frame_equal(eustace.area_mean(opened, mask=mask, by="month"), found)
    assert eustace.area_mean(daily_run, min_influence=1)[["tas", "sd"]].isna().all(axis=None)


def test_masking_blanks_the_same_cells_everywhere(daily_run):
    whole = eustace.open_run(daily_run)
    least = float(whole["tasobservationinfluence"].median()) + 1e-4
    kept, part = whole["tasobservationinfluence"] >= least, eustace.open_run(daily_run, min_influence=least)
    for name in ("tas", "tasuncertainty", "tasensemble"):
        for where in ({}, {"time": 1, "latitude": [2, 7]}, {"time": [0, 3], "longitude": 5, "latitude": 6}):
            xr.testing.assert_equal(part[name].isel(where), whole[name].where(kept).isel(where))
    assert part["tasobservationinfluence"].notnull().all()
    for source in (whole.isel(time=0), next(daily_run.glob("2001/*0129.nc"))):
        drawn = eustace.plot(source, variable="tasensemble_1", min_influence=least).axes[0].collections[0].get_array()
        assert 1 - drawn.mask.mean() == pytest.approx(float(kept[0].mean()))


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ({"region": (50, 20, 0, 10)}, "south, north, west and east"),
        ({"region": (20, 50, 10, 10)}, "south, north, west and east"),
        ({"region": (-50, -45, -130, -120), "surface": "land"}, "no area"),
        ({"surface": "ice"}, "land or sea"),
        ({"start": "2001-01"}, "not a period within the run, 2001-01-29 to 2001-02-02"),
        ({"end": "1/2/2001"}, "YYYY-MM-DD"),
        ({"by": "week"}, "day, month, year"),
        ({"variable": "tasmin"}, "only tas"),
        ({"mask": np.ones((24, 12))}, "shape"),
        ({"mask": np.full((12, 24), np.nan)}, "no NaN"),
        ({"mask": xr.DataArray(np.ones((2, 2)), {"lat": [0, 1], "lon": [0, 1]})}, "regrid"),
        ({"min_influence": 50}, "from 0 to 1"),
    ],
)
def test_what_cannot_be_averaged_is_refused(daily_run, choice, words):
    with pytest.raises(eustace.EustaceError, match=words):
        eustace.area_mean(daily_run, **choice)


def written(folder, grid, days, members):
    """A range of 10 K, whose members differ from it by noise that all cells share."""
    random, flat = np.random.default_rng(0), np.ones(grid.shape).ravel()
    about = {"standard_name": "air_temperature", "units": "K"}
    for day in range(days):
        layers = {"tasrange": daily_file.Layer(10 * flat, about)}
        for member in range(members):
            layers[f"tasrangeensemble_{member}"] = daily_file.Layer((10 + random.normal()) * flat, about)
        daily_file.write_day(daily_file.path_of_day(folder, "tas", day), grid, day, layers, {})
    return open_days(folder, "tas", range(days), members)


def test_a_regional_range_in_bounded_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "STATISTICS", ["tasrange"])
    monkeypatch.setattr(module, "VALUES_AT_ONCE", 40_000)
    data = written(tmp_path, Grid(0.25, -20, 20, 160, 200), 10, 8)
    tracemalloc.start()
    found = eustace.area_mean(data, region=(-20, 20, 160, -160))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < data["tasrangeensemble"].nbytes / 5
    assert found["tasrange"][0] == pytest.approx(10) and 0.1 < found["sd"][0] < 0.6
    with pytest.raises(eustace.EustaceError, match="beyond the run's grid"):
        eustace.area_mean(data, region=(-20, 20, 150, -160))


def test_a_users_own_anomalies_are_not_taken_for_kelvin(daily_run):
    data = eustace.open_run(daily_run)
    shifted = data.assign({name: data[name].copy(data=data[name].to_numpy() - 285) for name in ("tas", "tasensemble")})
    assert eustace.area_mean(shifted)["tas"][0] == pytest.approx(eustace.area_mean(data)["tas"][0] - 11.85, abs=1e-3)
