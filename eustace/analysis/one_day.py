"""One day given the draws of z: its mean, its uncertainty and its members, at points or in cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from eustace.analysis.passes import perturbations
from eustace.analysis.problem import Day, Problem
from eustace.arrays import Floats, Integers
from eustace.gmrf.conditioning import Posterior
from eustace.gmrf.products import add_product
from eustace.model.daily import DailyModel
from eustace.model.places import Sites, scale_columns
from eustace.runtime.compiled import compiled


@dataclass(frozen=True, eq=False)
class Estimate:
    """In degrees C, one value a site. `members` has shape (members, sites)."""

    mean: Floats
    sd: Floats
    members: Floats


class Canvas:
    """The layers of the temperature, stacked: the covariates' coefficients, and fields on the main mesh.

    Painting every component here first means that the million cells are visited once.
    Column 0 of z is the mean, and column 1 + m is draw m.
    """

    def __init__(self, problem: Problem, z: Floats, members: Sequence[int] = ()) -> None:
        self.problem, self.members, self.draws = problem, members, problem.config.solver.draws
        self.z = np.ascontiguousarray(z[:, : 1 + max(self.draws, max(members, default=0) + 1)])
        self._lifts: dict[object, tuple[slice, sparse.csr_array]] = {}
        self._layers: list[tuple[str, sparse.csr_array | None]] = []
        self.size = 0
        self._main = self._add_layer("one", len(problem.meshes.main), None)
        for term in problem.slow.terms:
            for part in term.parts:
                if part.lift is not None:
                    self._place(part, part.layer, part.lift)
        for block in problem.blocks:
            if block.field and block.source is None:
                self._place(block, block.field.settings.times, block.field.lift)

    def _add_layer(self, name: str, size: int, lift: sparse.csr_array | None) -> slice:
        self._layers.append((name, lift))
        self.size += size
        return slice(self.size - size, self.size)

    def _place(self, owner: object, layer: str, lift: sparse.csr_array) -> None:
        """Plain fields add up on the main mesh, and covariates with one another. The rest keep their own unknowns."""
        identity = sparse.eye_array(lift.shape[1], format="csr")
        if layer == "one":
            self._lifts[owner] = self._main, lift
        elif layer == "covariates":
            self._lifts[owner] = self._lifts.get(layer) or (self._add_layer(layer, lift.shape[1], None), identity)
            self._lifts[layer] = self._lifts[owner]
        else:
            self._lifts[owner] = self._add_layer(layer, lift.shape[1], lift), identity

    def reader(self, sites: Sites) -> sparse.csr_array:
        layers = [sites.layer(name) if lift is None else sites.layer(name) @ lift for name, lift in self._layers]
        return sparse.hstack(layers, format="csr")

    def paint_slow(self, day: int, z: Floats, canvas: Floats, component: str | None = None) -> None:
        """Into the first columns of `canvas`."""
        slow = self.problem.slow
        for term, block in zip(slow.terms, slow.split(z), strict=True):
            today = term.on_day(block, day)
            for part in term.parts:
                if part in self._lifts and component in (None, part.component):
                    rows, lift = self._lifts[part]
                    add_product(lift, today[term.spans[part.name]], canvas[rows])

    def paint_daily(self, day: Day, x: Floats, canvas: Floats) -> None:
        for block, span in zip(day.daily.blocks, day.daily.spans, strict=True):
            if block in self._lifts:
                rows, lift = self._lifts[block]
                add_product(scale_columns(lift, block.amplitude(day.season)), x[span], canvas[rows])

    def paint(self, day: Day, posterior: Posterior) -> tuple[Floats, Floats]:
        """The mean (size,), and departures from it: each draw's conditional mean, then each member.

        Departures are small, so single precision is ample, and it halves the work of reading them.
        """
        columns, members = self.z.shape[1], 1 + np.array(self.members, np.int64)
        values = np.zeros((len(day.values), columns + len(members)))
        forcing = np.zeros((day.daily_design.shape[1], values.shape[1]))
        values[:, :columns] = self.problem.residuals(day, self.z)
        values[:, columns:], forcing[:, columns:] = perturbations(day, self.problem.config.seed, "member", self.members)
        canvas = np.zeros((self.size, values.shape[1]))
        self.paint_slow(day.number, self.z, canvas)
        self.paint_daily(day, posterior.mean(values, forcing), canvas)
        return canvas[:, 0].copy(), _departures(canvas, self.draws, members)


class View:
    """A set of sites, with the matrices that read them kept from one day to the next."""

    def __init__(self, canvas: Canvas, sites: Sites) -> None:
        self._canvas, self._sites = canvas, sites
        self._pairs: dict[DailyModel, sparse.csr_array] = {}

    @cached_property
    def reader(self) -> sparse.csr_array:
        return self._canvas.reader(self._sites)

    def variance(self, day: Day, inverse: Floats) -> Floats:
        """The variance of the daily fields, from `Factor.inverse` of the prior or the posterior."""
        pattern = day.daily.prior(day.season).pattern
        if day.daily not in self._pairs:
            self._pairs[day.daily] = pattern.pairs(day.daily.read(self._sites))
        return self._pairs[day.daily] @ (inverse * pattern.outer(day.daily.amplitude(day.season)))

    def estimate(self, painted: tuple[Floats, Floats], daily_variance: Floats) -> Estimate:
        """The uncertainty adds the spread of the conditional mean over the draws of z to the variance given z.

        Unlike a sum of the components' variances, that keeps the negative covariance between them.
        """
        reader, (mean, departures) = self.reader, painted
        means, spread, members = _read(reader.indptr, reader.indices, reader.data, mean, departures, self._canvas.draws)
        return Estimate(means, np.sqrt(daily_variance + spread), members)


class AverageView(View):
    """A few wide averages of another view, by `weights` (averages, sites)."""

    def __init__(self, cells: View, weights: Floats) -> None:
        super().__init__(cells._canvas, cells._sites)
        self._cells, self._weights = cells, weights
        self._designs: dict[DailyModel, Floats] = {}

    @cached_property
    def reader(self) -> sparse.csr_array:
        return sparse.csr_array(self._weights @ self._cells.reader)

    def solved_variance(self, day: Day, posterior: Posterior) -> Floats:
        """By solves, since the selected inverse lacks the covariances of distant vertices."""
        if day.daily not in self._designs:
            self._designs[day.daily] = (self._weights @ day.daily.read(self._sites)).T
        right = self._designs[day.daily] * day.daily.amplitude(day.season)[:, None]
        return np.einsum("ij,ij->j", right, posterior.factor.solve(right))


@compiled
def _departures(canvas: Floats, draws: int, members: Integers) -> Floats:
    """A member is its draw's conditional mean plus the day's own perturbation, which the last columns hold."""
    departures, own = np.empty((len(canvas), draws + len(members)), np.float32), canvas.shape[1] - len(members)
    for row in range(len(canvas)):
        for draw in range(draws):
            departures[row, draw] = canvas[row, 1 + draw] - canvas[row, 0]
        for index, member in enumerate(members):
            departures[row, draws + index] = canvas[row, member] - canvas[row, 0] + canvas[row, own + index]
    return departures


@compiled
def _read(
    indptr: Integers, indices: Integers, data: Floats, mean: Floats, departures: Floats, draws: int
) -> tuple[Floats, Floats, Floats]:
    count, width = len(indptr) - 1, departures.shape[1]
    means, spread, members = np.zeros(count), np.empty(count), np.empty((width - draws, count), np.float32)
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
