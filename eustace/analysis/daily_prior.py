"""A day's own unknowns x: the local fields, and the errors that one source's rows share that day."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from eustace.analysis.cells import cell_sites, cell_weights
from eustace.arrays import Floats, Integers, spans
from eustace.gmrf.markov import Gmrf
from eustace.linalg.pattern import Pattern
from eustace.linalg.products import scale_columns, scale_rows, side_by_side
from eustace.mesh.triangulation import Mesh
from eustace.model.component import Term
from eustace.model.local import Local
from eustace.model.meshes import Meshes
from eustace.model.model import Model
from eustace.model.persistence import variance_of_mean
from eustace.model.places import Places
from eustace.model.sites import Rows, Sites
from eustace.observations.store.days import Store
from eustace.products.grid import Grid
from eustace.runtime.disk_cache import remembered

# A coarse mesh needs this many edges to the local field's range.
EDGES_IN_RANGE = 2.5
COARSEST_LEVEL = 4
# A factor in single precision solves with a relative error of about 1e-7 times the largest precision of an unknown
# whose variance is one.
LARGEST_SINGLE_PRECISION = 1e4
Resolution = Literal["exact", "cells", "coarse", "preconditioning"]
"""The daily fields on their own meshes; or on coarser ones, with all or part of what those miss counted as noise."""


def coarse_level(model: Model, store: Store) -> int | None:
    """The level on which to approximate the daily fields, or None where no coarser mesh will do."""
    meshes, top = model.meshes, model.meshes.top_level
    local = next((field for each in model.components if isinstance(each, Local) for field in each.fields), None)
    if meshes.is_custom or local is None:
        return None
    range_km = np.median(local.range_km.at(Places.of(meshes.level(3)), 0.0))
    # Rows that are dense everywhere see every scale of the slow fields, and so must the approximation.
    is_dense = max(map(store.count, range(store.first_day, store.last_day + 1))) > len(meshes.main) / 2
    levels = range(max(top - (1 if is_dense else 2), 0), top)
    return next((level for level in levels if meshes.level(level).spacing_km * EDGES_IN_RANGE <= range_km), None)


def range_season(season: float) -> float:
    """A range that follows the seasons does so in steps, since each step needs a new precision."""
    return round(4 * season) / 4


class DailyPrior:
    """The daily terms that one kind of day has, laid end to end, with one analysis of their precision's pattern.

    `meshes` holds the fields: their own, or coarser ones for a cheap approximation. The variances of the cells of
    `grid` will be asked for. If `coupled`, one row may join both channels. `dtype` is the lowest precision allowed.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        meshes: Sequence[Mesh | None],
        main: Mesh,
        grid: Grid | None,
        *,
        coupled: bool,
        dtype: type,
    ) -> None:
        self.terms, self.coupled, self._main, self._grid, self._lowest_dtype = terms, coupled, main, grid, dtype
        self._dtypes: dict[float, type] = {}
        self.spans = spans(term.size for term in terms)
        self._held = list(zip(terms, meshes, strict=True))
        self._is_coarse = any(term.field and mesh is not term.field.mesh for term, mesh in self._held)
        self._follows_seasons = any(term.field and term.field.range_km.is_seasonal for term in terms)
        self._roots: dict[float, sparse.csr_array] = {}
        self._forcers: dict[float, sparse.csr_array] = {}
        self._row_means: dict[float, sparse.csr_array] = {}
        self._root_spans: list[slice] = []
        self._gmrfs: dict[float, Gmrf] = {}

    @cached_property
    def _coarsenings(self) -> list[sparse.csr_array]:
        return [
            term.field.coarsening(mesh) if term.field and mesh else sparse.eye_array(term.size, format="csr")
            for term, mesh in self._held
        ]

    @cached_property
    def _coarsening(self) -> sparse.csr_array:
        return sparse.block_diag(self._coarsenings, "csr")

    @property
    def first_channel_size(self) -> int:
        pairs = zip(self.terms, self._coarsenings, strict=True)
        return sum(coarsening.shape[1] for term, coarsening in pairs if term.channel == 0)

    def amplitude(self, season: float) -> Floats:
        return np.concatenate([term.amplitude(season) for term in self.terms])

    def design(self, rows: Rows, season: float) -> sparse.csr_array:
        """A_t, with shape (rows, unknowns)."""
        return self.scaled(self.matrix(rows), season)

    def matrix(self, rows: Rows) -> sparse.csr_array:
        """The design for unit amplitudes, with each field on its own mesh."""
        return side_by_side([term.matrix(rows) for term in self.terms])

    def coarsened(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return matrix @ self._coarsening if self._is_coarse else matrix

    def scaled(self, matrix: sparse.csr_array, season: float, days: int = 1) -> sparse.csr_array:
        """A_t from its `matrix`, for rows that are means over so many `days`."""
        amplitude = self.amplitude(season)
        return self.coarsened(
            scale_columns(matrix, amplitude * self.sd_of_mean(season, days) if days > 1 else amplitude)
        )

    def sd_of_mean(self, season: float, days: int) -> Floats:
        """Of each unknown over consecutive days, as a share of one day's."""
        return np.sqrt(variance_of_mean(self._persistence(season), days))

    def _persistence(self, season: float) -> Floats:
        days = np.zeros(self.spans[-1].stop)
        for term, span in zip(self.terms, self.spans, strict=True):
            if term.field and term.persistence_days:
                days[span] = np.tile(term.persistence_days.on(term.field.mesh, season), term.field.parts)
        return days

    def reader(self, sites: Sites, channel: int = 0) -> sparse.csr_array:
        """The true field at the sites, from unknowns that have been multiplied by their amplitude."""
        return side_by_side([term.reader(sites, channel) for term in self.terms], sites.covariates.dtype)

    def _step(self, season: float) -> float:
        return range_season(season) if self._follows_seasons else 0.0

    def root(self, season: float) -> sparse.csr_array:
        """R with Q = R'R."""
        if (step := self._step(season)) not in self._roots:
            roots = [term.root(step, mesh) for term, mesh in self._held]
            self._roots[step] = sparse.block_diag(roots, "csr")
            self._root_spans = spans(root.shape[0] for root in roots)
        return self._roots[step]

    def forcer(self, season: float) -> sparse.csr_array:
        """R', in the precision of its solves. It turns normals into draws whose covariance is Q."""
        if (step := self._step(season)) not in self._forcers:
            self._forcers[step] = sparse.csr_array(self.root(season).T, dtype=self.dtype(season))
        return self._forcers[step]

    def root_persistence(self, season: float) -> list[Floats]:
        """For each term, the persistence in days at each of its rows of R: the mean over the vertices in the row."""
        if (step := self._step(season)) not in self._row_means:
            squares = self.root(season).power(2)
            self._row_means[step] = scale_rows(squares, 1 / np.maximum(squares.sum(axis=1), np.finfo(float).tiny))
        by_row = self._row_means[step] @ self._persistence(season)
        return [by_row[span] for span in self._root_spans]

    def gmrf(self, season: float) -> Gmrf:
        """Q, analysed. Only the latest season's keeps its factor."""
        if (step := self._step(season)) not in self._gmrfs:
            root, other = self.root(step), next(iter(self._gmrfs.values()), None)
            self._gmrfs[step] = other.with_precision(root.T @ root) if other else self._analysed(step)
        for other_step in self._gmrfs.keys() - {step}:
            self._gmrfs[other_step].release()
        return self._gmrfs[step]

    def dtype(self, season: float) -> type:
        """The lowest precision in which its factors solve accurately."""
        if (step := self._step(season)) not in self._dtypes:
            is_stiff = self.root(step).power(2).sum(axis=0).max() > LARGEST_SINGLE_PRECISION
            self._dtypes[step] = np.float64 if is_stiff else self._lowest_dtype
        return self._dtypes[step]

    def _analysed(self, step: float) -> Gmrf:
        lifts, first = [term.lift(self._main) for term in self.terms], self.first_channel_size
        shared = self._main, self._grid, lifts, self._coarsenings, None if self.coupled else first
        order, columns, precision = _padded_pattern(self.root(step), *shared)
        return Gmrf.on_pattern(Pattern(order, columns.T), precision)

    def unresolved_variance(self, rows: Rows, season: Floats | float, days: int = 1) -> Floats:
        """What coarser meshes miss of each row's variance: the tail of the spectrum between the two."""
        variance = np.zeros(len(rows))
        for term, mesh in self._held:
            if (field := term.field) and mesh and mesh is not field.mesh:
                kappa_squared = 8 * field.smoothness / field.range_km.at(rows.places, season) ** 2
                coarse, fine = (
                    (1 + (np.pi / each.spacing_km) ** 2 / kappa_squared) ** -field.smoothness
                    for each in (mesh, field.mesh)
                )
                amplitude = term.matrix(rows).sum(axis=1) / field.parts * field.sd.at(rows.places, season)
                lasts = term.persistence_days.at(rows.places, season) if term.persistence_days else np.zeros(1)
                variance += amplitude**2 * (coarse - fine) * (variance_of_mean(lasts, days) if days > 1 else 1)
        return variance


@remembered
def _padded_pattern(
    root: sparse.csr_array,
    main: Mesh,
    grid: Grid | None,
    lifts: Sequence[sparse.csr_array | None],
    coarsenings: Sequence[sparse.csr_array],
    split: int | None,
) -> tuple[Integers, sparse.csr_array, sparse.csr_array]:
    """An order, the upper triangle of R'R and of whatever a point or a cell can join, and R'R itself.

    Nothing joins the unknowns before `split` to those after it.
    """
    reaches = [
        sparse.csr_array(np.ones((len(main), coarsening.shape[1]))) if lift is None else lift @ coarsening
        for lift, coarsening in zip(lifts, coarsenings, strict=True)
    ]
    reach, precision = sparse.hstack(reaches, format="csr"), sparse.csr_array(root.T) @ root
    neighbours = main.adjacency
    if grid is not None:
        cells = cell_weights(grid, main)
        neighbours = neighbours + sparse.csr_array(cells.T) @ cells
    groups = [reach] if split in (None, reach.shape[1]) else [reach[:, :split], reach[:, split:]]
    padding = sparse.block_diag([sparse.csr_array(group.T) @ (neighbours @ group) for group in groups], "csr")
    pattern = Pattern.of(abs(precision) + abs(padding))
    return pattern.order, pattern.lower.T, precision


class DailyPriors:
    """A `DailyPrior` for each kind of day, made once, since ordering a pattern costs several factorisations.

    `coarse_level` is that of the cheap approximation; with None there is none. The priors on `cell_level`, by default
    the exact ones, leave room for the variances of the cells of `grid`. Factors are in the precision `dtype` where
    that is accurate.
    """

    def __init__(
        self,
        meshes: Meshes,
        coarse_level: int | None,
        grid: Grid | None = None,
        dtype: type = np.float64,
        cell_level: int | None = None,
    ) -> None:
        self.meshes, self.coarse_level, self.grid, self.dtype = meshes, coarse_level, grid, dtype
        self.cell_level = cell_level
        self._made: dict[tuple[object, ...], DailyPrior] = {}

    @cached_property
    def cells(self) -> Sites:
        assert self.grid is not None
        return cell_sites(self.grid, self.meshes.main)

    def level(self, resolution: Resolution) -> int | None:
        """Of the daily fields, or None if they are on their own meshes.

        A preconditioner can do with a mesh that is too coarse to predict from.
        """
        if resolution == "preconditioning" and self.coarse_level is None and not self.meshes.is_custom:
            return max(self.meshes.top_level - 1, COARSEST_LEVEL) if self.meshes.top_level >= COARSEST_LEVEL else None
        return {"exact": None, "cells": self.cell_level}.get(resolution, self.coarse_level)

    def of(self, terms: Sequence[Term], resolution: Resolution = "exact", *, coupled: bool = False) -> DailyPrior:
        level = self.level(resolution)
        key = level, coupled, *((term.channel, term.name) for term in terms)
        if key not in self._made:
            firsts = {term.channel: term for term in reversed(terms)}.values()
            # Coupled fields on one mesh multiply the cost, so in the solver all but a channel's first go coarser still.
            drops = [0 if term in firsts or resolution == "cells" else 2 for term in terms]
            meshes = [self._mesh(term, level, drop) for term, drop in zip(terms, drops, strict=True)]
            grid = self.grid if level == self.cell_level else None
            self._made[key] = DailyPrior(terms, meshes, self.meshes.main, grid, coupled=coupled, dtype=self.dtype)
        return self._made[key]

    def _mesh(self, term: Term, level: int | None, drop: int) -> Mesh | None:
        if term.field is None or level is None:
            return term.field.mesh if term.field else None
        return min(self.meshes.level(max(level - drop, 0)), term.field.mesh, key=len)
