"""Means of the analysis over areas and over days, with their errors.

A draw's error on a day is what a member of that number would differ by from the mean: the draw of z, seen through the
day's observations, plus the day's own perturbation. So it lasts as the slow terms, the daily fields and the noise do.
The sd of any mean is the RMS, over the draws, of that mean of their errors. It needs no members.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from eustace.analysis.daily_prior import DailyPrior
from eustace.analysis.estimates import SHARES, ChannelEstimates, Estimate
from eustace.analysis.gains import Gains
from eustace.analysis.layers import read_stack
from eustace.analysis.solution import DaySolution, Solution
from eustace.arrays import Floats, spread_out
from eustace.linalg.products import add_product, add_transposed_product
from eustace.runtime.ranks import Ranks

# A day's influence costs more than all else that a month needs of it. So a month of sparse days has the mean influence
# of this many, and so has a month of stations on a mesh of over so many vertices, unless its days are mapped too.
INFLUENCE_DAYS, MANY_VERTICES = 3, 20_000


class Averages:
    """A few wide averages over the cells of a solution's grid, by `weights` (averages, cells)."""

    def __init__(self, solution: Solution, weights: Floats) -> None:
        self.reader, self.weights, self._solution = solution.cells, weights, solution
        self.first_channel = np.zeros((solution.layers.size, len(weights)))
        add_transposed_product(self.reader.matrices[0], weights.T, self.first_channel)

    @cached_property
    def _by_function(self) -> list[Floats]:
        return self._solution.layers.read_slow(self.first_channel, self._solution.columns)

    def of_slow_terms(self, day: int) -> Floats:
        """The first channel's (averages, columns of z)."""
        groups = self._solution.system.slow.groups
        return np.sum([group.on_day(each, day) for group, each in zip(groups, self._by_function, strict=True)], axis=0)


class GriddedDay:
    """A day on the run's grid, and its means over `regions`. Each part is found once, and only if it is asked for.

    The members must be numbered from 0.
    """

    def __init__(self, day: DaySolution, regions: Averages) -> None:
        self.day, self._regions, solution, equations = day, regions, day.solution, day.equations
        self.residuals = solution.system.residuals(equations, solution.columns)
        # The solves come first, since the maps' variances overwrite the factor.
        readers, self._mixes = self._readers()
        self._gains = Gains(day, readers)
        means = self._gains.means(self.residuals)
        if solution.system.link:
            means += np.sum(solution.layers.read_slow(readers, solution.columns, equations.number), axis=0)
        else:
            means += regions.of_slow_terms(equations.number)
        self._means, self._departures = means[:, 0], means[:, 1:] - means[:, :1]

    def _readers(self) -> tuple[Floats, Floats]:
        """Readers (size, k) of the stack, and the series as mixes (series, k) of them. The range is linearised."""
        readers, weights = self._regions.first_channel, self._regions.weights
        if (link := self.day.solution.system.link) is None:
            return readers, np.eye(len(weights))
        second = self._regions.reader.matrices[1]
        of_range = (weights * link.slope(second @ self.day.stack[0]) @ second).T
        return np.hstack([readers, of_range]), np.kron(list(SHARES.values()), np.eye(len(weights)))

    @cached_property
    def estimates(self) -> ChannelEstimates:
        return self.day.estimates(self._regions.reader)

    @cached_property
    def influences(self) -> dict[str, Floats]:
        cells, system = self._regions.reader, self.day.solution.system
        is_known = system.link or "estimates" in vars(self)
        variances = self.estimates if is_known else ChannelEstimates(system, [], self.day.daily_variances(cells))
        return variances.influences(self.day.prior_variances(cells))

    @cached_property
    def area_means(self) -> Floats:
        """The mean and its sd (series, 2). The series are each variable's regions, and one with no area has NaN."""
        solution, weights = self.day.solution, self._regions.weights
        spread = self._departures[:, : solution.draws]
        covariance = self._gains.covariance + spread @ spread.T / solution.draws
        sds = np.sqrt(np.maximum(np.diag(self._mixes @ covariance @ self._mixes.T), 0))
        if solution.system.link:
            means = np.concatenate([weights @ each.mean for each in self.estimates.variables.values()])
        else:
            means = self._means + weights @ self._regions.reader.background(self.day.equations.number)
        return np.where(sds > 0, [means, sds], np.nan).T

    def area_draws(self) -> tuple[Floats, Floats]:
        """Each member's `area_means` (series, members), and each draw's error in them (series, draws)."""
        solution, (noise, forcing) = self.day.solution, self.day.perturbations
        errors = self._mixes @ (self._departures + self._gains.read(noise, forcing)[:, 1:])
        if solution.system.link:
            members = np.vstack([self._regions.weights @ each.members.T for each in self.estimates.variables.values()])
        else:
            members = errors[:, : len(solution.members)] + self.area_means[:, :1]
        return np.where(np.isnan(self.area_means[:, :1]), np.nan, members), errors[:, : solution.draws]


class MeanOfDays:
    """The mean of the maps of some `days`. The mean and the draws are summed on the meshes, and gridded once.

    A joint analysis's range is not linear in them, so its means and members are summed on the grid. In the sd, it
    enters through its mean slope in each cell.
    """

    def __init__(self, solution: Solution, days: range, *, are_mapped: bool) -> None:
        self._solution, self._days, self._link, self._are_mapped = solution, days, solution.system.link, are_mapped
        variables, cells = len(solution.system.variables), len(solution.cells.sites)
        self._layers = np.zeros((solution.layers.size, solution.columns.shape[1]))
        self._unknowns: dict[DailyPrior, Floats] = {}
        self._influences, self._slope = np.zeros((variables, cells)), np.zeros(cells)
        self._maps = np.zeros((variables if self._link else 0, 1 + len(solution.members), cells))

    def add(self, gridded: GriddedDay) -> None:
        """Call it before asking the day for its maps, which saves factorising again, and `add_influences` after."""
        day, (noise, forcing) = gridded.day, gridded.day.perturbations
        forcing = forcing + (day.month.forcings(day.equations)[0] if day.month else 0)
        x = day.posterior.mean(gridded.residuals + noise, forcing.astype(day.equations.dtype))
        if (daily := day.equations.daily) not in self._unknowns:
            self._unknowns[daily] = np.zeros(x.shape)
        add_product(sparse.diags_array(day.equations.amplitude[:, 0], format="csr"), x, self._unknowns[daily])
        if self._link:
            self._slope += self._link.slope(gridded.estimates.estimates[1].mean)
            for total, each in zip(self._maps, gridded.estimates.variables.values(), strict=True):
                total += np.vstack([each.mean, each.members])

    def add_influences(self, gridded: GriddedDay) -> None:
        if weight := self._influence_weights.get(gridded.day.equations.number):
            self._influences += weight * np.array(list(gridded.influences.values()))

    @cached_property
    def _influence_weights(self) -> dict[int, float]:
        """Days without observations have none. A sample is even in the order of their counts."""
        system = self._solution.system
        is_dear = len(system.meshes.main) > MANY_VERTICES and not (self._are_mapped or self._link)
        is_sampled = system.store.count if is_dear and system.network.is_fixed.all() else system.is_sparse
        few = sorted(filter(is_sampled, self._days), key=system.store.count)
        many = [day for day in self._days if system.store.count(day) and day not in few]
        sample = spread_out(few, len(few) if many else INFLUENCE_DAYS)
        return dict.fromkeys(many, 1.0) | {day: len(few) / len(sample) for day in sample}

    def gather(self, ranks: Ranks) -> None:
        """Call it after the last day. It adds those that the other ranks were given."""
        while self._unknowns:
            self._solution.layers.add_daily(*self._unknowns.popitem(), self._layers)
        for total in (self._layers, self._influences, self._slope, self._maps):
            ranks.sum(total)

    @property
    def influences(self) -> dict[str, Floats]:
        """The mean of the days'. Station means take their share of what that leaves."""
        solution, found = self._solution, self._influences / len(self._days)
        if month := solution.month(self._days[0]):
            found = 1 - (1 - found) * (1 - month.influence(solution.cells))
        return dict(zip(solution.system.variables, found, strict=True))

    @property
    def estimates(self) -> dict[str, Estimate]:
        solution, count, matrices = self._solution, len(self._days), self._solution.cells.matrices
        layers = self._layers / count
        solution.layers.add_slow(self._days, solution.columns, layers)
        stack = layers[:, 0].copy(), solution.departed(layers).astype(np.float32)
        if not self._link:
            background = solution.cells.background(self._days)
            mean, variance, members = read_stack(matrices[0], stack, solution.draws, background)
            return {solution.system.variables[0]: Estimate(mean, np.sqrt(variance), members)}
        of_range, estimates = sparse.diags_array(self._slope / count) @ matrices[1], {}
        for (name, (a, b)), total in zip(SHARES.items(), self._maps, strict=True):
            variance = read_stack(a * matrices[0] + b * of_range, stack, solution.draws)[1]
            estimates[name] = Estimate(total[0] / count, np.sqrt(variance), total[1:] / count)
        return estimates
