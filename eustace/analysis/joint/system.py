"""The mean and the range as one linear system, about a linearisation of the lone extremes."""

import builtins
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from eustace.analysis.daily_prior import DailyPriors, Resolution
from eustace.analysis.day import Day
from eustace.analysis.joint.channels import Linearisation, MeanChannel, RangeChannel
from eustace.analysis.joint.readings import kinds, sides
from eustace.analysis.system import Channel, System
from eustace.arrays import Floats, Integers
from eustace.model.dates import Step
from eustace.model.diurnal_range import RangeLink
from eustace.model.places import Places
from eustace.model.sites import Rows
from eustace.observations.store.days import DayObservations, Store

# A local correlation comes from this many stations, and gives the whole network this weight beside them.
NEIGHBOURS, NETWORK_WEIGHT = 40, 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class JointSystem(System):
    """y_mean = T, y_max = T + r / 2 and y_min = T - r / 2, where the range r is the `link` of a Gaussian field.

    A day's rows are the mean's, then the range's. Only lone extremes join the two, and only on their own days. Their
    linearisation has settled when their half ranges move by at most `tolerance_k`.
    """

    mean: MeanChannel
    range: RangeChannel
    link: RangeLink
    tolerance_k: float

    @property
    def channels(self) -> Sequence[Channel]:
        return self.mean, self.range

    @property
    def linearisation(self) -> Linearisation:
        return self.mean.store.linearisation or Linearisation()

    @property
    def range_without_lone(self) -> RangeChannel:
        return self.range.with_store(self.range.store.about(self.store, None))

    def about(self, linearisation: Linearisation) -> Self:
        """The system made linear about another point."""
        mean, diurnal = (each.store.about(self.store, linearisation) for each in (self.mean, self.range))
        return replace(self, mean=self.mean.with_store(mean), range=self.range.with_store(diurnal))

    def with_store(self, store: Store) -> Self:
        return replace(self, store=store).about(self.linearisation)

    def with_priors(self, priors: DailyPriors) -> Self:
        return replace(self, priors=priors, mean=self.mean.with_priors(priors), range=self.range.with_priors(priors))

    def holding(self, days: builtins.range | None, *, every_platform: bool = True) -> Self:
        """A prediction compares every station's two offsets, so all are held."""
        mean, diurnal = self.mean.holding(days, every_platform=True), self.range.holding(days, every_platform=True)
        return replace(self, held_days=days, mean=mean, range=diurnal)

    def learnt(self) -> dict[str, Any]:
        parts = {"mean": self.mean.learnt(), "range": self.range.learnt(), "linearisation": vars(self.linearisation)}
        return {f"{part}_{name}": array for part, arrays in parts.items() for name, array in arrays.items()}

    def having_learnt(self, arrays: Mapping[str, Any]) -> Self:
        mean, diurnal, linearisation = (
            {name.removeprefix(part): array for name, array in arrays.items() if name.startswith(part)}
            for part in ("mean_", "range_", "linearisation_")
        )
        learnt = replace(self, mean=self.mean.having_learnt(mean), range=self.range.having_learnt(diurnal))
        return learnt.about(Linearisation(**linearisation))

    @property
    def is_coupled(self) -> bool:
        return len(self.linearisation.day) > 0

    @property
    def is_settled(self) -> bool:
        settled = not self.is_coupled or self.linearisation.change_k <= self.tolerance_k
        return bool(settled) and all(channel.is_settled for channel in self.channels)

    def lone_kept(self, number: int) -> np.ndarray:
        """For each of the day's lone extremes, whether screening left it in."""
        observed = self.mean.store.day(number)
        return np.isfinite(self.mean.adjustments.extra_on(number, len(observed)))[kinds(observed)[1]]

    def day(self, step: Step, resolution: Resolution = "exact") -> Day:
        assert not isinstance(step, range), "a joint analysis takes no monthly means"
        mean, diurnal = self.mean.day(step, resolution), self.range.day(step, resolution)
        range_rows = self.range.observations(step)[0]
        is_lone = kinds(range_rows)[1]
        proper, lone = np.flatnonzero(~is_lone), np.flatnonzero(is_lone)[self.lone_kept(step)]
        slope = (sides(range_rows) * self.link.slope(diurnal.values))[lone] / 2

        # A lone extreme's row of the mean also takes its row of the range, times the slope.
        count = len(mean.values) + len(proper)
        takers = np.arange(len(mean.values) - len(lone), count)
        shares = np.append(slope, np.ones(len(proper))), (takers, np.append(lone, proper))
        of_mean = sparse.eye_array(count, len(mean.values), format="csr")
        of_range = sparse.csr_array(shares, shape=(count, len(range_rows)))
        daily = self.priors.of([*mean.daily.terms, *diurnal.daily.terms], resolution, coupled=bool(len(lone)))
        # A lone extreme's design has a slope of its own.
        station = np.append(
            mean.station, np.where(diurnal.station < 0, -1, diurnal.station + len(self.store.platforms))[proper]
        )
        station[takers[: len(lone)]] = -1
        return Day(
            step=step,
            values=of_mean @ mean.values + of_range @ diurnal.values,
            split_designs=[
                design.mixed(of) for day, of in ((mean, of_mean), (diurnal, of_range)) for design in day.split_designs
            ],
            daily=daily,
            daily_design=sparse.hstack([of_mean @ mean.daily_design, of_range @ diurnal.daily_design], format="csr"),
            noise_variance=np.append(mean.noise_variance, diurnal.noise_variance[proper]),
            noise_series=np.append(mean.noise_series, diurnal.noise_series[proper]),
            noise_persistence_days=np.append(mean.noise_persistence_days, diurnal.noise_persistence_days[proper]),
            station=station,
            is_persistent=mean.is_persistent or diurnal.is_persistent,
        )

    def reported(self, observations: DayObservations) -> dict[str, Floats]:
        assert observations.readings is not None
        mean, minimum, maximum = observations.readings.T
        mean = np.where(np.isnan(mean), (minimum + maximum) / 2, mean)
        return {"tas": mean, "tasmin": minimum, "tasmax": maximum, "tasrange": maximum - minimum}

    def mean_difference_variance(self, source: int | Integers) -> Floats | float:
        survey, owner = self.mean.store.survey, len(self.store.platforms) + source
        reported = 1 if survey.midpoint_share is None else 1 - survey.midpoint_share[source]
        return reported * (survey.difference_k[owner] ** 2 + survey.difference_variance[owner])

    def error_correlation(self, z: Floats, places: Places) -> Floats | float:
        """That of the nearest stations' two offsets. Where siting matters most by night, it is negative."""
        count, pairs = len(self.store.platforms), zip(self.channels, self.split(z), strict=True)
        offsets = np.array([channel.slow.offsets(own)[:count, 0] for channel, own in pairs])
        seen = self.network.is_station & (abs(offsets) > 1e-3).all(axis=0)
        if seen.sum() < NEIGHBOURS:
            return 0.0
        mean, diurnal = np.clip(offsets[:, seen] / np.median(abs(offsets[:, seen]), axis=1, keepdims=True), -5, 5)
        moments = np.array([mean * diurnal, mean**2, diurnal**2])
        nearest = KDTree(self.network.platform_places.points[seen]).query(places.points, NEIGHBOURS)[1]
        pooled = moments[:, nearest].mean(axis=2) + NETWORK_WEIGHT * moments.mean(axis=1, keepdims=True)
        return pooled[0] / np.sqrt(pooled[1] * pooled[2])

    def channel_rows(self, number: int) -> list[tuple[Channel, Rows, Floats]]:
        return self.mean.channel_rows(number) + self.range_without_lone.channel_rows(number)
