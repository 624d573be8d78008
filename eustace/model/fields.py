"""Non-stationary Matern fields, as the model holds them: unknowns of unit variance, times an amplitude."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.gmrf.matern import Matern
from eustace.mesh.triangulation import Mesh
from eustace.model.background import Background
from eustace.model.places import Places
from eustace.model.surface import Surface, VertexValues
from eustace.runtime.disk_cache import remembered

LONGEST_RANGE_KM = 40_000


@dataclass(frozen=True, eq=False)
class VaryingMatern:
    """A Matern field whose `sd` and `range_km` vary with place and season, multiplied by the covariate `times`.

    Keeping the amplitude out of the precision lets it follow the seasons while the precision stays the same.
    """

    mesh: Mesh
    sd: Surface | VertexValues
    range_km: Surface | VertexValues
    smoothness: float = 1.0
    anisotropy: float = 0.0
    times: str = "one"
    poles: int = 2
    scale: Background | None = None
    """A further factor on the amplitude: the uncertainty of this background."""

    @classmethod
    def of(cls, field: "Matern | VaryingMatern") -> "VaryingMatern":
        if isinstance(field, VaryingMatern):
            return field
        if not isinstance(field, Matern):
            raise EustaceError(f"a field must be a Matern, not a {type(field).__name__}")
        if np.max(field.range_km) > LONGEST_RANGE_KM:
            raise EustaceError(f"range_km must be at most {LONGEST_RANGE_KM}, the Earth's circumference")
        sd, range_km = (
            VertexValues(field.mesh, np.asarray(each, float)) if np.ndim(each) else Surface(value=float(each))
            for each in (field.sd, field.range_km)
        )
        return cls(field.mesh, sd, range_km, field.smoothness, field.anisotropy, poles=field.poles)

    @cached_property
    def parts(self) -> int:
        """A fractional smoothness makes the field a sum of several."""
        return Matern(self.mesh, 1.0, 1.0, self.smoothness, poles=self.poles).parts

    def amplitude(self, season: float) -> Floats:
        """The sd of each unknown."""
        return _amplitude(self, season)

    def unit(self, season: float, mesh: Mesh | None = None) -> Matern:
        """The field of unit variance, on its own mesh or on another."""
        mesh = mesh or self.mesh
        range_km = np.minimum(self.range_km.at(Places.of(mesh), season), LONGEST_RANGE_KM)
        return Matern(mesh, 1.0, range_km, self.smoothness, self.anisotropy, self.poles)

    def root(self, season: float, mesh: Mesh | None = None) -> sparse.csr_array:
        """That of the `unit` field."""
        return _root(self.unit(season, mesh))

    def lift(self, main: Mesh) -> sparse.csr_array:
        """The field at the vertices of the main mesh, as a matrix (vertices, unknowns)."""
        lift = main.lift_from(self.mesh)
        return lift if self.parts == 1 else sparse.hstack([lift] * self.parts, format="csr")

    def coarsening(self, coarse: Mesh) -> sparse.csr_array:
        """The matrix (unknowns, unknowns of the same field on a coarser mesh) that interpolates."""
        return sparse.block_diag([self.mesh.lift_from(coarse)] * self.parts, "csr")


@remembered
def _root(field: Matern) -> sparse.csr_array:
    return field.root


@lru_cache(8)
def _amplitude(field: VaryingMatern, season: float) -> Floats:
    """A day asks for each of its fields' amplitudes several times."""
    scale = field.scale.at(Places.of(field.mesh), season) if field.scale else 1
    amplitude = np.tile(field.sd.on(field.mesh, season) * scale, field.parts)
    amplitude.flags.writeable = False
    return amplitude
