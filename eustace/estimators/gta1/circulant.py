"""Matrices among a grid's cells that a turn about the Earth's axis leaves unchanged."""

from functools import cached_property

import numpy as np
from scipy import fft

from eustace.arrays import Floats, Integers
from eustace.estimators.gta1.cells import Cells
from eustace.mesh.sphere import EARTH_RADIUS_KM
from eustace.runtime.compiled import compiled


class Circulant:
    """A symmetric matrix held as `table[row, other row, columns apart]`. Longitude's Fourier modes decouple it."""

    def __init__(self, table: Floats) -> None:
        self.table = table

    @cached_property
    def _spectrum(self) -> Floats:
        return np.stack([fft.rfft(row).real.T for row in self.table], axis=1)

    @cached_property
    def inverse(self) -> "Circulant":
        modes = np.linalg.inv(self._spectrum)
        return Circulant(np.stack([fft.irfft(row, self.table.shape[2]) for row in modes.transpose(1, 2, 0)]))

    def multiply(self, x: Floats) -> Floats:
        """The product with one value a cell."""
        modes = np.ascontiguousarray(fft.rfft(x.reshape(len(self.table), -1)).T)
        product = (self._spectrum @ modes[..., None].view(float)).view(complex)[..., 0]
        return fft.irfft(product.T, self.table.shape[2]).ravel()

    def block(self, cells: Integers, others: Integers) -> Floats:
        return _block(self.table, cells, others)


@compiled
def _block(table: Floats, cells: Integers, others: Integers) -> Floats:
    columns = table.shape[2]
    block, row, column = np.empty((len(cells), len(others))), others // columns, others % columns
    for i, cell in enumerate(cells):
        own, own_column = table[cell // columns], cell % columns
        for j in range(len(others)):
            block[i, j] = own[row[j], abs(column[j] - own_column)]
    return block


def exponential(cosines: Floats, length_km: float) -> Floats:
    """The paper's correlation, from the cosines of the angles between points."""
    return np.exp(np.arccos(cosines.clip(-1, 1)) * (-EARTH_RADIUS_KM / length_km))


def table_row(cells: Cells, row: int, length_km: float) -> Floats:
    """The correlation (rows, columns) of this row's first cell with every cell."""
    correlation = exponential(cells.points @ cells.points[row * cells.columns], length_km)
    correlation[row * cells.columns] = 1
    return correlation.reshape(len(cells.lat), cells.columns)
