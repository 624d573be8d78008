"""What the stored rows add up to: counts by day, the platforms and the sources."""

import operator
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from eustace.arrays import Floats, Integers
from eustace.mesh.sphere import lat_lon, unit_vectors
from eustace.observations.store.segments import SiteSegments
from eustace.observations.store.sites import SiteList
from eustace.observations.store.spill import count_days
from eustace.observations.store.station_months import first_day_of, month_of
from eustace.observations.table import source_kind
from eustace.runtime.shared_work import SharedWork

SOURCE_TERMS = {"correlation_km": np.log, "uncertainty_correlated": np.square, "uncertainty_systematic": np.square}
# Sums of whole multiples of a power of two are exact, within 2^53 of them.
QUANTA = (2.0**-10, 2.0**-48, 2.0**-86)


class ExactSums:
    """Sums (terms, owners) that do not depend on the order in which blocks are added, nor on which rank adds them."""

    def __init__(self, terms: int, owners: int) -> None:
        self.parts = np.zeros((len(QUANTA), terms, owners))

    def add(self, owner: Integers, terms: Iterable[Floats | None]) -> None:
        """Each term has a value for each row, and None counts the rows."""
        present = np.flatnonzero(np.bincount(owner))
        rest = np.array([np.bincount(owner, weights)[present] for weights in terms], float)
        for sums, quantum in zip(self.parts, QUANTA, strict=True):
            part = np.round(rest / quantum) * quantum
            sums[:, present] += part
            rest -= part

    def total(self) -> Floats:
        return self.parts[::-1].sum(axis=0)


class Totals:
    """Each rank adds its blocks, and then all `pool` them."""

    def __init__(self, sites: SiteList, segments: SiteSegments) -> None:
        self._sites, self._segments = sites, segments
        # Of the daily rows, and of the monthly ones.
        self._day_counts: list[Counter[int]] = [Counter(), Counter()]
        count, sources = len(segments.site), len(sites.source_names)
        self._first_day, self._last_day = np.full(count, 2**31 - 1, np.int32), np.full(count, -(2**31), np.int32)
        # Sums of 1, x, y, z, the known heights, and 1 for each known height.
        self._sums = ExactSums(6, count)
        self._source_rows = np.zeros(sources, np.int64)
        self._source_sums = {name: ExactSums(2, sources) for name in SOURCE_TERMS}

    def add(self, block: np.ndarray, *, monthly: bool) -> Integers:
        """Count a block in, and return each row's segment, or -1."""
        count_days(self._day_counts[monthly], block["day"])
        sources = len(self._source_rows)
        self._source_rows += np.bincount(block["source"], minlength=sources)
        for name, term in SOURCE_TERMS.items():
            stated = block[name] > 0 if name == "correlation_km" else block[name] >= 0
            self._source_sums[name].add(block["source"][stated], (None, term(block[name][stated])))
        # A month with a break in it goes with the segment that has its middle.
        segment = self._segments.of(block["site"], block["day"] + 15 * monthly)
        rows, own = block.compress(segment >= 0), segment[segment >= 0]
        np.minimum.at(self._first_day, own, rows["day"].copy())
        np.maximum.at(self._last_day, own, (_month_end(rows["day"]) if monthly else rows["day"]).astype(np.int32))
        height = rows["elevation"]
        terms = (None, *unit_vectors(rows["lat"], rows["lon"]).T, np.nan_to_num(height), np.isfinite(height))
        self._sums.add(own, terms)
        return segment

    def pool(self, work: SharedWork) -> None:
        for sums in (self._sums, *self._source_sums.values()):
            work.sum(sums.parts)
        work.sum(self._source_rows)
        self._first_day = work.combine(self._first_day, np.minimum)
        self._last_day = work.combine(self._last_day, np.maximum)
        self._day_counts = [work.combine(counts, operator.add) for counts in self._day_counts]

    def day_index(self) -> tuple[int, Integers]:
        """The first day, and the daily and monthly rows (2, days + 1) before each day, to the one after the last."""
        daily, monthly = (np.array(list(counts), np.int64) for counts in self._day_counts)
        first, last = np.append(daily, monthly).min(), np.append(daily, _month_end(monthly)).max()
        starts = np.zeros((2, last - first + 2), np.int64)
        for own, days, counts in zip(starts, (daily, monthly), self._day_counts, strict=True):
            own[days - first + 1] = list(counts.values())
        return int(first), np.cumsum(starts, axis=1)

    @property
    def source_numbers(self) -> Integers:
        return _renumbered(self._source_rows > 0)

    @property
    def platform_numbers(self) -> Integers:
        return _renumbered(self._sums.total()[0] > 0)

    def platforms(self) -> dict[str, np.ndarray]:
        used = self._sums.total()[0] > 0
        sums, site = self._sums.total()[:, used], self._segments.site[used]
        lat, lon = lat_lon(sums[1:4].T)
        # Rounding gives a station that never moved its stated position back.
        return {
            "station": self._sites.station[site],
            "source": self.source_numbers[self._sites.source[site]],
            "lat": lat.round(8),
            "lon": np.where(lon.round(8) == 180, -180.0, lon.round(8)),
            "elevation": (sums[4] / np.where(sums[5] > 0, sums[5], np.nan)).round(4),
            "first_day": self._first_day[used],
            "last_day": self._last_day[used],
            "count": sums[0].astype(np.int64),
        }

    def sources(self) -> list[dict[str, Any]]:
        described = []
        for source in np.flatnonzero(self._source_rows):
            name = self._sites.source_names[source]
            (lengths, log_km), (_, correlated), (systematics, squares) = (
                self._source_sums[term].total()[:, source] for term in SOURCE_TERMS
            )
            described.append(
                {
                    "name": name,
                    "kind": source_kind(name),
                    "correlation_km": round(float(np.exp(log_km / lengths)), 4) if lengths else None,
                    "has_correlated": bool(correlated > 0),
                    "systematic_sd_k": round(float(np.sqrt(squares / systematics)), 8) if squares else None,
                }
            )
        return described


def _month_end(day: Integers) -> Integers:
    return first_day_of(month_of(day) + 1) - 1


def _renumbered(used: np.ndarray) -> Integers:
    """New numbers for the used entries, with a last entry that takes -1 to -1."""
    return np.append(np.where(used, np.cumsum(used) - 1, -1), -1).astype(np.int32)
