"""One station under two identifiers, or in two sources."""

import numpy as np
from scipy.spatial import KDTree

from eustace.arrays import Integers
from eustace.mesh.sphere import EARTH_RADIUS_KM, unit_vectors
from eustace.observations.store.sites import SiteList
from eustace.runtime.shared_work import SharedWork

# Archives round positions to 0.01 degree or to the minute.
NEAR_KM = 2.0
SAME_PLACE_KM = 0.1
MOST_NEIGHBOURS = 8
# Rounding to 0.1 C and to 0.1 F can part two copies by 0.078 K.
SAME_VALUE_K = 0.08
# Real neighbours agree now and then. On fewer days than this, agreement counts only at the very same place.
FEWEST_SHARED_DAYS = 10
AGREEING_SHARE = 0.6


class Copies:
    """Near stations are one if they bear the same identifier, or agree on most of the days that they share."""

    def __init__(self, sites: SiteList) -> None:
        points = unit_vectors(sites.lat, sites.lon)
        fixed = np.flatnonzero(sites.fixed)
        reach = NEAR_KM / EARTH_RADIUS_KM
        _, near = KDTree(points[fixed]).query(points[fixed], MOST_NEIGHBOURS + 1, distance_upper_bound=reach)
        own, rank = np.nonzero(near < len(fixed))
        pairs = np.sort(np.column_stack([fixed[own], fixed[near[own, rank]]]), axis=1)
        self._first, self._second = first, second = np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0).T
        self._same_place = np.linalg.norm(points[first] - points[second], axis=1) < SAME_PLACE_KM / EARTH_RADIUS_KM
        self._same_name = (sites.station[first] == sites.station[second]) & (sites.station[first] != "")
        self._pairs_before = np.searchsorted(first, np.arange(len(sites) + 1))
        self._shared, self._agreed = np.zeros((2, len(first)), np.int64)
        self._rows = np.zeros(len(sites), np.int64)
        self._alike = np.zeros(len(first), bool)

    def survey(self, rows: np.ndarray) -> None:
        pair, _, _, agree = self._meetings(rows)
        self._shared += np.bincount(pair, minlength=len(self._shared))
        self._agreed += np.bincount(pair[agree], minlength=len(self._shared))
        self._rows += np.bincount(rows["site"], minlength=len(self._rows))

    def decide(self, work: SharedWork) -> None:
        for counts in (self._shared, self._agreed, self._rows):
            work.sum(counts)
        judged = self._same_place | (self._shared >= FEWEST_SHARED_DAYS)
        self._alike = judged & (self._agreed >= AGREEING_SHARE * self._shared)

    def condemns(self, rows: np.ndarray) -> np.ndarray:
        """The rows of the shorter record that the longer one also has."""
        pair, first, second, agree = self._meetings(rows)
        shorter = np.where(self._rows[self._first[pair]] < self._rows[self._second[pair]], first, second)
        copied = np.zeros(len(rows), bool)
        copied[shorter[self._same_name[pair] | (self._alike[pair] & agree)]] = True
        return copied

    def _meetings(self, rows: np.ndarray) -> tuple[Integers, Integers, Integers, np.ndarray]:
        """For each day on which both of a pair report: the pair, its two rows, and whether they agree."""
        site = rows["site"]
        keys = (rows["day"].astype(np.int64) << 32) + site
        counts = np.diff(self._pairs_before)[site]
        first = np.repeat(np.arange(len(rows)), counts)
        pair = self._pairs_before[site[first]] + np.arange(len(first)) - (np.cumsum(counts) - counts)[first]
        wanted = keys[first] - site[first] + self._second[pair]
        second = np.minimum(np.searchsorted(keys, wanted), len(rows) - 1)
        met = keys[second] == wanted
        first, second = first[met], second[met]
        return pair[met], first, second, np.abs(rows["value"][first] - rows["value"][second]) <= SAME_VALUE_K
