"""Reading the lasting terms at each station once a pass, instead of once a day."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from eustace.analysis.slow_prior import SlowPrior
from eustace.arrays import Floats, Integers
from eustace.linalg.products import add_product, add_transposed_product, row_span
from eustace.model.dates import When
from eustace.model.sites import Rows
from eustace.observations.store.days import DayObservations

# The store rounds a platform's place by less than this, in degrees and metres.
PLATFORM_ROUNDING = {"lat": 1e-8, "lon": 1e-8, "elevation": 1e-4}


@dataclass(frozen=True, eq=False)
class SplitDesign:
    """A group's spatial design for a day's rows, as `own + picker @ at_stations`. All days share the last."""

    own: sparse.csr_array
    picker: sparse.csr_array
    at_stations: sparse.csr_array

    def whole(self) -> sparse.csr_array:
        if not self.picker.nnz:
            return self.own
        picked = self.picker @ self.at_stations
        return picked + self.own if self.own.nnz else picked

    @property
    def bytes(self) -> int:
        return sum(12 * each.nnz + 4 * each.shape[0] + 600 for each in (self.own, self.picker))

    def rows(self, span: slice) -> "SplitDesign":
        return SplitDesign(row_span(self.own, span), row_span(self.picker, span), self.at_stations)

    @classmethod
    def stacked(cls, parts: Sequence["SplitDesign"], kept: Integers) -> "SplitDesign":
        """The `kept` rows of the parts, one below another."""
        own, picker = (sparse.vstack([getattr(part, name) for part in parts], "csr") for name in ("own", "picker"))
        return cls(own[kept], picker[kept], parts[0].at_stations)

    def mixed(self, mixer: sparse.csr_array) -> "SplitDesign":
        return SplitDesign(mixer @ self.own, mixer @ self.picker, self.at_stations)


class StationDesigns:
    def __init__(self, slow: SlowPrior, stations: Rows) -> None:
        self._slow, self._stations, self._designs = slow, stations.observations, slow.designs(stations)
        # A term on knots has too many of them to be read at every station.
        self.shared = [
            design[:0] if group.time.is_local else design
            for group, design in zip(slow.groups, self._designs, strict=True)
        ]

    def station_of(self, observed: DayObservations) -> np.ndarray:
        """For each row, the station whose design it has, or -1."""
        if not len(self._stations):
            return np.full(len(observed), -1)
        index = np.minimum(np.searchsorted(self._stations.platform, observed.platform), len(self._stations) - 1)
        same = (self._stations.platform[index] == observed.platform) & ~(abs(observed.uncertainty_systematic) > 0)
        for name, rounding in PLATFORM_ROUNDING.items():
            usual, own = getattr(self._stations, name)[index], getattr(observed, name)
            same &= (abs(usual - own) <= rounding) | (np.isnan(usual) & np.isnan(own))
        return np.where(same, index, -1)

    def split(self, rows: Rows, station: Integers) -> list[SplitDesign]:
        """`station` is the rows' `station_of`."""
        picker, others = _picker(station, len(self._stations)), station < 0
        owns = [sparse.csr_array((len(rows), design.shape[1])) for design in self._designs]
        if others.any():
            placer = _picker(np.where(others, np.cumsum(others) - 1, -1), int(others.sum()))
            owns = [placer @ design for design in self._slow.designs(rows.take(others))]
        splits = [SplitDesign(own, picker, design) for own, design in zip(owns, self._designs, strict=True)]
        return [
            split if shared.shape[0] else SplitDesign(split.whole(), picker[:, :0], shared)
            for split, shared in zip(splits, self.shared, strict=True)
        ]


def _picker(columns: np.ndarray, width: int) -> sparse.csr_array:
    """Row i has a one in `columns[i]`, unless that is negative."""
    taken = columns >= 0
    starts = np.append(0, np.cumsum(taken)).astype(np.int32)
    return sparse.csr_array((np.ones(starts[-1]), columns[taken].astype(np.int32), starts), (len(columns), width))


class SlowProducts:
    """B_t z for any number of days, and the sum of B_t' times their rows. `shared` is each group's `at_stations`."""

    def __init__(self, slow: SlowPrior, shared: Sequence[sparse.csr_array], z: Floats) -> None:
        self._slow, self._shared, self._total = slow, shared, np.zeros(z.shape)
        shapes = [(group.shape[0], each.shape[0], z.shape[1]) for group, each in zip(slow.groups, shared, strict=True)]
        self._z, self._read, self._gathered = z, list(map(np.zeros, shapes)), list(map(np.zeros, shapes))
        for design, block, read in zip(shared, slow.split(z), self._read, strict=True):
            for values, target in zip(block, read, strict=True) if design.nnz else ():
                add_product(design, values, target)

    def to_rows(self, designs: Sequence[SplitDesign], when: When) -> Floats:
        rows = self._slow.to_rows([design.own for design in designs], when, self._z)
        for group, design, read in zip(self._slow.groups, designs, self._read, strict=True):
            group.add_to_rows(design.picker, when, read, rows)
        return rows

    def add_from_rows(self, designs: Sequence[SplitDesign], when: When, rows: Floats) -> None:
        self._slow.add_from_rows([design.own for design in designs], when, rows, self._total)
        for group, design, gathered in zip(self._slow.groups, designs, self._gathered, strict=True):
            group.add_from_rows(design.picker, when, rows, gathered)

    def finish(self) -> Floats:
        """The sum, after the last day has been added."""
        for design, block, gathered in zip(self._shared, self._slow.split(self._total), self._gathered, strict=True):
            for target, values in zip(block, gathered, strict=True) if design.nnz else ():
                add_transposed_product(design, values, target)
        return self._total
