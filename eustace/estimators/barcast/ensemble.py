"""The members at any places and in all years: beyond the data they follow from the model alone."""

from dataclasses import dataclass

import numpy as np

from eustace.arrays import Floats, Integers
from eustace.errors import EustaceError
from eustace.estimators.barcast.problem import Problem, with_new_sites
from eustace.estimators.barcast.state import ALPHA, COEFFICIENTS, RANGE_KM, SIGMA2
from eustace.gmrf.nearest import NearestNeighbourField
from eustace.runtime.compiled import compiled
from eustace.runtime.progress import progress
from eustace.runtime.streams import stream

MAX_VALUES = 1_500_000_000
# New places are drawn once a member, so they can afford more neighbours than the sampler.
NEIGHBOURS = 30


def check_size(members: int, years: int, places: int) -> None:
    if members * years * places > MAX_VALUES:
        raise EustaceError(
            f"{members} members of {years:,} years at {places:,} places are more than the limit of {MAX_VALUES:,} "
            "values; ask for fewer --members, a coarser --grid or a later --start"
        )


@dataclass(frozen=True)
class Ensemble:
    """Each member's field (sites, observed years), with its process and regressions as in `State`."""

    problem: Problem
    fields: list[Floats]
    processes: Floats
    regressions: Floats

    def means(self) -> Floats:
        """The mean (members, years) to which the field returns."""
        problem = self.problem
        return problem.offset + self.processes[:, COEFFICIENTS] @ problem.design_for(problem.selection.years).T

    def at(self, lat: Floats, lon: Floats) -> Floats:
        """Joint draws (members, years, points)."""
        problem, settings = self.problem, self.problem.settings
        check_size(len(self.fields), len(problem.selection.years), len(lat))
        points, place = with_new_sites(problem.sites, lat, lon)
        neighbours = max(NEIGHBOURS, settings.neighbours)
        elsewhere = NearestNeighbourField(
            points, neighbours=neighbours, smoothness=settings.smoothness, given=len(problem.sites)
        )
        values = np.empty((len(self.fields), len(problem.selection.years), len(lat)), np.float32)
        means = self.means()
        for member in progress(range(len(values)), "Members"):
            process, field = self.processes[member], np.empty((len(points), values.shape[1]))
            field[: elsewhere.given] = self._departures(member, means[member])
            _fill(field, elsewhere, process, stream(settings.seed, "places", member), stationary=True)
            values[member] = field[place].T + means[member, :, None]
        return values

    def _departures(self, member: int, mean: Floats) -> Floats:
        """At the sites, in all years. The process runs on after the data and, being reversible, back before them."""
        problem, process = self.problem, self.processes[member]
        years, observed = problem.selection.years, problem.selection.observed_years
        first, stop = observed[0] - years[0], observed.stop - years[0]
        departures = np.empty((len(problem.sites), len(years)))
        if observed != years:
            _fill(
                departures, problem.spatial, process, stream(problem.settings.seed, "years", member), stationary=False
            )
        departures[:, first:stop] = self.fields[member] + (problem.offset - mean[first:stop])
        for year in range(stop, len(years)):
            departures[:, year] += process[ALPHA] * departures[:, year - 1]
        for year in reversed(range(first)):
            departures[:, year] += process[ALPHA] * departures[:, year + 1]
        return departures


def _fill(
    field: Floats, spatial: NearestNeighbourField, process: Floats, random: np.random.Generator, *, stationary: bool
) -> None:
    """Draw the rows after `spatial.given`: as the stationary process, or else as its innovations."""
    if len(field) > spatial.given:
        weights, variances = spatial.conditionals(process[RANGE_KM])
        field[spatial.given :] = random.standard_normal((len(weights), field.shape[1]))
        field[spatial.given :] *= np.sqrt(process[SIGMA2] * variances)[:, None]
        _correlate(field, spatial.neighbours, weights, process[ALPHA] if stationary else 0.0)


@compiled
def _correlate(field: Floats, neighbours: Integers, weights: Floats, alpha: float) -> None:
    for row in range(len(weights)):
        own = field[len(field) - len(weights) + row]
        own[0] /= np.sqrt(1 - alpha**2)
        for year in range(1, len(own)):
            own[year] += alpha * own[year - 1]
        for index, weight in enumerate(weights[row]):
            other = field[neighbours[row, index]]
            for year in range(len(own)):
                own[year] += weight * other[year]
