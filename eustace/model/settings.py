"""The parameters of the model, as they appear in a configuration."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    model_serializer,
    model_validator,
)

from eustace.arrays import Floats
from eustace.model.diurnal_range import Transform

# Prior mean and sd of each coefficient. The means are a rough zonal profile and lapse rate, so that
# a regional network, or one of three stations, still gives a sane globe.
COVARIATES = {
    "one": (7.4, 10.0),
    "latitude_1": (0.0, 10.0),
    "latitude_2": (-22.5, 5.0),
    "latitude_3": (0.0, 4.0),
    "latitude_4": (-2.9, 3.0),
    "height": (-5.5, 3.0),
    "relief": (0.0, 2.0),
    "land": (0.0, 2.0),
    "land_north": (0.0, 4.0),
    "inland": (0.0, 4.0),
    "inland_north": (0.0, 10.0),
    "inland_polar": (0.0, 8.0),
    "ice": (0.0, 5.0),
    "slope_east": (0.0, 1.0),
    "slope_north": (0.0, 1.0),
    "land_east": (0.0, 1.0),
    "continent": (0.0, 2.0),
    "roughness": (0.0, 1.0),
}
PREDICTORS = ("north", "polar", "land", "inland", "roughness", "relief", "winter", "winter_inland", "winter_polar")
SMOOTH_LEVEL = 3
SMOOTH_SIZE = 10 * 4**SMOOTH_LEVEL + 2
LONGEST_RANGE_KM = 40_000
Level = Annotated[int, Field(ge=0, le=9)]


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Surface(Settings):
    """A positive quantity that varies: `value` exp(coefficients . predictors + smooth term).

    In a configuration it is a plain number, or a table of `value`, coefficients by name, and `smooth`.
    """

    value: NonNegativeFloat
    coefficients: dict[str, Annotated[float, Field(ge=-5, le=5)]] = {}
    smooth: tuple[Annotated[float, Field(ge=-5, le=5)], ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _from_configuration(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {"value": given}
        table = {key: item for key, item in given.items() if key not in PREDICTORS}
        table.setdefault("coefficients", {name: given[name] for name in PREDICTORS if given.get(name)})
        if isinstance(table.get("smooth"), str):
            table["smooth"] = table["smooth"].split()
        if len(table.get("smooth", ())) not in (0, SMOOTH_SIZE):
            raise ValueError(f"smooth needs {SMOOTH_SIZE} values")
        return table

    @model_serializer
    def _to_configuration(self) -> float | dict[str, Any]:
        if self.is_constant:
            return self.value
        lines = (" ".join(map(repr, self.smooth[start : start + 14])) for start in range(0, len(self.smooth), 14))
        return {"value": self.value, **self.coefficients, **({"smooth": "\n".join(lines)} if self.smooth else {})}

    @property
    def is_constant(self) -> bool:
        return not self.coefficients and not self.smooth

    @property
    def is_seasonal(self) -> bool:
        return any(name.startswith("winter") for name in self.coefficients)


def _check_range(range_km: Surface) -> Surface:
    if not 0 < range_km.value <= LONGEST_RANGE_KM:
        raise ValueError(f"must be above 0 and at most {LONGEST_RANGE_KM} km, the Earth's circumference")
    return range_km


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


class LargeScaleSettings(FieldSettings):
    """A field that is linear in time between knots `step_days` apart."""

    model: Literal["separable", "diffusion", "harmonics", "factors"] = "separable"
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
    fields: dict[str, FieldSettings] = {}
    seasonal: dict[str, FieldSettings] = {}
    covariates: dict[Annotated[str, AfterValidator(_check_covariate)], tuple[float, PositiveFloat]] = {}

    @property
    def covariate_prior(self) -> Floats:
        """The coefficients' means, then their sds."""
        return np.array(list((COVARIATES | self.covariates).values())).T


class SourceSettings(Settings):
    """The errors of one source, or of every source of one kind."""

    noise_sd_k: Surface
    offset_sd_k: Surface = Surface(value=0)
    seasonal_offset_sd_k: Surface = Surface(value=0)
    source_offset_sd_k: NonNegativeFloat = 0.0
    daily_offset_sd_k: NonNegativeFloat = 0.0
    correlation_km: float | None = Field(None, gt=0, le=LONGEST_RANGE_KM)
    bias_field: FieldSettings | None = None


class ModelSettings(Settings):
    daily: dict[str, FieldSettings]
    climatology: ClimatologySettings
    large_scale: dict[str, LargeScaleSettings] = {}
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
