"""The pictures in docs/pictures, from the runs of the tutorial and the guides.

    python runs/manual_pictures.py DATA FOLDER

FOLDER keeps the runs, which take about eight minutes of one core, so that a second call only draws.
"""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from scipy.sparse.linalg import spsolve

import eustace
from eustace.geography import Geography, load_geography
from eustace.mesh.refinement import refined
from eustace.mesh.sphere import lat_lon, unit_vectors
from eustace.mesh.triangulation import Mesh
from eustace.products.scores import PIT_COLUMNS
from eustace.products.world_map import Dots, WorldMap

ROOT = Path(__file__).parents[1]
EUROPE = ROOT / "meshes" / "europe.toml"
DATE = "2023-01-15"
# The two points of Gaussian quadrature over the month.
NORMAL_DATES = "2023-01-07", "2023-01-25"
CREDIT = "Observations: NOAA NCEI, Global Surface Summary of the Day"
WIDTH_PIXELS, COLOURS = 1300, 256


def analyse(data: Path, folder: Path) -> None:
    """The commands of the tutorial and of the guide to regions."""
    stations = folder / "stations.csv"
    if not stations.exists():
        folder.mkdir(parents=True, exist_ok=True)
        eustace.convert(data / "daily" / "gsod" / "gsod_2023.nc", end="2023-01-31").to_csv(stations, index=False)
    january = folder / "january"
    if not (january / "summary.json").exists():
        eustace.run(stations, january, level=5, grid=1, maps="daily,monthly")
    if not (january / "validation" / "scores.csv").exists():
        eustace.validate(stations, january / "validation", end="2023-01-03", level=5, schemes=["station"])
    for date in (DATE, *NORMAL_DATES):
        if not components(folder, date).with_suffix(".png").exists():
            eustace.day(january, date)
    if not (folder / "europe" / "summary.json").exists():
        eustace.run(stations, folder / "europe", config=EUROPE, start=DATE, end=DATE)


def components(folder: Path, date: str) -> Path:
    return folder / "january" / "day" / f"components_{date.replace('-', '')}.nc"


def overview(folder: Path) -> Figure:
    day = eustace.open_run(folder / "january").sel(time=DATE)
    rows = pd.read_csv(folder / "january" / "day" / f"residuals_{DATE.replace('-', '')}.csv")
    world = WorldMap(day["latitude"].to_numpy(), day["longitude"].to_numpy(), 2, inches=6)
    world.field(day["tas"].to_numpy() - 273.15, "Air temperature, 15 January 2023", "°C", "temperature")
    stations = Dots(rows["lat"], rows["lon"])
    world.field(day["tasuncertainty"].to_numpy(), "Its uncertainty, and the stations", "K", "positive", stations)
    return world.figure


def maps(folder: Path) -> Figure:
    return eustace.plot(eustace.open_run(folder / "january").sel(time=DATE))


def calibration(folder: Path) -> Figure:
    validation = folder / "january" / "validation"
    overall = pd.read_csv(validation / "scores.csv").query("by == 'all'").iloc[0]
    rows = pd.read_csv(validation / "predictions.csv")
    squares = pd.DataFrame({"stated": rows["sd_observation"], "real": rows["tas"] - rows["prediction"]}) ** 2
    tenths = np.sqrt(squares.groupby(pd.qcut(squares["stated"], 10), observed=True).mean())

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    sizes, shares = figure.subplots(1, 2)
    sizes.axline((0, 0), slope=1, color="0.6", linewidth=1)
    sizes.plot(tenths["stated"], tenths["real"], "o")
    sizes.set(title="Stated and real errors", xlabel="Stated sd, K, in ten equal groups", ylabel="RMS error, K")
    shares.bar(np.arange(5, 100, 10), 100 * overall[PIT_COLUMNS].to_numpy(float), width=9)
    shares.axhline(10, color="0.6", linewidth=1)
    shares.set(
        title=f"90% intervals cover {overall['coverage90']:.0%} of {overall['n']:,} withheld values",
        xlabel="Percentile of its prediction at which a value fell",
        ylabel="% of values",
    )
    return figure


def anomaly(folder: Path) -> Figure:
    month = eustace.open_run(folder / "january", maps="monthly").isel(time=0)
    days = [xr.load_dataset(components(folder, date)) for date in NORMAL_DATES]
    normal = xr.concat([day["background"] for day in days], "time").mean("time")
    result = xr.Dataset({"anomaly": month["tas"] - normal, "uncertainty": month["tasuncertainty"]})
    return eustace.plot(result)


def region(folder: Path) -> Figure:
    day = eustace.open_run(folder / "europe").sel(time=DATE)
    world = WorldMap(day["latitude"].to_numpy(), day["longitude"].to_numpy(), 2, inches=6)
    world.field(day["tas"].to_numpy() - 273.15, "Air temperature, 15 January 2023", "°C", "temperature")
    world.field(day["tasuncertainty"].to_numpy(), "Its uncertainty", "K", "positive")
    return world.figure


def members(folder: Path) -> Figure:
    boxes = {"Central Europe, with many stations": (45, 55, 5, 20), "The eastern Sahara, with few": (17, 27, 15, 30)}
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    for axes, (title, box) in zip(figure.subplots(1, 2), boxes.items(), strict=True):
        means = eustace.area_mean(folder / "january", region=box, by="day")
        dates = pd.to_datetime(means["start"]).dt.day
        thin = axes.plot(dates, means.filter(like="member_"), color="C0", linewidth=0.6, alpha=0.7)
        thick = axes.plot(dates, means["tas"], color="black", linewidth=1.2)
        axes.legend([*thick, thin[0]], ["analysis", "members"], frameon=False)
        axes.set(title=title, xlabel="Day of January 2023", ylabel="°C")
    return figure


def meshes() -> Figure:
    figure = Figure(figsize=(11, 3.9), layout="constrained")
    plain, drawn, regional = figure.subplots(1, 3)
    _globe(plain, eustace.icosphere(3), "The mesh at level 3")
    field = eustace.Matern(eustace.icosphere(5), sd=1, range_km=2000)
    values = spsolve(field.root.tocsc(), np.random.default_rng(0).normal(size=len(field)))
    _globe(drawn, field.mesh, "A simulated field of range 2,000 km, at level 5", values)
    _globe(regional, refined(eustace.icosphere(3), (34, 72, -12, 42), 150), "Level 3, refined over Europe")
    return figure


def _globe(axes: Axes, mesh: Mesh, title: str, values: np.ndarray | None = None) -> None:
    """The hemisphere round 35 N, 10 E: the mesh's edges over the land and sea, or `values` at its vertices."""
    view = unit_vectors(np.array([0.0, 55.0, 35.0]), np.array([100.0, -170.0, 10.0]))
    x, y, depth = view @ mesh.vertices.T
    near = mesh.triangles[depth[mesh.triangles].mean(axis=1) > 0]
    if values is None:
        across, up = np.meshgrid(*[np.linspace(-1, 1, 400)] * 2)
        outward = np.sqrt((1 - across**2 - up**2).clip(0))
        cells = Geography.cell_index(*lat_lon(np.stack([across, up, outward], -1).reshape(-1, 3) @ view))
        land = load_geography().land_fraction.ravel()[cells].reshape(up.shape) * (outward > 0)
        axes.imshow(land, "Oranges", vmin=0, vmax=3.5, origin="lower", extent=(-1, 1, -1, 1), alpha=1.0 * (outward > 0))
        axes.triplot(x, y, near, color="0.15", linewidth=0.3)
    else:
        axes.tripcolor(x, y, near, values, shading="gouraud", cmap="RdBu_r", vmin=-3, vmax=3)
    axes.set(aspect=1, xlim=(-1.02, 1.02), ylim=(-1.02, 1.02))
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()


def save(picture: Figure | Path, name: str, credit: str | None = CREDIT) -> None:
    """As a PNG with a small palette."""
    if isinstance(picture, Figure):
        picture.text(1, 0, credit, ha="right", va="top", fontsize=0.7 * picture.get_figwidth(), color="0.4")
        picture.savefig(source := io.BytesIO(), dpi=WIDTH_PIXELS / picture.get_figwidth(), bbox_inches="tight")
    image = Image.open(source if isinstance(picture, Figure) else picture).convert("RGB")
    image.thumbnail((WIDTH_PIXELS + 50, 2 * WIDTH_PIXELS), Image.Resampling.LANCZOS)
    small = image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE)
    small.save(ROOT / "docs" / "pictures" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    data, folder = map(Path, sys.argv[1:3])
    analyse(data, folder)
    for draw in (overview, maps, calibration, anomaly, region, members):
        save(draw(folder), draw.__name__)
    save(components(folder, DATE).with_suffix(".png"), "components")
    save(meshes(), "meshes", credit=None)
