"""The marginal likelihood of independent samples, each a sum of Matern fields and white noise, and its gradient.

One factorisation and one selected inverse a sample give the gradient for any number of parameters.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from eustace.analysis.daily_prior import range_season
from eustace.analysis.fitting.parameters import Key, Parameters, Values
from eustace.arrays import Floats, spans
from eustace.gmrf.likelihood import MaternLikelihood
from eustace.gmrf.markov import Gmrf, SparsePosterior
from eustace.linalg.factor import Cholesky
from eustace.linalg.pattern import Pattern
from eustace.linalg.products import scale_columns
from eustace.mesh.triangulation import Mesh
from eustace.model.component import Term
from eustace.model.fields import LONGEST_RANGE_KM
from eustace.model.places import Places
from eustace.model.sites import Rows

SHAPE = {"sd_k": "sd", "range_km": "range_km", "anisotropy": "anisotropy"}
"""The settings of a field that can be fitted, and the field's own names for them."""


@dataclass(frozen=True, eq=False)
class Sample:
    """values = covariates + sum of `scales[key]` * field + noise.

    The noise variance is `fixed_variance` plus each surface in `white`, squared, times its factors.
    The covariates' coefficients are estimated afresh for each sample, if it has their prior `covariate_sd`.
    """

    rows: Rows
    values: Floats
    season: float
    fixed_variance: Floats
    white: Mapping[Key, Floats]
    scales: Mapping[Key, float] = field(default_factory=dict)
    covariate_sd: Floats | None = None


class Candidate:
    """Every field's prior at one parameter vector, for samples of one season of the ranges."""

    def __init__(
        self, terms: Mapping[Key, Term], values: Values, season: float, analyses: Mapping[Mesh, Cholesky]
    ) -> None:
        self.values, self.season = values, season
        self.fields = {
            key: replace(
                term.fields[0], **{own: values[*key, name] for name, own in SHAPE.items() if (*key, name) in values}
            )
            for key, term in terms.items()
        }
        self.priors = {
            key: MaternLikelihood(each.unit(season), analyses[each.mesh]) for key, each in self.fields.items()
        }
        self.spans = dict(zip(terms, spans(term.size for term in terms.values()), strict=True))

    @cached_property
    def precision(self) -> sparse.csr_array:
        return sparse.block_diag([prior.field.precision for prior in self.priors.values()], "csr")

    def amplitude(self, sample: Sample) -> Floats:
        return np.concatenate(
            [each.amplitude(sample.season) * sample.scales.get(key, 1) for key, each in self.fields.items()]
        )

    def white_variances(self, sample: Sample) -> dict[Key, Floats]:
        places = sample.rows.places
        return {key: factors * self.values[key].at(places, sample.season) ** 2 for key, factors in sample.white.items()}

    def covariance_times(self, sample: Sample, design: sparse.csr_array, vector: Floats) -> Floats:
        """S vector."""
        amplitude = self.amplitude(sample)
        pulled = amplitude * (vector @ design)
        fields = np.concatenate([prior.covariance_times(pulled[self.spans[key]]) for key, prior in self.priors.items()])
        return design @ (amplitude * fields) + sum(self.white_variances(sample).values()) * vector


@dataclass(frozen=True, eq=False)
class Solved:
    """One sample given its values. `weighted` is S^-1 times them, less the covariates."""

    candidate: Candidate
    posterior: SparsePosterior
    mean: Floats
    weighted: Floats
    log_likelihood: float


class Likelihood:
    def __init__(self, terms: Mapping[Key, Term], samples: Sequence[Sample], parameters: Parameters) -> None:
        self.terms, self.samples, self.parameters = terms, samples, parameters
        self._designs = [
            sparse.hstack([term.matrix(each.rows) for term in terms.values()], format="csr") for each in samples
        ]
        meshes = {term.fields[0].mesh for term in terms.values()}
        self._analyses = {mesh: Cholesky(Pattern.of(mesh.adjacency)) for mesh in meshes}
        self._analysed: Gmrf | None = None
        self._pairs: dict[int, sparse.csr_array] = {}
        values = parameters.values(parameters.initial)
        self._ranges_follow_seasons = any(key[-1] == "range_km" and each.is_seasonal for key, each in values.items())
        self._latest: tuple[bytes, Candidate, Gmrf] | None = None

    def _season(self, sample: Sample) -> float:
        return range_season(sample.season) if self._ranges_follow_seasons else 0.0

    def _candidate(self, vector: Floats, sample: Sample) -> Candidate:
        return Candidate(self.terms, self.parameters.values(vector), self._season(sample), self._analyses)

    def _prior(self, vector: Floats, sample: Sample) -> tuple[Candidate, Gmrf]:
        stamp = np.append(vector, self._season(sample)).tobytes()
        if self._latest is None or self._latest[0] != stamp:
            candidate = self._candidate(vector, sample)
            if self._analysed is None:
                joined = abs(sparse.vstack(self._designs))
                rings = sparse.block_diag([prior.field.mesh.adjacency for prior in candidate.priors.values()], "csr")
                self._analysed = Gmrf(candidate.precision, padding=joined.T @ joined + rings @ rings)
            self._latest = stamp, candidate, self._analysed.with_precision(candidate.precision)
        return self._latest[1:]

    def solve(self, vector: Floats, index: int) -> Solved:
        sample = self.samples[index]
        candidate, prior = self._prior(vector, sample)
        variance = sample.fixed_variance + sum(candidate.white_variances(sample).values())
        # The design changes only by its amplitudes, so its pairs are found once.
        if index not in self._pairs:
            self._pairs[index] = prior.pattern.pairs(self._designs[index])
        amplitude = candidate.amplitude(sample)
        entries = prior.entries + prior.pattern.outer(amplitude) * (1 / variance @ self._pairs[index])
        design = scale_columns(self._designs[index], amplitude)
        posterior = SparsePosterior(prior.cholesky.factorise(entries, keep=False), design, 1 / variance)
        values, penalty = _less_covariates(sample, posterior)
        mean = posterior.mean(values[:, None])[:, 0]
        log_determinant = sum(each.log_determinant for each in candidate.priors.values())
        weighted = (values - posterior.design @ mean) / variance
        log_likelihood = posterior.log_likelihood(values[:, None], log_determinant)[0] - penalty / 2
        return Solved(candidate, posterior, mean, weighted, log_likelihood)

    def with_gradient(self, vector: Floats, index: int) -> tuple[float, Floats, Floats]:
        """One sample's log likelihood, its gradient, and the share of each row's variance that is noise."""
        sample, solved = self.samples[index], self.solve(vector, index)
        candidate, posterior, pattern = solved.candidate, solved.posterior, solved.posterior.factor.cholesky.pattern
        inverse = posterior.factor.inverse(consume=True)
        noise_share = 1 - posterior.weights * (
            self._pairs[index] @ (inverse * pattern.outer(candidate.amplitude(sample)))
        )
        moments = pattern.matrix(inverse + pattern.doubling * pattern.outer(solved.mean))
        by_amplitude = moments.multiply(candidate.precision).sum(axis=1) - 1
        white = candidate.white_variances(sample)

        gradient = []
        for free in self.parameters.free:
            key, name = free.key[:-1], free.key[-1]
            if key not in candidate.fields:
                by_row = (solved.weighted**2 - posterior.weights * noise_share) * white.get(free.key, 0)
                gradient.append(free.pull_back(by_row, sample.rows.places, sample.season))
                continue
            span, prior = candidate.spans[key], candidate.priors[key]
            places = Places.of(prior.field.mesh)
            if name == "sd_k":
                gradient.append(free.pull_back(by_amplitude[span], places, sample.season))
            elif name == "range_km":
                by_range = prior.range_gradient(moments[span, span]) * (prior.field.range_km < LONGEST_RANGE_KM)
                gradient.append(free.pull_back(by_range, places, candidate.season))
            else:
                gradient.append(np.array([prior.anisotropy_gradient(moments[span, span])]))
        return solved.log_likelihood, np.concatenate(gradient), noise_share

    def information(self, vector: Floats, indices: Sequence[int]) -> Floats:
        """The average information of the named parameters: (dS a)' S^-1 (dS a) / 2, with a = S^-1 y."""
        step, places = 1e-5, list(self.parameters.named.values())
        weighted = {index: self.solve(vector, index).weighted for index in indices}
        changes = {index: np.zeros((len(weighted[index]), len(places))) for index in indices}
        for column, place in enumerate([*places, None]):
            moved, candidates = vector + step * (np.arange(len(vector)) == place), dict[float, Candidate]()
            for index in indices:
                sample = self.samples[index]
                season = self._season(sample)
                candidate = candidates[season] = candidates.get(season) or self._candidate(moved, sample)
                product = candidate.covariance_times(sample, self._designs[index], weighted[index]) / step
                if place is None:
                    changes[index] -= product[:, None]
                else:
                    changes[index][:, column] = product
        parts = (changes[index].T @ self.solve(vector, index).posterior.solve(changes[index]) for index in indices)
        return sum(parts, np.zeros((len(places),) * 2)) / 2


def _less_covariates(sample: Sample, posterior: SparsePosterior) -> tuple[Floats, float]:
    """The values less the covariates at their most probable coefficients, and the prior's penalty on those."""
    if sample.covariate_sd is None:
        return sample.values, 0.0
    covariates = sample.rows.covariates
    precision = sample.covariate_sd**-2
    weighted = posterior.solve(covariates)
    coefficients = np.linalg.solve(covariates.T @ weighted + np.diag(precision), sample.values @ weighted)
    return sample.values - covariates @ coefficients, float(precision @ coefficients**2)
