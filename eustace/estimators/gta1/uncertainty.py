"""The scale of the field and the noise of its cells, from the data, for the paper's equations 9 and 10."""

import numpy as np
from scipy import linalg

from eustace.arrays import Floats, Integers
from eustace.estimators.gta1.solvers import Correlation, Solver


def field_variance(solver: Solver, values: Floats) -> float:
    """The variance that the residuals about the generalised least squares mean imply."""
    residuals = values - solver.weights @ values
    return float(residuals @ solver.solve(residuals)) / (len(values) - 1) if len(values) > 1 else np.nan


def hidden_block_errors(correlation: Correlation, values: Floats) -> Floats:
    """Each cell's error when kriged without the 3 x 3 block round it. NaN in gaps and where no other cell is left."""
    observed, errors = np.flatnonzero(np.isfinite(values)), np.full(len(values), np.nan)
    if len(observed) < 2:
        return errors
    place = np.full(len(values) + 1, -1)
    place[observed] = np.arange(len(observed))
    block = place[_blocks(len(correlation.cells.lat), correlation.cells.columns)[observed]]
    usable = (block >= 0).sum(axis=1) < len(observed)
    block, present = block[usable], block[usable] >= 0
    # With P the inverse once the mean is taken out, a hidden block's errors are P_BB^-1 (P y)_B.
    inverse = _inverse(correlation, observed)
    sums = inverse.sum(axis=1)
    pull = (inverse @ values[observed] - sums * (sums @ values[observed]) / sums.sum())[block] * present
    among = inverse[block[:, :, None], block[:, None]] - sums[block][:, :, None] * sums[block][:, None] / sums.sum()
    among = np.where(present[:, :, None] & present[:, None], among, np.eye(9))
    errors[observed[usable]] = np.linalg.solve(among, pull[..., None])[:, 0, 0]
    return errors


def _inverse(correlation: Correlation, observed: Integers) -> Floats:
    gaps, whole = np.setdiff1d(np.arange(len(correlation.cells)), observed), correlation.matrix.inverse
    if len(gaps) > len(observed):
        return np.linalg.inv(correlation.matrix.block(observed, observed))
    inverse = whole.block(observed, observed)
    if len(gaps):
        lower = linalg.cholesky(whole.block(gaps, gaps), lower=True)
        half = linalg.solve_triangular(lower, whole.block(gaps, observed), lower=True)
        inverse -= half.T @ half
    return inverse


def _blocks(rows: int, columns: int) -> Integers:
    """Each cell, then its eight neighbours (cells, 9), with -1 for those beyond a pole or met already."""
    row, column = np.divmod(np.arange(rows * columns)[:, None], columns)
    north, east = np.repeat([0, -1, 1], 3), np.tile([0, -1, 1], 3)
    inside = (row + north >= 0) & (row + north < rows) & ((east < 1) | (columns > 2))
    return np.where(inside, (row + north) * columns + (column + east) % columns, -1)


def noise_map(correlation: Correlation, errors: Floats) -> Floats:
    """Each cell's RMS of `hidden_block_errors` (steps, cells), capped at the 99th percentile and infilled."""
    counts = np.isfinite(errors).sum(axis=0)
    known = np.flatnonzero(counts)
    if not len(known):
        return np.full(errors.shape[1], np.nan)
    rms = np.sqrt(np.nansum(errors**2, axis=0)[known] / counts[known])
    # Isolated cells' errors are mostly distance, not noise.
    return infill_positive(correlation, known, np.minimum(rms, np.percentile(rms, 99)))


def infill_positive(correlation: Correlation, known: Integers, values: Floats) -> Floats:
    """Kriging that stays within the known values' range."""
    return correlation.solver(known).krige(values).clip(values.min(), values.max())
