"""A Gaussian field given observations y = A x + e."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import sparse

from eustace.arrays import Floats


class Posterior(ABC):
    """A field given data at fixed sites, for any `values` (sites, k) that are observed there.

    With prior covariance P and independent noise of covariance R, the observations have covariance S = A P A' + R.
    Subclasses differ in how they solve with S.
    """

    @abstractmethod
    def solve(self, values: Floats) -> Floats:
        """S^-1 values, with shape (sites, k)."""

    @abstractmethod
    def solve_diagonal(self) -> Floats:
        """The diagonal of S^-1: one over each observation's variance, given all the others."""

    @abstractmethod
    def mean(self, values: Floats) -> Floats:
        """The mean of the unknowns, P A' S^-1 values, with shape (unknowns, k)."""

    def solve_and_mean(self, values: Floats) -> tuple[Floats, Floats]:
        """Both results, which most posteriors get from one solve."""
        return self.solve(values), self.mean(values)

    def information(self, other: sparse.csr_array) -> Floats:
        """The dense B' S^-1 B, for a design B of up to a few thousand other unknowns at the same sites."""
        return information(self.solve, other)

    def leave_one_out(self, values: Floats) -> tuple[Floats, Floats]:
        """Each value's error (sites, k) when it is predicted from the others, and that error's variance (sites,)."""
        variance = 1 / self.solve_diagonal()
        return self.solve(values) * variance[:, None], variance


def information(solve: Callable[[Floats], Floats], design: sparse.csr_array) -> Floats:
    """The dense B' solve(B), from the columns of B that are not empty."""
    used, found = np.unique(design.indices), np.zeros((design.shape[1],) * 2)
    found[np.ix_(used, used)] = design[:, used].T @ solve(design[:, used].toarray())
    return found


class NoiseOnly(Posterior):
    """The case of no field, in which S is the noise's covariance. `weights` are one over its variances."""

    def __init__(self, weights: Floats) -> None:
        self.weights = weights

    def solve(self, values: Floats) -> Floats:
        return self.weights[:, None] * values

    def solve_diagonal(self) -> Floats:
        return self.weights

    def mean(self, values: Floats) -> Floats:
        return np.zeros((0, values.shape[1]))

    def information(self, other: sparse.csr_array) -> Floats:
        return (other.T * self.weights @ other).toarray()
