"""The meshes of one run."""

from collections.abc import Mapping
from typing import Any

from scipy import sparse

from eustace.arrays import Floats
from eustace.mesh.refinement import coarsened, thinned
from eustace.mesh.triangulation import Mesh, icosphere
from eustace.model.places import Places


class Meshes:
    """The `main` mesh, which carries the local field, and the coarser levels that other fields live on.

    Every field is interpolated to the main mesh before it is read, so points and cells see one surface.
    """

    def __init__(self, level: int, custom: Mesh | None = None, stored: Mapping[int, Mesh] | None = None) -> None:
        self.top_level, self.is_custom = level, custom is not None
        self._levels = dict(stored or {})
        self.main = self.level(level) if custom is None else custom
        self._places: dict[Mesh, Places] = {}
        self._lifts: dict[tuple[Mesh, Mesh], sparse.csr_array] = {}

    def level(self, level: int | None) -> Mesh:
        """Above the top level, a custom mesh is coarsened to the level's spacing, and any other stays as it is."""
        if level is None:
            return self.main
        if self.is_custom and level > self.top_level:
            if level not in self._levels:
                self._levels[level] = coarsened(self.main, icosphere(3).spacing_km / 2 ** (level - 3))
            return self._levels[level]
        level = min(level, self.top_level)
        return self._levels[level] if level in self._levels else icosphere(level)

    def near(self, points: Floats) -> "Meshes":
        """The same for fields that will be read only at these points. Empty oceans then cost little."""
        if self.is_custom:
            return self
        return Meshes(self.top_level, stored={level: thinned(level, points) for level in range(self.top_level + 1)})

    def places(self, mesh: Mesh) -> Places:
        if mesh not in self._places:
            self._places[mesh] = Places.at(mesh.vertices)
        return self._places[mesh]

    def lift(self, coarse: Mesh, fine: Mesh) -> sparse.csr_array:
        """The matrix that interpolates from one mesh's vertices to another's."""
        if (coarse, fine) not in self._lifts:
            same = coarse is fine
            lift = sparse.eye_array(len(fine), format="csr") if same else coarse.interpolation(fine.vertices)
            self._lifts[coarse, fine] = lift
        return self._lifts[coarse, fine]

    def to_arrays(self) -> dict[str, Floats]:
        meshes = {str(level): self.level(level) for level in range(self.top_level + 1)}
        if self.is_custom:
            meshes["custom"] = self.main
        return {
            f"{part}_{name}": getattr(mesh, part) for name, mesh in meshes.items() for part in ("vertices", "triangles")
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Meshes":
        names = [key.removeprefix("vertices_") for key in arrays if key.startswith("vertices_")]
        meshes = {name: Mesh(arrays[f"vertices_{name}"], arrays[f"triangles_{name}"]) for name in names}
        custom = meshes.pop("custom", None)
        return cls(len(meshes) - 1, custom, {int(name): mesh for name, mesh in meshes.items()})
