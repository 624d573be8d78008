"""The seasonal cycle, and the scalpel: records cut into segments that each get a baseline of their own."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from eustace.arrays import Floats, Integers
from eustace.observations.quality.breaks import after_gaps

LONGEST_GAP_MONTHS = 12
SHORTEST_SEGMENT_MONTHS = 6
# A calendar month's mean over fewer years is mostly weather. Short runs have to make do with two.
FEWEST_YEARS, FEWEST_YEARS_OF_SHORT_RUN = 5, 2
UNUSED = -1


def remove_seasons(values: Floats, dropped: Counter[str]) -> Floats:
    """Take the cycle (12, stations), which has zero mean, out of `values` (whole years of months, stations)."""
    years = values.reshape(-1, 12, values.shape[1])
    counts = np.isfinite(years).sum(axis=0)
    fewest = int(np.clip(len(years) // 3, FEWEST_YEARS_OF_SHORT_RUN, FEWEST_YEARS))
    dropped[f"under {fewest} years of this calendar month at the station"] += int(counts[counts < fewest].sum())
    means = np.nansum(years, axis=0, dtype=float) / np.where(counts < fewest, np.nan, counts)
    cycle = means - np.nansum(means, axis=0) / np.maximum(np.isfinite(means).sum(axis=0), 1)
    years -= cycle
    return cycle


@dataclass(frozen=True)
class StationSegments:
    """`label` (months, stations) numbers the segments, and is `UNUSED` elsewhere. `station` is each one's owner."""

    label: Integers
    station: Integers

    def __len__(self) -> int:
        return len(self.station)

    def lengths(self) -> Integers:
        return np.bincount(self.label[self.label != UNUSED], minlength=len(self))

    def station_means(self, by_segment: Floats, stations: int) -> tuple[Floats, Integers]:
        """Each station's mean of a quantity over its months, NaN if it has none, and their number."""
        lengths = self.lengths()
        months = np.bincount(self.station, lengths, stations).astype(int)
        return np.bincount(self.station, lengths * by_segment, stations) / np.where(months, months, np.nan), months

    def keeping(self, wanted: np.ndarray) -> "StationSegments":
        numbers = np.append(np.where(wanted, np.cumsum(wanted) - 1, UNUSED), UNUSED).astype(np.int32)
        return StationSegments(numbers[self.label], self.station[wanted])

    def numbers_in(self, whole: "StationSegments") -> Integers:
        """Which segment each is of the `whole` that these were kept from."""
        numbers = np.empty(len(self) + 1, np.int64)
        numbers[self.label] = whole.label
        return numbers[:-1]

    def linked(self) -> "StationSegments":
        """The largest group that overlaps in time. Nothing fixes the level of any other against it."""
        month, segment = np.nonzero(self.label != UNUSED)[0], self.label[self.label != UNUSED]
        anchor = np.empty(len(self), np.int64)
        anchor[segment] = month
        links = np.zeros((len(self.label),) * 2, bool)
        links[month, anchor[segment]] = True
        group = connected_components(sparse.csr_array(links), directed=False)[1]
        return self.keeping(group[anchor] == np.bincount(group[month], minlength=1).argmax())


def gap_cuts(present: np.ndarray) -> np.ndarray:
    """True at the first month after each long gap."""
    (station, month), cuts = after_gaps(present.T, LONGEST_GAP_MONTHS), np.zeros_like(present)
    cuts[month, station] = True
    return cuts


def cut(present: np.ndarray, cuts: np.ndarray, dropped: Counter[str]) -> StationSegments:
    """A new segment starts wherever `cuts` (months, stations) is true."""
    pieces = cuts.sum(axis=0) + 1
    label = np.cumsum(cuts, axis=0, dtype=np.int32) + (np.cumsum(pieces) - pieces).astype(np.int32)
    label[~present] = UNUSED
    every = StationSegments(label, np.repeat(np.arange(len(pieces)), pieces))
    lengths = every.lengths()
    long = lengths >= SHORTEST_SEGMENT_MONTHS
    segments = every.keeping(long).linked()
    dropped[f"in a segment of under {SHORTEST_SEGMENT_MONTHS} months"] += int(lengths[~long].sum())
    dropped["no segment links it in time to the rest"] += int(lengths[long].sum() - segments.lengths().sum())
    return segments
