"""The parameters of the model, as they appear in a configuration."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, NonNegativeFloat, PositiveFloat, model_validator

from eustace.mesh.triangulation import FINEST_LEVEL
from eustace.model.covariates import COVARIATES
from eustace.model.diurnal_range import Transform
from eustace.model.fields import LONGEST_RANGE_KM, VaryingMatern
from eustace.model.meshes import Meshes
from eustace.model.persistence import LONGEST_PERSISTENCE_DAYS
from eustace.model.surface import Surface
from eustace.runtime.settings import Settings

Level = Annotated[int, Field(ge=0, le=FINEST_LEVEL)]
LargeScaleForm = Literal["separable", "diffusion", "harmonics", "factors"]


def _check_range(range_km: Surface) -> Surface:
    if not 0 < range_km.value <= LONGEST_RANGE_KM:
        raise ValueError(f"must be above 0 and at most {LONGEST_RANGE_KM} km, the Earth's circumference")
    return range_km


def _check_persistence(days: Surface) -> Surface:
    if days.value > LONGEST_PERSISTENCE_DAYS:
        raise ValueError(f"must be at most {LONGEST_PERSISTENCE_DAYS} days; what lasts longer is a large-scale field")
    return days


Persistence = Annotated[Surface, AfterValidator(_check_persistence)] | None
"""The e-folding time of a correlation from day to day. With none, or zero, days are independent."""


def _check_covariate(name: str) -> str:
    if name not in COVARIATES:
        raise ValueError(f"must be a covariate: {', '.join(COVARIATES)}")
    return name


class FieldSettings(Settings):
    """A Matern field. Its `level` is capped at the run's; without one it lives on the run's own mesh."""

    sd_k: Surface
    range_km: Annotated[Surface, AfterValidator(_check_range)]
    anisotropy: float = Field(0.0, ge=-2, le=2)
    smoothness: float = Field(1.0, ge=0.1, le=3)
    level: Level | None = None
    times: Annotated[str, AfterValidator(_check_covariate)] = "one"

    @property
    def is_on(self) -> bool:
        return self.sd_k.value > 0

    def field(self, meshes: Meshes) -> VaryingMatern:
        mesh = meshes.level(self.level)
        return VaryingMatern(mesh, self.sd_k, self.range_km, self.smoothness, self.anisotropy, self.times)


class Persistent(Settings):
    persistence_days: Persistence = None


class DailySettings(Persistent, FieldSettings):
    """A field that each day has."""


class LargeScaleSettings(FieldSettings):
    """A field that is linear in time between knots `step_days` apart."""

    model: LargeScaleForm = "separable"
    degree: int = Field(6, ge=0, le=12)
    factors: int = Field(3, ge=1, le=12)
    range_days: PositiveFloat
    step_days: int = Field(ge=1)
    # The preconditioner holds a dense matrix of this mesh's size.
    level: int = Field(3, ge=0, le=4)

    @model_validator(mode="after")
    def _is_stationary_where_needed(self) -> Self:
        stationary = not self.anisotropy and self.smoothness == 1 and self.range_km.is_constant
        if self.model in ("diffusion", "harmonics") and not stationary:
            raise ValueError(f"the {self.model} model needs a constant range_km, anisotropy = 0 and smoothness = 1")
        return self


class ClimatologySettings(Settings):
    harmonics: int = Field(ge=0, le=6)
    fields: dict[str, FieldSettings] = Field({})
    seasonal: dict[str, FieldSettings] = Field({})
    covariates: dict[Annotated[str, AfterValidator(_check_covariate)], tuple[float, PositiveFloat]] = Field({})
    sea_sd_k: NonNegativeFloat = 0.0
    island_sd_k: NonNegativeFloat = 0.0
    warming_sd_k: NonNegativeFloat = 0.0
    warming_range_days: float = Field(182_500.0, gt=0, le=1e8)
    warming_spread: NonNegativeFloat = 0.0


class BiasSettings(Settings):
    """The systematic errors of one source, or of every source of one kind."""

    offset_sd_k: Surface = Surface(value=0)
    seasonal_offset_sd_k: Surface = Surface(value=0)
    source_offset_sd_k: NonNegativeFloat = 0.0
    daily_offset_sd_k: NonNegativeFloat = 0.0
    correlation_km: float | None = Field(None, gt=0, le=LONGEST_RANGE_KM)
    bias_field: FieldSettings | None = None
    heating_k: tuple[float, PositiveFloat] | None = None
    """The prior mean and sd of how far ships read too warm under an overhead sun."""


class SourceSettings(BiasSettings):
    noise_sd_k: Surface
    noise_persistence_days: Persistence = None
    usual_uncertainty_k: NonNegativeFloat | None = None
    """The `uncertainty` of a row that states none."""
    monthly_sd_k: NonNegativeFloat = 0.0
    """The error of a station's monthly mean, beyond the mean of its days' noise."""


class ModelSettings(Settings):
    daily: dict[str, DailySettings]
    climatology: ClimatologySettings
    large_scale: dict[str, LargeScaleSettings] = Field({})
    sources: dict[str, SourceSettings]

    @model_validator(mode="after")
    def _local_field_is_on(self) -> Self:
        local = self.daily.get("local")
        if local is None or not local.is_on or local.times != "one":
            raise ValueError("daily.local needs an sd_k above 0, and takes no times")
        return self

    @model_validator(mode="after")
    def _has_one_set_of_factors(self) -> Self:
        if sum(term.model == "factors" and term.is_on for term in self.large_scale.values()) > 1:
            raise ValueError('only one large-scale term can have model = "factors"')
        return self

    @property
    def factor_term(self) -> str | None:
        return next((name for name, term in self.large_scale.items() if term.model == "factors" and term.is_on), None)

    @model_validator(mode="after")
    def _every_kind_has_settings(self) -> Self:
        if missing := {"station", "ship", "satellite"} - self.sources.keys():
            raise ValueError(f"sources needs a table for {', '.join(sorted(missing))}")
        return self


class RangeSettings(ModelSettings):
    transform: Transform = "softplus"
