"""Gaussian Markov random fields, x ~ N(0, Q^-1) with a sparse Q, and their posteriors."""

import copy
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from eustace.arrays import Floats, Integers
from eustace.gmrf.posterior import Posterior
from eustace.linalg.factor import Cholesky, Factor, factorise
from eustace.linalg.pattern import Pattern
from eustace.linalg.products import add_product, add_transposed_product
from eustace.linalg.subnormals import without_subnormals
from eustace.runtime.compiled import compiled
from eustace.runtime.disk_cache import remembered

EXPLAINED_AT_ONCE = 64


class Gmrf:
    """A sparse precision, ordered and analysed once for every set of observations that it will meet.

    The unknowns in one row of a design matrix must be neighbours in `precision` or in `padding`.
    Points on a Matern field's own mesh always are; for anything else pad with `abs(A).T @ abs(A)`.
    """

    def __init__(
        self, precision: sparse.sparray, *, padding: sparse.sparray | None = None, order: Integers | None = None
    ) -> None:
        pattern = Pattern.of(precision if padding is None else abs(precision) + abs(padding), order)
        self._analyse(precision, pattern, is_padded=padding is not None)

    @classmethod
    def on_pattern(cls, pattern: Pattern, precision: sparse.sparray) -> "Gmrf":
        """With a padded pattern that is known already."""
        prior = cls.__new__(cls)
        prior._analyse(precision, pattern, is_padded=True)
        return prior

    def _analyse(self, precision: sparse.sparray, pattern: Pattern, *, is_padded: bool) -> None:
        self.pattern, self.cholesky, self._is_padded = pattern, Cholesky(pattern), is_padded
        self.entries, self.precision = pattern.entries(precision), precision
        self.release()

    def with_precision(self, precision: sparse.sparray) -> "Gmrf":
        """Another prior on the same pattern, which shares this one's analysis."""
        other = copy.copy(self)
        other.entries, other.precision = self.pattern.entries(precision), precision
        other.release()
        return other

    def release(self) -> None:
        """Free the memory of `factor` and `inverse`, which are found again if they are needed."""
        self._factor: Factor | None = None
        self._unpadded: Factor | None = None
        self._light: dict[type, Factor] = {}
        self._inverse: Floats | None = None
        self._reached: tuple[Integers, Floats, Integers, Integers] | None = None

    @property
    def factor(self) -> Factor:
        """The Cholesky factor of Q, found once."""
        self._factor = self._factor or self.cholesky.factorise(self.entries)
        return self._factor

    @property
    def unpadded(self) -> Factor:
        """A factor of Q on its own pattern, which is quicker to solve with."""
        self._unpadded = self._unpadded or (factorise(self.precision) if self._is_padded else self.factor)
        return self._unpadded

    def light(self, dtype: type) -> Factor:
        """The `unpadded` factor, in this precision."""
        if dtype not in self._light:
            self._light[dtype] = self.unpadded.kept(dtype)
        return self._light[dtype]

    def covariance(self, design: sparse.csr_array, reached: Integers | None = None) -> Floats:
        """The dense A Q^-1 A'. `reached` lists, in order, some unknowns that include A's.

        Their covariance is kept, which saves most of the work for the next design that comes with the same list.
        """
        if not design.shape[0]:
            return np.zeros((0, 0))
        if reached is None:
            return self.unpadded.covariance(design)
        if self._reached is None or not np.array_equal(self._reached[0], reached):
            among = self.unpadded.covariance(sparse.eye_array(self.pattern.size, format="csr")[reached])
            # Independent fields leave blocks of zeros.
            linked = among != 0
            self._reached = reached, among, linked.argmax(axis=1), len(among) - linked[:, ::-1].argmax(axis=1)
        return _sandwiched(design.indptr, np.searchsorted(reached, design.indices), design.data, *self._reached[1:])

    @property
    def inverse(self) -> Floats:
        """Q^-1 on the pattern, as `Factor.inverse` gives it. It is found once, in the shared workspace."""
        if self._inverse is None:
            self._inverse = _selected_inverse(self.cholesky, self.entries)
        return self._inverse

    def condition(
        self, design: sparse.csr_array, noise_variance: Floats, *, keep: bool = True, dtype: type = np.float64
    ) -> "SparsePosterior":
        """The posterior given observations through `design` (sites, unknowns), by one factorisation.

        `keep=False` saves copying the factor out of the shared workspace, where the next one overwrites it.
        `dtype=np.float32` halves the time and the memory, and leaves relative errors of about 1e-4.
        """
        weights = 1 / noise_variance
        entries = self.entries + weights @ self.pattern.pairs(design)
        return SparsePosterior(self.cholesky.factorise(entries, keep=keep, dtype=dtype), design, weights)


@remembered
def _selected_inverse(cholesky: Cholesky, entries: Floats) -> Floats:
    return cholesky.factorise(entries, keep=False).inverse(consume=True)


class SparsePosterior(Posterior):
    """The posterior as the `factor` of its precision, Q + A' R^-1 A. `weights` is the diagonal of R^-1.

    Its cost depends on the unknowns and hardly on the observations, so choose it for more than a few hundred.
    """

    def __init__(self, factor: Factor, design: sparse.csr_array, weights: Floats) -> None:
        self.factor, self.design, self.weights = factor, design, weights

    def solve(self, values: Floats, forcing: Floats | None = None) -> Floats:
        """S^-1 values. With `forcing`, as in `mean`, it is R^-1 (values - A mean)."""
        weights = self.weights[:, None]
        fitted = self.factor.project(self.design, weights * values, forcing)
        np.subtract(values, fitted, out=fitted)
        fitted *= weights
        return fitted

    def solve_diagonal(self) -> Floats:
        return self.weights - self.weights**2 * self.variance(self.design)

    def mean(self, values: Floats, forcing: Floats | None = None) -> Floats:
        """(Q + A' R^-1 A)^-1 (A' R^-1 values + forcing), with shape (unknowns, k). `forcing` is overwritten.

        It is an exact draw if `values` has fresh noise added and `forcing` is a draw with covariance Q.
        """
        right = np.zeros((self.design.shape[1], values.shape[1])) if forcing is None else forcing
        add_transposed_product(self.design, self.weights[:, None] * values, right)
        return self.factor.solve(right)

    def solve_and_mean(self, values: Floats) -> tuple[Floats, Floats]:
        mean = self.mean(values)
        return self.weights[:, None] * (values - self.design @ mean), mean

    def variance(self, design: sparse.csr_array) -> Floats:
        """The exact variance of each row of `design @ x`, from the selected inverse."""
        return self.factor.cholesky.pattern.pairs(design) @ self.factor.inverse(design)

    def sample(self, values: Floats, random: np.random.Generator) -> Floats:
        """One draw of the unknowns (unknowns, k) for each column of values."""
        mean = self.mean(values)
        return mean + self.factor.sample(random.standard_normal(mean.shape))

    def log_likelihood(self, values: Floats, prior_log_determinant: float) -> Floats:
        """log N(values; 0, S) for each column, given log det Q."""
        determinants = self.factor.log_determinant() - prior_log_determinant - np.log(self.weights / (2 * np.pi)).sum()
        return -(determinants + np.einsum("ij,ij->j", values, self.solve(values))) / 2

    def information(self, other: sparse.csr_array) -> Floats:
        weighted = sparse.csr_array(other.T * self.weights)
        return (weighted @ other).toarray() - self.factor.covariance(weighted @ self.design)

    def kept(self, *, is_whole: bool = True) -> "SparsePosterior":
        """One that outlasts the next factorisation. Unless it `is_whole`, it can only `solve`, in less memory."""
        return SparsePosterior(self.factor.kept(design=None if is_whole else self.design), self.design, self.weights)


class DensePosterior(Posterior):
    """The posterior in the space of the observations, as the `lower` Cholesky factor of S.

    Choose it for up to a few hundred observations, for which it is cheaper than a factor on the mesh. Its
    solves on the mesh are in the precision `dtype`.
    """

    def __init__(
        self,
        prior: Gmrf,
        design: sparse.csr_array,
        noise_variance: Floats,
        reached: Integers | None = None,
        dtype: type = np.float64,
    ) -> None:
        self.prior, self.design, self._dtype = prior, design, dtype
        covariance = prior.covariance(design, reached)
        covariance.flat[:: len(covariance) + 1] += noise_variance
        # The transpose is the same matrix, in the order that LAPACK works in.
        self.lower = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)

    def solve(self, values: Floats) -> Floats:
        return linalg.cho_solve((self.lower, True), values, check_finite=False)

    def inverse(self) -> Floats:
        """S^-1, in its precision."""
        lower: Floats = np.asarray(self.lower, self._dtype)
        with without_subnormals():
            half = linalg.get_lapack_funcs("potri", [lower])(lower, lower=True)[0]
        whole = half.T + half
        whole.flat[:: len(whole) + 1] /= 2
        return whole

    def solve_diagonal(self) -> Floats:
        return np.einsum("ij,ij->j", self._inverse_root, self._inverse_root)

    @cached_property
    def _inverse_root(self) -> Floats:
        return linalg.lapack.dtrtri(self.lower, lower=True)[0] if self.lower.size else self.lower

    def mean(self, values: Floats, forcing: Floats | None = None) -> Floats:
        """As `SparsePosterior.mean`."""
        if forcing is None:
            forcing = np.zeros((self.design.shape[1], values.shape[1]))
        elif len(values):
            # The columns of the conditional means come first, and have no forcing.
            values, first = values.copy(), int(forcing.any(axis=0).argmax())
            add_product(self.design, self.prior.light(self._dtype).solve(forcing[:, first:]), values[:, first:], -1)
        add_transposed_product(self.design, self.solve(values), forcing)
        return self.prior.light(self._dtype).solve(forcing)

    def explained(self, reader: sparse.csr_array, scale: Floats) -> Floats:
        """By how much the observations lower the variance of each row of `reader @ (scale * x)`."""
        light, total = self.prior.light(self._dtype), np.zeros(reader.shape[0])
        weights, root = (
            (reader.data * scale[reader.indices]).astype(light.dtype),
            self._inverse_root.T.astype(light.dtype),
        )
        design = sparse.csr_array(self.design.T, dtype=light.dtype)
        for start in range(0, len(root), EXPLAINED_AT_ONCE):
            solved = light.solve(design @ root[:, start : start + EXPLAINED_AT_ONCE])
            _add_squares(reader.indptr, reader.indices, weights, solved, total)
        return total


@compiled
def _sandwiched(
    starts: Integers, columns: Integers, data: Floats, covariance: Floats, begins: Integers, ends: Integers
) -> Floats:
    """A C A', for a sparse A. Row i of C is zero outside `begins[i]:ends[i]`."""
    size = len(starts) - 1
    product, row = np.empty((size, size)), np.empty(len(covariance))
    for first in range(size):
        row[:] = 0
        for entry in range(starts[first], starts[first + 1]):
            own = columns[entry]
            weight, source, target = data[entry], covariance[own, begins[own] :], row[begins[own] : ends[own]]
            for column in range(len(target)):
                target[column] += weight * source[column]
        for second in range(first + 1):
            total = 0.0
            for entry in range(starts[second], starts[second + 1]):
                total += data[entry] * row[np.uint64(columns[entry])]
            product[first, second] = product[second, first] = total
    return product


@compiled
def _add_squares(starts: Integers, columns: Integers, data: Floats, values: Floats, total: Floats) -> None:
    """Add the sum of the squares of each row of A `values`, for a sparse A."""
    row = np.empty(values.shape[1], values.dtype)
    for site in range(len(total)):
        row[:] = 0
        for entry in range(starts[site], starts[site + 1]):
            weight, source = data[entry], np.uint64(columns[entry])
            for column in range(len(row)):
                row[column] += weight * values[source, column]
        squares = 0.0
        for column in range(len(row)):
            squares += row[column] * row[column]
        total[site] += squares
