"""A sparse day in the space of its observations, against its factor on the mesh."""

import numpy as np
import pytest

from eustace.gmrf.markov import DensePosterior, Gmrf
from eustace.gmrf.matern import Matern
from eustace.mesh.triangulation import icosphere


@pytest.mark.parametrize(
    ("level", "dtype", "tolerance"), [(2, np.float64, 1e-10), (5, np.float32, 1e-4)], ids=["double", "single"]
)
def test_a_sparse_day_has_the_mean_and_the_variances_of_its_factor_on_the_mesh(level, dtype, tolerance):
    mesh, rng = icosphere(level), np.random.default_rng(0)
    prior = Gmrf(Matern(mesh, 2.0, 8 * mesh.spacing_km).precision, padding=mesh.adjacency)
    points = rng.normal([0, 0, 3], size=(120, 3))
    design = mesh.interpolation(points / np.linalg.norm(points, axis=1, keepdims=True))
    seen, noise, reached = design[:70], rng.uniform(0.2, 1, 70), np.unique(design.indices)
    dense, on_mesh = DensePosterior(prior, seen, noise, reached, dtype), prior.condition(seen, noise)
    values, forcing = rng.normal(size=(70, 35)), prior.precision @ prior.factor.sample(rng.normal(size=(len(mesh), 35)))
    found, expected = (each.mean(values, forcing.copy()) for each in (dense, on_mesh))
    np.testing.assert_allclose(found, expected, atol=20 * tolerance)
    left = np.diag(prior.covariance(design)) - dense.explained(design, np.ones(len(mesh)))
    np.testing.assert_allclose(left, on_mesh.variance(design), atol=10 * tolerance)
    np.testing.assert_allclose(dense.inverse(), on_mesh.solve(np.eye(70)), atol=10 * tolerance)
