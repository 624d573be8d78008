"""Panels of maps with coastlines: equal-area for the globe, plain for a region."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.geography import load_geography
from eustace.runtime.files import atomic_path

Scale = Literal["temperature", "signed", "positive"]


def equal_earth(lat: ArrayLike, lon: ArrayLike) -> tuple[Floats, Floats]:
    """The Equal Earth projection."""
    angle = np.arcsin(np.sqrt(3) / 2 * np.sin(np.radians(lat)))
    height = np.polynomial.Polynomial([0, 1.340264, 0, -0.081106, 0, 0, 0, 0.000893, 0, 0.003796])
    x = 2 / np.sqrt(3) * np.radians(lon) * np.cos(angle) / height.deriv()(angle)
    return x, np.broadcast_to(height(angle), x.shape)


def _edges(centres: Floats) -> Floats:
    step = centres[1] - centres[0] if len(centres) > 1 else 1.0
    return np.append(centres - step / 2, centres[-1] + step / 2)


class WorldMap:
    """`lat` and `lon` are evenly spaced cell centres. Each call to `field` or `points` fills the next panel."""

    def __init__(self, lat: Floats, lon: Floats, panels: int) -> None:
        self._lat, self._lon = _edges(lat).clip(-90, 90), _edges(lon)
        self._is_global = np.ptp(self._lon) > 359 and np.ptp(self._lat) > 179
        columns = min(panels, 2)
        rows, width = -(-panels // columns), 11 if panels == 1 else 7.5
        self.figure = Figure(figsize=(width * columns, 0.48 * width * rows + 0.3), layout="constrained")
        self._panels = (self.figure.add_subplot(rows, columns, index + 1) for index in range(panels))

    def _project(self, lat: ArrayLike, lon: ArrayLike) -> Any:
        return equal_earth(lat, lon) if self._is_global else np.broadcast_arrays(lon, lat)

    def field(self, values: Floats, title: str, units: str, scale: Scale) -> None:
        axes, (x, y) = next(self._panels), self._project(self._lat[:, None], self._lon)
        self._finish(axes, axes.pcolormesh(x, y, values, rasterized=True, **_colours(values, scale)), title, units)

    def points(
        self, lat: ArrayLike, lon: ArrayLike, values: ArrayLike, title: str, units: str, scale: Scale = "signed"
    ) -> None:
        axes, values = next(self._panels), np.asarray(values)
        x, y = self._project(lat, (np.asarray(lon) - self._lon[0]) % 360 + self._lon[0])
        self._finish(axes, axes.scatter(x, y, c=values, s=4, linewidths=0, **_colours(values, scale)), title, units)

    def _finish(self, axes: Any, drawn: Any, title: str, units: str) -> None:
        land = load_geography().land_fraction
        lat = (np.arange(len(land)) + 0.5) * 180 / len(land) - 90
        columns = np.arange(*np.round((self._lon[[0, -1]] + 180) * land.shape[1] / 360).astype(int))
        if len(columns) > 1:
            x, y = self._project(lat[:, None], (columns + 0.5) * 360 / land.shape[1] - 180)
            axes.contour(x, y, land[:, columns % land.shape[1]], [0.5], colors="0.15", linewidths=0.3)
        x, y = self._project(self._lat[:, None], self._lon)
        aspect = 1 if self._is_global else 1 / np.cos(np.radians(self._lat.mean()))
        axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), aspect=aspect)
        axes.set_title(title, parse_math=False)
        if self._is_global:
            axes.set_axis_off()
        self.figure.colorbar(drawn, ax=axes, label=units, shrink=0.75, pad=0.01)


def _colours(values: Floats, scale: Scale) -> dict[str, Any]:
    low, high = np.nanpercentile(values, [0.1, 99.9]) if np.isfinite(values).any() else (0.0, 1.0)
    if scale == "signed":
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "RdYlBu_r", "vmin": low, "vmax": high} if scale == "temperature" else {"vmin": 0, "vmax": high}


def save_figure(figure: Figure, path: Path) -> None:
    kind = path.suffix.removeprefix(".").lower()
    if kind not in ("png", "pdf", "svg", "jpg"):
        raise EustaceError("must end in .png, .pdf, .svg or .jpg", path)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format=kind, dpi=110)
