"""The solved model: any day, anywhere, by component, with its uncertainty and its members."""

import datetime
import logging
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from eustace.analysis.cache import DayCache, sparse_posterior, whole_posterior
from eustace.analysis.daily_prior import DailyPriors
from eustace.analysis.day import Day
from eustace.analysis.estimates import ChannelEstimates, Estimate
from eustace.analysis.layers import Layers, SiteReader, Stack, read_stack
from eustace.analysis.month import MonthSolution
from eustace.analysis.passes import MEAN, perturbations
from eustace.analysis.system import System
from eustace.analysis.wide_cells import WideCells
from eustace.arrays import Floats, Integers
from eustace.errors import EustaceError
from eustace.gmrf.markov import DensePosterior, SparsePosterior
from eustace.gmrf.posterior import Posterior
from eustace.linalg.products import add_product
from eustace.mesh.sphere import checked_positions
from eustace.model.dates import date_of, day_number, month_around
from eustace.model.places import Places
from eustace.model.sites import Sites
from eustace.products.grid import Grid
from eustace.runtime.threads import single_threaded

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Convergence:
    """How backfitting ended. `error_k` estimates each column's distance from its limit."""

    converged: bool
    error_k: Floats
    passes: int
    coarse_passes: int

    def warn(self, results: str) -> None:
        if not self.converged:
            log.warning("Warning: backfitting did not converge; %s may be %.2g K out", results, self.error_k.max())


@dataclass(frozen=True, eq=False)
class Solution:
    """The posterior of a model given its observations. Ask it for a `day`, or for a term's `coefficients`.

    Column 0 of `z` is the mean of the slow unknowns, and column 1 + m is draw m. The first `draws` give the
    uncertainty, and each of the `members` is built on the draw of its own number.
    """

    system: System
    z: Floats
    convergence: Convergence
    _: KW_ONLY
    draws: int
    seed: int
    members: Sequence[int] = ()

    @property
    def converged(self) -> bool:
        """Whether backfitting reached its tolerance."""
        return self.convergence.converged

    def day(self, date: datetime.date | str | None = None) -> "DaySolution":
        """A day from the first observation's to the last one's. The date may be left out if there is only one."""
        days = self.system.span.days
        number = days[0] if date is None else day_number(date)
        if number not in days or (date is None and len(days) > 1):
            raise EustaceError(f"give a date from {date_of(days[0])} to {date_of(days[-1])}, not {date}")
        return self.numbered(number)

    def numbered(self, number: int, cache: DayCache | None = None) -> "DaySolution":
        """The day of this number, which takes its posterior out of `cache` if that holds it."""
        day, known = (cache and cache.take(number)) or (None, None)
        # The cache's designs are for the offsets that were held then.
        if day is None or any(group.held_space is not None for group in self.system.slow.groups):
            day = self.system.day(number)
        return DaySolution(self, day, known)

    def month(self, number: int) -> MonthSolution | None:
        """Of the month around a day, if it has station means. The latest is kept."""
        month, days = month_around(number), self.system.span.days
        if month[0] not in days or not self.system.store.months.count(month[0]):
            return None
        if month not in self._month:
            self._month.clear()
            self._month[month] = MonthSolution(self.system, month, self.columns, self.seed)
        return self._month[month]

    @cached_property
    def _month(self) -> dict[range, MonthSolution]:
        return {}

    def coefficients(self, name: str) -> tuple[Floats, Floats]:
        """The posterior mean and sd of a lasting term's unknowns, each with shape (functions of time, unknowns)."""
        z = self.system.slow.unknowns(self.z, name)
        term = next(term for group in self.system.slow.groups for term in group.terms if term.name == name)
        amplitude = term.amplitude(self.system.span.season)
        return amplitude * z[..., 0], amplitude * np.sqrt(
            ((z[..., 1 : 1 + self.draws] - z[..., :1]) ** 2).mean(axis=-1)
        )

    @cached_property
    def columns(self) -> Floats:
        """Those of z that the uncertainty and the members need."""
        return np.ascontiguousarray(self.z[:, : 1 + max(self.draws, max(self.members, default=-1) + 1)])

    @cached_property
    def mean(self) -> Floats:
        """Of z, as a column."""
        return self.z[:, :1].copy()

    @cached_property
    def departures(self) -> Floats:
        return self.departed(self.z)

    def departed(self, columns: Floats) -> Floats:
        """From something for each column of z: its departure from the mean's for each draw, then for each member."""
        return columns.take(1 + np.array([*range(self.draws), *self.members], int), axis=1) - columns[:, :1]

    @cached_property
    def layers(self) -> Layers:
        return Layers(self.system)

    def reader(self, sites: Sites) -> SiteReader:
        return SiteReader(self.system, self.layers, sites)

    @cached_property
    def cells(self) -> SiteReader:
        """Of the grid that the system was made for."""
        priors = self.system.priors
        return SiteReader(self.system, self.layers, priors.cells, is_wide=priors.cell_level is not None)

    def on(self, grid: Grid) -> "Solution":
        """The same solution, with room in each day's factor for the variances of this grid's cells."""
        priors = self.system.priors
        if grid != priors.grid and grid not in self._on_grids:
            self._on_grids.clear()
            system = self.system.with_priors(DailyPriors(priors.meshes, priors.coarse_level, grid, priors.dtype))
            self._on_grids[grid] = replace(self, system=system)
        return self._on_grids.get(grid, self)

    @cached_property
    def _on_grids(self) -> dict[Grid, "Solution"]:
        return {}


class DaySolution:
    """The posterior of one day's true field, which `grid` and `predict` read.

    The variance is the day's exact one given z, plus the spread of the day's conditional mean over the draws of z.
    Unlike a sum of the components' variances, that keeps the negative covariance between them.
    """

    def __init__(self, solution: Solution, equations: Day, known: Posterior | None = None) -> None:
        self.solution, self.equations, self._known = solution, equations, known
        self.month = solution.month(equations.number)
        self._inverted: tuple[Integers, Floats] | None = None
        self._prior_variances: dict[SiteReader, list[Floats]] = {}

    @single_threaded()
    def predict(self, lat: ArrayLike, lon: ArrayLike, elevation: ArrayLike | None = None) -> xr.Dataset:
        """The field along the dimension `point`, at positions in degrees and heights in metres, or the ground's.

        The Dataset holds the mean under the variable's name, its `sd`, each component's part of the mean under that
        component's name, and any `members`.
        """
        north, east = checked_positions(lat, lon)
        heights = None if elevation is None else np.broadcast_to(np.asarray(elevation, float).ravel(), north.shape)
        sites = Sites.at(Places(north, east, heights), self.solution.system.meshes.main)
        data = self._dataset(self.solution.reader(sites), {"point": len(north)})
        return data.assign_coords(lat=("point", north), lon=("point", east))

    @single_threaded()
    def grid(self, degrees: float = 1.0) -> xr.Dataset:
        """Like `predict`, for the means over the cells of a global grid: (latitude, longitude)."""
        grid = Grid.of_globe(degrees)
        solution = self.solution.on(grid)
        day = self if solution is self.solution else solution.numbered(self.equations.number)
        data = day._dataset(solution.cells, dict(zip(("latitude", "longitude"), grid.shape, strict=True)))
        return data.assign_coords(grid.coordinates)

    def _dataset(self, reader: SiteReader, sizes: dict[str, int]) -> xr.Dataset:
        name, shape = self.solution.system.variables[0], tuple(sizes.values())
        components = {name: parts[0] for name, parts in self.components(reader).items()}
        estimate = self.estimates(reader).variables[name]
        maps = {name: estimate.mean, "sd": estimate.sd, **components}
        data = xr.Dataset({name: (tuple(sizes), values.reshape(shape)) for name, values in maps.items()})
        if self.solution.members:
            data["members"] = ("member", *sizes), estimate.members.reshape(-1, *shape)
        return data.assign_coords(time=np.datetime64(self.equations.number, "D").astype("datetime64[s]"))

    @property
    def posterior(self) -> SparsePosterior | DensePosterior:
        """Of the day's unknowns given z. A sparse one is factorised again if other work has used its workspace."""
        self._known = posterior = whole_posterior(self.equations, self._known)
        return posterior

    @cached_property
    def perturbations(self) -> tuple[Floats, Floats]:
        """The day's own noise (rows, k) and forcing (unknowns, k), for each of the solution's `columns`."""
        return self._perturbed(np.arange(MEAN, self.solution.columns.shape[1] - 1))

    def _perturbed(self, members: Integers) -> tuple[Floats, Floats]:
        if "perturbations" in vars(self):
            return self.perturbations[0][:, 1 + members], self.perturbations[1][:, 1 + members]
        noise, forcing = perturbations(self.equations, self.solution.seed, "member", members.tolist())
        if self.month:
            own = self.month.forcings(self.equations)[1]
            forcing += own if len(members) == own.shape[1] else own.take(1 + members, axis=1)
        return noise, forcing

    @property
    def shift(self) -> Floats:
        """The prior mean (unknowns, 1) that the month's station means give the day's unknowns."""
        return (
            self.month.shifts(self.equations)[:, :1]
            if self.month
            else np.zeros((self.equations.daily_design.shape[1], 1))
        )

    @cached_property
    def mean(self) -> Floats:
        """Of the day's unknowns (unknowns, 1)."""
        day, shift, posterior = self.equations, self.shift, self.posterior
        values = self.solution.system.residuals(day, self.solution.mean) - day.daily_design @ shift
        return shift + self.refined(values, posterior.mean(values))

    def refined(self, values: Floats, x: Floats, forcing: Floats | float = 0.0) -> Floats:
        """The posterior's mean x of these values and this forcing, with no trace of single precision."""
        day = self.equations
        if day.dtype == np.float64:
            return x
        return x + self.posterior.mean(values - day.daily_design @ x, forcing - day.prior.precision @ x)

    @cached_property
    def stack(self) -> Stack:
        solution, day, layers, draws = self.solution, self.equations, self.solution.layers, self.solution.draws
        values = -solution.system.slow.to_rows(day.slow_designs, day.step, solution.departures)
        forcing = np.zeros((day.daily_design.shape[1], values.shape[1]), day.dtype)
        if self.month:
            forcing += solution.departed(self.month.forcings(day)[0])
        own_noise, own_forcing = self._perturbed(np.array(solution.members, np.int64))
        values[:, draws:] += own_noise
        forcing[:, draws:] += own_forcing
        x = self.posterior.mean(values, forcing)
        x *= day.amplitude.astype(x.dtype)
        mean, departures = np.zeros((layers.size, 1)), np.zeros((layers.size, x.shape[1]), np.float32)
        for stack, z, own in ((mean, solution.mean, day.amplitude * self.mean), (departures, solution.departures, x)):
            layers.add_slow(day.number, z, stack)
            layers.add_daily(day.daily, own, stack)
        return mean[:, 0], departures

    def inverse(self, *designs: sparse.csr_array) -> Floats:
        """The posterior's `Factor.inverse`, as far as the designs need. It overwrites the factor, so it comes last."""
        needed = self.equations.prior.cholesky.reach(*designs)
        if self._inverted is None or not np.isin(needed, self._inverted[0]).all():
            factor = sparse_posterior(self.equations, self._known).factor
            self._inverted = needed, factor.inverse(*designs, consume=True)
        return self._inverted[1]

    def _covariance(self, reader: SiteReader) -> Floats:
        """Of the daily terms given z."""
        return self._amplitudes * self.inverse(*reader.of_daily(self.equations))

    @cached_property
    def _amplitudes(self) -> Floats:
        """Their products, on the pattern."""
        return self.equations.prior.pattern.outer(self.equations.amplitude[:, 0])

    def estimates(self, reader: SiteReader) -> ChannelEstimates:
        """Each channel's mean, sd and members at the reader's sites."""
        system, day, draws = self.solution.system, self.equations, self.solution.draws
        read = reader.read(day.number, self.stack, draws)
        variances = self.daily_variances(reader)
        pairs = zip(read, variances, strict=True)
        estimates = [Estimate(mean, np.sqrt(own + spread), members) for (mean, spread, members), own in pairs]
        if not system.is_coupled:
            return ChannelEstimates(system, estimates, variances)
        daily: Floats | float = 0.0
        if day.daily.coupled:
            first, second = reader.of_daily(day)
            daily = day.prior.pattern.between(first, second, self._covariance(reader))
        slow = (read_stack(reader.sum_matrix, self.stack, draws)[1] - read[0][1] - read[1][1]) / 2
        return ChannelEstimates(system, estimates, variances, daily + slow, daily)

    def members(self, reader: SiteReader) -> dict[str, Floats]:
        """Each variable's members (members, sites), without the cost of the variances."""
        read = reader.read(self.equations.number, self.stack, self.solution.draws)
        estimates = [Estimate(mean, np.sqrt(spread), members) for mean, spread, members in read]
        variables = ChannelEstimates(self.solution.system, estimates, []).variables
        return {name: each.members for name, each in variables.items()}

    def daily_variances(self, reader: SiteReader) -> list[Floats]:
        """Each channel's variance from the daily terms, given z and the day's observations."""
        day = self.equations
        if reader.is_wide:
            return [self._wide_cells.variances()]
        if day.daily.coupled or not day.is_sparse:
            return reader.variances(day, self._covariance(reader))
        posterior = self.posterior
        assert isinstance(posterior, DensePosterior)
        explained = reader.explained(day, posterior, day.amplitude[:, 0])
        return [
            np.maximum(prior - less, 0) for prior, less in zip(self.prior_variances(reader), explained, strict=True)
        ]

    def prior_variances(self, reader: SiteReader) -> list[Floats]:
        """Each channel's variance from the daily terms, before the day's observations."""
        if reader.is_wide:
            return [self._wide_cells.prior_variances()]
        if reader not in self._prior_variances:
            covariance = self._amplitudes * self.equations.prior.inverse
            self._prior_variances[reader] = reader.variances(self.equations, covariance)
        return self._prior_variances[reader]

    @cached_property
    def _wide_cells(self) -> WideCells:
        return WideCells(self.solution.system, self.equations.number, self.solution.cells.of_daily(self.equations)[0])

    def components(self, reader: SiteReader) -> dict[str, Floats]:
        """Each component's part of the mean, with shape (channels, sites)."""
        solution, day = self.solution, self.equations
        names = [term.component for channel in solution.system.channels for term in channel.terms if not term.is_bias]
        stacks = {name: np.zeros((solution.layers.size, 1)) for name in names}
        for name, stack in stacks.items():
            solution.layers.add_slow(day.number, solution.mean, stack, name)
            solution.layers.add_daily(day.daily, day.amplitude * self.mean, stack, name)
        read = np.zeros((len(reader.matrices), len(reader.sites), len(stacks)))
        for matrix, out in zip(reader.matrices, read, strict=True):
            add_product(matrix, np.hstack(list(stacks.values())), out)
        parts: dict[str, Floats] = dict(zip(stacks, np.moveaxis(read, 2, 0), strict=True))
        if solution.system.channels[0].model.background:
            parts["climatology"][0] += reader.background(day.number)
        return parts
