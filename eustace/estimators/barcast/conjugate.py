"""The paper's conjugate draws of the process parameters, given the whole field."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from eustace.estimators.barcast.calibration import draw_normal, inverse_gamma
from eustace.estimators.barcast.problem import Problem, local_field
from eustace.estimators.barcast.state import ALPHA, COEFFICIENTS, RANGE_KM, SIGMA2, TAU2, State


def draw_process(problem: Problem, state: State, random: np.random.Generator) -> None:
    """Update all of `state.process` but the range."""
    priors, process, design = problem.priors, state.process, problem.design
    root = problem.spatial.root(problem.spatial.conditionals(process[RANGE_KM]))
    white, white_ones = root @ state.field, root @ np.ones(len(state.field))

    steps = design[1:] - process[ALPHA] * design[:-1]
    common = white_ones @ white
    precision = white_ones @ white_ones * steps.T @ steps / process[SIGMA2] + np.eye(design.shape[1]) / priors.mu_sd**2
    linear = steps.T @ (common[1:] - process[ALPHA] * common[:-1]) / process[SIGMA2]
    process[COEFFICIENTS] = draw_normal(precision, linear, random)

    white -= np.outer(white_ones, design @ process[COEFFICIENTS])
    now, before = white[:, 1:], white[:, :-1]
    now_now, now_before, before_before = (
        np.einsum("ij,ij", a, b) for a, b in ((now, now), (now, before), (before, before))
    )
    process[ALPHA] = alpha = _normal_in_unit_interval(
        now_before / before_before, np.sqrt(process[SIGMA2] / before_before), random
    )
    squares = now_now - 2 * alpha * now_before + alpha**2 * before_before
    process[SIGMA2] = inverse_gamma(priors.variance_shape + now.size / 2, priors.sigma2_scale + squares / 2, random)

    errors = problem.instruments.value - local_field(problem.instruments, state.field)
    shape, scale = priors.variance_shape + len(errors) / 2, priors.tau2_instrumental_scale + errors @ errors / 2
    process[TAU2] = inverse_gamma(shape, scale, random)


def _normal_in_unit_interval(mean: float, sd: float, random: np.random.Generator) -> float:
    """By inversion in the lower tail, where logarithms stay exact however far outside the mean lies."""
    if mean < 0.5:
        return 1 - _normal_in_unit_interval(1 - mean, sd, random)
    share = random.uniform()
    log_probability = np.logaddexp(np.log(share) + log_ndtr(-mean / sd), np.log1p(-share) + log_ndtr((1 - mean) / sd))
    return float(np.clip(mean + sd * ndtri_exp(log_probability), 1e-12, 1 - 1e-12))
