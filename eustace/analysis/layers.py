"""A day's temperature as a stack of layers, so that a million cells are visited once, not once a term."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from eustace.analysis.daily_prior import DailyPrior
from eustace.analysis.day import Day
from eustace.analysis.system import System
from eustace.arrays import Floats, Integers
from eustace.gmrf.markov import DensePosterior
from eustace.linalg.products import add_product, add_transposed_product, scale_columns, side_by_side
from eustace.linalg.row_pairs import RowPairs
from eustace.model.background import on_day
from eustace.model.component import Term
from eustace.model.dates import When
from eustace.model.sites import Sites
from eustace.runtime.compiled import compiled

Stack = tuple[Floats, Floats]
"""The layers' mean (size,), and departures from it (size, k): each draw's conditional mean, then each member.

Departures are small, so single precision is ample, and it halves the work of reading them.
"""


class Layers:
    """Where each term of the true field goes in the stack.

    A channel's plain fields add up on the main mesh, and terms with one design add up their coefficients.
    Every other term keeps its own unknowns as a layer.
    """

    def __init__(self, system: System) -> None:
        self._slow, self.size, main = system.slow, 0, system.meshes.main
        self._readers: list[tuple[int, int, Callable[[Sites], sparse.csr_array]]] = []
        self._targets: dict[tuple[int, str, bool], tuple[slice, sparse.csr_array]] = {}
        rows: dict[tuple[int, object], slice] = {}
        for term in (term for channel in system.channels for term in channel.terms if not term.is_bias):
            lift = term.lift(main)
            key = term.channel, None if term.is_plain_field else (term.design, term.size) if lift is None else term
            if lift is None or not term.is_plain_field:
                lift = sparse.eye_array(term.size, format="csr")
            if key not in rows:
                rows[key], self.size = slice(self.size, self.size + lift.shape[0]), self.size + lift.shape[0]
                self._readers.append((term.channel, lift.shape[0], _weights if term.is_plain_field else term.matrix))
            self._targets[_key(term)] = rows[key], lift

    def reader(self, sites: Sites, channel: int = 0) -> sparse.csr_array:
        """The matrix (sites, size) that reads a channel's true field from the stack."""
        parts = [
            read(sites) if own == channel else sparse.csr_array((len(sites), size)) for own, size, read in self._readers
        ]
        return side_by_side(parts, sites.covariates.dtype)

    def add_slow(self, when: When, z: Floats, stack: Floats, component: str | None = None) -> None:
        """Add the slow terms, or one component's, to `stack`."""
        for group, block in zip(self._slow.groups, self._slow.split(z), strict=True):
            today = group.on_day(block, when)
            for term, amplitude in zip(group.terms, group.amplitudes, strict=True):
                if not term.is_bias and component in (None, term.component):
                    rows, lift = self._targets[_key(term)]
                    add_product(scale_columns(lift, amplitude), today[group.spans[term.name]], stack[rows])

    def read_slow(self, readers: Floats, z: Floats, when: When | None = None) -> list[Floats]:
        """`readers` (size, k) of each group's part of the stack: (functions of time, k, columns), or only `when`."""
        parts: list[Floats] = []
        for group, block in zip(self._slow.groups, self._slow.split(z), strict=True):
            pulled = np.zeros((group.shape[1], readers.shape[1]))
            for term, amplitude in zip(group.terms, group.amplitudes, strict=True):
                if not term.is_bias:
                    rows, lift = self._targets[_key(term)]
                    add_transposed_product(
                        scale_columns(lift, amplitude), readers[rows], pulled[group.spans[term.name]]
                    )
            parts.append(pulled.T @ (block if when is None else group.on_day(block, when)))
        return parts

    def add_daily(self, daily: DailyPrior, x: Floats, stack: Floats, component: str | None = None) -> None:
        """Likewise the daily terms, from unknowns that have been multiplied by their amplitude."""
        for term, span in zip(daily.terms, daily.spans, strict=True):
            if not term.is_bias and component in (None, term.component):
                rows, lift = self._targets[_key(term)]
                add_product(lift, x[span], stack[rows])

    def pull_back(self, day: Day, readers: Floats) -> Floats:
        """The transpose of `add_daily`: `readers` (size, k) of the stack as readers of the day's unknowns."""
        pulled = np.zeros((day.daily_design.shape[1], readers.shape[1]))
        for term, span in zip(day.daily.terms, day.daily.spans, strict=True):
            if not term.is_bias:
                rows, lift = self._targets[_key(term)]
                add_transposed_product(lift, readers[rows], pulled[span])
        return pulled * day.amplitude


def _key(term: Term) -> tuple[int, str, bool]:
    return term.channel, term.name, term.is_daily


def _weights(sites: Sites) -> sparse.csr_array:
    return sites.weights


class SiteReader:
    """The matrices that read every channel at one set of sites, kept from one day to the next.

    If it `is_wide`, the sites are `WideCells`, and the exact factors have no room for their variances.
    """

    def __init__(self, system: System, layers: Layers, sites: Sites, *, is_wide: bool = False) -> None:
        self.is_wide = is_wide
        self.sites, self.matrices = sites, [layers.reader(sites, channel.number) for channel in system.channels]
        background = system.channels[0].model.background
        self._background = sites.background(background) if background else np.zeros((len(sites), 1))
        self._pairs: dict[DailyPrior, list[RowPairs]] = {}
        self._readers: dict[DailyPrior, list[sparse.csr_array]] = {}

    @cached_property
    def sum_matrix(self) -> sparse.csr_array:
        return self.matrices[0] + self.matrices[1]

    def background(self, when: When) -> Floats:
        """Of the first channel, which the stack leaves out."""
        return on_day(self._background, when)

    def read(self, day: int, stack: Stack, draws: int) -> list[tuple[Floats, Floats, Floats]]:
        """`read_stack` for each channel."""
        backgrounds = [self.background(day), None]
        return [
            read_stack(matrix, stack, draws, known) for matrix, known in zip(self.matrices, backgrounds, strict=False)
        ]

    def variances(self, day: Day, covariance: Floats) -> list[Floats]:
        """Each channel's variance from the daily terms, given their covariance on the pattern."""
        if day.daily not in self._pairs:
            self._pairs[day.daily] = [RowPairs(day.prior.pattern, reader) for reader in self.of_daily(day)]
        return [pairs @ covariance for pairs in self._pairs[day.daily]]

    def explained(self, day: Day, posterior: DensePosterior, scale: Floats) -> list[Floats]:
        """By how much the observations lower those, for unknowns that are multiplied by `scale`."""
        return [posterior.explained(reader, scale) for reader in self.of_daily(day)]

    def of_daily(self, day: Day) -> list[sparse.csr_array]:
        """Each channel's `DailyPrior.reader`."""
        if day.daily not in self._readers:
            self._readers[day.daily] = [day.daily.reader(self.sites, channel) for channel in range(len(self.matrices))]
        return self._readers[day.daily]


def read_stack(
    reader: sparse.csr_array, stack: Stack, draws: int, known: Floats | None = None
) -> tuple[Floats, Floats, Floats]:
    """At each site: the mean, the variance of the draws' conditional means, and the members (members, sites).

    The mean is added to `known`, in place.
    """
    means = np.zeros(reader.shape[0]) if known is None else known
    return _read(reader.indptr, reader.indices, reader.data, *stack, draws, means)


@compiled
def _read(
    indptr: Integers, indices: Integers, data: Floats, mean: Floats, departures: Floats, draws: int, means: Floats
) -> tuple[Floats, Floats, Floats]:
    count, width = len(indptr) - 1, departures.shape[1]
    spread, members = np.empty(count), np.empty((width - draws, count), np.float32)
    values = np.empty(width, np.float32)
    for site in range(count):
        values[:] = 0
        for entry in range(indptr[site], indptr[site + 1]):
            means[site] += data[entry] * mean[indices[entry]]
            weight, row = np.float32(data[entry]), departures[indices[entry]]
            for column in range(width):
                values[column] += weight * row[column]
        total = np.float32(0)
        for column in range(draws):
            total += values[column] * values[column]
        spread[site] = total / draws
        for member in range(width - draws):
            members[member, site] = means[site] + values[draws + member]
    return means, spread, members
