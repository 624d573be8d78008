"""A run's configuration: TOML in, defaults filled in, validated, TOML out."""

import copy
import datetime
import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import tomli_w
from pydantic import Field, field_validator, model_validator

from eustace.analysis.solver import ScreeningSettings, SolverSettings
from eustace.errors import EustaceError
from eustace.model.background import SHIPPED
from eustace.model.settings import Level, ModelSettings, RangeSettings
from eustace.observations.formats.batch import renamed_source
from eustace.observations.options import ReadOptions
from eustace.observations.quality.rules import QualityOptions
from eustace.observations.table import TEMPERATURES, source_kind
from eustace.products.grid import Grid
from eustace.products.series import Years, reference_years
from eustace.runtime.files import check_version, write_text
from eustace.runtime.folder import digest
from eustace.runtime.settings import Settings, must_be

CONFIG_VERSION = 1
DEFAULTS = Path(__file__).with_name("defaults")
LARGEST_CONFIG_BYTES = 10_000_000
# The fewest days for one harmonic of the year, and for two.
HARMONIC_DAYS = (75, 270)
LONG_DAYS = 3660
AUTOMATIC_BREAKS = {"quality": {"detect_breaks": "auto"}}
CHANNEL_KEYS = tuple(ModelSettings.model_fields)
MODEL_KEYS = (*CHANNEL_KEYS, "diurnal_range")
Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=360)]
Table = dict[str, Any]


class Box(Settings):
    """It runs eastward from `west`, across the date line if `east` is the smaller."""

    south: Latitude
    north: Latitude
    west: Longitude
    east: Longitude

    @model_validator(mode="after")
    def _has_area(self) -> Self:
        if self.south >= self.north or self.west == self.east or self.east - self.west > 360:
            raise ValueError("needs south below north, and between 0 and 360 degrees from west to east")
        return self

    @property
    def edges(self) -> tuple[float, float, float, float]:
        return self.south, self.north, self.west, self.east if self.east > self.west else self.east + 360


class Refinement(Box):
    spacing_km: float = Field(ge=0.2)


class FittingSettings(Settings):
    days: int = Field(10, ge=1)
    level: Level = 6
    stationary: bool = False


class Config(ModelSettings):
    variable: Literal["tas", "tasmin", "tasmax"] = "tas"
    joint: bool = False
    diurnal_range: RangeSettings | None = None
    background: str | None = None
    comment: str = ""
    start: datetime.date | None = None
    end: datetime.date | None = None
    level: Level = 7
    grid: float = Field(0.25, gt=0, le=90)
    members: int = Field(10, ge=0, le=1000)
    maps: Annotated[
        Literal["daily", "monthly", "daily,monthly", "none"], must_be("daily, monthly, daily,monthly or none")
    ] = "daily"
    reference: Years | None = None
    seed: int = Field(0, ge=0, lt=2**63)
    region: Box | None = None
    refine: Refinement | None = None
    mesh_file: str | None = None
    input: ReadOptions = ReadOptions()
    quality: QualityOptions = QualityOptions()
    screening: ScreeningSettings = ScreeningSettings()
    fitting: FittingSettings = FittingSettings()
    solver: SolverSettings

    @field_validator("maps", mode="before")
    @classmethod
    def _in_order(cls, given: Any) -> Any:
        names = given.split(",") if isinstance(given, str) else given
        return (
            ",".join(sorted({str(name).strip() for name in names} or {"none"}))
            if isinstance(names, list | tuple)
            else given
        )

    @field_validator("reference", mode="before")
    @classmethod
    def _as_years(cls, given: Any) -> Any:
        try:
            return reference_years(given)
        except EustaceError:
            raise ValueError("must be one year, or a first and a last, such as 1961-1990") from None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.start and self.end and self.start > self.end:
            raise ValueError(f"the period is empty: start {self.start} is after end {self.end}")
        if self.refine and self.mesh_file:
            raise ValueError("give refine or mesh_file, not both")
        if self.joint and self.variable != "tas":
            raise ValueError("a joint analysis makes every variable, so leave out variable")
        if self.joint != (self.diurnal_range is not None):
            raise ValueError("joint = true (--joint) and the table diurnal_range need each other")
        if self.diurnal_range and self.diurnal_range.factor_term:
            raise ValueError("the factor model is for the mean, not for diurnal_range")
        if self.daily["local"].level is not None:
            raise ValueError("daily.local is on the run's own mesh, and takes no level")
        self.output_grid()
        return self

    @property
    def variables(self) -> tuple[str, ...]:
        return (*TEMPERATURES, "tasrange") if self.joint else (self.variable,)

    def channel(self, number: int) -> "Config":
        """A joint analysis's mean (0) or range (1), as an analysis of its own."""
        model = self.diurnal_range if number else self
        own = {name: getattr(model, name) for name in CHANNEL_KEYS}
        # Merged boxes would mix means with extremes.
        solver = self.solver.model_copy(update={"merge_satellites": False})
        own["background"] = None if number else self.background
        return self.model_copy(update={**own, "joint": False, "diurnal_range": None, "solver": solver})

    @property
    def background_file(self) -> str | None:
        """The user's own background, if there is one."""
        return None if self.background == SHIPPED else self.background

    def output_grid(self) -> Grid:
        return Grid(self.grid, *(self.region.edges if self.region else ()))

    def table(self) -> Table:
        return self.model_dump(exclude_none=True)


def read_table(path: Path) -> Table:
    try:
        if path.stat().st_size > LARGEST_CONFIG_BYTES:
            raise EustaceError(f"is over {LARGEST_CONFIG_BYTES // 10**6} MB, so it is no configuration", path)
        raw = path.read_bytes()
        # Windows editors write byte-order marks, and PowerShell UTF-16.
        table = tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise EustaceError(f"cannot be read: {error.strerror}", path) from error
    except UnicodeDecodeError as error:
        raise EustaceError("is not UTF-8; save it as such", path, raw.count(b"\n", 0, error.start) + 1) from error
    except tomllib.TOMLDecodeError as error:
        raise EustaceError(f"is not valid TOML: {error}", path) from error
    check_version(path, table.pop("format_version", CONFIG_VERSION), CONFIG_VERSION)
    return table


def write_table(path: Path, table: Table, heading: str) -> None:
    body = tomli_w.dumps({"format_version": CONFIG_VERSION, **table}, multiline_strings=True)
    write_text(path, "".join(f"# {line}\n" for line in heading.splitlines()) + body)


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Table:
    """Tables merge key by key, but a surface that has a `value` is replaced whole, and None changes nothing."""
    result = dict(base)
    for key, change in changes.items():
        is_surface, below = key.endswith(("_k", "_km", "persistence_days")), result.get(key)
        if isinstance(change, Mapping) and not (is_surface and "value" in change):
            below = {"value": below} if is_surface and isinstance(below, int | float) else below
            result[key] = merged(below if isinstance(below, Mapping) else {}, change)
        elif change is not None:
            result[key] = change
    return result


class Request:
    """What the user asked for. Some defaults depend on the number of days, which is not yet known."""

    def __init__(self, config: str | Path | Mapping[str, Any] | None, overrides: Mapping[str, Any]) -> None:
        self.path = Path(config) if isinstance(config, str | Path) else None
        given = read_table(self.path) if self.path else config if isinstance(config, Mapping) else {}
        self._overrides = merged({}, overrides)
        self.given = merged(given, overrides)
        # The standard errors and verdict that `eustace fit` adds are for the reader.
        self.given.pop("fit", None)
        self.defaults = self.given.pop("defaults", "fitted")
        if self.defaults not in ("fitted", "constants", "none"):
            raise EustaceError('defaults must be "fitted", "constants" or "none"', self.path)
        self.background = self._background(given)
        self.configured = {key: value for key, value in given.items() if key in self.given}
        self.provisional = self.resolve(1)

    def resolve(self, days: int, defaults: str | None = None) -> Config:
        defaults = defaults or self.defaults
        harmonics = sum(days >= fewest for fewest in HARMONIC_DAYS)
        # Long runs have far more slow unknowns to hold, and know them far better.
        # With the mean, the draws fill a whole number of vector registers.
        base: Table = {"climatology": {"harmonics": harmonics}, "solver": {"draws": 47 if days <= LONG_DAYS else 31}}
        joint = self.given.get("joint") is True
        if defaults != "none":
            constants = read_table(DEFAULTS / "constants.toml")
            base = merged(base, {key: value for key, value in constants.items() if joint or key != "diurnal_range"})
            base = merged(base, read_table(DEFAULTS / "background" / "constants.toml") if self.background else {})
        if defaults == "fitted":
            variable = self.given.get("variable")
            for name in ("joint" if joint else variable if variable in TEMPERATURES else "tas", "seasons"):
                fitted = read_table(DEFAULTS / ("background" if self.background else "") / f"{name}.toml")
                base = merged(base, {key: fitted.get(key) for key in MODEL_KEYS})
            lasting = read_table(DEFAULTS / "persistence.toml")
            base = merged(base, {key: lasting.get(key) for key in (MODEL_KEYS if joint else CHANNEL_KEYS)})
            base = merged(base, read_table(DEFAULTS / "background" / "tropical_sea.toml") if self.background else {})
        base = base if self.defaults == "none" else merged(base, AUTOMATIC_BREAKS)
        # A fit starts from the constants, but cannot learn these from two years of stations.
        if self.defaults == "fitted":
            of_long_runs = (record := read_table(DEFAULTS / "record.toml")).pop("long")
            base = merged(merged(base, record), of_long_runs if days > LONG_DAYS else {})
            base = merged(base, read_table(DEFAULTS / "marine.toml"))
            if self.given.get("variable") in ("tasmin", "tasmax"):
                # It was measured on daily means.
                del base["sources"]["ship"]["heating_k"]
        if joint:
            base = merged(base, {"diurnal_range": {"climatology": {"harmonics": harmonics}}})
        table = merged(base, self.given) | {"background": self.background}
        config = Config.checked(_with_whole_sources(table, ReadOptions()), self._where)
        return Config.checked(_with_whole_sources(table, config.input), self._where) if config.input.kind else config

    def _background(self, configured: Mapping[str, Any]) -> Any:
        """The shipped one goes with the fitted defaults, unless the covariates have priors for a whole climate."""
        climatology = self.given.get("climatology")
        has_covariates = isinstance(climatology, Mapping) and climatology.get("covariates")
        name = self.given.get("background", SHIPPED if self.defaults == "fitted" and not has_covariates else "none")
        if name == "none" != configured.get("background", "none") and self.defaults == "none":
            raise EustaceError(
                "describes departures from a background, so it cannot go with --background none", self.path
            )
        return None if name == "none" else str(name) if isinstance(name, Path) else name

    def for_record(self, *, is_long: bool) -> "Request":
        """With `quality.detect_breaks` decided, as it is for a store that `is_long` or not."""
        other, quality = copy.copy(self), self.provisional.quality
        other.given = merged(self.given, {"quality": quality.decisions(is_long=is_long)})
        other.provisional = self.provisional.model_copy(update={"quality": quality.decided(is_long=is_long)})
        return other

    def without_background(self) -> "Request":
        other = copy.copy(self)
        other.background = None
        return other

    def around(self, model: Mapping[str, Any]) -> "Request":
        """With a stored run's model and background in the place of today's defaults."""
        other = copy.copy(self)
        other.defaults, other.given = "none", merged({key: model.get(key) for key in MODEL_KEYS}, self.given)
        other.given = {key: value for key, value in other.given.items() if value is not None}
        other.background = self.background if "background" in self.given else model.get("background")
        return other

    @property
    def model_digest(self) -> str:
        """Of what was said about the model, whatever the defaults add."""
        said = {key: self.given.get(key) for key in MODEL_KEYS} | {"background": self.given.get("background") == "none"}
        return digest(json.dumps([self.defaults, said], sort_keys=True, default=str).encode())[:16]

    def _where(self, keys: list[str]) -> tuple[Path | None, int | None]:
        """The file and line of a setting, unless it was given some other way."""
        if not self.path or not keys or (len(keys) == 1 and keys[0] in self._overrides):
            return None, None
        return self.path, _line_of(self.path, keys)


def _with_whole_sources(model: Table, reading: ReadOptions) -> Table:
    """A source's own table need hold only what differs from its kind's. A stated kind renames it too."""
    if isinstance(model.get("diurnal_range"), dict):
        model = model | {"diurnal_range": _with_whole_sources(model["diurnal_range"], reading)}
    sources = model.get("sources")
    if not isinstance(sources, dict) or not all(isinstance(own, dict) for own in sources.values()):
        return model
    named = {name if name == source_kind(name) else renamed_source(name, reading): own for name, own in sources.items()}
    kinds = sources | {"buoy": merged(sources.get("ship", {}), sources.get("buoy", {}))}
    return model | {"sources": {name: merged(kinds.get(source_kind(name), {}), own) for name, own in named.items()}}


def _line_of(path: Path, keys: list[str]) -> int | None:
    """The line that sets the longest leading part of a dotted name."""
    best, found, table = 0, None, []
    for number, line in enumerate(path.read_text("utf-8-sig", "replace").splitlines(), 1):
        text = line.split("#")[0].replace('"', "").replace(" ", "")
        if text.startswith("["):
            name = table = text.strip("[]").split(".")
        else:
            name = table + text.split("=")[0].split(".")
        if name == keys[: len(name)] and len(name) > best:
            best, found = len(name), number
    return found
