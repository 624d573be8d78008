"""The slow unknowns z: every term that lasts from one day to the next, laid end to end, with its prior N(mu, Q^-1)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeVar

import numpy as np
from scipy import sparse

from eustace.arrays import Floats, Integers, spans
from eustace.errors import EustaceError
from eustace.gmrf.diffusion import KroneckerSum
from eustace.linalg.products import add_product, add_transposed_product, scale_columns, side_by_side
from eustace.model.biases import OFFSETS
from eustace.model.component import Term
from eustace.model.dates import Span, When
from eustace.model.sites import Rows, Sites
from eustace.model.time_bases import TimeBasis
from eustace.runtime.streams import stream

Columns = TypeVar("Columns", Floats, sparse.csr_array)
# With more knots than this, a term is spread over the ranks.
MANY_KNOTS = 100


@dataclass(frozen=True, eq=False)
class TermGroup:
    """Terms that share a time basis. Their unknowns have shape (time, space, columns).

    `name` keys the random stream of their draws, so stored runs depend on it. If there are many functions of time,
    only those are held that the `held_days` need. With `platform_days`, the first and the last of each platform
    (2, platforms), likewise only the offsets of those that may report then.
    """

    name: str
    time: TimeBasis
    terms: Sequence[Term]
    season: float
    held_days: range | None = None
    platform_days: Integers | None = None

    @cached_property
    def platform_of(self) -> Integers:
        """The platform that each unknown in the whole of space belongs to, or -1."""
        return np.concatenate(
            [
                np.pad(np.arange(term.platforms), (0, term.size - term.platforms), constant_values=-1)
                for term in self.terms
            ]
        )

    @cached_property
    def held_space(self) -> Integers | None:
        """The unknowns in space that are here, if other ranks may hold others."""
        if self.held_days is None or self.platform_days is None or not any(term.platforms for term in self.terms):
            return None
        return np.flatnonzero(np.append(are_alive(self.platform_days, self.held_days), True)[self.platform_of])

    def held_part(self, whole: Columns) -> Columns:
        """Of an array whose second axis is the whole of space."""
        return whole if self.held_space is None else whole[:, self.held_space]

    @property
    def whole_shape(self) -> tuple[int, int]:
        return self.time.size, sum(term.size for term in self.terms)

    @property
    def is_windowed(self) -> bool:
        return self.held_days is not None and has_many_knots(self.time)

    @cached_property
    def held(self) -> range:
        """The functions of time whose unknowns are here. The prior needs one more on either side."""
        if self.held_days is None or not self.is_windowed:
            return range(self.time.size)
        first, last = self.time.at(self.held_days.start)[0].start, self.time.at(self.held_days.stop)[0].stop
        return range(max(first - 1, 0), min(last + 1, self.time.size))

    def within(self, functions: range | slice) -> slice:
        """Where these functions of time lie among those that are held."""
        if functions.start < self.held.start or functions.stop > self.held.stop:
            raise IndexError(f"this rank holds {self.held} of {self.name}, without {functions}")
        return slice(functions.start - self.held.start, functions.stop - self.held.start)

    def at(self, when: When) -> tuple[slice, Floats]:
        """The held functions of time that are not zero then, and their mean values."""
        if when in self._means:
            return self._means[when]
        if not isinstance(when, range | tuple):
            active, weights = self.time.at(when)
            return self.within(active), weights
        active, weights = self.time.mean_over(when)
        return self._means.setdefault(when, (self.within(active), weights))

    @cached_property
    def _means(self) -> dict[When, tuple[slice, Floats]]:
        return {}

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each term lies along the axis of space."""
        sizes = [term.size for term in self.terms]
        if self.held_space is not None:
            sizes = np.diff(np.searchsorted(self.held_space, np.cumsum([0, *sizes]))).tolist()
        return dict(zip((term.name for term in self.terms), spans(sizes), strict=True))

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.held), self.spans[self.terms[-1].name].stop

    @cached_property
    def amplitudes(self) -> list[Floats]:
        return [term.amplitude(self.season) for term in self.terms]

    @cached_property
    def root(self) -> KroneckerSum:
        """R with Q = R'R, as a sum of Kronecker products (time, space), which is never formed."""
        if root := self.terms[0].space_time_root:
            return root
        space = sparse.block_diag([term.root(self.season) for term in self.terms], "csr")
        return [(self.time.root, self.held_part(space))]

    @cached_property
    def precision(self) -> KroneckerSum:
        return [
            (sparse.csr_array(time.T @ other_time), sparse.csr_array(space.T @ other_space))
            for time, space in self.root
            for other_time, other_space in self.root
            if (time.T @ other_time).nnz
        ]

    @property
    def mean(self) -> Floats:
        means = [np.broadcast_to(np.array(term.mean, float), (self.time.size, term.size)) for term in self.terms]
        return self.held_part(np.hstack([mean[self.held.start : self.held.stop] for mean in means]))

    def joined(self, matrices: Sequence[sparse.csr_array]) -> sparse.csr_array:
        """The group's spatial design, from each term's."""
        return self.held_part(scale_columns(side_by_side(matrices), np.concatenate(self.amplitudes)))

    def on_day(self, z: Floats, when: When) -> Floats:
        """The group's unknowns summed over time with the weights `at` a day or days: (space, columns)."""
        active, weights = self.at(when)
        return z[active][0] if weights.tolist() == [1] else np.tensordot(weights, z[active], 1)

    def add_to_rows(self, design: sparse.csr_array, when: When, z: Floats, rows: Floats) -> None:
        if design.nnz > design.shape[1]:
            add_product(design, self.on_day(z, when), rows)
        elif design.nnz:
            active, weights = self.at(when)
            for values, weight in zip(z[active], weights, strict=True):
                add_product(design, values, rows, weight)

    def add_from_rows(self, design: sparse.csr_array, when: When, rows: Floats, z: Floats) -> None:
        if not design.nnz:
            return
        active, weights = self.at(when)
        if len(weights) > 1 and design.nnz > design.shape[1]:
            total = np.zeros(z.shape[1:])
            add_transposed_product(design, rows, total)
            design, rows = _identity(len(total)), total
        for values, weight in zip(z[active], weights, strict=True):
            add_transposed_product(design, rows, values, weight)


@lru_cache(16)
def _identity(size: int) -> sparse.csr_array:
    return sparse.eye_array(size, format="csr")


def has_many_knots(time: TimeBasis) -> bool:
    return time.is_local and time.size > MANY_KNOTS


def are_alive(platform_days: Integers, days: range) -> np.ndarray:
    """Which platforms may report on one of the days."""
    return (platform_days[0] < days.stop) & (platform_days[1] >= days.start)


def grouped(
    terms: Sequence[Term], span: Span, prefix: str, held_days: range | None, platform_days: Integers | None
) -> list[TermGroup]:
    """The terms by time basis, with the constant ones first."""
    groups: dict[str, TermGroup] = {}
    for term in sorted(terms, key=lambda term: term.time != "constant"):
        time = term.time_basis(span)
        group = groups.setdefault(name := time.group or term.name, TermGroup(prefix + name, time, [], span.season))
        if group.time != time or (group.terms and not time.group):
            raise EustaceError(f"{term.name!r} and {group.terms[0].name!r} differ in time, yet share the name {name!r}")
        groups[name] = TermGroup(group.name, time, [*group.terms, term], span.season, held_days, platform_days)
    return list(groups.values())


class SlowPrior:
    """The groups laid end to end. z has shape (size, columns): the mean, or one draw a column."""

    def __init__(self, groups: Sequence[TermGroup]) -> None:
        self.groups, self._spans = groups, spans(math.prod(group.shape) for group in groups)
        self.size = self._spans[-1].stop
        self.mean = np.concatenate([group.mean.ravel() for group in groups])[:, None]

    def split(self, z: Floats) -> list[Floats]:
        """A view of each group's unknowns."""
        if not z.flags.c_contiguous:
            raise ValueError("z must be contiguous")
        return [z[span].reshape(*group.shape, z.shape[1]) for group, span in zip(self.groups, self._spans, strict=True)]

    def unknowns(self, z: Floats, name: str) -> Floats:
        """A view (time, space, columns) of the named term's unknowns."""
        for group, block in zip(self.groups, self.split(z), strict=True):
            if name in group.spans:
                return block[:, group.spans[name]]
        names = ", ".join(repr(name) for group in self.groups for name in group.spans)
        raise EustaceError(f"no term that lasts is named {name!r}; they are {names}")

    def offsets(self, z: Floats) -> Floats:
        """A view of the offsets that are held."""
        return self.unknowns(z, OFFSETS)[0]

    def designs(self, rows: Rows) -> list[sparse.csr_array]:
        """Each group's spatial design matrix for observations."""
        return [group.joined([term.matrix(rows) for term in group.terms]) for group in self.groups]

    def readers(self, sites: Sites, channel: int = 0) -> list[sparse.csr_array]:
        """Like `designs`, for a channel's true field."""
        return [group.joined([term.reader(sites, channel) for term in group.terms]) for group in self.groups]

    def to_rows(self, designs: Sequence[sparse.csr_array], when: When, z: Floats) -> Floats:
        """B z."""
        rows = np.zeros((designs[0].shape[0], z.shape[1]))
        for group, design, block in zip(self.groups, designs, self.split(z), strict=True):
            group.add_to_rows(design, when, block, rows)
        return rows

    def add_from_rows(self, designs: Sequence[sparse.csr_array], when: When, rows: Floats, z: Floats) -> None:
        """z += B' rows."""
        for group, design, block in zip(self.groups, designs, self.split(z), strict=True):
            group.add_from_rows(design, when, rows, block)

    def forcing(self, seed: int, *keys: int) -> Floats:
        """A draw (size,) whose covariance is Q."""
        draws = []
        for group in self.groups:
            normals = stream(seed, group.name, *keys).standard_normal([matrix.shape[0] for matrix in group.root[0]])
            held = slice(group.held.start, group.held.stop)
            draws.append(np.ravel(sum(time[:, held].T @ normals @ space for time, space in group.root)))
        return np.concatenate(draws)
