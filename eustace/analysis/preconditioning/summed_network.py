"""The observing network summed over time, from which the blocks for patterns in time are built."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from eustace.analysis.cache import Form
from eustace.analysis.daily_prior import DailyPrior, Resolution
from eustace.analysis.solver import Solver
from eustace.analysis.system import Channel
from eustace.arrays import Floats, Integers
from eustace.linalg.products import scale_rows
from eustace.model.component import Term
from eustace.model.dates import Step, days_of, naming_day
from eustace.model.places import Places
from eustace.model.sites import Rows
from eustace.observations.store.days import DayObservations

SITE_LEVEL = 6
# A ship's offset joins every place on its track, which fills the factor. So only the busiest have tracks.
MOST_TRACKS = 1000
STEPS_AT_ONCE = 50
# In up to so many steps, a field is faint if its amplitude is under these shares of the weather's and the noise's.
FAINT_STEPS, FAINT_SHARES = 30, (0.03, 0.3)
Sums = tuple[Integers, Floats]
"""The keys of some sites, and figures (sites, k) that are summed over the steps."""


@dataclass(frozen=True, eq=False)
class SummedNetwork:
    """Of steps of so many `days`. Each station is a site, and a ship or a source has one at each vertex it nears.

    For each weighting of the steps, of which the last is by ones: `total` sums the weights, `presence` (weightings,
    sites) those of the steps at which the site reports, and `precision` weight / noise variance.
    """

    channel: Channel
    rows: Rows
    daily: DailyPrior | None
    days: int
    total: Floats
    precision: Floats
    presence: Floats
    crowding: Floats
    """Each site's rows in a step at which it reports. Screening leaves it alone, and so the pattern and its order."""
    moving_precision: Floats
    """For each platform that has no sites of its own, the sum of 1 / noise variance."""

    @cached_property
    def designs(self) -> list[sparse.csr_array]:
        """Each group's. Where a background leaves a field too faint to be seen, it is left out, to thin the factor."""
        if self.copy is None or self.channel.model.background is None:
            return self.channel.slow.designs(self.rows)
        weather, noise = self.copy[1].sum(axis=1), self.channel.model.noise.typical_sd / np.sqrt(self.crowding)
        faintest = np.minimum(FAINT_SHARES[0] * weather, FAINT_SHARES[1] * noise)
        faintest *= np.sqrt(min(FAINT_STEPS / self.total[-1], 1))

        def seen(term: Term, amplitude: Floats) -> sparse.csr_array:
            matrix = term.matrix(self.rows)
            return scale_rows(matrix, abs(matrix @ amplitude) > faintest) if term.field else matrix

        return [each.joined(list(map(seen, each.terms, each.amplitudes))) for each in self.channel.slow.groups]

    @cached_property
    def copy(self) -> tuple[sparse.csr_array, sparse.csr_array] | None:
        """The precision and the design of one step's daily fields."""
        if self.daily is None:
            return None
        root = self.daily.root(season := self.channel.span.season)
        return sparse.csr_array(root.T @ root), self.daily.scaled(self.daily.matrix(self.rows), season, self.days)

    def weights(self, weighting: int) -> Floats:
        """Of the sites. At one with gaps, the weather of its own steps does not average out as the copy does."""
        precision, presence = self.precision[weighting], np.maximum(self.presence[weighting], 1e-12)
        absence = np.maximum(1 - presence / max(self.total[weighting], 1e-12), 0)
        return precision / (1 + precision * absence * self._gap_variance / presence)

    @cached_property
    def _gap_variance(self) -> Floats | float:
        """Of the weather at each site, given the others on an average step."""
        if self.daily is None or self.copy is None:
            return 0.0
        noise = self.total[-1] / self.precision[-1]
        season = self.channel.span.season
        posterior = self.daily.gmrf(season).condition(self.copy[1], noise, dtype=self.daily.dtype(season))
        return np.maximum(1 / posterior.solve_diagonal() - noise, 0)


def sum_network(channel: Channel, weights: Mapping[Step, Floats], solver: Solver, form: Form) -> SummedNetwork:
    """`weights` gives the weightings of each day, or else of each month."""
    sites, own_days, first = _Sites(channel), solver.own_days(channel), next(iter(weights))
    resolution: Resolution = "coarse" if form == "coarse" else "preconditioning"
    if isinstance(first, range) or channel.priors.coarse_level is None:
        resolution = channel.resolution(max(weights, key=channel.count), resolution)
    total, moving_precision = np.append(sum(weights.values()), len(weights)), np.zeros(len(sites.has_own))
    parts: list[Sums] = [(np.zeros(0, np.int64), np.zeros((0, 2 * len(total) + 3)))]
    for step in (step for step in weights if days_of(step)[0] in own_days):
        with naming_day(step):
            batch = channel.batch(step, screened=False)
            variance = batch.variance[span := batch.spans[step]] + batch.unresolved_variance(step, resolution)
        # A gross error keeps a trace of weight, so that screening changes no pattern, and none is ordered again.
        variance += np.minimum(channel.adjustments.extra_on(step, len(variance)), 1e4)
        observed, own = batch.rows.observations.take(span), np.append(weights[step], 1)
        np.add.at(moving_precision, observed.platform, ~sites.has_own[observed.platform] / variance)
        keys, index = np.unique(sites.keys(observed, batch.rows.places.points[span]), return_inverse=True)
        stated = np.nan_to_num([observed.uncertainty_correlated, observed.sun_height])
        precision, *sums = (np.bincount(index, each) for each in (1 / variance, None, *stated))
        parts.append((keys, np.column_stack([np.outer(precision, own), np.tile(own, (len(keys), 1)), *sums])))
        if len(parts) > STEPS_AT_ONCE:
            parts = [_summed(*parts)]
    keys, found = solver.ranks.combine(_summed(*parts), _summed)
    precisions, presences, (rows, correlated, sun_height) = np.split(found.T, [len(total), 2 * len(total)])
    at_sites = Rows.locate(sites.observations(keys, correlated / rows, sun_height / rows), channel.meshes.main)
    daily = None if form == "noise" else channel.daily(np.unique(at_sites.observations.source).tolist(), resolution)
    untracked = solver.ranks.sum(moving_precision)[:-1]
    days, crowding = len(days_of(first)), rows / presences[-1]
    return SummedNetwork(channel, at_sites, daily, days, total, precisions, presences, crowding, untracked)


def _summed(*parts: Sums) -> Sums:
    keys, index = np.unique(np.concatenate([keys for keys, _ in parts]), return_inverse=True)
    adder = sparse.csr_array((np.ones(len(index)), (index, np.arange(len(index)))), shape=(len(keys), len(index)))
    return keys, adder @ np.concatenate([values for _, values in parts])


class _Sites:
    """A site's key is its owner, a platform or else a source, and for all but a station the nearest vertex."""

    def __init__(self, channel: Channel) -> None:
        meshes, self._network = channel.meshes, channel.network
        # Sites on the coarse mesh's own vertices would see its finest patterns too well.
        level = max(SITE_LEVEL, (channel.priors.coarse_level or 0) + 1)
        self._mesh = meshes.main if meshes.is_custom else meshes.level(level)
        self.has_own = np.append(self._network.is_station, False)
        reports = np.where(self._network.is_station, 0, self._network.platforms["count"])
        self.has_own[np.argsort(-reports, kind="stable")[:MOST_TRACKS]] = True

    def keys(self, observed: DayObservations, points: Floats) -> Integers:
        owner = np.where(self.has_own[observed.platform], observed.platform, len(self.has_own) + observed.source)
        keys, moves = owner.astype(np.int64) * len(self._mesh), ~self._network.is_fixed[observed.source]
        keys[moves] += self._mesh.nearest_vertex(points[moves])
        return keys

    def observations(self, keys: Integers, correlated: Floats, sun_height: Floats) -> DayObservations:
        """A row with no value at each site."""
        network, (owner, vertex), unstated = self._network, np.divmod(keys, len(self._mesh)), np.full(len(keys), np.nan)
        platform = np.where(owner < len(self.has_own), owner, -1)
        source = np.where(platform < 0, owner - len(self.has_own), np.append(network.platform_source, 0)[platform])
        vertices, fixed = Places.of(self._mesh), network.is_fixed[source]
        place = {"lat": vertices.lat[vertex], "lon": vertices.lon[vertex], "elevation": unstated.copy()}
        for name, values in place.items():
            values[fixed] = network.platforms[name].to_numpy(float)[platform[fixed]]
        return DayObservations(
            **place,
            value=unstated,
            uncertainty=unstated,
            uncertainty_correlated=correlated,
            uncertainty_systematic=np.array([each.systematic_sd_k or np.nan for each in network.sources])[source],
            sun_height=sun_height,
            source=source.astype(np.int32),
            platform=platform.astype(np.int32),
        )
