import ctypes
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from eustace.errors import EustaceError
from eustace.gmrf.matern import Matern
from eustace.linalg import blas, cholmod
from eustace.linalg.factor import factorise, factorise_roughly
from eustace.linalg.products import add_product, add_transposed_product
from eustace.mesh.triangulation import icosphere


@pytest.fixture(params=["in place", "copied"])
def factors(request, monkeypatch):
    """A test runs again as if CHOLMOD's structure were unknown."""
    if request.param == "copied":
        monkeypatch.setattr(cholmod, "structure_of", lambda *_: None)


@pytest.mark.parametrize(("size", "density"), [(1, 1.0), (60, 0.01), (400, 0.004), (330, 0.5)])
def test_selected_inverse_of_any_pattern(size, density, factors):
    root = sparse.random_array((size, size), density=density, rng=np.random.default_rng(size))
    matrix = root.T @ root + sparse.eye_array(size)
    factor = factorise(matrix)
    pattern, inverse = factor.cholesky.pattern, np.linalg.inv(matrix.toarray())
    expected = pattern.entries(sparse.csr_array((2 - np.eye(size)) * inverse * (matrix.toarray() != 0)))
    np.testing.assert_allclose(factor.inverse(), expected, atol=1e-12)


@pytest.mark.parametrize("columns", [0, 1, 17, 70])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
@pytest.mark.parametrize(("size", "density"), [(1, 1.0), (400, 0.004), (131, 0.1), (900, 0.005)])
def test_solves_and_inverses_in_either_precision(size, density, dtype, tolerance, columns):
    rng = np.random.default_rng(size)
    root, right = sparse.random_array((size, size), density=density, rng=rng), rng.normal(size=(size, columns))
    matrix = root.T @ root + sparse.eye_array(size)
    factor, inverse = factorise_roughly(matrix, dtype), np.linalg.inv(matrix.toarray())
    np.testing.assert_allclose(solved := factor.solve(right), inverse @ right, atol=tolerance)
    np.testing.assert_array_equal(factor.solve(right[:, -1:]), solved[:, -1:])
    few = sparse.eye_array(size, format="csr")[::50]
    variances = factor.cholesky.pattern.pairs(few) @ factor.inverse(few)
    np.testing.assert_allclose(variances, np.diag(inverse)[::50], atol=tolerance)
    assert factor.dtype == dtype and np.float32(1e-30) * np.float32(1e-10) > 0, "subnormal numbers are back"


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_indefinite_matrix_is_an_error(factors, dtype):
    with pytest.raises(EustaceError, match="not positive definite"):
        factorise_roughly(sparse.csr_array([[1.0, 2.0], [2.0, 1.0]]), dtype)


def test_a_large_mesh_in_single_precision_agrees_with_an_lu_solve():
    precision, right = Matern(icosphere(5), 1.0, 1500).precision, np.random.default_rng(0).normal(size=(10242, 2))
    expected = sparse.linalg.splu(precision.tocsc(), "MMD_AT_PLUS_A", 0).solve(right)
    np.testing.assert_allclose(factorise_roughly(precision, np.float32).solve(right), expected, atol=1e-3)


@pytest.mark.parametrize("pivot", [1e-2, 3e-7, 1e-10])
def test_a_pivot_that_single_precision_would_lose_is_found_in_double(pivot):
    factor = factorise_roughly(sparse.csr_array([[1.0, 1.0], [1.0, 1 + pivot]]), np.float32)
    assert factor.dtype == np.float32
    assert factor.log_determinant() == pytest.approx(np.log(pivot), abs=1e-4)


@pytest.mark.parametrize("add", [add_product, add_transposed_product])
def test_a_product_refuses_unequal_numbers_of_columns(add):
    with pytest.raises(ValueError, match="does not join"):
        add(sparse.eye_array(3, format="csr"), np.ones((3, 2)), np.zeros((3, 4)))


def test_a_posterior_survives_refactorising(factors):
    field, values = Matern(icosphere(2), 2.0, 5000), np.ones((20, 2))
    points = icosphere(3).vertices[:20]
    kept = field.prior.condition(field.design(points), np.ones(20), keep=False).kept()
    field.prior.condition(field.design(-points), np.ones(20), keep=False)
    design = field.design(points).toarray()
    expected = np.linalg.solve(field.precision.toarray() + design.T @ design, design.T @ values)
    np.testing.assert_allclose(kept.mean(values), expected, atol=1e-10)


def test_an_unknown_structure_is_noticed_and_warned_of_once():
    program = (
        "from scipy import sparse; from eustace.linalg import cholmod, factor\n"
        "factor.factorise(sparse.eye_array(3)); print('known', file=sys.stderr)\n"
        "real = cholmod.structure_of; cholmod.structure_of = lambda found, size: real(found, size + 1)\n"
        "factor.factorise(sparse.eye_array(3)); factor.factorise(sparse.eye_array(4))"
    )
    said = subprocess.run([sys.executable, "-c", "import sys; " + program], capture_output=True, text=True, check=True)
    assert said.stderr.startswith("known") and said.stderr.count("unknown form") == 1
    assert cholmod.structure_of(object(), 3) is None


def test_a_blas_with_wide_integers_is_refused():
    @ctypes.CFUNCTYPE(ctypes.c_double, *map(ctypes.POINTER, (ctypes.c_int64, ctypes.c_double, ctypes.c_int64)))
    def wide_dasum(count, values, stride):
        return sum(abs(values[index * stride[0]]) for index in range(count[0]))

    with pytest.raises(EustaceError, match="64-bit integers"):
        blas.check_integer_width(ctypes.cast(wide_dasum, ctypes.c_void_p).value)


@pytest.mark.parametrize("transposed", [False, True])
def test_an_entry_that_rounded_to_zero_in_one_triangle_is_no_fault(transposed):
    dense = np.array([[2.0, 1e-17, 0], [0, 2, 1], [0, 1, 2]])
    dense = dense.T if transposed else dense
    found = factorise(sparse.csr_array(dense)).solve(np.ones((3, 1)))
    np.testing.assert_allclose(found, np.linalg.solve(dense, np.ones((3, 1))))
