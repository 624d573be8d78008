"""The climatology, the large-scale fields and the biases, built from their settings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from eustace.arrays import Floats
from eustace.model.fields import SpatialField
from eustace.model.large_scale import Factors, large_scale_terms
from eustace.model.meshes import Meshes
from eustace.model.observation_errors import ObservationErrors
from eustace.model.places import scale_columns, season_of
from eustace.model.settings import FieldSettings, ModelSettings
from eustace.model.terms import Component, Part, SlowModel, Term
from eustace.model.time_bases import Constant, Harmonics, Knots, TimeBasis

RootedPart = tuple[Part, sparse.sparray]


@dataclass(frozen=True)
class Span:
    """The days that the climatology describes, and those that the large-scale knots must cover."""

    first_day: int
    last_day: int
    knots_first_day: int
    knots_last_day: int

    @classmethod
    def of(cls, first_day: int, last_day: int) -> "Span":
        return cls(first_day, last_day, first_day, last_day)

    def knots(self, step_days: int) -> Knots:
        return Knots(step_days, self.knots_first_day, self.knots_last_day)

    @property
    def season(self) -> float:
        return float(season_of(np.arange(self.first_day, self.last_day + 1.0)).mean())


def build_slow_model(
    settings: ModelSettings,
    meshes: Meshes,
    errors: ObservationErrors,
    span: Span,
    offset_scale: Floats,
    factors: Factors | None,
) -> SlowModel:
    climatology, season = settings.climatology, span.season
    prior_mean, prior_sd = climatology.covariate_prior

    def temperature(fields: Mapping[str, FieldSettings]) -> list[RootedPart]:
        used = {f"field {name}": field for name, field in fields.items() if field.is_on}
        return [_covariates(prior_sd), *(_field(name, "climatology", used[name], meshes, season) for name in used)]

    def offsets(sd: Floats) -> RootedPart:
        return Part("offsets", "bias", len(sd), bias_design=errors.offset_design), sparse.diags_array(1 / sd)

    constant = temperature(climatology.fields)
    for source, source_settings in enumerate(errors.by_source):
        if source_settings.bias_field and source_settings.bias_field.is_on:
            name = f"bias of {errors.sources[source].name}"
            constant.append(_field(name, "bias", source_settings.bias_field, meshes, season, source))
    constant.append(offsets(errors.offset_sd(season, offset_scale)))
    terms = [replace(_independent_in_time("constant", Constant(), constant), mean=prior_mean)]
    if climatology.harmonics:
        seasonal = [*temperature(climatology.seasonal), offsets(errors.seasonal_offset_sd(season))]
        harmonics = Harmonics(climatology.harmonics, span.first_day, span.last_day)
        terms.append(_independent_in_time("seasonal", harmonics, seasonal))
    for name, field in settings.large_scale.items():
        if field.is_on:
            terms += large_scale_terms(name, field, meshes, span.knots(field.step_days), season, factors)
    return SlowModel(terms)


def _covariates(prior_sd: Floats) -> RootedPart:
    identity = sparse.eye_array(len(prior_sd), format="csr")
    return Part("covariates", "climatology", len(prior_sd), "covariates", identity), sparse.diags_array(1 / prior_sd)


def _field(
    name: str, component: Component, settings: FieldSettings, meshes: Meshes, season: float, source: int | None = None
) -> RootedPart:
    """A field of the temperature, or one that only `source` sees."""
    field, times = SpatialField(settings, meshes), settings.times
    lift = scale_columns(field.lift, field.amplitude(season))
    if source is None:
        part = Part(name, component, lift.shape[1], times, lift)
    else:
        part = Part(name, component, lift.shape[1], bias_design=lambda rows: rows.weights_of(source, times) @ lift)
    return part, field.root(season)


def _independent_in_time(name: str, time: TimeBasis, rooted: list[RootedPart]) -> Term:
    parts, roots = zip(*rooted, strict=True)
    return Term(name, time, parts, [(sparse.eye_array(time.size, format="csr"), sparse.block_diag(roots, "csr"))])
