"""Runs of one value, judged against how often the station repeats itself anyway."""

import logging
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from eustace.arrays import Floats, Integers
from eustace.observations.store.sites import site_day_keys
from eustace.runtime.shared_work import SharedWork

CHANCE = 1e-6
STEADY_RATE = 0.1
RUN = np.dtype([("site", "i4"), ("first_day", "i4"), ("last_day", "i4"), ("length", "i4"), ("value", "f8")])
READING = np.dtype([("site", "i4"), ("value", "f8")])
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Stretch:
    """What some consecutive days showed: each site's `reports` and `repeats`, and the long `runs`.

    For joining it to others, `runs` also has each site's first and last, and `opening` the rows of its first day.
    """

    runs: np.ndarray
    opening: np.ndarray
    reports: Integers
    repeats: Integers
    shortest: int

    def followed_by(self, later: "_Stretch") -> "_Stretch":
        last, last_value = np.zeros(len(self.reports), int), np.full(len(self.reports), np.nan)
        ends = np.flatnonzero(np.diff(self.runs["site"], append=-1))
        last[self.runs["site"][ends]], last_value[self.runs["site"][ends]] = ends, self.runs["value"][ends]
        site, same = later.opening["site"], last_value[later.opening["site"]] == later.opening["value"]
        repeats = self.repeats + later.repeats
        repeats[site[same]] += 1
        going_on = np.setdiff1d(site[same], site[~same])
        runs = np.concatenate([self.runs, later.runs])
        before, after = last[going_on], len(self.runs) + np.searchsorted(later.runs["site"], going_on)
        runs["first_day"][after] = runs["first_day"][before]
        runs["length"][after] += runs["length"][before]
        runs = _by_site(np.delete(runs, before))
        is_end = (np.diff(runs["site"], prepend=-1) != 0) | (np.diff(runs["site"], append=-1) != 0)
        opening = np.concatenate([self.opening, later.opening[self.reports[site] == 0]])
        runs = runs[is_end | (runs["length"] >= self.shortest)]
        return _Stretch(runs, opening, self.reports + later.reports, repeats, self.shortest)


def _by_site(runs: np.ndarray) -> np.ndarray:
    return runs[np.argsort(runs["site"], kind="stable")]


class StuckRuns:
    """A run is stuck if a station that repeats as often as this one does elsewhere has under `CHANCE` of making it."""

    def __init__(self, sites: int, shortest: int) -> None:
        self._shortest = shortest
        self._open = np.zeros(sites, RUN)
        self._open["site"], self._open["value"] = np.arange(sites), np.nan
        self._reports: Integers = np.zeros(sites, np.int64)
        self._repeats: Integers = np.zeros(sites, np.int64)
        self._stuck = np.zeros(0, RUN)
        self._closed, self._opening = [self._stuck], [np.zeros(0, READING)]

    def survey(self, rows: np.ndarray) -> None:
        runs = self._open
        days, sites, values = rows["day"], rows["site"].astype(np.intp), rows["value"].copy()
        for start, stop in pairwise([*np.unique(days, return_index=True)[1], len(rows)]):
            site, value = sites[start:stop], values[start:stop]
            if (is_new := self._reports[site] == 0).any():
                self._opening.append(rows[start:stop][["site", "value"]][is_new].astype(READING))
            same = runs["value"][site] == value
            changed = site[~same]
            self._close(changed)
            runs["first_day"][changed], runs["length"][changed] = days[start], 0
            runs["last_day"][site], runs["value"][site] = days[start], value
            runs["length"][site] += 1
            self._reports[site] += 1
            self._repeats[site[same]] += 1

    def _close(self, sites: Integers) -> None:
        length = self._open["length"][sites]
        is_first = (length == self._reports[sites]) & (length > 0)
        if len(kept := sites[is_first | (length >= self._shortest)]):
            self._closed.append(self._open[np.unique(kept)])

    def decide(self, work: SharedWork) -> None:
        runs = _by_site(np.concatenate([*self._closed, self._open[self._reports > 0]]))
        own = _Stretch(runs, np.concatenate(self._opening), self._reports, self._repeats, self._shortest)
        whole = work.combine(own, _Stretch.followed_by)
        self._reports, self._repeats = whole.reports, whole.repeats
        runs = whole.runs[whole.runs["length"] >= self._shortest]
        stuck = runs[self._beyond_chance(runs)]
        if 2 * stuck["length"].sum() > self._reports.sum():
            log.warning("Most station values repeat from day to day, as in made-up data, so none is removed as stuck")
        else:
            self._stuck = np.sort(stuck, order=["site", "first_day"])

    def _beyond_chance(self, runs: np.ndarray) -> np.ndarray:
        site, repeats = runs["site"], runs["length"] - 1
        # Other long runs count only up to the shortest length: that is unbiased, and stuck ones cannot hide this one.
        counted = self._shortest - 1
        suspect = np.bincount(site, repeats - counted, len(self._open))[site] + counted
        usual_repeats = self._repeats[site] - suspect
        trials = self._reports[site] - suspect - np.bincount(site, minlength=len(self._open))[site]
        whole = _is_whole_degree(runs["value"])
        # Five imagined days steady a short record: three of them repeat for a whole degree, otherwise one.
        repeat_rate = (usual_repeats + np.where(whole, 3, 1)) / (trials + 5)
        # Stations that report whole degrees have seasons much steadier than their year.
        settled_spell = whole & (usual_repeats > STEADY_RATE * trials) & (runs["length"] < 3 * self._shortest)
        return (repeat_rate**repeats < CHANCE) & ~settled_spell

    def condemns(self, rows: np.ndarray) -> np.ndarray:
        stuck = self._stuck
        keys = site_day_keys(rows["site"], rows["day"])
        begun = np.searchsorted(site_day_keys(stuck["site"], stuck["first_day"]), keys, side="right")
        ended = np.searchsorted(site_day_keys(stuck["site"], stuck["last_day"]), keys)
        return (begun > ended) & (np.append(np.nan, stuck["value"])[begun] == rows["value"])


def _is_whole_degree(celsius: Floats) -> np.ndarray:
    """In Celsius, or in Fahrenheit even after rounding to 0.1 C."""
    fahrenheit = celsius * 1.8 + 32
    return (np.abs(celsius - celsius.round()) < 0.03) | (np.abs(fahrenheit - fahrenheit.round()) < 0.095)
