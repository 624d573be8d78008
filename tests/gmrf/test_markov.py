import numpy as np
import pytest
from numpy.polynomial.legendre import legval
from scipy import sparse
from scipy.stats import multivariate_normal

from eustace.gmrf.markov import DensePosterior, Gmrf
from eustace.gmrf.matern import Matern
from eustace.gmrf.temporal import temporal_root
from eustace.linalg.factor import factorise
from eustace.mesh.sphere import EARTH_RADIUS_KM, unit_vectors
from eustace.mesh.triangulation import icosphere


def matern(mesh, sd=2.0, range_km=3000.0):
    return Matern(mesh, sd, range_km).precision


def sites(mesh, count, seed=0):
    rng = np.random.default_rng(seed)
    lat, lon = rng.uniform(10, 70, count), rng.uniform(-60, 60, count)
    lat[1], lon[1] = lat[0], lon[0]
    return mesh.interpolation(unit_vectors(lat, lon))


@pytest.mark.parametrize("columns", [1, 4])
def test_posterior_equals_dense_algebra(columns):
    mesh, rng = icosphere(3), np.random.default_rng(1)
    design, noise, values = sites(mesh, 80), rng.uniform(0.1, 1, 80), rng.normal(size=(80, columns))
    prior = Gmrf(matern(mesh))
    posterior = prior.condition(design, noise)

    a, covariance = design.toarray(), np.linalg.inv(matern(mesh).toarray())
    observed = a @ covariance @ a.T + np.diag(noise)
    gain = np.linalg.solve(observed, a @ covariance).T
    remaining = covariance - gain @ a @ covariance
    np.testing.assert_allclose(posterior.mean(values), gain @ values, atol=1e-10)
    np.testing.assert_allclose(posterior.solve(values), np.linalg.solve(observed, values), atol=1e-10)
    np.testing.assert_allclose(posterior.variance(sparse.eye_array(len(mesh), format="csr")), np.diag(remaining))
    other = sparse.random_array((80, 12), density=0.05, rng=rng, format="csr")
    np.testing.assert_allclose(
        posterior.information(other), other.T @ np.linalg.solve(observed, other.toarray()), atol=1e-10
    )
    np.testing.assert_allclose(posterior.variance(design), np.diag(a @ remaining @ a.T))
    np.testing.assert_allclose(prior.factor.covariance(design), a @ covariance @ a.T, atol=1e-10)
    np.testing.assert_allclose(a @ prior.factor.solve(a.T), a @ covariance @ a.T, atol=1e-10)
    assert posterior.factor.log_determinant() == pytest.approx(-np.linalg.slogdet(remaining)[1])
    root = posterior.factor.sample(np.eye(len(mesh)))
    np.testing.assert_allclose(root @ root.T, remaining, atol=1e-10)


@pytest.mark.parametrize("form", ["sparse", "kept", "dense"])
def test_every_form_of_posterior_gives_the_dense_answers(form):
    mesh, rng = icosphere(2), np.random.default_rng(1)
    prior, design, noise, values = (
        Gmrf(matern(mesh)),
        sites(mesh, 20),
        rng.uniform(0.1, 1, 20),
        rng.normal(size=(20, 2)),
    )
    posterior = DensePosterior(prior, design, noise) if form == "dense" else prior.condition(design, noise)
    posterior = posterior.kept() if form == "kept" else posterior
    cross = np.linalg.solve(matern(mesh).toarray(), design.T.toarray())
    observed = design @ cross + np.diag(noise)
    np.testing.assert_allclose(posterior.mean(values), cross @ np.linalg.solve(observed, values), atol=1e-10)
    errors, variance = posterior.leave_one_out(values)
    weights = np.linalg.solve(observed[1:, 1:], observed[1:, 0])
    np.testing.assert_allclose(errors[0], values[0] - weights @ values[1:])
    assert variance[0] == pytest.approx(observed[0, 0] - weights @ observed[1:, 0])


def test_a_field_gives_the_likelihood_and_draws_of_its_observations():
    field, rng = Matern(icosphere(2), 2.0, 5000), np.random.default_rng(0)
    points, noise, values = unit_vectors(*rng.uniform(-80, 80, (2, 9))), rng.uniform(0.1, 1, 9), rng.normal(size=(9, 1))
    posterior, covariance = field.condition(points, noise), field.covariance(points, points)
    expected = multivariate_normal(cov=covariance + np.diag(noise)).logpdf(values[:, 0])
    assert posterior.log_likelihood(values, field.prior.factor.log_determinant()) == pytest.approx(expected)
    gain = np.linalg.solve(covariance + np.diag(noise), covariance).T
    draws = field.design(points) @ posterior.sample(np.repeat(values, 20_000, axis=1), rng)
    np.testing.assert_allclose(draws.mean(axis=1), gain @ values[:, 0], atol=0.03)
    np.testing.assert_allclose(np.cov(draws), covariance - gain @ covariance, atol=0.03)


def test_a_posterior_kept_in_part_is_smaller_and_refuses_what_it_lacks():
    mesh, rng = icosphere(3), np.random.default_rng(2)
    design, values = sites(mesh, 4), rng.normal(size=(4, 3))
    prior, a = Gmrf(matern(mesh)), design.toarray()
    part = prior.condition(design, np.full(4, 0.5), keep=False).kept(is_whole=False)
    prior.condition(sites(mesh, 200, seed=1), np.ones(200), keep=False)
    assert part.factor.bytes < 0.8 * prior.cholesky.factor_bytes

    covariance = a @ np.linalg.inv(matern(mesh).toarray() + 2 * a.T @ a) @ a.T
    np.testing.assert_allclose(part.solve(values), 2 * values - 4 * covariance @ values, atol=1e-10)
    np.testing.assert_allclose(part.variance(design), np.diag(covariance))
    with pytest.raises(RuntimeError, match="too few"):
        part.mean(values)


def test_wide_rows_need_padding():
    mesh = icosphere(2)
    average = sparse.csr_array(mesh.mass[None] / mesh.mass.sum())
    design, noise = sites(mesh, 9), np.ones(9)
    with pytest.raises(ValueError, match="outside the analysed pattern"):
        Gmrf(matern(mesh)).condition(design, noise).variance(average)
    posterior = Gmrf(matern(mesh), padding=average.T @ average).condition(design, noise)
    expected = average @ np.linalg.inv((matern(mesh) + design.T @ design).toarray()) @ average.T
    np.testing.assert_allclose(posterior.variance(average), expected[0])


def test_an_overwritten_factor_cannot_be_used():
    mesh = icosphere(1)
    prior, values = Gmrf(matern(mesh)), np.ones((5, 1))
    kept = prior.condition(sites(mesh, 5), np.ones(5))
    borrowed = prior.condition(sites(mesh, 5), np.ones(5), keep=False)
    expected = borrowed.mean(values)
    prior.condition(sites(mesh, 5, seed=1), np.ones(5))
    np.testing.assert_allclose(kept.mean(values), expected)
    with pytest.raises(RuntimeError, match="overwritten"):
        borrowed.mean(values)


@pytest.mark.parametrize("range_km", [3000.0, 40000.0])
def test_covariance_converges_to_the_analytic_one(range_km):
    degree = np.arange(4000)
    spectrum = (2 * degree + 1) / (8 * (EARTH_RADIUS_KM / range_km) ** 2 + degree * (degree + 1)) ** 2
    points = icosphere(2).vertices
    exact = 4 * legval(points[:20] @ points.T, spectrum / spectrum.sum())
    errors = []
    for mesh in map(icosphere, (4, 5, 6)):
        covariance = factorise(matern(mesh, 2.0, range_km)).covariance(mesh.interpolation(points))
        errors.append(abs(covariance[:20] - exact).max() / 4)
    assert errors[2] < errors[1] / 2 < errors[0] / 4
    assert errors[2] < 0.02


@pytest.mark.parametrize("count", [1, 7])
def test_temporal_correlation_is_exponential(count):
    root = temporal_root(count, 30, 90).toarray()
    lags = 30 * abs(np.subtract.outer(np.arange(count), np.arange(count)))
    np.testing.assert_allclose(np.linalg.inv(root.T @ root), np.exp(-2 * lags / 90))
