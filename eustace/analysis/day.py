"""The equations of one step: a day's observations, or a month's station means."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from eustace.analysis.daily_prior import LARGEST_SINGLE_PRECISION, DailyPrior
from eustace.analysis.stations import SplitDesign
from eustace.arrays import Floats, Integers
from eustace.gmrf.markov import DensePosterior, Gmrf
from eustace.model.dates import Step, middle_day, season_of

# Up to here a dense matrix of the observations is cheaper than a factor on the mesh.
SPARSE_DAY_ROWS = 700


def is_sparse(rows: int, vertices: int) -> bool:
    return rows <= min(SPARSE_DAY_ROWS, vertices // 8)


@dataclass(frozen=True, eq=False, kw_only=True)
class Day:
    """y = B z + A x + e, in which `values` is y less the background, `split_designs` B, and `daily_design` A.

    For a month, x is the mean of its days' unknowns, scaled to have the prior of one day's.
    A row's noise lasts for `noise_persistence_days`, and is shared with other days' rows of the same `noise_series`.
    """

    step: Step
    values: Floats
    split_designs: list[SplitDesign]
    daily: DailyPrior
    daily_design: sparse.csr_array
    noise_variance: Floats
    noise_series: Integers
    noise_persistence_days: Floats
    station: Integers
    """Rows of any days have the same B in space if they have the same number here, other than -1."""
    is_persistent: bool
    """Whether its random fields and errors are tied to those of other steps."""
    unresolved_variance: Floats | float = 0.0
    """The part of the noise's variance that stands for what coarser meshes miss."""
    reached: Integers | None = None
    """The unknowns that it and the days around it observe, if they are few."""

    @property
    def number(self) -> int:
        return middle_day(self.step)

    @property
    def season(self) -> float:
        return season_of(self.number)

    @property
    def is_sparse(self) -> bool:
        """Whether it is solved in the space of its observations."""
        return is_sparse(*self.daily_design.shape)

    @property
    def prior(self) -> Gmrf:
        return self.daily.gmrf(self.season)

    @property
    def amplitude(self) -> Floats:
        """Of each of one day's unknowns, as a column."""
        return self.daily.amplitude(self.season)[:, None]

    @cached_property
    def dtype(self) -> type:
        """Of the solves on its mesh: single precision, unless the prior or a nearly exact row needs double."""
        design = self.daily_design
        weights = design.data**2 / np.repeat(self.noise_variance, np.diff(design.indptr))
        return self.daily.dtype(self.season) if weights.max(initial=0) < LARGEST_SINGLE_PRECISION else np.float64

    def dense_posterior(self, noise_variance: Floats) -> DensePosterior:
        return DensePosterior(self.prior, self.daily_design, noise_variance, self.reached, self.dtype)

    @property
    def slow_designs(self) -> list[sparse.csr_array]:
        return [design.whole() for design in self.split_designs]

    @property
    def bytes(self) -> int:
        designs = sum(design.bytes for design in self.split_designs)
        return designs + 16 * self.daily_design.nnz + 48 * len(self.values)
