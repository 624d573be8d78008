"""Iterating the equations until the land mean stands still."""

import logging
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from eustace.arrays import Floats
from eustace.estimators.berkeley.equations import Equations
from eustace.estimators.berkeley.preconditioner import Preconditioner
from eustace.estimators.berkeley.settings import Settings
from eustace.runtime.files import read_arrays, write_arrays

CHECKPOINT_VERSION = 1
# The share of the preconditioned step to take. The weights make the equations unsymmetric, so that long steps can
# spiral outwards; for that reason the pace slackens whenever a step grows, and momentum does not help.
FIRST_PACE, SLACKENING, LEAST_PACE = 0.7, 0.8, 0.2
log = logging.getLogger(__name__)


@dataclass
class State:
    """By segment `baseline` and `reliability`; by month `theta`, which belongs to them once the iteration ends."""

    baseline: Floats
    reliability: Floats
    theta: Floats
    # The largest change of theta in each iteration.
    changes: Floats
    # The size of each proposed step of the baselines.
    steps: Floats

    @property
    def pace(self) -> float:
        return max(FIRST_PACE * SLACKENING ** np.count_nonzero(np.diff(self.steps[2:]) > 0), LEAST_PACE)

    def is_converged(self, tolerance: float) -> bool:
        # The second pass is the first with weights, and the first change is measured from nothing.
        return len(self.changes) > 2 and bool(self.changes[-1] < tolerance)


def _start(equations: Equations, checkpoint: Path | None) -> State:
    if checkpoint and equations.ranks.agree(checkpoint.exists()):
        saved = equations.ranks.on_root(lambda: read_arrays(checkpoint, version=CHECKPOINT_VERSION))
        equations.restore_outliers(saved.pop("outlier_places"), saved.pop("outlier_weights"))
        log.info("Resuming at iteration %d", len(saved["changes"]) + 1)
        return State(**saved)
    count, months = len(equations.lengths), len(equations.observed)
    return State(equations.segment_means(), np.ones(count), np.zeros(months), np.empty(0), np.empty(0))


def _save(equations: Equations, state: State, checkpoint: Path) -> None:
    places, weights = equations.outliers()
    arrays = {**asdict(state), "outlier_places": places, "outlier_weights": weights}
    equations.ranks.on_root(lambda: write_arrays(checkpoint, arrays, version=CHECKPOINT_VERSION))


def iterate(equations: Equations, settings: Settings, label: str, checkpoint: Path | None = None) -> State:
    state, correct = _start(equations, checkpoint), Preconditioner(equations.problem.segments, equations.problem.points)
    while True:
        theta = equations.land_mean(state.baseline, state.reliability)
        change = (theta - state.theta)[equations.observed]
        state.theta, state.changes = theta, np.append(state.changes, np.abs(change - change.mean()).max())
        done = len(state.changes)
        log.info("%s, iteration %d: the mean changed by up to %.4f K", label, done, state.changes[-1])
        if equations.ranks.agree(state.is_converged(settings.tolerance)) or done >= settings.most_iterations:
            return state
        # The step comes before new weights, which the weather behind the residuals has not yet seen.
        plain, outlier_weight = equations.baseline_step()
        step = correct(plain, state.reliability * outlier_weight)
        state.steps = np.append(state.steps, step.std())
        state.baseline = state.baseline + state.pace * step
        if settings.weights:
            state.reliability = equations.reweigh()
        if checkpoint:
            _save(equations, state, checkpoint)
