"""Ways of withholding real observations, and the marine data."""

import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from eustace.mesh.sphere import EARTH_RADIUS_KM, unit_vectors


def hashes(keys: pd.Series, salt: str) -> pd.Series:
    return keys.map({key: zlib.crc32((salt + key).encode()) for key in keys.unique()})


def withheld_rows(table: pd.DataFrame, kind: str, salt: str) -> pd.Series:
    """A tenth of the stations (`random`) or of the 10-degree boxes (`blocked`), or all but 300 stations (`thinned`)."""
    boxes = (table["lat"] // 10).astype(int).astype(str) + "," + (table["lon"] // 10).astype(int).astype(str)
    lots = hashes(boxes if kind == "blocked" else table["station"], salt)
    return lots > np.unique(lots)[299] if kind == "thinned" else lots % 10 == 0


def crutem_stations(data: Path, years: str, fewest_months: int) -> pd.DataFrame:
    """Those with that many months in the `years`, which is a query such as "year == 1880"."""
    folder = data / "monthly" / "crutem3_stations"
    months = pd.read_csv(folder / "monthly.csv.gz").query(years).drop(columns="year").groupby("id").count().sum(axis=1)
    stations = pd.read_csv(folder / "stations.csv.gz").dropna(subset="lat")
    return stations[stations["id"].map(months) >= fewest_months]


def nearest(places: pd.DataFrame, among: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """For each place, the distance in km to the nearest of the others, and which that is."""
    own, others = (unit_vectors(each["lat"].to_numpy(), each["lon"].to_numpy()) for each in (places, among))
    chord, index = KDTree(others).query(own)
    return chord * EARTH_RADIUS_KM, index


def network_of_1880(data: Path, stations: pd.DataFrame) -> tuple[pd.Index, pd.Index]:
    """The stations nearest those that reported in 1880, and one other in each 5-degree box."""
    distance_km, index = nearest(crutem_stations(data, "year == 1880", 7), stations)
    kept = stations.index[np.unique(index[distance_km < 100])]
    rest = stations.drop(kept).sample(frac=1, random_state=0)
    return kept, rest.index[~(rest[["lat", "lon"]] // 5).duplicated()]


def ship_reports(data: Path) -> pd.DataFrame:
    """The logs' reports from the open sea that have an hour."""
    logs = xr.load_dataset(data / "daily" / "marine" / "marine_shiplogs_1850-1955.nc")
    reports = logs.drop_vars("ship_name").to_dataframe().assign(station=logs.ship_name.values.astype(str)[logs.ship])
    # One collection has many values that are far out.
    sound = reports.tas.between(-40, 40) & reports.hour.between(0, 23.99) & ~reports.station.str.startswith("wdet")
    return reports[sound & (reports.open_sea == 1)]


def timed(reports: pd.DataFrame) -> pd.DataFrame:
    """Ships' reports as a table that eustace reads."""
    time = reports.date + pd.to_timedelta(reports.hour, "h")
    return reports[["station", "lat", "lon", "tas"]].assign(date=time, source="ship")


def buoy_days(data: Path) -> pd.DataFrame:
    """The TAO buoys, each named for its mooring's place."""
    days = pd.read_csv(data / "daily" / "marine" / "marine_tao_daily_1980-1998.csv.gz", parse_dates=["date"])
    north, east = (each.round().astype(int).astype(str) for each in (days.lat, days.lon / 5))
    days = days.drop(columns="sst").assign(station="tao " + north + " " + east, elevation=0.0, source="buoy")
    return days.drop_duplicates(["station", "date"]).dropna(subset="tas")


def long_series(data: Path) -> xr.Dataset:
    """ECA&D's daily means of 1850-1990, without the series that copy a neighbour."""
    series = xr.open_dataset(data / "daily" / "history" / "ecad_long_daily_1850-1990.nc")
    return series.isel(station=series["copy_of"].to_numpy() < 0).drop_vars("copy_of")
