"""Sites: the stations and the named ships and buoys that rows belong to."""

import operator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from eustace.arrays import Floats, Integers
from eustace.mesh.sphere import EARTH_RADIUS_KM, unit_vectors
from eustace.observations.table import AFLOAT, source_kind
from eustace.runtime.shared_work import SharedWork

# Positions of one identifier that are closer than this differ by rounding or by a correction, not by a move.
SAME_SITE_KM = 5.0


@dataclass(frozen=True, eq=False)
class SiteList:
    """Sorted by source, identifier and position. `fixed` tells stations from ships, whose position means nothing."""

    source_names: list[str]
    source: Integers
    station: np.ndarray
    lat: Floats
    lon: Floats
    fixed: np.ndarray

    def __len__(self) -> int:
        return len(self.source)

    def at_station(self, block: np.ndarray) -> np.ndarray:
        """Which rows come from a fixed station."""
        return np.append(self.fixed, False)[block["site"]]


def site_day_keys(site: Integers, day: Integers) -> Integers:
    """Numbers that sort by site, then day."""
    return (site.astype(np.int64) << 32) + day


class SiteRegister:
    """Numbers sources and positions in order of arrival, and afterwards in an order that does not depend on it."""

    def __init__(self) -> None:
        self._sources: dict[str, int] = {}
        self._positions: dict[tuple[str, str, float, float], int] = {}

    def number(self, chunk: pd.DataFrame) -> tuple[Integers, Integers]:
        """Each row's provisional source and site. Satellites and nameless ships have site -1."""
        codes, names = pd.factorize(chunk["source"])
        source = np.array([self._sources.setdefault(name, len(self._sources)) for name in names])[codes]
        fixed, afloat = (np.isin(list(map(source_kind, names)), kinds)[codes] for kinds in ("station", AFLOAT))
        has_site = fixed | (afloat & (chunk["station"] != "").to_numpy())
        position = {name: np.where(fixed, chunk[name], 0.0) + 0.0 for name in ("lat", "lon")}
        keys = chunk[["source", "station"]].assign(**position)[has_site]
        groups = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
        distinct = keys.iloc[np.unique(groups, return_index=True)[1]]
        numbers = [
            self._positions.setdefault(key, len(self._positions))
            for key in zip(*(distinct[name].tolist() for name in distinct), strict=True)
        ]
        site = np.full(len(chunk), -1)
        site[has_site] = np.array(numbers, int)[groups]
        return source, site

    def settle(self, work: SharedWork) -> tuple[SiteList, Integers, Integers]:
        """All ranks' sites, and the final numbers of this one's sources and sites. Site -1 stays -1."""
        for name in work.combine(set(self._sources), operator.or_):
            self._sources.setdefault(name, len(self._sources))
        for key in work.combine(set(self._positions), operator.or_):
            self._positions.setdefault(key, len(self._positions))
        source_names = sorted(self._sources)
        final_source = {name: number for number, name in enumerate(source_names)}
        positions = pd.DataFrame(list(self._positions), columns=["source", "station", "lat", "lon"])
        positions = positions.sort_values(list(positions))
        leaders, site = np.unique(_leaders(positions), return_inverse=True)
        final_site = np.full(len(positions) + 1, -1)
        final_site[positions.index] = site
        kept = positions.iloc[leaders]
        source = kept["source"].map(final_source).to_numpy(np.int32)
        fixed = np.array([source_kind(name) == "station" for name in source_names], bool)[source]
        lat, lon = kept["lat"].to_numpy(float), kept["lon"].to_numpy(float)
        sites = SiteList(source_names, source, kept["station"].to_numpy(object), lat, lon, fixed)
        return sites, np.array([final_source[name] for name in self._sources], int), final_site


def _leaders(positions: pd.DataFrame) -> Integers:
    """For each position, the first one of the same identifier that lies near it."""
    leaders = np.arange(len(positions))
    several = np.flatnonzero(positions.duplicated(["source", "station"], keep=False) & (positions["station"] != ""))
    table = positions.iloc[several]
    # A fourth coordinate keeps identifiers apart.
    points = np.column_stack([unit_vectors(table["lat"], table["lon"]), table.groupby(["source", "station"]).ngroup()])
    tree, free = KDTree(points), np.ones(len(several), bool)
    for index, point in enumerate(points):
        if free[index]:
            near = np.array(tree.query_ball_point(point, SAME_SITE_KM / EARTH_RADIUS_KM))
            leaders[several[near[free[near]]]] = several[index]
            free[near] = False
    return leaders
