"""Building the equations of several days together, since most of the cost of a few hundred rows is overhead."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from eustace.analysis.daily_prior import DailyPrior, Resolution
from eustace.analysis.day import Day
from eustace.analysis.merging import box_numbers
from eustace.analysis.stations import SplitDesign
from eustace.arrays import Floats, Integers, spans
from eustace.linalg.products import row_span
from eustace.model.background import mean_waves
from eustace.model.dates import Step, days_of, middle_day, season_of
from eustace.model.persistence import variance_of_mean
from eustace.model.sites import Rows
from eustace.observations.store.days import DayObservations

if TYPE_CHECKING:
    from eustace.analysis.system import Channel

# What the coarse mesh misses is noise to one day's predictions. But close rows share it, so a preconditioner does
# best with only this share of it.
PRECONDITIONING_SHARE, CROWD_SHARE = 0.2, 0.12
# Beyond this, the prior covariance of the unknowns that a batch observes costs more than each day's own.
MOST_REACHED = 2000


class StepBatch:
    """The `rows` of some days, or of one month, with each step's at `spans[step]`.

    `variance` is that of their noise, with what screening did to single rows if they are `screened`.
    """

    def __init__(self, channel: "Channel", steps: Sequence[Step], *, screened: bool = True) -> None:
        self._channel, self._days = channel, len(days_of(steps[0]))
        parts, extras = zip(*(channel.observations(step, screened=screened) for step in steps), strict=True)
        self.spans = dict(zip(steps, spans(map(len, parts)), strict=True))
        self.rows = Rows.locate(DayObservations.joined(*parts) if len(parts) > 1 else parts[0], channel.meshes.main)
        self._season = self._by_row([season_of(middle_day(step)) for step in steps])
        self._daily_parts: dict[DailyPrior, tuple[sparse.csr_array, Floats, Integers | None]] = {}
        self.variance = self._own_variance() + np.concatenate(extras)

    def _by_row(self, by_step: Sequence[Floats | float]) -> Floats:
        counts = [span.stop - span.start for span in self.spans.values()]
        return np.repeat(np.array(by_step), counts, axis=0) if len(counts) > 1 else np.array(by_step)

    def _own_variance(self) -> Floats:
        channel, rows, model = self._channel, self.rows, self._channel.model
        variance = np.append(channel.adjustments.noise_scale, 1.0)[rows.observations.platform]
        own = model.noise.variance(rows, channel.network, self._season)
        white = model.biases.white_variance(rows, channel.network, self._season)
        if self._days > 1:
            own = own * variance_of_mean(self._noise_persistence, self._days)
            own += model.noise.monthly_variance(rows.observations, channel.network.sources)
            white /= self._days
        else:
            white += model.noise.stated_variance(rows.observations, channel.network.sources)
        return np.maximum(variance * own + white, model.noise.smallest_sd**2)

    @cached_property
    def _noise_persistence(self) -> Floats:
        return self._channel.model.noise.persistence(self.rows, self._channel.network, self._season)

    @cached_property
    def _values(self) -> Floats:
        if (background := self._channel.model.background) is None:
            return self.rows.observations.value
        coefficients = background.coefficients(self.rows.places)
        waves = self._by_row([mean_waves(step, coefficients.shape[1]) for step in self.spans])
        return self.rows.observations.value - (coefficients * waves).sum(axis=1)

    @cached_property
    def _slow(self) -> tuple[Integers, list[SplitDesign]]:
        designs = self._channel.station_designs
        return (station := designs.station_of(self.rows.observations)), designs.split(self.rows, station)

    def _daily(self, daily: DailyPrior) -> tuple[sparse.csr_array, Floats, Integers | None]:
        """A for unit amplitudes on the fields' own meshes, what coarser ones miss, and the unknowns reached."""
        if daily not in self._daily_parts:
            matrix = daily.matrix(self.rows)
            reached = np.unique(daily.coarsened(matrix).indices) if len(self.spans) > 1 else None
            unresolved = daily.unresolved_variance(self.rows, self._season, self._days)
            few = reached is not None and len(reached) <= MOST_REACHED
            self._daily_parts[daily] = matrix, unresolved, reached if few else None
        return self._daily_parts[daily]

    def unresolved_variance(self, step: Step, resolution: Resolution) -> Floats | float:
        """What coarser meshes add to the noise of each of a step's rows."""
        channel, span = self._channel, self.spans[step]
        if (level := channel.priors.level(resolution)) is None:
            return 0.0
        variance = self._daily(self._prior(step, resolution))[1][span]
        if resolution != "preconditioning":
            return variance
        # A crowd of satellite rows averages away its noise, but not what the mesh misses.
        observed = self.rows.observations.take(span)
        box = box_numbers(observed, len(channel.meshes.level(level)))
        crowd = np.where(observed.platform < 0, CROWD_SHARE * np.bincount(box)[box], 0)
        return np.maximum(PRECONDITIONING_SHARE, crowd) * variance

    def _prior(self, step: Step, resolution: Resolution) -> DailyPrior:
        sources = np.unique(self.rows.observations.source[self.spans[step]]).tolist()
        return self._channel.daily(sources, resolution)

    def day(self, step: Step, resolution: Resolution) -> Day:
        channel, span, daily = self._channel, self.spans[step], self._prior(step, resolution)
        if not channel.holds_offset[self.rows.observations.platform[span]].all():
            raise IndexError(f"this rank holds the offsets of {channel.held_days}, without those of {step}")
        (station, designs), (matrix, _, reached) = self._slow, self._daily(daily)
        unresolved, persistence_days = self.unresolved_variance(step, resolution), self._noise_persistence[span]
        lasts = any(term.persistence_days for term in daily.terms) or bool(persistence_days.any())
        return Day(
            step=step,
            values=self._values[span].copy(),
            split_designs=[design.rows(span) for design in designs],
            daily=daily,
            daily_design=daily.scaled(row_span(matrix, span), season_of(middle_day(step)), self._days),
            noise_variance=self.variance[span] + unresolved,
            noise_series=self.rows.observations.platform[span] + channel.number * len(channel.store.platforms),
            noise_persistence_days=persistence_days * (self._days == 1),
            station=station[span].copy(),
            is_persistent=lasts or channel.store.months.rows > 0,
            unresolved_variance=unresolved,
            reached=reached,
        )
