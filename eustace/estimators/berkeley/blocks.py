"""Runs of months that share one factor.

The network changes little from month to month. So factorise K once for every station of the run, and give a
month's absent stations m the values -(K^-1_mm)^-1 (K^-1 v)_m that the others predict. Kriging from the filled
network is then exactly kriging from the month's own, and all the months are solved together.
"""

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from eustace.arrays import Floats, Integers
from eustace.estimators.berkeley.kriging import Field, Solver

MOST_MONTHS = 60
# These two bound the columns of K^-1 that are held while a block is set up.
MOST_EVER_ABSENT, MOST_COLUMN_ENTRIES = 1500, 10_000_000


def plan_blocks(present: np.ndarray, most_gaps: int) -> list[Integers]:
    """Split the months of `present` (months, stations) that have any data into runs."""
    runs: list[list[int]] = []
    counts = present.sum(axis=1)
    ever = always = np.zeros(present.shape[1], bool)
    for month in np.flatnonzero(counts).tolist():
        ever, always = ever | present[month], always & present[month]
        size = np.count_nonzero(ever)
        if (
            runs
            and len(runs[-1]) < MOST_MONTHS
            and size - counts[[*runs[-1], month]].min() <= min(most_gaps, 20 + size / 4)
            and size - np.count_nonzero(always) <= min(MOST_EVER_ABSENT, MOST_COLUMN_ENTRIES / size)
        ):
            runs[-1].append(month)
        else:
            runs.append([month])
            ever = always = present[month]
    return [np.array(run) for run in runs]


class Block:
    """Arrays are (stations, months), over the block's own `stations` and `months`."""

    def __init__(self, field: Field, present: np.ndarray, months: Integers, spare_bytes: float) -> None:
        self.months, self.stations = months, np.flatnonzero(present[months].any(axis=0))
        self.present = np.ascontiguousarray(present[months][:, self.stations].T)
        self._field, self._nugget = field, field.nugget(self.stations)
        self._kept: Solver | None = None
        solver = self._solver()
        self.kept_bytes = solver.size_bytes if solver.size_bytes <= spare_bytes else 0
        self._kept = solver if self.kept_bytes else None
        self.support = solver.support
        self._gaps: list[tuple[int, Integers, Floats]] = []
        # S_i(x_i): the weight of a station's own value in the field there.
        self.own_weight = (1 - self._nugget * self._prepare_gaps(solver)).astype(np.float32)

    def _solver(self) -> Solver:
        return self._kept or self._field.solver(self.stations, np.full(len(self.stations), self._nugget))

    def _prepare_gaps(self, solver: Solver) -> Floats:
        """Factorise each month's K^-1_mm, and return the diagonal of the inverse of the month's own matrix."""
        diagonals = np.repeat(solver.precision_diagonal()[:, None], len(self.months), axis=1)
        ever_absent = np.flatnonzero(~self.present.all(axis=1))
        units = np.zeros((len(self.stations), len(ever_absent)))
        units[ever_absent, np.arange(len(ever_absent))] = 1
        rows = np.ascontiguousarray(solver.decorrelate(units).T) if len(ever_absent) else units.T
        for month in np.flatnonzero(~self.present.all(axis=0)).tolist():
            among = ~self.present[ever_absent, month]
            absent, own_rows = ever_absent[among], rows[among]
            lower = np.linalg.cholesky(own_rows[:, absent])
            # A product with the inverse is several times faster than a solve for this many columns.
            inverse = solve_triangular(lower, np.eye(len(lower)), lower=True, check_finite=False)
            whitened = blas.dtrmm(1.0, inverse, own_rows.T, side=1, lower=1, trans_a=1, overwrite_b=1)
            diagonals[:, month] -= np.einsum("ij,ij->i", whitened, whitened)
            self._gaps.append((month, absent, lapack.dtrttp(lower, uplo="L")[0]))
        return diagonals

    def krige(self, values: Floats) -> tuple[Floats, Floats]:
        """The kriged fields at the stations, and their coefficients, from values (stations, months, k)."""
        solver, values = self._solver(), values * self.present[..., None]
        columns = values.reshape(len(values), -1)
        if self._gaps:
            pull = solver.decorrelate(columns).reshape(values.shape)
            for month, absent, packed in self._gaps:
                values[absent, month] = -lapack.dpptrs(len(absent), packed, pull[absent, month], lower=1)[0]
        weights, coefficients = solver.krige(columns)
        values -= self._nugget * weights.reshape(values.shape)
        return values, coefficients.reshape(-1, *values.shape[1:])
