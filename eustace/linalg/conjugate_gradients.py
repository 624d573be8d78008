"""Preconditioned conjugate gradients for H z = b, with many right-hand sides that do not affect one another."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from eustace.arrays import Floats, Integers

Operator = Callable[[Floats], Floats]
"""A symmetric positive definite matrix, as its product with columns (size, k)."""
Dots = Callable[[Floats, Floats], Floats]
"""The inner product of each pair of columns. Processes that each hold a part of them pass their own."""
ROWS_AT_ONCE = 2**16


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->j", a, b)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)


@dataclass(kw_only=True)
class Search:
    """The state of the search: `z` (size, k), and the rest for the `active` columns alone.

    `direction` is the latest change of z, `product` is H times it, and `step` the length that was taken.
    """

    z: Floats
    residual: Floats
    active: Integers
    direction: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    product: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    step: Floats = field(default_factory=lambda: np.ones(1))

    def turn(
        self, correction: Floats, columns: slice = slice(None), *, conjugate: bool = True, dots: Dots = _dots
    ) -> None:
        """Aim along the preconditioned residual. Conjugacy is restored explicitly, so the preconditioner may vary."""
        if not self.direction.size:
            self.direction = np.zeros(self.residual.shape)
        direction, product = self.direction[:, columns], self.product[:, columns]
        direction *= -_ratio(dots(correction, product), dots(direction, product)) if conjugate and product.size else 0
        direction += correction

    def keep(self, going: np.ndarray) -> None:
        """Go on with these of the active columns."""
        self.active, self.product = self.active[going], np.zeros((0, 0))
        if not going.all():
            self.residual = self.residual.compress(going, axis=1)
            self.direction = self.direction.compress(going, axis=1)

    def advance(self, multiply: Operator, *, whole_step: bool = False, dots: Dots = _dots) -> None:
        """Move along the direction: as far as is best, or by the `whole_step`."""
        self.product, self.step = multiply(self.direction), np.ones(len(self.active))
        if not whole_step:
            self.step = _ratio(dots(self.direction, self.residual), dots(self.direction, self.product))
        self.direction *= self.step
        self.product *= self.step
        self.residual -= self.product
        columns = self.active if len(self.active) < self.z.shape[1] else slice(None)
        for row in range(0, len(self.z), ROWS_AT_ONCE):
            # In strips, since indexing by column makes a copy.
            self.z[row : row + ROWS_AT_ONCE, columns] += self.direction[row : row + ROWS_AT_ONCE]


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    right: Floats,
    *,
    reduction: float,
    most_steps: int,
    agree: Callable[[np.ndarray], np.ndarray] = lambda going: going,
    dots: Dots = _dots,
) -> tuple[Floats, bool]:
    """z with H z = `right` (size, k), and whether every column converged within `most_steps`.

    A column has converged when its residual, in the preconditioner's norm, has fallen by the factor `reduction`.
    Processes that solve together pass `agree`, since unlike processors may round differently.
    """
    search = Search(z=np.zeros(right.shape), residual=right.copy(), active=np.arange(right.shape[1]))
    correction = precondition(search.residual)
    goal = reduction**2 * dots(search.residual, correction)
    search.turn(correction, dots=dots)
    for _ in range(most_steps):
        search.advance(multiply, dots=dots)
        correction = precondition(search.residual)
        going = agree(dots(search.residual, correction) > goal[search.active])
        if not going.any():
            return search.z, True
        search.turn(correction, dots=dots)
        search.keep(going)
    return search.z, False
