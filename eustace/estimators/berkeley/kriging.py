"""What the exact and the mesh form of the correlation both provide."""

from typing import Any, Protocol

from eustace.arrays import Floats, Integers


class Solver(Protocol):
    """Kriging from a set of stations, whose correlation matrix with its noise is K. Values are (stations, k)."""

    # The basis functions that its coefficients belong to.
    support: Integers | slice
    size_bytes: int

    def decorrelate(self, values: Floats) -> Floats:
        """K^-1 values."""

    def krige(self, values: Floats) -> tuple[Floats, Floats]:
        """K^-1 values, and the coefficients of the kriged fields."""

    def precision_diagonal(self) -> Floats:
        """The diagonal of K^-1."""


class Field(Protocol):
    """The weather's correlation over a fixed list of stations, as `size` basis functions and white noise."""

    size: int
    # Beyond this many absent stations, a month is cheaper with a factor of its own than as a correction.
    most_gaps: int

    def basis(self, points: Floats) -> Any:
        """The basis functions at unit vectors: a dense or sparse matrix (size, points)."""

    def nugget(self, stations: Integers) -> float:
        """The variance of the white noise, in a month with these stations."""

    def solver(self, stations: Integers, noise: Floats) -> Solver:
        """With this variance of noise at each of the stations."""


def evaluate(basis: Any, coefficients: Floats) -> Floats:
    """Fields (points, ...) from a `Field.basis` and coefficients (basis functions, ...)."""
    flat = coefficients.reshape(len(coefficients), -1).astype(basis.dtype, copy=False)
    return (basis.T @ flat).reshape(-1, *coefficients.shape[1:])
