"""Daily and sub-daily observations from NetCDF files of stations or grids, and lists of places in NetCDF."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.observations.formats.batch import Batch, renamed_source, sub_daily_sources
from eustace.observations.formats.cf.attributes import attribute, values
from eustace.observations.formats.cf.files import NetcdfFile, is_netcdf, open_netcdf
from eustace.observations.formats.cf.roles import air_temperatures, coordinate, refuse_look_alikes
from eustace.observations.formats.cf.rows import NetcdfRows, Read
from eustace.observations.formats.cf.uncertainty import Parts, uncertainties, uncertainty_parts
from eustace.observations.formats.header import plain_name
from eustace.observations.formats.missing import without_temperature_codes
from eustace.observations.formats.opening import InputFile
from eustace.observations.formats.screening import Period
from eustace.observations.formats.units import check_celsius, temperature_unit, to_celsius
from eustace.observations.options import ReadOptions
from eustace.observations.report import ReadReport
from eustace.observations.table import DEFAULT_SOURCE, source_kind

_EUSTACE_NAME = re.compile(r"tas_(land|ocean|ice)_eustace_")
log = logging.getLogger(__name__)


def read_netcdf(file: InputFile, options: ReadOptions, period: Period, report: ReadReport) -> Iterator[Batch]:
    with ExitStack() as stack:
        opened = stack.enter_context(open_netcdf(file))
        fields = air_temperatures(opened.variables, options.columns, file.name)
        if not options.columns.keys() & fields.keys():
            refuse_look_alikes(opened.variables, fields, file.name)
        if not fields and ("ancillary" in Path(file.name).name or lists_stations(opened, options)):
            return
        if not fields:
            cause = f"no air temperature among: {', '.join(opened.variables):.300}. Name it with --column tas=NAME"
            raise EustaceError(cause, file.name)
        companions = _ancillary_files(file.path) if file.path else []
        for path in companions:
            _add_ancillary(opened, stack.enter_context(open_netcdf(path)))
        if not companions and _EUSTACE_NAME.search(file.name):
            cause = "its ancillary_ file is not unpacked beside it, so its whole uncertainty counts as uncorrelated"
            log.warning("%s: %s", file.name, cause)
        yield from _batches(NetcdfRows(opened, fields, options), options, period, report)


def grid_elements(paths: Sequence[Path], options: ReadOptions) -> list[tuple[str, str, tuple[str, ...]]]:
    """The source, name and elements of each file that may be a grid. A bad one is refused when it is read."""
    grids = []
    for path in paths:
        with suppress(EustaceError):
            if is_netcdf(path):
                with open_netcdf(path) as file:
                    elements = tuple(air_temperatures(file.variables, options.columns, file.name))
                    if elements and not lists_stations(file, options, only=False):
                        grids.append((_source(file, options, is_grid=True), file.name, elements))
    return grids


def self_contained_grids(grids: list[tuple[str, str, tuple[str, ...]]]) -> set[str]:
    """The files whose rows need wait for no others: grids whose source has the same elements in all its files.

    Grids are large and their headers quick to read, so this saves holding back every row in case.
    """
    by_source: dict[str, dict[str, tuple[str, ...]]] = defaultdict(dict)
    for source, name, elements in grids:
        by_source[source][name] = elements
    return {name for files in by_source.values() if len(set(files.values())) == 1 for name in files}


def lists_stations(file: NetcdfFile, options: ReadOptions, *, only: bool = True) -> bool:
    """Whether the file has stations with a position each and, if it must have those `only`, no times."""
    station, lat, lon, date = (
        coordinate(file.variables, role, options.columns, ()) for role in ("station", "lat", "lon", "date")
    )
    if station is None or lat is None or lon is None:
        return False
    return lat.dimensions == lon.dimensions == station.dimensions[: lat.ndim] and not (only and date is not None)


def netcdf_places(file: NetcdfFile, options: ReadOptions, report: ReadReport, *, dated: bool) -> pd.DataFrame:
    """An inventory's station, lat, lon and elevation; or, if `dated`, those of points with their date."""
    rows = NetcdfRows(file, {}, options, dated=dated)
    rows.coordinates.require("lat", "lon")
    rows.record(report, "NetCDF of points" if dated else "NetCDF of stations", {}, {})
    frames = [pd.DataFrame(columns) for columns, _ in rows.chunks()] or [
        pd.DataFrame(columns=[*rows.coordinates.arrays])
    ]
    return pd.concat(frames, ignore_index=True).drop(columns=["hour", "name"], errors="ignore")


def stated_units(rows: NetcdfRows, options: ReadOptions, report: ReadReport) -> dict[str, str | None]:
    """Each temperature's own unit, or else that of --units, or else None."""
    fields, file = rows.fields, rows.file.name
    units = {name: temperature_unit(attribute(field, "units")) or options.units for name, field in fields.items()}
    for name, field in fields.items():
        if not units[name] and (stated := attribute(field, "units")):
            raise EustaceError(f"{field.name} has the unknown unit {stated!r}; give --units", file)
    if not all(units.values()):
        report.assumed["units"].add(file)
    return units


def in_celsius(columns: Mapping[str, Any], units: Mapping[str, str | None], file: str) -> dict[str, Floats]:
    """The temperatures among `columns`, without the missing codes that their file has not declared."""
    converted = {}
    for name, unit in units.items():
        stored = columns[name]
        if len(odd := np.flatnonzero((stored <= -99) | (stored > 99.8) & ((stored < 100) | (stored > 998)))):
            lat = columns["lat"][odd] if "lat" in columns else -90.0
            stored[odd[np.isnan(without_temperature_codes(stored[odd].round(3), unit or "C", lat))]] = np.nan
        if not unit:
            check_celsius({name: stored}, columns, file)
        converted[name] = to_celsius(stored, unit or "C").round(5)
    return converted


def _ancillary_files(path: Path) -> list[Path]:
    """The EUSTACE satellite product keeps the components of tas_land_....nc in ancillary_land_....nc."""
    names = {plain_name(path.name), plain_name(path.name.removeprefix("tas"))}
    beside = sorted(path.parent.glob("*ancillary*"))
    return [file for file in beside if plain_name(file.name.replace("ancillary", "")) in names]


def _add_ancillary(file: NetcdfFile, ancillary: NetcdfFile) -> None:
    for name, variable in ancillary.variables.items():
        own = file.variables.setdefault(name, variable)
        if own.dimensions == (name,) and own.dtype != str and not np.array_equal(values(own), values(variable)):
            raise EustaceError(f"its {name} differs from that of {file.name}", ancillary.name)


def _batches(rows: NetcdfRows, options: ReadOptions, period: Period, report: ReadReport) -> Iterator[Batch]:
    file, coordinates = rows.file, rows.coordinates
    coordinates.require(*["lat", "lon"] * ("station" not in coordinates.arrays and not options.position))
    coordinates.require_days()
    units = stated_units(rows, options, report)
    parts = {name: uncertainty_parts(file.variables, field) for name, field in rows.fields.items()}
    source = renamed_source(_source(file, options, is_grid=coordinates.is_grid), options)
    sub_daily = _is_sub_daily(rows, source)
    read_too = {f"{name}_{part}": variables for name, own in parts.items() for part, variables in own.items()}
    what = "gridded NetCDF" if coordinates.is_grid else "NetCDF"
    rows.record(report, what, {name: unit or "C" for name, unit in units.items()}, read_too)
    for columns, read in rows.chunks(period):
        columns |= in_celsius(columns, units, file.name) | _uncertainties(file, parts, units, read)
        if source == "gsod":
            columns["lat"] = np.where((columns["lat"] == 0) & (columns["lon"] == 0), np.nan, columns["lat"])
        if sub_daily:
            later = np.nan_to_num(columns["hour"]) // 24
            columns |= {"date": columns["date"] + later.astype("m8[D]"), "hour": columns["hour"] % 24}
        columns.pop("name", None)
        columns |= {"source": source, "instant": sub_daily}
        yield Batch(columns, flagged=rows.flagged(read), is_grid=coordinates.is_grid)


def _source(file: NetcdfFile, options: ReadOptions, *, is_grid: bool) -> str:
    dataset, variables = file.dataset, file.variables
    stated = attribute(dataset, "source")
    if re.fullmatch(r"\S+|satellite:.+", stated) and source_kind(stated) != "station":
        return stated
    if is_grid:
        # The EUSTACE product's land, ocean and ice have errors of their own.
        surface = _EUSTACE_NAME.search(file.name)
        platform = (
            f"eustace_{surface[1]}" if surface else attribute(dataset, "platform") or attribute(dataset, "sensor")
        )
        return f"satellite:{platform}" if platform else "satellite"
    identifier = coordinate(variables, "station", options.columns, ())
    is_ship = identifier is not None and plain_name(identifier.name) in ("ship", "shipid")
    if is_ship or attribute(dataset, "featureType").lower() == "trajectory":
        return "ship"
    return "gsod" if "TEMP_ATTRIBUTES" in variables else "ecad" if "staid" in variables else DEFAULT_SOURCE


def _is_sub_daily(rows: NetcdfRows, source: str) -> bool:
    arrays = rows.coordinates.arrays
    dimensions, dates = arrays["date"]
    times = {name: array.ravel() for name, (on, array) in arrays.items() if on == dimensions}
    if dates.ndim == 2:
        times["station"] = np.indices(dates.shape)[0].ravel()
    sub_daily = bool(sub_daily_sources(pd.DataFrame(times).assign(source=source)))
    if sub_daily and np.isnan(rows.coordinates.times.zone_hours):
        units = attribute(rows.coordinates.variables["date"], "units")
        raise EustaceError(f"the time zone of {units!r} is unknown; write it as an offset, like -6:00", rows.file.name)
    return sub_daily


def _uncertainties(
    file: NetcdfFile, parts: Mapping[str, Parts], units: Mapping[str, str | None], read: Read
) -> dict[str, Floats]:
    """Those of the mean where it has any, and otherwise the larger of the extremes'."""
    stated = {name: uncertainties(own, units[name] or "K", read) for name, own in parts.items()}
    own = stated.pop("tas", {})
    columns: dict[str, Floats] = {}
    for of_extreme in stated.values():
        columns |= {name: np.fmax(sd, columns.get(name, np.nan)) for name, sd in of_extreme.items()}
    columns |= {name: np.where(np.isnan(sd), columns.get(name, np.nan), sd) for name, sd in own.items()}
    if "correlation_km" in columns and "correlation_km" in file.variables:
        columns["correlation_km"] = read(file.variables["correlation_km"])
    return columns
