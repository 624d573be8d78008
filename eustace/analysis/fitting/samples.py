"""Splitting a window of observations into samples that are nearly independent.

Single days, less the slow terms, inform on the daily fields. Weighted sums of each station's series (its mean,
its harmonics, its monthly anomalies) inform on the slow fields.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import spsolve

from eustace.analysis.config import Config
from eustace.analysis.fitting.likelihood import Sample
from eustace.analysis.fitting.parameters import Key
from eustace.analysis.system import Channel
from eustace.arrays import Floats, Integers, spread_out
from eustace.model.dates import season_of
from eustace.model.network import table_name
from eustace.model.noise import SMALLEST_SD_K
from eustace.model.sites import Rows
from eustace.model.time_bases import Harmonics, Knots

MOST_ROWS = 150_000
# A station's sums count if it reports on this share of the days.
LEAST_COVERAGE = 0.7
# Up to these factors from screening, a platform is part of the ordinary spread that is being fitted.
ORDINARY_NOISE_SCALE, ORDINARY_OFFSET_SCALE = 3.0, 2.0
NUISANCE: Key = ("station", "share")
MONTH_DAYS = 30


@dataclass(frozen=True, eq=False)
class Window:
    """A screened channel over a few months or years, and its mean of z."""

    config: Config
    channel: Channel
    mean: Floats

    def source_key(self, source: int, name: str) -> Key:
        return "sources", table_name(self.config.sources, self.channel.network.sources[source]), name

    def _white(self, sources: Integers, name: str, factors: Floats) -> dict[Key, Floats]:
        white: dict[Key, Floats] = {}
        for source in np.unique(sources):
            key = self.source_key(source, name)
            white[key] = white.get(key, 0) + factors * (sources == source)
        return white

    def _noise_factors(self, platform: Integers) -> Floats:
        return np.maximum(np.append(self.channel.adjustments.noise_scale, 1)[platform] / ORDINARY_NOISE_SCALE, 1)

    @property
    def _offset_factors(self) -> Floats:
        return np.maximum(self.channel.adjustments.offset_scale[self._stations] / ORDINARY_OFFSET_SCALE, 1)

    def day_sample(self, number: int) -> Sample:
        channel, season = self.channel, season_of(number)
        rows, variance = channel.rows(number)
        if len(rows) > MOST_ROWS:
            kept = np.flatnonzero(
                (rows.observations.platform >= 0) | (np.arange(len(rows)) % -(-len(rows) // MOST_ROWS) == 0)
            )
            rows, variance = Rows.locate(rows.observations.take(kept), channel.meshes.main), variance[kept]
        observed = rows.observations
        residuals = observed.value - channel.slow.to_rows(channel.slow.designs(rows), number, self.mean)[:, 0]
        residuals -= channel.background(rows, number)
        scale = np.append(channel.adjustments.noise_scale, 1)[observed.platform]
        modelled = channel.model.noise.variance(rows, channel.network, season)
        # Fitting a platform's offset takes one degree of freedom from its noise.
        reports = np.append(self._reports, np.inf)[observed.platform]
        factors = self._noise_factors(observed.platform) * (1 - 0.8 / np.maximum(reports, 1))
        white = self._white(observed.source, "noise_sd_k", factors)
        fixed = np.maximum(variance - scale * modelled, SMALLEST_SD_K**2)
        kept_share = np.sqrt(max(1 - (1 + 2 * self.config.climatology.harmonics) / len(self.days), 0.5))
        scales: dict[Key, float] = (
            {("daily", name): kept_share for name in self.config.daily} if self._has_slow_fields else {}
        )
        return Sample(rows, residuals, season, fixed, white, scales)

    @property
    def _has_slow_fields(self) -> bool:
        return any(field.is_on for field in self.config.climatology.fields.values())

    @property
    def days(self) -> Integers:
        return np.array(self.channel.observed_days)

    @cached_property
    def _reports(self) -> Floats:
        reports = np.zeros(len(self.channel.store.platforms) + 1)
        for number in self.days:
            reports[self.channel.store.day(number).platform] += 1
        return reports[:-1]

    @cached_property
    def _patterns(self) -> Floats:
        """(days, 1 + 2 harmonics)."""
        span, count = self.channel.span, self.config.climatology.harmonics
        waves = Harmonics(count, span.first_day, span.last_day).table(self.days).toarray() if count else []
        return np.column_stack([np.ones(len(self.days)), *np.transpose(waves)])

    @cached_property
    def _stations(self) -> Integers:
        return np.flatnonzero(self.channel.network.is_station & (self._reports >= LEAST_COVERAGE * len(self.days)))

    @cached_property
    def _series(self) -> tuple[Floats, Floats]:
        """(stations, days) twice: values, with gaps filled from the station's climate, and those fills' variance."""
        channel, patterns = self.channel, self._patterns
        column = np.full(len(channel.store.platforms) + 1, -1)
        column[self._stations] = np.arange(len(self._stations))
        series = np.full((len(self._stations) + 1, len(self.days)), np.nan)
        for index, number in enumerate(self.days):
            observed = channel.store.day(number)
            sound = np.isfinite(channel.adjustments.extra_on(number, len(observed)))
            series[column[observed.platform[sound]], index] = observed.value[sound]
            series[:-1, index] -= channel.background(self._station_rows, number)
        series, seen = np.nan_to_num(series[:-1]), np.isfinite(series[:-1])
        grams = np.tensordot(seen, patterns[:, :, None] * patterns[:, None, :], 1) + 1e-6 * np.eye(patterns.shape[1])
        climate = np.linalg.solve(grams, (series @ patterns)[:, :, None])[:, :, 0] @ patterns.T
        spread = (seen * (series - climate) ** 2).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
        # Gaps come in runs, and weather lasts for days.
        return np.where(seen, series, climate), ~seen * 3 * spread[:, None]

    @cached_property
    def _station_rows(self) -> Rows:
        stations = self.channel.network.stations
        return Rows.locate(stations.take(np.isin(stations.platform, self._stations)), self.channel.meshes.main)

    def _summed(self, weights: Floats) -> Sample:
        """Each station's sum of weights times values, in which every term appears at a known scale."""
        config, span, rows = self.config, self.channel.span, self._station_rows
        series, gap_variance = self._series
        scales: dict[Key, float] = {("daily", name): float(np.linalg.norm(weights)) for name in config.daily}
        seasonal = float(np.linalg.norm(weights @ self._patterns[:, 1:]))
        scales |= {("climatology", "seasonal", name): seasonal for name in config.climatology.seasonal}
        for name, field in config.large_scale.items():
            knots = Knots(field.step_days, field.range_days, span.first_day, span.last_day)
            scales["large_scale", name] = float(
                np.linalg.norm(spsolve(knots.root.T.tocsc(), weights @ knots.table(self.days)))
            )
        white = self._white(
            rows.observations.source, "noise_sd_k", self._noise_factors(self._stations) * (weights @ weights)
        )
        return Sample(rows, series @ weights, span.season, gap_variance @ weights**2 + 1e-4, white, scales)

    @property
    def _covariate_prior(self) -> tuple[Floats, Floats]:
        term = next(term for term in self.channel.terms if term.name == "covariates")
        return np.array(term.mean), np.array(term.prior)

    def mean_samples(self) -> Iterator[Sample]:
        if len(self._stations):
            sample = self._summed(np.full(len(self.days), 1 / len(self.days)))
            factors = self._offset_factors
            white = {**sample.white, **self._white(sample.rows.observations.source, "offset_sd_k", factors)}
            prior_mean, prior_sd = self._covariate_prior
            # Each sample has a warming of its own, which is nearly a constant.
            prior_sd[0] = np.hypot(prior_sd[0], self.config.climatology.warming_sd_k)
            values = sample.values - sample.rows.covariates @ prior_mean
            yield replace(sample, values=values, white=white, covariate_sd=prior_sd)

    def seasonal_samples(self) -> Iterator[Sample]:
        for weights in np.linalg.pinv(self._patterns)[1:] if len(self._stations) else ():
            sample = self._summed(weights)
            own = self._white(sample.rows.observations.source, "seasonal_offset_sd_k", np.ones(len(self._stations)))
            prior_sd = self._covariate_prior[1]
            yield replace(sample, white={**sample.white, **own}, covariate_sd=prior_sd)

    def anomaly_samples(self, most: int) -> Iterator[Sample]:
        """Stations have months of their own, which must not be taken for a short range."""
        months = [(self.days - self.days[0]) // MONTH_DAYS == month for month in range(np.ptp(self.days) // MONTH_DAYS)]
        means = np.array([month / month.sum() for month in spread_out([each for each in months if each.any()], most)])
        for weights in means - means @ self._patterns @ np.linalg.pinv(self._patterns) if len(self._stations) else ():
            sample = self._summed(weights)
            yield replace(sample, white={**sample.white, NUISANCE: self._offset_factors})
