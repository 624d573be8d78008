"""The whole machinery, run on all the stations or on a jackknife sample of them."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from eustace.arrays import Floats, Integers
from eustace.estimators.berkeley.climatology import Climatology, Normals, trend_terms
from eustace.estimators.berkeley.curve import Curve, fit_curve
from eustace.estimators.berkeley.equations import Equations, Problem
from eustace.estimators.berkeley.exact_field import ExactField
from eustace.estimators.berkeley.hybrid_field import mesh_or_hybrid
from eustace.estimators.berkeley.iteration import CHECKPOINT_VERSION, State, iterate
from eustace.estimators.berkeley.land import land_pieces
from eustace.estimators.berkeley.mesh_field import resolving_level
from eustace.estimators.berkeley.network import Network
from eustace.estimators.berkeley.segments import Segments
from eustace.estimators.berkeley.settings import Settings
from eustace.estimators.berkeley.uncertainty import jackknife_groups
from eustace.runtime.files import read_arrays, write_arrays
from eustace.runtime.progress import progress
from eustace.runtime.ranks import Ranks

MOST_STATIONS_FOR_EXACT = 6000
# A sample stops at this many tolerances over the month's coverage. The samples differ far more than that.
SAMPLE_TOLERANCES = 3


@dataclass(frozen=True)
class Solution:
    """See `Equations.coefficients` and `Equations.outliers`."""

    state: State
    coefficients: Floats
    climatology: Climatology | None
    outliers: tuple[Integers, Floats]
    typical_misfit: float


class Machinery:
    """With a `folder`, each iteration and each finished sample is saved there, and found again on a restart."""

    def __init__(self, network: Network, settings: Settings, folder: Path | None, rank_bytes: float) -> None:
        self.network, self.settings, self._folder = network, settings, folder
        points, land, correlation = network.points, land_pieces(), settings.correlation
        if isinstance(correlation, tuple):
            self.curve = Curve(*correlation)
        else:
            self.curve = fit_curve(network.values, points) if correlation == "fit" else Curve()
        small = len(points) <= MOST_STATIONS_FOR_EXACT and not settings.level
        exact = settings.method == "exact" or (settings.method == "auto" and small)
        self.level = None if exact else settings.level or resolving_level(self.curve)
        present = np.isfinite(network.values)
        field = (
            mesh_or_hybrid(self.curve, points, self.level, present) if self.level else ExactField(self.curve, points)
        )
        self.problem = Problem(
            network.values, points, network.segments, field, field.basis(land.points), land.shares, rank_bytes
        )

    def solve(self, ranks: Ranks) -> Solution:
        equations = Equations(self.problem, ranks)
        means, months = equations.segment_means(), len(equations.observed)
        start = State(means, np.ones(len(means)), np.zeros(months), np.ones(months))
        state = iterate(equations, start, self.settings, "All stations", self._path("iteration"))
        return Solution(
            state,
            equations.coefficients(state.baseline, state.reliability, state.theta),
            self._climatology(self.network.segments, state),
            equations.outliers(),
            equations.typical_misfit(),
        )

    def jackknife(self, solution: Solution, ranks: Ranks) -> list[dict[str, Floats]]:
        """Each sample's `theta`, the land mean of its `climatology`, and whether it `converged`."""
        samples = range(self.settings.jackknife)
        if len(samples) % ranks.size:
            return [self._sample(number, solution, ranks) for number in progress(samples, "Jackknife")]
        # Whole samples to each rank need no messages, and share out the climatologies too.
        own = {
            number: self._sample(number, solution, Ranks()) for number in progress(ranks.share(samples), "Jackknife")
        }
        every = {number: sample for share in ranks.gather(own) for number, sample in share.items()}
        return [every[number] for number in samples]

    def _sample(self, number: int, solution: Solution, ranks: Ranks) -> dict[str, Floats]:
        """It starts from the `solution` for all the stations."""
        name = f"sample_{number + 1}_of_{self.settings.jackknife}_seed_{self.settings.seed}"
        result, checkpoint = self._path(name), self._path(f"{name}_iteration")
        if result and ranks.agree(result.exists()):
            return ranks.on_root(lambda: read_arrays(result, version=CHECKPOINT_VERSION))
        whole = self.network.segments
        used, owner = np.unique(whole.station, return_inverse=True)
        group = jackknife_groups(len(used), self.settings.jackknife, self.settings.seed)
        segments = whole.keeping(group[owner] != number).linked()
        equations = Equations(replace(self.problem, segments=segments), ranks)
        settings = self.settings.model_copy(update={"tolerance": SAMPLE_TOLERANCES * self.settings.tolerance})
        equations.restore_outliers(*solution.outliers)
        kept, found = segments.numbers_in(whole), solution.state
        start = State(found.baseline[kept], found.reliability[kept], found.theta, equations.covered())
        state = iterate(equations, start, settings, f"Sample {number + 1}", checkpoint)
        climatology = self._climatology(segments, state)
        sample = {
            "theta": state.theta,
            "climatology": np.array(climatology.land_means().mean() if climatology else np.nan),
            "converged": np.array(state.is_converged(settings.tolerance)),
        }
        if result and sample["converged"] and found.is_converged(self.settings.tolerance):
            ranks.on_root(lambda: write_arrays(result, sample, version=CHECKPOINT_VERSION))
        return sample

    def _path(self, name: str) -> Path | None:
        return self._folder / "state" / f"{name}.npz" if self._folder else None

    def _climatology(self, segments: Segments, state: State) -> Climatology | None:
        """From the stations that have all twelve calendar months, if any do."""
        network, count = self.network, len(self.network.stations)
        baseline, months = segments.station_means(state.baseline, count)
        normals = baseline[:, None] + network.cycle.T
        whole = np.flatnonzero(np.isfinite(normals).all(axis=1))
        if not len(whole):
            return None
        terms = trend_terms(network.points[whole], network.height_km[whole], network.height_km[whole] ** 2)
        return Climatology(self.problem, 1 - self.curve.amplitude, Normals(whole, terms, normals[whole], months[whole]))
