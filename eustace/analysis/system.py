"""A model joined to stored observations: y_t = B_t z + A_t x_t + e_t, for each day t."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from eustace.analysis.adjustments import Adjustments
from eustace.analysis.batch import StepBatch
from eustace.analysis.daily_prior import DailyPrior, DailyPriors, Resolution
from eustace.analysis.day import Day, is_sparse
from eustace.analysis.slow_prior import SlowPrior, TermGroup, are_alive, grouped, has_many_knots
from eustace.analysis.stations import SlowProducts, StationDesigns
from eustace.arrays import Floats, Integers, spans
from eustace.model.background import on_day
from eustace.model.component import Domain, Term
from eustace.model.dates import Span, Step, When, date_of, days_of, month_around
from eustace.model.diurnal_range import RangeLink
from eustace.model.large_scale import Factors
from eustace.model.meshes import Meshes
from eustace.model.model import Model
from eustace.model.network import Network
from eustace.model.places import Places
from eustace.model.sites import Rows, Sites
from eustace.model.time_bases import Knots
from eustace.observations.store.days import DayObservations, Store

# Sparse days are built this many at a time.
BATCH_DAYS = 15
# Short pools save an exact pass, and long ones save memory. None is over half the step between two knots.
POOL_DAYS, LONG_RECORD_POOL_DAYS = 5, 15
# A shorter run gains too little from pooling.
FEWEST_POOLED_DAYS = 60
# An sd of this share of the smallest noise is far below the packing step.
NEGLIGIBLE_SHARE = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class System(ABC):
    """The linear Gaussian equations of every day in `span`: of one `Channel`, or of a joint analysis's two.

    `free` marks the slow unknowns to be solved for, where the rest are held. With `held_days`, z has only what
    this rank needs for those days, and the offsets of `every_platform` if that is set.
    """

    store: Store
    span: Span
    priors: DailyPriors
    variables: tuple[str, ...]
    link: RangeLink | None = None
    """Of a joint analysis: the range as a function of the second channel."""
    free: np.ndarray | None = None
    held_days: range | None = None
    every_platform: bool = False

    @property
    @abstractmethod
    def channels(self) -> Sequence["Channel"]:
        """The fields that are analysed together. z holds their slow unknowns end to end."""

    @abstractmethod
    def day(self, step: Step, resolution: Resolution = "exact") -> Day: ...

    @abstractmethod
    def learnt(self) -> dict[str, Any]:
        """What has been learnt before the main solve, as arrays."""

    @abstractmethod
    def having_learnt(self, arrays: Mapping[str, Any]) -> Self: ...

    @abstractmethod
    def reported(self, observations: DayObservations) -> dict[str, Floats]:
        """The rows' values, under the name of the variable that each reports."""

    @abstractmethod
    def channel_rows(self, number: int) -> list[tuple["Channel", Rows, Floats]]:
        """The rows of `day`, channel by channel, with the variance that screening added to each."""

    @property
    @abstractmethod
    def is_settled(self) -> bool:
        """Whether the search for the point about which the model is made linear converged."""

    def with_store(self, store: Store) -> Self:
        """The same, for a part of its observations."""
        return replace(self, store=store)

    def with_priors(self, priors: DailyPriors) -> Self:
        return replace(self, priors=priors)

    def holding(self, days: range | None, *, every_platform: bool = False) -> Self:
        """The same, with only the knots and the offsets that these days need, if any term has many knots."""
        return replace(self, held_days=days, every_platform=every_platform)

    @property
    def is_coupled(self) -> bool:
        """Whether any row depends on both channels."""
        return False

    def mean_difference_variance(self, source: int | Integers) -> Floats | float:
        """The mean square of a reported `tas` about the analysed one, beyond its errors."""
        return 0.0

    def error_correlation(self, z: Floats, places: Places) -> Floats | float:
        """Between a new station's errors in two channels."""
        return 0.0

    @property
    def meshes(self) -> Meshes:
        return self.priors.meshes

    @cached_property
    def network(self) -> Network:
        return Network(self.store.sources, self.store.platforms)

    @cached_property
    def observed_days(self) -> list[int]:
        return [day for day in self.span.days if self.store.count(day)]

    @cached_property
    def observed_months(self) -> list[range]:
        """Those with monthly means."""
        months = self.store.months
        return [month_around(day) for day in self.span.days if months.count(day)] if months.rows else []

    def count(self, step: Step) -> int:
        """Of its observations."""
        return self.store.months.count(step[0]) if isinstance(step, range) else self.store.count(step)

    @property
    def has_long_steps(self) -> bool:
        """Whether its approximation has steps of more than a day."""
        return bool(self.pools or self.observed_months)

    def is_sparse(self, number: int) -> bool:
        """Whether the day has observations, but so few that it is solved in their space."""
        count = self.store.count(number)
        return count > 0 and is_sparse(count, len(self.meshes.main))

    @cached_property
    def pools(self) -> list[tuple[int, ...]]:
        """The sparse days that the approximation takes together."""
        days = list(filter(self.is_sparse, self.observed_days))
        halves = [group.time.step_days // 2 for group in self.slow.groups if isinstance(group.time, Knots)]
        length = min([LONG_RECORD_POOL_DAYS if self.store.is_long else POOL_DAYS, *halves])
        if length < 2 or len(days) < FEWEST_POOLED_DAYS:
            return []
        return [tuple(pool) for _, pool in groupby(days, lambda day: day // length)]

    def steps(self, days: range, *, pooled: bool = False) -> list[When]:
        """The observed days and months, or the pools in the place of their days, that begin on one of `days`."""
        pools = self.pools if pooled else []
        observed = self.observed_days[
            bisect_left(self.observed_days, days.start) : bisect_left(self.observed_days, days.stop)
        ]
        singles = [day for day in observed if not (pools and self.is_sparse(day))]
        longer: list[range | tuple[int, ...]] = [*pools, *self.observed_months]
        return sorted([*singles, *(when for when in longer if when[0] in days)], key=lambda when: days_of(when)[0])

    def resolution(self, step: Step, wanted: Resolution) -> Resolution:
        """That at which an approximation takes a step. A sparse day is cheap as it is, and months are many."""
        if isinstance(step, range) and wanted == "coarse":
            wanted = "preconditioning"
        is_cheap = wanted == "preconditioning" and is_sparse(self.count(step), len(self.meshes.main))
        return "exact" if is_cheap or self.priors.level(wanted) is None else wanted

    @cached_property
    def slow(self) -> SlowPrior:
        return SlowPrior([group for channel in self.channels for group in channel.groups])

    def split(self, z: Floats) -> list[Floats]:
        """A view of each channel's part of z."""
        return [z[span] for span in spans(channel.slow.size for channel in self.channels)]

    def products(self, z: Floats) -> SlowProducts:
        return SlowProducts(self.slow, [each for own in self.channels for each in own.station_designs.shared], z)

    def residuals(self, day: Day, z: Floats) -> Floats:
        """y - B z."""
        rows = self.slow.to_rows(day.slow_designs, day.step, z)
        return np.subtract(day.values[:, None], rows, out=rows)

    def table(self, number: int, observations: DayObservations) -> pd.DataFrame:
        """A day's observations, with their names."""
        return pd.DataFrame(
            {
                "station": np.append(self.store.platforms["station"].to_numpy(object), "")[observations.platform],
                "source": np.array([source.name for source in self.store.sources], object)[observations.source],
                "date": str(date_of(number)),
                **{name: getattr(observations, name).round(4) for name in ("lat", "lon", "elevation")},
                **{name: values.round(3) for name, values in self.reported(observations).items()},
            }
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Channel(System):
    """The equations of one field. In a joint analysis, `number` is 0 for the mean and 1 for the range."""

    model: Model
    adjustments: Adjustments
    number: int = 0
    factors: Factors | None = None
    factors_settled: bool = True

    @property
    def channels(self) -> Sequence["Channel"]:
        return [self]

    @property
    def negligible_sd(self) -> float:
        return NEGLIGIBLE_SHARE * self.model.noise.smallest_sd

    @cached_property
    def terms(self) -> list[Term]:
        scale = self.adjustments.offset_scale
        domain = Domain(self.meshes, self.span, self.network, scale, self.negligible_sd, self.factors)
        return self.model.terms(domain, self.number)

    @cached_property
    def groups(self) -> list[TermGroup]:
        slow = [term for term in self.terms if not term.is_daily]
        return grouped(slow, self.span, "range " * self.number, self.held_days, self._platform_days)

    @cached_property
    def _platform_days(self) -> Integers | None:
        """The first and the last of each, if only some platforms' offsets are held."""
        is_spread = any(not term.is_daily and has_many_knots(term.time_basis(self.span)) for term in self.terms)
        if self.held_days is None or self.every_platform or not is_spread:
            return None
        return self.store.platforms[["first_day", "last_day"]].to_numpy(np.int64).T

    @cached_property
    def holds_offset(self) -> np.ndarray:
        """For each platform, and last for rows that have none."""
        if self.held_days is None or self._platform_days is None:
            return np.ones(len(self.store.platforms) + 1, bool)
        return np.append(are_alive(self._platform_days, self.held_days), True)

    @cached_property
    def station_designs(self) -> StationDesigns:
        stations = self.network.stations
        return StationDesigns(
            self.slow, Rows.locate(stations.take(self.holds_offset[stations.platform]), self.meshes.main)
        )

    def learnt(self) -> dict[str, Any]:
        factors = {**vars(self.factors), "factors_settled": self.factors_settled} if self.factors else {}
        return vars(self.adjustments) | factors

    def having_learnt(self, arrays: Mapping[str, Any]) -> Self:
        return replace(
            self,
            adjustments=Adjustments(**{name: arrays[name] for name in vars(self.adjustments)}),
            factors=Factors(arrays["series"], arrays["patterns"]) if "series" in arrays else None,
            factors_settled=bool(arrays.get("factors_settled", True)),
        )

    @property
    def is_settled(self) -> bool:
        return self.factors_settled

    def daily(self, sources: Iterable[int], resolution: Resolution = "exact") -> DailyPrior:
        """The prior of a day with rows from these sources."""
        present = {None, *sources}
        return self.priors.of([term for term in self.terms if term.is_daily and term.source in present], resolution)

    def observations(self, step: Step, *, screened: bool = True) -> tuple[DayObservations, Floats]:
        """Those that screening kept, and the variance that it added to each."""
        observed = self.store.months.day(step[0]) if isinstance(step, range) else self.store.day(step)
        extra = self.adjustments.extra_on(step, len(observed)) if screened else np.zeros(len(observed))
        kept = np.isfinite(extra)
        return (observed, extra) if kept.all() else (observed.take(kept), extra[kept])

    def rows(self, step: Step) -> tuple[Rows, Floats]:
        """The step's rows, and their noise variances."""
        batch = StepBatch(self, [step])
        return batch.rows, batch.variance

    def day(self, step: Step, resolution: Resolution = "exact", *, screened: bool = True) -> Day:
        if resolution == "exact" and not self.count(step) and not isinstance(step, range):
            return replace(self._unobserved, step=step)
        return self.batch(step, screened=screened).day(step, resolution)

    @cached_property
    def _unobserved(self) -> Day:
        """Only its date tells one such day from another."""
        return StepBatch(self, [self.store.first_day - 1]).day(self.store.first_day - 1, "exact")

    def batch(self, step: Step, *, screened: bool = True) -> StepBatch:
        """The one that holds this step. The latest of sparse days is kept."""
        if isinstance(step, range) or not self.is_sparse(step):
            return StepBatch(self, [step], screened=screened)
        if (key := (step // BATCH_DAYS, screened)) not in self._batch:
            days = range(key[0] * BATCH_DAYS, (key[0] + 1) * BATCH_DAYS)
            self._batch.clear()
            self._batch[key] = StepBatch(self, [day for day in days if self.is_sparse(day)], screened=screened)
        return self._batch[key]

    @cached_property
    def _batch(self) -> dict[tuple[int, bool], StepBatch]:
        return {}

    def background(self, sites: Sites, number: int) -> Floats | float:
        """The prior mean at the sites on a day, apart from the terms' own."""
        return on_day(sites.background(known), number) if (known := self.model.background) else 0.0

    def reported(self, observations: DayObservations) -> dict[str, Floats]:
        return {self.variables[0]: self.as_reported(observations, observations.value)}

    def as_reported(self, observations: DayObservations, values: Floats) -> Floats:
        """Other values for these rows, on the scale of `reported`."""
        return values

    def channel_rows(self, number: int) -> list[tuple["Channel", Rows, Floats]]:
        return [(self, self.rows(number)[0], self.observations(number)[1])]


AnyChannel = TypeVar("AnyChannel", bound=Channel)
