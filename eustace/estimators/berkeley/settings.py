"""The estimator's settings."""

import re
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from eustace.errors import EustaceError
from eustace.estimators.berkeley.curve import Curve

_FORMS = {"correlation": "give paper, fit, or an amplitude and a range in km", "reference": "give years, as 1951-1980"}


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    method: Literal["auto", "exact", "mesh"] = "auto"
    level: int | None = Field(None, ge=3, le=7)
    correlation: Literal["paper", "fit"] | tuple[float, float] = "paper"
    jackknife: int = Field(8, ge=0, le=100)
    scalpel: bool = True
    # Lower than the daily analysis's: a needless cut only adds noise that the jackknife sees, and a missed one is bias.
    break_threshold: float = Field(3.5, ge=2)
    weights: bool = True
    reference: tuple[int, int] | None = None
    tolerance: float = Field(0.001, gt=0)
    most_iterations: int = Field(200, ge=1)
    seed: int = Field(0, ge=0)

    @field_validator("correlation", "reference", mode="before")
    @classmethod
    def _pair_from_text(cls, given: object) -> object:
        pair = re.fullmatch(r"\s*([\d.]+)\s*[-:,]\s*([\d.]+)\s*", given) if isinstance(given, str) else None
        return pair.groups() if pair else given


def checked_settings(**given: Any) -> Settings:
    try:
        settings = Settings(**given)
    except ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][0])
        raise EustaceError(f"option {name} = {given[name]!r}: {_FORMS.get(name, first['msg'])}") from None
    if settings.jackknife == 1:
        raise EustaceError("the jackknife needs at least 2 samples; 0 turns it off")
    if settings.level and settings.method == "exact":
        raise EustaceError("a level belongs to the mesh method, not the exact one")
    if isinstance(settings.correlation, tuple):
        Curve(*settings.correlation)
    return settings
