import gzip
import tarfile

import numpy as np
import pandas as pd
import pytest

from eustace.errors import EustaceError
from eustace.observations.monthly.reading import read_monthly
from eustace.observations.options import ReadOptions
from eustace.observations.report import ReadReport

YEAR = np.arange(12) - 3.5


def read(*inputs, variable="tas", **options):
    report = ReadReport()
    return read_monthly(list(inputs), ReadOptions(**options), report, variable=variable), report


def saved(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


def crutem(number="000100", lat=50.0, west=8.5, years=(1990, 1991), values=YEAR, suffix=""):
    header = f"Number= {number}\nName= Nowhere\nLat= {lat}\nLong= {west}\nHeight= -999\nFirst Good year= 1990\nObs:\n"
    return header + "".join(f"{year}{''.join(f'{value:6.1f}' for value in values)}{suffix}\n" for year in years)


def ghcnm(year, element="TAVG", flags=("   ",) * 12, values=YEAR * 100):
    return f"XX000000001{year}{element}" + "".join(f"{v:5.0f}{f}" for v, f in zip(values, flags, strict=True))


@pytest.mark.parametrize("suffix", ["", "  501" * 12])
def test_crutem_longitudes_are_west_positive(tmp_path, suffix):
    data, _ = read(saved(tmp_path / "a", crutem(suffix=suffix)))
    assert (data.station.item(), data.lon.item(), data["name"].item()) == ("000100", -8.5, "Nowhere")
    assert np.isnan(data.elevation.item())
    np.testing.assert_array_equal(data.tas.sel(time="1991")[:, 0], YEAR)


def test_crutem_means_are_not_read_as_minima(tmp_path):
    with pytest.raises(EustaceError, match="not tasmin"):
        read(saved(tmp_path / "a", crutem()), variable="tasmin")


def test_crutem_archive_counts_what_it_drops(tmp_path):
    files = {
        "good": crutem(years=(1989, 1990), values=[-99, *YEAR[1:]]) + "1991  1.0  2.0\n",
        "lost": crutem("000200", lat=-99.9, west=-199.9),
        "empty": crutem("000300", years=()),
        "README": "Station files\n",
    }
    with tarfile.open(tmp_path / "all.tar.gz", "w:gz") as archive:
        for name, text in files.items():
            archive.add(saved(tmp_path / name, text), name)
    data, report = read(tmp_path / "all.tar.gz")
    assert int(data.tas.count()) == 11
    assert sorted(report.dropped.values()) == [1, 11, 24]
    assert report.rows_read == 11 + report.dropped.total()
    assert len(report.skipped_files) == 2


@pytest.mark.parametrize("tail", ["SOMEWHERE", "SOMEWHERE                       18U  107HIxxCO 1x-9WARM CROPS      C"])
def test_ghcnm_flags_elements_and_inventories(tmp_path, tail):
    flags = [" O ", "E  ", " A ", "b k", *["   "] * 8]
    lines = [ghcnm(2000, flags=flags).rstrip(), ghcnm(2000, "TMAX", values=YEAR * 200), ghcnm(2001)[:60]]
    (tmp_path / "a.dat.gz").write_bytes(gzip.compress("\r\n".join(lines).encode()))
    inventory = saved(tmp_path / "a.inv", f"XX000000001 -36.9300   -6.9500    7.0 {tail}\n")
    data, report = read(tmp_path / "a.dat.gz", stations=inventory)
    np.testing.assert_array_equal(data.tas[:, 0], YEAR[2:])
    assert (data.lat.item(), data.lon.item(), data.elevation.item(), data["name"].item()) == (
        -36.93,
        -6.95,
        7,
        "SOMEWHERE",
    )
    assert list(report.dropped.values()) == [1, 1, 1]
    np.testing.assert_array_equal(read(tmp_path, variable="tasmax")[0].tas[:, 0], 2 * YEAR)
    with pytest.raises(EustaceError, match="--stations"):
        read(tmp_path / "a.dat.gz")


@pytest.mark.parametrize(
    ("header", "row", "encoding"),
    [
        ("station,year,month,lat,lon,tas", "A,2000,{m},10.5,350,{t}", "utf-8"),
        ("Monthly means\nID;Year;Month;Latitude;Longitude;Temp", "A;2000;{m};10,5;-10;{comma}", "utf-16"),
        ("station,date,lat,lon,tas (K)", "A,2000-{m:02d},10.5,-10,{kelvin}", "utf-8-sig"),
        ("station,time,lat,lon,tavg", "A,2000-{m:02d}-15,10.5,-10,{t}", "utf-8"),
        ("station,month,lat,lon,tas", "A,2000{m:02d},10.5,-10,{t}", "utf-8"),
    ],
)
def test_long_tables(tmp_path, header, row, encoding):
    rows = [row.format(m=m, t=t, comma=str(t).replace(".", ","), kelvin=t + 273.15) for m, t in enumerate(YEAR, 1)]
    data, _ = read(saved(tmp_path / "a.csv", "\n".join([header, *rows]), encoding))
    np.testing.assert_allclose(data.tas.sel(time="2000", station="A"), YEAR, atol=1e-5)
    assert (data.lat.item(), data.lon.item()) == (10.5, -10)


def test_wide_table_whose_identifiers_lost_their_zeros(tmp_path):
    header = "id,year," + ",".join(f"m{m:02d}" for m in range(1, 13))
    table = saved(tmp_path / "a.csv", f"{header}\n100,2000," + ",".join(map(str, [*YEAR[:11], -99.9])))
    data, report = read(table, stations=saved(tmp_path / "s.csv", "id,lat,lon,height\n000100,1,2,3\n"))
    np.testing.assert_array_equal(data.tas[:, 0], YEAR[:11])
    assert data.elevation.item() == 3
    assert not report.dropped


def test_bad_rows_are_listed_with_their_lines(tmp_path):
    rows = ["A,2000,1,5,5,1", "A,2000,1,5,5,1", "A,2000,2,5,5,2", "A,2000,2,5,5,3", "A,2000,13,5,5,1", "A,2000,3,5,5,x"]
    rows += ["A,2000,4,50,5,1", "A,20,5,5,5,1", "A,2000,6,5,5,77", "B,2000,1,95,5,1"]
    data, report = read(saved(tmp_path / "a.csv", "\n".join(["station,year,month,lat,lon,tas", *rows])))
    assert (data.tas.dropna("time").item(), report.rows_merged) == (1, 1)
    report.write_dropped(tmp_path / "dropped.csv")
    assert sorted(pd.read_csv(tmp_path / "dropped.csv").line) == list(range(4, 12))


def test_unstated_kelvin_is_refused(tmp_path):
    table = saved(tmp_path / "a.csv", "year,month,lat,lon,tas\n" + "".join(f"2000,{m},5,5,280\n" for m in range(1, 9)))
    with pytest.raises(EustaceError, match=r"a\.csv, line 2: .*--units"):
        read(table)
    np.testing.assert_allclose(read(table, units="K")[0].tas, 6.85, rtol=1e-6)


@pytest.mark.parametrize(
    ("absent", "kept"), [(range(4), True), (range(5), False), (range(0, 20, 2), True), (range(0, 22, 2), False)]
)
def test_daily_completeness_rule(absent, kept):
    days = pd.DataFrame({"station": "A", "date": pd.date_range("2000-01-01", "2000-02-29"), "lat": 5, "lon": 6})
    days = days.assign(tas=np.arange(60) / 4).drop(index=[59 - day for day in absent])
    data, report = read(days)
    expected = days.groupby(days.date.dt.month).tas.mean()
    np.testing.assert_allclose(data.tas[:, 0], expected[: 1 + kept], rtol=1e-6)
    assert report.dropped["incomplete month"] == (not kept)


def test_a_file_for_the_first_day_is_not_taken_for_the_month(tmp_path):
    for day in range(1, 32):
        saved(tmp_path / f"{day}.csv", f"station,date,lat,lon,tas\nA,2000-01-{day:02d},5,6,{day}\n")
    assert read(tmp_path)[0].tas.item() == 16


def test_real_ghcnm(real_data):
    data, report = read(real_data / "monthly/ghcnm_v3", real_data / "monthly/ghcnm_v4")
    assert data.sizes["station"] == 252
    assert int(data.tas.count()) == report.rows_read


def test_daily_archives_are_averaged_a_few_stations_at_a_time(monkeypatch):
    monkeypatch.setattr("eustace.observations.monthly.daily.ROWS_AT_ONCE", 500)
    monkeypatch.setattr("eustace.observations.reading.CHUNK_ROWS", 700)
    rng = np.random.default_rng(0)
    stations = pd.DataFrame({"station": list("DBAEC"), "lat": np.arange(50.0, 55), "lon": 10.0, "elevation": 5.0})
    days = stations.merge(pd.DataFrame({"date": pd.date_range("2000-11-01", "2002-02-28")}), how="cross")
    days["tas"] = rng.normal(10, 3, len(days)).round(1)
    days.loc[(days["station"] == "B") & (days["date"] >= "2001-03-01"), "elevation"] = 9.0
    shuffled, report = days.sample(frac=1, random_state=0), ReadReport()
    found = read_monthly([shuffled[start::4] for start in range(4)], report=report)
    expected = days.pivot_table("tas", days["date"].dt.to_period("M"), "station")
    np.testing.assert_allclose(found.tas, expected, rtol=1e-6)
    assert found.elevation.to_numpy().tolist() == [5, 9, 5, 5, 5]
    assert report.rows_read - report.rows_merged == expected.size
