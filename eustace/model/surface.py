"""Amplitudes and ranges that vary with place and season."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import Field, NonNegativeFloat, model_serializer, model_validator

from eustace.arrays import Floats
from eustace.mesh.triangulation import Mesh
from eustace.model.places import PREDICTORS, SMOOTH_LEVEL, Places
from eustace.runtime.settings import Settings

SMOOTH_SIZE = 10 * 4**SMOOTH_LEVEL + 2
Named = tuple[tuple[str, float], ...]


class Surface(Settings):
    """A positive quantity that varies: `value` exp(coefficients . predictors + smooth term).

    In a configuration it is a plain number, or a table of `value`, coefficients by name, and `smooth`.
    """

    value: NonNegativeFloat
    coefficients: dict[str, Annotated[float, Field(ge=-5, le=5)]] = Field({})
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

    def at(self, places: Places, season: Floats | float) -> Floats:
        """`season` is one for all the places, or one for each."""
        return self.value * np.exp(_exponent(places, tuple(self.coefficients.items()), self.smooth, season))

    def on(self, mesh: Mesh, season: float) -> Floats:
        """At a mesh's vertices. It is quicker than `at` for one day after another."""
        level, slope = _exponents(mesh, tuple(self.coefficients.items()), self.smooth)
        return self.value * np.exp(level + season * slope)


def _exponent(places: Places, coefficients: Named, smooth: tuple[float, ...], season: Floats | float) -> Floats:
    exponent = places.smooth_basis @ np.array(smooth) if smooth else np.zeros(len(places))
    for name, coefficient in coefficients:
        exponent += coefficient * places.predictor(name, season)
    return exponent


@lru_cache(16)
def _exponents(mesh: Mesh, coefficients: Named, smooth: tuple[float, ...]) -> tuple[Floats, Floats]:
    """Every predictor is linear in the season."""
    level, in_january = (_exponent(Places.of(mesh), coefficients, smooth, season) for season in (0.0, 1.0))
    return level, in_january - level


@dataclass(frozen=True, eq=False)
class VertexValues:
    """A quantity that is given at the vertices of a mesh, and is the same all year."""

    mesh: Mesh
    values: Floats
    is_seasonal = False

    def at(self, places: Places, season: Floats | float) -> Floats:
        return self.mesh.interpolation(places.points) @ self.values

    def on(self, mesh: Mesh, season: float) -> Floats:
        return self.values if mesh is self.mesh else self.at(Places.of(mesh), season)
