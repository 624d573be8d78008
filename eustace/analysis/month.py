"""What a month's station means say about its weather.

A monthly mean sees the slow terms exactly, and the daily fields through their mean over the month. That mean is taken
to be a further field u, whose prior is a day's, scaled by `DailyPrior.sd_of_mean`. Its estimate is then the prior mean
of each of the month's days. The result is linear in the observations, and the perturbations of u are the mean of the
days' own, so the draws have the errors that this approximation really makes.
"""

import numpy as np

from eustace.analysis.cache import cheapest_posterior, sparse_posterior
from eustace.analysis.day import Day
from eustace.analysis.layers import SiteReader
from eustace.analysis.passes import MEAN, perturbations
from eustace.analysis.system import System
from eustace.arrays import Floats
from eustace.gmrf.markov import DensePosterior, Gmrf
from eustace.model.dates import days_of


class MonthSolution:
    """For each column of `z`: the shift in the days' unknowns, and the part of it that is that draw's perturbation."""

    def __init__(self, system: System, month: range, z: Floats, seed: int) -> None:
        self.equations = means = system.day(month)
        noise, forcing = perturbations(means, seed, "member", range(MEAN, z.shape[1] - 1))
        noise -= means.daily_design @ means.prior.light(means.dtype).solve(forcing)
        self._posterior = cheapest_posterior(means, means.noise_variance)
        found = self._posterior.mean(np.hstack([system.residuals(means, z), noise]))
        self._shifts = found * means.daily.sd_of_mean(means.season, len(month))[:, None]
        self._forcings: dict[Gmrf, tuple[Floats, Floats]] = {}

    def shifts(self, day: Day) -> Floats:
        """Both, side by side, in the day's unknowns. Its sources may add terms that a monthly mean lacks."""
        own = self.equations.daily
        shifts = np.zeros((day.daily_design.shape[1], self._shifts.shape[1]))
        places = dict(zip((term.name for term in day.daily.terms), day.daily.spans, strict=True))
        for term, span in zip(own.terms, own.spans, strict=True):
            if term.name in places:
                shifts[places[term.name]] = self._shifts[span]
        return shifts

    def forcings(self, day: Day) -> tuple[Floats, Floats]:
        """Q times each. To add one to a posterior's forcing is to shift its prior mean."""
        if day.prior not in self._forcings:
            given_z, perturbed = map(np.ascontiguousarray, np.hsplit(day.prior.precision @ self.shifts(day), 2))
            self._forcings[day.prior] = given_z, perturbed
        return self._forcings[day.prior]

    def influence(self, reader: SiteReader) -> Floats:
        """The share of the prior variance of the month's mean weather that the station means remove."""
        means, posterior = self.equations, self._posterior
        scale = means.daily.amplitude(means.season) * means.daily.sd_of_mean(means.season, len(days_of(means.step)))
        outer = means.prior.pattern.outer(scale)
        prior = reader.variances(means, means.prior.inverse * outer)[0]
        if isinstance(posterior, DensePosterior):
            return reader.explained(means, posterior, scale)[0] / prior
        inverse = sparse_posterior(means, posterior).factor.inverse(consume=True)
        return 1 - reader.variances(means, inverse * outer)[0] / prior
