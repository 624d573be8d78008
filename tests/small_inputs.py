"""Small simulated inputs for the estimators. None is a real observation."""

import numpy as np
import pandas as pd
import xarray as xr


def _weather(lat, lon, steps, seed=0):
    """(steps, places): smooth waves, with unit variance."""
    rng, north, east = np.random.default_rng(seed), np.radians(lat), np.radians(lon)
    points = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    waves = np.cos(rng.normal(0, 4, (40, 3)) @ points + rng.uniform(0, 7, (40, 1)))
    return rng.normal(size=(steps, 40)) @ waves / np.sqrt(20) + rng.normal(0, 0.2, (steps, len(lat)))


def grid(years=range(1995, 2015), degrees=30, gaps=0.2):
    """Annual anomalies."""
    lat, lon = np.arange(degrees / 2 - 90, 90, degrees), np.arange(degrees / 2 - 180, 180, degrees)
    values = _weather(np.repeat(lat, len(lon)), np.tile(lon, len(lat)), len(years))
    values[np.random.default_rng(1).random(values.shape) < gaps] = np.nan
    axes = {"year": list(years), "latitude": lat, "longitude": lon}
    return xr.DataArray(values.reshape(len(years), len(lat), -1), axes, list(axes), "tas", {"units": "K"})


def _records(names, times, box, seed):
    rng, (south, north, west, east) = np.random.default_rng(seed), box
    lat, lon = rng.uniform(south, north, len(names)).round(2), rng.uniform(west, east, len(names)).round(2)
    rows = pd.DataFrame({"station": names, "lat": lat, "lon": lon}).merge(pd.DataFrame(times), how="cross")
    return rows.assign(tas=_weather(lat, lon, len(rows) // len(names)).T.ravel().round(2))


def monthly_stations(names, years=range(1991, 2003), box=(50, 75, 60, 150)):
    times = {"year": np.repeat(years, 12), "month": np.tile(np.arange(1, 13), len(years))}
    rows = _records(names, times, box, seed=2)
    return rows.assign(elevation=100, tas=(rows["tas"] - 10 * np.cos(rows["month"] * np.pi / 6)).round(2))


def instruments_and_proxies(proxy_names, years=range(1900, 1941), box=(30, 70, -160, -60)):
    """Instruments in the later half of the years, and proxies in all."""
    rows = _records([f"s{number}" for number in range(10)] + proxy_names, {"year": years}, box, seed=3)
    is_proxy = rows["station"].isin(proxy_names)
    proxies = rows[is_proxy].rename(columns={"station": "proxy", "tas": "value"}).assign(type="Wood ring width")
    return rows[~is_proxy & (rows["year"] >= np.median(years))], proxies
