"""The climatology, the large-scale fields and the biases, built from their settings."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from eustace.arrays import Floats
from eustace.gmrf.diffusion import diffusion_root
from eustace.gmrf.precisions import temporal_root
from eustace.model.fields import SpatialField
from eustace.model.meshes import Meshes
from eustace.model.observation_errors import ObservationErrors
from eustace.model.places import COVARIATES, scale_columns, season_of
from eustace.model.settings import FieldSettings, LargeScaleSettings, ModelSettings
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

    @property
    def season(self) -> float:
        return float(season_of(np.arange(self.first_day, self.last_day + 1.0)).mean())


def build_slow_model(
    settings: ModelSettings, meshes: Meshes, errors: ObservationErrors, span: Span, offset_scale: Floats
) -> SlowModel:
    climatology, season = settings.climatology, span.season
    prior_mean, prior_sd = np.array(list(COVARIATES.values())).T
    constant = [_covariates(prior_sd)]
    for name, field in climatology.fields.items():
        if field.is_on:
            constant.append(_field(f"field {name}", "climatology", field, meshes, season))
    for source, source_settings in enumerate(errors.by_source):
        if source_settings.bias_field and source_settings.bias_field.is_on:
            name = f"bias of {errors.sources[source].name}"
            constant.append(_field(name, "bias", source_settings.bias_field, meshes, season, source))
    offset_sd = errors.offset_sd(season, offset_scale)
    offsets = Part("offsets", "bias", len(offset_sd), bias_design=errors.offset_design)
    constant.append((offsets, sparse.diags_array(1 / offset_sd)))

    terms = [_independent_in_time("constant", Constant(), constant)]
    if climatology.harmonics:
        seasonal = [_covariates(prior_sd)]
        if climatology.seasonal.is_on:
            seasonal.append(_field("field", "climatology", climatology.seasonal, meshes, season))
        harmonics = Harmonics(climatology.harmonics, span.first_day, span.last_day)
        terms.append(_independent_in_time("seasonal", harmonics, seasonal))
    terms += [_large_scale(name, field, meshes, span) for name, field in settings.large_scale.items() if field.is_on]
    return SlowModel(terms, prior_mean)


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


def _large_scale(name: str, settings: LargeScaleSettings, meshes: Meshes, span: Span) -> Term:
    knots = Knots(settings.step_days, span.knots_first_day, span.knots_last_day)
    part, root = _field("field", "large_scale", settings, meshes, span.season)
    kronecker = [(temporal_root(knots.size, settings.step_days, settings.range_days), root)]
    if settings.model == "diffusion":
        mesh, range_km = meshes.level(settings.level), settings.range_km.value
        kronecker = diffusion_root(mesh, 1.0, range_km, settings.range_days, settings.step_days, knots.size)
    return Term(f"large_scale {name}", knots, [part], kronecker)
