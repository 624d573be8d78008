"""The background that a configuration names, and whether the observations bear it out."""

import logging
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from eustace.analysis.config import Config, Request
from eustace.analysis.regridding import background_from
from eustace.errors import EustaceError
from eustace.model.background import Background, is_background_file, on_day, shipped_background
from eustace.model.dates import month_around, season_of
from eustace.model.places import Places
from eustace.observations.normals import read_normals
from eustace.observations.store.days import Store

JUDGED_DAYS, JUDGED_ROWS = 60, 3000
# Observations in one box and one spell share their weather.
BOX_DEGREES, SPELL_DAYS = 15, 6
# The usual departures of a day, and of a month or a climate, at the equator and what the poles add to them.
# Inland winters are up to twice as changeable again.
WEATHER_SD_K, LASTING_SD_K = (1.5, 4.0), (2.0, 1.5)
# The largest RMS departure, in those sd, of many boxes; and what one box alone may add to it.
MOST_DEPARTURE, ONE_BOX_MORE = 1.4, 2.2
log = logging.getLogger(__name__)


def background_of(config: Config) -> Background | None:
    if config.background is None:
        return None
    if config.background_file is None:
        return _of_variable(shipped_background(), "tas", config.variable)
    path = Path(config.background_file)
    if not path.is_file():
        raise EustaceError("is no file; --background takes a NetCDF climatology, or none", path)
    return _of_file(path.resolve(), path.stat().st_mtime_ns, config.variable)


@lru_cache(1)
def _of_file(path: Path, modified_ns: int, variable: str) -> Background:
    if is_background_file(path):
        return Background.read(path)
    normals, element = read_normals(path, variable)
    return _of_variable(background_from(normals), element, variable)


def _of_variable(background: Background, element: str, variable: str) -> Background:
    return background if element == variable else background.of_extreme(variable)


def suited(request: Request, store: Store) -> Request:
    """The request, without its background if the observations plainly contradict that and there are other defaults."""
    if (background := background_of(request.provisional)) is None:
        return request
    boxes = departures(background, store)
    size = np.sqrt(np.mean(np.minimum((boxes["mean"] / boxes["sd"]) ** 2, 25)))
    if size < MOST_DEPARTURE + ONE_BOX_MORE / np.sqrt(len(boxes)):
        return request
    has_others = request.defaults != "none"
    log.warning(
        "Warning: these observations contradict the background, from which they are typically %.0f K. %s",
        boxes["mean"].abs().median(),
        "They are analysed without it, as with --background none."
        if has_others
        else "This configuration needs it, so its maps will be poor far from them.",
    )
    return request.without_background() if has_others else request


def departures(background: Background, store: Store) -> pd.DataFrame:
    """For each box with observations: their `mean` departure on some of their days, and its usual `sd`."""
    # Monthly means are judged only where they stand alone.
    judged, parts = store if store.rows else store.months, []
    observed = [day for day in range(store.first_day, store.last_day + 1) if judged.count(day)]
    for day in observed[:: -(-len(observed) // JUDGED_DAYS)]:
        rows = judged.day(day).take(slice(None, None, -(-judged.count(day) // JUDGED_ROWS)))
        places = Places(rows.lat, rows.lon, rows.elevation)
        departure = rows.value - on_day(background.coefficients(places), day if store.rows else month_around(day))
        box = rows.lat // BOX_DEGREES * 1000 + rows.lon // BOX_DEGREES
        polar, winter = places.points[:, 2] ** 2, np.maximum(places.predictor("winter_inland", season_of(day)), 0)
        weather = (WEATHER_SD_K[0] + WEATHER_SD_K[1] * polar) * (1 + winter)
        lasting = np.hypot(LASTING_SD_K[0] + LASTING_SD_K[1] * polar, background.at(places, season_of(day)))
        figures = pd.DataFrame({"mean": departure, "weather": weather, "lasting": lasting})
        parts.append(figures.groupby(box).median().assign(spell=day // SPELL_DAYS))
    by_box = pd.concat(parts).groupby(level=0)
    boxes = by_box.mean()
    return boxes[["mean"]].assign(sd=np.sqrt(boxes["weather"] ** 2 / by_box["spell"].nunique() + boxes["lasting"] ** 2))
