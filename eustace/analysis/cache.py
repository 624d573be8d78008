"""Each step's posterior given z, in the cheapest form, and kept from one pass to the next where memory allows."""

from typing import Literal

from eustace.analysis.daily_prior import Resolution
from eustace.analysis.day import Day
from eustace.analysis.pooling import Pool
from eustace.analysis.system import System
from eustace.arrays import Floats
from eustace.gmrf.markov import DensePosterior, SparsePosterior
from eustace.gmrf.posterior import NoiseOnly, Posterior
from eustace.model.dates import Step
from eustace.runtime.memory import KEPT_BYTES, bytes_per_rank, release_freed_memory
from eustace.runtime.ranks import Ranks

# The least lets a month's coarse days stay, without which a run is several times slower.
LEAST_CACHE_GB, MOST_CACHE_GB = 0.3, 4.2
# What the rest of a level-7 run needs, with one channel and with two.
OTHER_GB = {1: 2.6, 2: 7}
Form = Resolution | Literal["noise"]
"""S_t at one of the resolutions, or from the noise alone."""


def cheapest_posterior(day: Day, noise_variance: Floats) -> SparsePosterior | DensePosterior:
    """A sparse one may be in the prior's workspace, so use it before the next."""
    return day.dense_posterior(noise_variance) if day.is_sparse else _on_mesh(day, noise_variance)


def _on_mesh(day: Day, noise_variance: Floats) -> SparsePosterior:
    return day.prior.condition(day.daily_design, noise_variance, keep=False, dtype=day.dtype)


def sparse_posterior(day: Day, known: Posterior | None = None) -> SparsePosterior:
    """The day's posterior on its mesh, which is `known` where that saves factorising."""
    if isinstance(known, SparsePosterior) and known.factor.is_intact and known.factor.is_whole:
        return known
    return _on_mesh(day, day.noise_variance)


def whole_posterior(day: Day, known: Posterior | None = None) -> SparsePosterior | DensePosterior:
    """The cheapest that takes a forcing, from `known` where that saves work."""
    if not day.is_sparse:
        return sparse_posterior(day, known)
    return known if isinstance(known, DensePosterior) else cheapest_posterior(day, day.noise_variance)


class DayCache:
    """Keeps what comes first until the budget is spent: passes go round in a cycle, where evicting gains nothing."""

    def __init__(self, budget_bytes: float) -> None:
        self.budget_bytes = budget_bytes
        self._days: dict[tuple[Form, Step], tuple[Day, Posterior, int]] = {}
        self._pools: dict[tuple[int, ...], Pool] = {}
        self.spent_bytes = 0
        self.is_full = False
        """Whether anything has been turned away since it was cleared."""

    @classmethod
    def within(cls, cache_gb: float | None, channels: int, ranks: Ranks, memory_gb: float | None = None) -> "DayCache":
        """The user's budget; or else what the rest of the run leaves of `memory_gb`, or half of that of the machine."""
        found_gb = bytes_per_rank(ranks) / 1e9
        spare_gb = min((found_gb - OTHER_GB[channels]) / 2, MOST_CACHE_GB)
        spare_gb = spare_gb if memory_gb is None else memory_gb - OTHER_GB[channels]
        return cls(1e9 * (max(spare_gb, LEAST_CACHE_GB) if cache_gb is None else cache_gb))

    def get(self, system: System, form: Form, step: Step) -> tuple[Day, Posterior]:
        resolution = "exact" if form == "noise" else system.resolution(step, form)
        if (key := (form if form == "noise" else resolution, step)) in self._days:
            return self._days[key][:2]
        day = system.day(step, resolution)
        found = NoiseOnly(1 / day.noise_variance) if form == "noise" else cheapest_posterior(day, day.noise_variance)
        if isinstance(found, SparsePosterior) and not self.is_full:
            found = found.kept(is_whole=resolution == "exact")
        size = day.bytes + (found.factor.bytes if isinstance(found, SparsePosterior) else 0)
        size += found.lower.nbytes if isinstance(found, DensePosterior) else 0
        if self._admits(size):
            self._days[key] = day, found, size
        return day, found

    def pool(self, system: System, days: tuple[int, ...]) -> Pool:
        if days in self._pools:
            return self._pools[days]
        pool = Pool.of([system.day(number) for number in days])
        if self._admits(pool.bytes):
            self._pools[days] = pool
        return pool

    def _admits(self, size: int) -> bool:
        fits = not self.is_full and self.spent_bytes + size <= self.budget_bytes
        self.spent_bytes, self.is_full = self.spent_bytes + size * fits, not fits
        return fits

    def take(self, step: Step) -> tuple[Day, Posterior] | None:
        """Hand over a step's exact posterior for its last use."""
        kept = self._days.pop(("exact", step), None)
        return kept[:2] if kept else None

    def clear(self, *, keep: Form | None = None) -> None:
        before, self._pools = self.spent_bytes, {}
        self._days = {key: kept for key, kept in self._days.items() if key[0] == keep}
        self.spent_bytes, self.is_full = sum(kept[2] for kept in self._days.values()), False
        if before - self.spent_bytes > KEPT_BYTES / 2:
            release_freed_memory()
