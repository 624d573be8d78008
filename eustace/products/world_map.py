"""Panels of equal-area maps, with coastlines from the shipped land mask."""

from functools import cache, cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import contourpy
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from eustace.arrays import Floats, Integers
from eustace.errors import EustaceError
from eustace.geography import CELL_DEGREES, load_geography
from eustace.products.projections import Projection
from eustace.runtime.files import atomic_path

Scale = Literal["temperature", "signed", "positive", "share"]
DOTS_PER_INCH = 110
# The sides of larger cells would show as straight lines.
LARGEST_DRAWN_DEGREES = 2.0
BLANK = "0.78"


class Dots(NamedTuple):
    """Observations to draw on a field: in its colours if they have values, and otherwise black."""

    lat: ArrayLike
    lon: ArrayLike
    values: ArrayLike | None = None


class WorldMap:
    """`lat` and `lon` are ascending cell centres. Each call to `field` or `points` fills the next panel."""

    def __init__(self, lat: Floats, lon: Floats, panels: int, *, inches: float | None = None) -> None:
        self._lat, self._lon = _edges(lat, lon).clip(-90, 90), _edges(lon, lat)
        self._project = Projection(*self._lat[[0, -1]], *self._lon[[0, -1]])
        columns, self._inches = min(panels, 2), inches or (11 if panels == 1 else 7.5)
        x, y = self._project.outline()
        rows, height = -(-panels // columns), 0.86 * self._inches * float(np.clip(np.ptp(y) / np.ptp(x), 0.3, 0.8))
        self._height_pixels, height = round(height * DOTS_PER_INCH), height + 0.45
        self.figure = Figure(figsize=(self._inches * columns, height * rows + 0.2), layout="constrained")
        self._panels = (self.figure.add_subplot(rows, columns, index + 1) for index in range(panels))

    @classmethod
    def around(cls, lat: ArrayLike, lon: ArrayLike, panels: int, *, inches: float | None = None) -> "WorldMap":
        """Of the smallest box that holds these points, with a margin; or of the globe, if they span half of it."""
        north, east = np.asarray(lat, float), np.unique(np.asarray(lon, float) % 360)
        gaps = np.diff(east, append=east[0] + 360)
        west, width = (east[(gaps.argmax() + 1) % len(east)] + 180) % 360 - 180, 360 - gaps.max()
        margin = 0.5 + 0.05 * max(width, np.ptp(north))
        box = max(north.min() - margin, -90), min(north.max() + margin, 90), west - margin, west + width + margin
        ends = np.reshape(box if width <= 180 else (-90, 90, -180, 180), (2, 2))
        centres = ends @ [[0.75, 0.25], [0.25, 0.75]]
        return cls(centres[0], centres[1], panels, inches=inches)

    def field(self, values: Floats, title: str, units: str, scale: Scale, dots: Dots | None = None) -> None:
        """Cells without a value are grey."""
        axes, pixels = next(self._panels), round(self._inches * DOTS_PER_INCH)
        (lat, rows), (lon, columns) = _drawn_cells(self._lat, self._height_pixels), _drawn_cells(self._lon, pixels)
        shown = np.asarray(values)[np.ix_(rows, columns)]
        colours = _colours(shown, scale)
        drawn = axes.pcolormesh(*self._project(lat[:, None], lon), shown, rasterized=True, **colours)
        if dots is not None:
            self._scatter(axes, dots, colours)
        self._finish(axes, drawn, title, units, BLANK)

    def points(
        self, lat: ArrayLike, lon: ArrayLike, values: ArrayLike, title: str, units: str, scale: Scale = "signed"
    ) -> None:
        axes = next(self._panels)
        drawn = self._scatter(axes, Dots(lat, lon, values), _colours(np.asarray(values, float), scale, tail=1))
        self._finish(axes, drawn, title, units, "0.96")

    def _scatter(self, axes: Any, dots: Dots, colours: dict[str, Any]) -> Any:
        x, y = self._project.clipped(dots.lat, dots.lon)
        size = np.clip(12_000 / max(np.isfinite(x).sum(), 1), 3, 30)
        if dots.values is None:
            return axes.scatter(x, y, size / 5, "black", alpha=0.7, linewidths=0, rasterized=True)
        rim = {"edgecolors": "0.1", "linewidths": 0.02 * size**0.85}
        return axes.scatter(x, y, size, np.asarray(dots.values, float), rasterized=True, **rim, **colours)

    def _finish(self, axes: Any, drawn: Any, title: str, units: str, background: str) -> None:
        x, y = self._project.outline()
        axes.fill(x, y, color=background, linewidth=0, zorder=0)
        axes.plot(x, y, color="0.4", linewidth=0.5, clip_on=False)
        axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), aspect=1)
        axes.plot(*self._coastlines, color="0.15", linewidth=0.4)
        self._graticule(axes)
        axes.set_title(title, parse_math=False)
        axes.set_axis_off()
        values, (low, high) = drawn.get_array(), drawn.get_clim()
        beyond = bool((values < low).filled(False).any()) + 2 * bool((values > high).filled(False).any())
        ends = ("neither", "min", "max", "both")[beyond]
        self.figure.colorbar(drawn, ax=axes, label=units, shrink=0.75, pad=0.02, fraction=0.03, extend=ends)

    @cached_property
    def _coastlines(self) -> tuple[Floats, Floats]:
        lon, lat = _coasts().T
        jumps = abs(np.diff((lon - self._project.west) % 360, prepend=np.nan)) > 180
        return self._project.clipped(np.where(jumps, np.nan, lat), lon)

    def _graticule(self, axes: Any) -> None:
        box, line = self._project, {"color": "0.3", "linewidth": 0.3, "alpha": 0.5}
        label = {"textcoords": "offset points", "fontsize": 7, "color": "0.3", "annotation_clip": False}
        for lat in _ticks(box.south, box.north):
            x, y = box(lat, np.linspace(box.west, box.east, 181))
            axes.plot(x, y, **line)
            axes.annotate(_degrees(lat, "SN"), (x[0], y[0]), (-3, 0), ha="right", va="center", **label)
        for lon in _ticks(box.west, box.east):
            x, y = box(np.linspace(box.south, box.north, 91), lon)
            axes.plot(x, y, **line)
            end = -1 if box.centre_lat == -90 else 0
            name = _degrees((lon + 180) % 360 - 180, "WE")
            axes.annotate(name, (x[end], y[end]), (0, -3), ha="center", va="top", **label)


def _edges(centres: Floats, others: Floats) -> Floats:
    """Halfway between the centres. A single cell is as wide as those of the other axis."""
    centres = np.asarray(centres, float)
    steps = np.diff(centres) if len(centres) > 1 else np.diff(others) if len(others) > 1 else np.ones(1)
    return np.concatenate([centres[:1] - steps[0] / 2, (centres[1:] + centres[:-1]) / 2, centres[-1:] + steps[-1] / 2])


def _drawn_cells(edges: Floats, pixels: int) -> tuple[Floats, Integers]:
    """Edges that split large cells and skip those below a pixel, and the cell that each interval shows."""
    cells = len(edges) - 1
    count = min(pixels, cells * int(np.ceil(np.diff(edges).max() / LARGEST_DRAWN_DEGREES)))
    places = np.linspace(0, cells, count + 1)
    return np.interp(places, np.arange(cells + 1), edges), ((places[1:] + places[:-1]) / 2).astype(int)


@cache
def _coasts() -> Floats:
    """Longitudes and latitudes (points, 2) of the line of half land, with NaN between its pieces."""
    land = load_geography().land_fraction
    closed = np.hstack([land, land[:, :1]])
    lines: Any = contourpy.contour_generator(z=closed, line_type="ChunkCombinedNan").lines(0.5)
    return (lines[0][0] + 0.5) * CELL_DEGREES - [180, 90]


def _ticks(low: float, high: float) -> list[float]:
    ticks = MaxNLocator(6, steps=[1, 2, 3, 5, 6, 10]).tick_values(low, high)
    return [tick for tick in np.round(ticks, 6) if low < tick < high]


def _degrees(angle: float, sides: str) -> str:
    return f"{abs(angle):g}°" + (sides[int(angle > 0)] if abs(angle) % 180 else "")


def _colours(values: Floats, scale: Scale, tail: float = 0.1) -> dict[str, Any]:
    """The scale leaves out `tail` per cent of the values at each end."""
    finite = np.asarray(values)[np.isfinite(values)]
    low, high = np.percentile(finite, [tail, 100 - tail]) if finite.size else (0.0, 1.0)
    widest = max(-low, high) or 1.0
    name, lowest, highest = {
        "temperature": ("RdYlBu_r", low, high),
        "signed": ("RdBu_r", -widest, widest),
        "positive": ("viridis_r", 0, widest),
        "share": ("YlGnBu", 0, 1),
    }[scale]
    return {"cmap": name, "vmin": lowest, "vmax": highest}


def save_figure(figure: Figure, path: Path, *, trimmed: bool = True) -> None:
    """Trimming its margins costs a second layout."""
    kind = path.suffix.removeprefix(".").lower()
    if kind not in ("png", "pdf", "svg", "jpg"):
        raise EustaceError("must end in .png, .pdf, .svg or .jpg", path)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format=kind, dpi=DOTS_PER_INCH, bbox_inches="tight" if trimmed else None)
