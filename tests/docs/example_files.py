"""Simulated inputs under the names that the manual's examples use."""

import re
import tarfile
import zipfile

import numpy as np
import pandas as pd
import small_inputs
import xarray as xr
from small_world import SMALL, network

import eustace
from eustace.model.background import on_day, shipped_background
from eustace.model.dates import day_number
from eustace.model.places import Places

DAYS = ["2023-01-01", "2023-01-02", "2023-01-15"]
NAMES = [f"XX{number:09}" for number in range(14)]
MONTHLY = small_inputs.monthly_stations(NAMES)
INSTRUMENTS, PROXIES = small_inputs.instruments_and_proxies(["a", "b", "c"])


def _daily(dates=DAYS):
    rows = network(60, dates, reporting=1)
    tas = (25 - 35 * np.sin(np.radians(rows["lat"])) ** 2 + np.random.default_rng(0).normal(size=len(rows))).round(1)
    rows["station"] = "XX00000" + rows["station"].str[1:]
    return rows.assign(tas=tas, tasmin=tas - 4, tasmax=tas + 4)


def _csv(table):
    return lambda path: table.to_csv(path, index=False)


def _inventory(rows):
    lines = [f"{at.station} {at.lat:8.4f} {at.lon:9.4f} {at.elevation:6.1f}    NOWHERE\n" for at in rows.itertuples()]
    return lambda path: path.write_text("".join(dict.fromkeys(lines)))


def _ghcn_by_year(path):
    rows = _daily().rename(columns={"tas": "TAVG", "tasmin": "TMIN", "tasmax": "TMAX"})
    rows = rows.melt(["station", "date"], ["TAVG", "TMIN", "TMAX"])
    rows = rows.assign(value=(10 * rows["value"]).round().astype(int), m="", q="", s="E", time="")
    rows.to_csv(path, header=False, index=False, date_format="%Y%m%d")


def _gsod_by_year(path):
    rows = _daily(["2023-01-01", "2023-01-15", "2023-01-25"])
    # A run leaves out a background that its observations contradict.
    places = Places(*(rows[name].to_numpy(float) for name in ("lat", "lon", "elevation")))
    normal = on_day(shipped_background().coefficients(places), day_number("2023-01-15"))
    tas = normal + np.random.default_rng(0).normal(size=len(rows))
    rows = rows.assign(TEMP=(32 + 1.8 * tas).round(1), TEMP_ATTRIBUTES=24, FRSHTT="000000")
    names = {"station": "STATION", "date": "DATE", "lat": "LATITUDE", "lon": "LONGITUDE", "elevation": "ELEVATION"}
    rows = rows.rename(columns=names)[[*names.values(), "TEMP", "TEMP_ATTRIBUTES", "FRSHTT"]]
    rows.to_csv(path.with_name("member"), index=False)
    with tarfile.open(path, "w:gz") as archive:
        archive.add(path.with_name("member"), "stations.csv")


def _ghcn_monthly(path):
    years = MONTHLY.groupby(["station", "year"])["tas"]
    lines = (f"{name}{year}TAVG" + "".join(f"{100 * v:5.0f}   " for v in tas) for (name, year), tas in years)
    path.write_text("\n".join(lines) + "\n")


def _crutem(path):
    with tarfile.open(path, "w:gz") as archive:
        for number, (_, rows) in enumerate(MONTHLY.groupby("station")):
            head = f"Number= {number:06}\nName= Nowhere\nLat= {rows.lat.min()}\nLong= {-rows.lon.min()}\nHeight= 100\n"
            years = (f"{year}" + "".join(f"{v:6.1f}" for v in tas) for year, tas in rows.groupby("year")["tas"])
            path.with_name("member").write_text(head + "First Good year= 1900\nObs:\n" + "\n".join(years) + "\n")
            archive.add(path.with_name("member"), f"{number:06}")


def _dwd(path):
    place = "Stations_id;Stationshoehe;Geogr.Breite;Geogr.Laenge;von_datum;bis_datum\n9901;48;52.5;13.4;19480101;\n"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("Metadaten_Geographie.txt", place)
        archive.writestr("produkt_klima_tag.txt", "STATIONS_ID;MESS_DATUM;TMK;eor\n9901;20100201;2.5;eor\n")


def _icoads(path):
    line = "2010 1 11200 5000  1000 1100     1A".ljust(69) + " 100".ljust(39)
    pd.Series([line]).to_csv(path, header=False, index=False)


def _matchups(dates):
    rows = _daily(dates).drop(columns="source")
    noise = np.random.default_rng(1).normal(size=(2, len(rows)))
    return rows.assign(lst_day=rows["tas"] + 5 + noise[0], lst_night=rows["tas"] - 5 + noise[1])


def _skin(path):
    rows = _matchups(DAYS[:1])[["date", "lat", "lon", "lst_day", "lst_night"]].rename(columns={"date": "time"})
    data = rows.to_xarray().set_coords(["time", "lat", "lon"])
    data["lst_day"].attrs["units"] = data["lst_night"].attrs["units"] = "degC"
    data.to_netcdf(path)


def _normals(path):
    lat, lon = np.arange(-85.0, 90, 10), np.arange(-175.0, 180, 10)
    tas = np.broadcast_to(25 - 35 * np.sin(np.radians(lat))[:, None] ** 2, (12, len(lat), len(lon)))
    axes = {"month": np.arange(1, 13), "lat": lat, "lon": lon}
    xr.DataArray(tas, axes, name="tas", attrs={"units": "degC"}).to_netcdf(path)


# A page's own file comes before one that all pages share. A `*` in a name becomes a 1.
FILES = {
    ("barcast.md", "stations.csv"): _csv(INSTRUMENTS),
    ("region.md", "stations.csv"): _csv(_daily()),
    ("ensemble.md", "january"): lambda path: eustace.run(_daily(DAYS[:2]), path, config=SMALL),
    "2023.tar.gz": _gsod_by_year,
    "stations.csv": _csv(_daily(DAYS[:2])),
    "new.csv": _csv(_daily(["2023-01-03"])),
    "points.csv": _csv(_daily(DAYS[:1])[["date", "lat", "lon"]]),
    "2023.csv.gz": _ghcn_by_year,
    "ghcnd-stations.txt": _inventory(_daily()),
    "tageswerte_KL_00433_hist.zip": _dwd,
    "garden.csv": _csv(pd.DataFrame({"date": DAYS, "tas": [4.5, 6.0, 3.5]})),
    "icoads/*.gz": _icoads,
    "matchups.csv": _csv(_matchups(pd.date_range("2023-01-01", periods=12, freq="MS"))),
    "lst_*.nc": _skin,
    "normals.nc": _normals,
    "monthly.csv": _csv(MONTHLY),
    "crutem3_station_files.tar.gz": _crutem,
    "ghcnm.tavg.qcu.dat": _ghcn_monthly,
    "ghcnm.tavg.qcu.inv": _inventory(MONTHLY),
    "HadCRUT.nc": lambda path: small_inputs.grid().to_netcdf(path),
    "model.nc": lambda path: small_inputs.grid(range(5), gaps=0).assign_coords(year=range(2000, 2005)).to_netcdf(path),
    "grid.nc": lambda path: small_inputs.grid(range(1905, 1941)).to_netcdf(path),
    "proxies.csv": _csv(PROXIES),
    "pages2k": _csv(PROXIES),
}


def provide(page, text, folder):
    """Write every file that the text names. Any other table that is read before it is written holds daily rows."""
    tables = {name for name in re.findall(r"(?<![\w/.-])[\w-]+\.csv(?![\w.])", text) if f"--out {name}" not in text}
    own = {key[1] for key in FILES if isinstance(key, tuple) and key[0] == page}
    for name in tables | own | {name for name in FILES if isinstance(name, str) and name in text}:
        path = folder / name.replace("*", "1")
        path.parent.mkdir(exist_ok=True)
        FILES.get((page, name), FILES.get(name, FILES["stations.csv"]))(path)
