"""Where stations are: by a table's own columns or title, by an inventory, or by --position."""

import logging
import operator
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from eustace.errors import EustaceError
from eustace.observations.formats.aliases import ALIASES, ANGLE_ALIASES, PLACE_ALIASES
from eustace.observations.formats.cf.files import is_netcdf, open_netcdf
from eustace.observations.formats.delimited import clean_text
from eustace.observations.formats.fixed_width import number, records, text
from eustace.observations.formats.netcdf import lists_stations, netcdf_places
from eustace.observations.formats.opening import InputFile, input_files, open_files
from eustace.observations.formats.screening import impossible_position, known_elevation
from eustace.observations.formats.tables import InputTable, open_table, open_tables
from eustace.observations.formats.text import head_lines, line_blocks
from eustace.observations.formats.title import places_in
from eustace.observations.options import ReadOptions
from eustace.observations.report import ReadReport
from eustace.observations.table import TEMPERATURES
from eustace.runtime.shared_work import SharedWork

PLACE = ["lat", "lon", "elevation"]
_ALIASES = {**ALIASES, "usaf": ["usaf"], "wban": ["wban"], "series": ["souid"]}
_TITLE_ALIASES = {
    **PLACE_ALIASES,
    "station": (*PLACE_ALIASES["station"], "bureauofmeteorologystationnumber"),
    "location": ["locationid"],
    "since": ["tidsperiodfrom"],
    "utc_offset": ["utcoffsetseconds"],
}
_LISTED = {*PLACE, *ANGLE_ALIASES, "station", "usaf", "wban", "other_id", "since"}
_GHCN_LINE = (
    r"^(?P<station>[\w-]{11}) +(?P<lat>-?\d+\.\d+) +(?P<lon>-?\d+\.\d+)(?: +(?P<elevation>-?\d+\.\d+))?"
    r"(?: (?P<name>.{0,30})|$)"
)
_ISD_HEADER = re.compile(r"USAF   WBAN  STATION NAME .* LAT ")
_BOM_NOTE = "Bureau of Meteorology station number:"
log = logging.getLogger(__name__)


class StationList:
    """Stations by identifier. One that has moved has a row for each place, with the date `since` which it is there."""

    def __init__(self, rows: pd.DataFrame) -> None:
        rows = rows.reindex(columns=rows.columns.union([*PLACE, "since"], sort=False))
        rows = rows.assign(elevation=known_elevation(rows["elevation"].to_numpy()), since=pd.to_datetime(rows["since"]))
        rows = rows[rows["since"].notna() | ~rows["station"].isin(rows["station"][rows["since"].notna()])]
        rows = rows.sort_values("elevation", key=pd.isna, kind="stable")
        again = rows[rows.duplicated(["station", "since"], keep=False)]
        spread = again.groupby(["station", "since"], dropna=False)[["lat", "lon"]]
        if len(
            moved := again["station"][((spread.transform("first") - again[["lat", "lon"]]).abs() > 0.1).any(axis=1)]
        ):
            log.warning("Some stations, such as %s, are listed at several positions; the first is used", moved.iloc[0])
        self.rows = rows.drop_duplicates(["station", "since"]).sort_values(["station", "since"], ignore_index=True)
        codes, names = pd.factorize(self.rows["station"])
        # An index of Python strings keeps its hash table between look-ups.
        self.names = names.astype(object)
        self._keys = _station_day_keys(codes, self.rows["since"].to_numpy())
        self._first = np.searchsorted(codes, np.arange(len(names)))
        self._respelt: dict[str, int] | None = None

    def find(self, stations: Any, size: int, dates: np.ndarray | None, columns: Sequence[str]) -> dict[str, np.ndarray]:
        """`columns` for `size` rows, at their dates or else the latest. NaN for stations that are not listed."""
        codes, names = pd.factorize(pd.Series(stations, index=range(size)))
        listed = self.names.get_indexer(names.astype(object))
        listed[listed < 0] = [self._otherwise_spelt(name) for name in names[listed < 0].tolist()]
        row = np.append(self._first, -1)[listed][codes]
        if len(self.rows) > len(self.names):
            days = np.full(size, np.datetime64("9999-01-01")) if dates is None else dates
            latest = np.searchsorted(self._keys, _station_day_keys(listed[codes], days), "right") - 1
            row = np.maximum(row, latest)
        if not len(self.rows):
            return {name: np.full(size, np.nan) for name in columns}
        return {name: np.where(row < 0, np.nan, self.rows[name].to_numpy()[row]) for name in columns}

    def _otherwise_spelt(self, name: str) -> int:
        if self._respelt is None:
            keys = pd.Series(range(len(self.names)), self.names.map(loose_identifier))
            self._respelt = keys[~keys.index.duplicated(keep=False) & (keys.index != "")].to_dict()
        return self._respelt.get(loose_identifier(name), -1)


def loose_identifier(station: str) -> str:
    """Without what copies of an identifier differ in: a prefix such as GHCND:, letter case, dashes and padding."""
    return station.rpartition(":")[2].lower().removesuffix(".0").replace("-", "").lstrip("0")


def _station_day_keys(station: np.ndarray, dates: np.ndarray) -> np.ndarray:
    days = np.where(np.isnat(dates), 0, dates.astype("M8[D]").astype(np.int64) + 2**20)
    return station.astype(np.int64) * 2**23 + days


def _is_placed(rows: pd.DataFrame) -> np.ndarray:
    lat, lon = rows["lat"].to_numpy(), rows["lon"].to_numpy()
    return np.isfinite(lat + lon) & ~impossible_position(lat, lon)


def _listed(table: InputTable) -> Iterator[pd.DataFrame]:
    """A table's places, indexed by line. A malformed line has an infinite position."""
    for chunk in table.chunks():
        cells = chunk.cells
        rows = pd.DataFrame({"station": ""} | table.places(cells) | table.numbers(cells, ["utc_offset"]), cells.index)
        if "since" in cells:
            rows["since"] = table.dates.parse(cells["since"])[0]
        if "location" in cells:
            rows["station"] = clean_text(cells["location"])
        yield rows
        if "other_id" in cells:
            yield rows.assign(station=clean_text(cells["other_id"]))[_is_placed(rows)]
        if chunk.malformed:
            yield pd.DataFrame({"station": "", "lat": np.inf, "lon": np.inf}, chunk.malformed)


def _described(lines: Sequence[str], options: ReadOptions) -> tuple[InputTable, pd.DataFrame] | None:
    """The places that lines of prose or a small table describe."""
    if (cells := places_in(lines)) is None:
        return None
    table = next(open_tables(cells, _TITLE_ALIASES, ReadOptions(decimal=options.decimal, date_order="ymd")))
    rows = pd.concat(_listed(table))
    return (table, rows[_is_placed(rows)]) if _is_placed(rows).any() else None


class TablePlaces:
    """The stations and positions of a table's rows: from its columns or, where it has none, from its title."""

    def __init__(self, table: InputTable) -> None:
        self._table, header = table, table.header
        self._stations: StationList | None = None
        known = header.positions.keys()
        if not known & {"lat", "lon"} and (described := _described(header.title[:-1], table.options)):
            self._stations = StationList(described[1])
            names = list(self._stations.names)
            # A lone position is not that of a column of stations, nor is a list that of a lone station.
            if names == [""] if known & {"station", "location"} else len(names) > 1:
                self._stations = None
            else:
                table.from_title = {name: described[0].header.heading(name) for name in ("lat", "lon")}
        findable = self._stations or known & {"station", "usaf"} or table.lone_station() or table.options.position
        header.require(["lat", "lon"] if known & {"lat", "lon"} else [], table.name)
        if "lat" not in known and not findable:
            advice = (
                ". For a lone station give --position LAT,LON, and for several --column station=NAME and --stations"
            )
            header.require(["lat", "lon"], table.name, advice)

    def __call__(self, cells: pd.DataFrame, dates: np.ndarray | None) -> dict[str, Any]:
        """As `InputTable.places`. A title may add `utc_offset`, in seconds."""
        found = self._table.places(cells)
        if self._stations is None:
            return found
        key = found["station"] if "station" in cells else self._stations.names[0]
        key = clean_text(cells["location"]).array if "location" in cells else key
        columns = self._stations.rows.columns.intersection([*PLACE, "utc_offset"])
        found = self._stations.find(key, len(cells), dates, list(columns)) | found
        if "station" not in found:
            named = isinstance(key, str) and key
            found["station"] = named or position_names(pd.Series(found["lat"]), pd.Series(found["lon"])).array
        return found


def position_names(lat: pd.Series, lon: pd.Series) -> pd.Series:
    """Identifiers for stations that have none."""
    return (lat.map("{:.3f}N".format).astype(str) + lon.map(" {:.3f}E".format).astype(str)).astype(str)


def inventory_chunks(file: InputFile, options: ReadOptions, report: ReadReport) -> Iterator[pd.DataFrame] | None:
    """Stations with their positions, indexed by line; or None, with the file unread, if it is no inventory."""
    if is_netcdf(file):
        with open_netcdf(file) as opened:
            listed = lists_stations(opened, options, only=False)
            return iter([netcdf_places(opened, options, report, dated=False)]) if listed else None
    lines = head_lines(file, options.encoding)
    if any(re.match(_GHCN_LINE, line) for line in [line for line in lines[:100] if line.strip()][:5]):
        return _ghcn(file, options, report)
    if any(map(_ISD_HEADER.match, lines[:40])):
        return _isd_history(file, report)
    starts = (at for at, line in enumerate(lines) if line.startswith(_BOM_NOTE))
    if (start := next(starts, None)) is not None and (described := _described(lines[start : start + 15], options)):
        report.took(file.name, "BoM's note on a station", {})
        return iter(described[1:])
    table = open_table(file, _ALIASES, options)
    known = set(table.header.positions) if table else set()
    if table and {"lat", "lon"} <= known and known & {"station", "usaf"} and not known & {"date", *TEMPERATURES}:
        # ECA&D's list of sources gives each station several positions.
        return iter(()) if "series" in known else _tabular(table, report)
    return None


def _ghcn(file: InputFile, options: ReadOptions, report: ReadReport) -> Iterator[pd.DataFrame]:
    report.took(file.name, "GHCN's stations", {})
    for first, block in line_blocks(file, options.encoding):
        lines = pd.Series(block.decode().split("\n"), dtype="string[pyarrow]").str.rstrip()
        fields = pa.RecordBatch.from_struct_array(pc.extract_regex(pa.array(lines.tolist()), _GHCN_LINE)).to_pandas()
        rows = fields.assign(**{name: pd.to_numeric(fields[name]) for name in PLACE}, name=fields["name"].str.strip())
        rows = rows.assign(lat=rows["lat"].fillna(np.inf), station=rows["station"].fillna(""))
        yield rows.set_axis(first + lines.index)[(lines != "").to_numpy(bool)]


def _isd_history(file: InputFile, report: ReadReport) -> Iterator[pd.DataFrame]:
    report.took(file.name, "ISD's stations", {})
    for lines, chars in records(file, 81):
        place = {"lat": number(chars, 58, 64), "lon": number(chars, 66, 73), "elevation": number(chars, 75, 81)}
        rows = pd.DataFrame({"station": text(np.delete(chars, 6, axis=1), 1, 11), **place}, lines)
        yield rows[np.isfinite(number(chars, 8, 12))]


def _tabular(table: InputTable, report: ReadReport) -> Iterator[pd.DataFrame]:
    table.ignore(*table.header.positions.keys() - _LISTED)
    yield from _listed(table)
    table.record(report, "" if table.header.service.marks else " of stations")


class Inventory:
    """Positions by station: from --stations, or else from inventories among the inputs; then --position."""

    def __init__(self, options: ReadOptions, report: ReadReport) -> None:
        self._options, self._report = options, report
        self._unread: Sequence[Path] = ()
        self._chunks: list[pd.DataFrame] = []
        self._stations: StationList | None = None
        self._at_position: set[str] = set()
        self._warned = False
        if options.stations and not self._add_all(input_files([options.stations])):
            raise EustaceError("is no inventory: it needs the columns station, lat and lon", options.stations)

    def look_among(self, inputs: Sequence[Path]) -> None:
        """Without --stations, these will be searched for inventories when a position is first needed."""
        self._unread = () if self._options.stations else inputs

    def add(self, file: InputFile) -> bool:
        """Take in the file's stations. False, with the file unread, if it is no inventory."""
        if (chunks := inventory_chunks(file, self._options, self._report)) is None:
            return False
        bad: list[int] = []
        for rows in chunks:
            placed = _is_placed(rows)
            bad += list(rows.index[~placed & rows["lat"].notna() & rows["lon"].notna()])
            # Inventories put unknown stations at 0, 0.
            self._chunks.append(rows[placed & (rows["station"] != "") & ((rows["lat"] != 0) | (rows["lon"] != 0))])
        if bad:
            cause = "%s, line %d: is malformed or has an impossible position. Skipped %d such lines"
            log.warning(cause, file.name, min(bad), len(bad))
        self._stations = None
        return True

    def _add_all(self, paths: Sequence[Path]) -> bool:
        return sum(self.add(file) for path in paths for file in open_files(path)) > 0

    def names(self, stations: pd.Series) -> np.ndarray:
        """The stations' names in words, where GHCN's inventories give them, and otherwise NaN."""
        if self._stations is None or "name" not in self._stations.rows:
            return np.full(len(stations), np.nan)
        return self._stations.find(stations.array, len(stations), None, ["name"])["name"]

    def locate(self, rows: dict[str, Any], stated: bool) -> dict[str, np.ndarray]:
        """The rows' positions and heights, with gaps filled. `stated` says whether their file has positions."""
        if stated:
            if self._options.position and not self._warned:
                log.warning("%s: has positions of its own, so --position is not used for it", rows["file"])
                self._warned = True
            return self._from_inventories(rows) if self._options.stations else {}
        place = self.filled(rows)
        if not (self._chunks or self._options.position):
            cause = (
                "has no lat and lon; give an inventory such as ghcnd-stations.txt or isd-history.csv with --stations"
            )
            raise EustaceError(f"{cause}, or a lone station's --position LAT,LON", rows["file"])
        return place

    def filled(self, rows: dict[str, Any]) -> dict[str, np.ndarray]:
        """The rows' `PLACE`, with gaps filled from the inventories, and then from --position."""
        place = self._from_inventories(rows)
        if (position := self._options.position) and (unplaced := np.isnan(place["lat"])).any():
            self._at_position |= set(pd.Series(rows["station"], range(len(unplaced)))[unplaced].unique()) - {""}
            self._check_lone_station(rows.get("file"))
            place = _filled(place, {n: np.where(unplaced, v, np.nan) for n, v in zip(PLACE, position, strict=False)})
        return place

    def end(self, work: SharedWork) -> None:
        """Call it when every rank has read its files."""
        self._at_position = work.combine(self._at_position, operator.or_)
        self._check_lone_station(None)

    def _check_lone_station(self, file: str | None) -> None:
        if len({loose_identifier(station) for station in self._at_position}) > 1:
            names = " and ".join(sorted(self._at_position)[:2])
            raise EustaceError(f"--position is for one station, not for {names}; give --stations", file)

    def _from_inventories(self, rows: dict[str, Any]) -> dict[str, np.ndarray]:
        self._add_all(self._unread)
        self._unread, place = (), {name: rows[name] for name in PLACE}
        if not self._chunks:
            return place
        self._stations = self._stations or StationList(pd.concat(self._chunks, ignore_index=True))
        return _filled(place, self._stations.find(rows["station"], len(rows["lat"]), rows.get("date"), PLACE))

    def completed(self, found: dict[str, Any], size: int, file: str, dates: np.ndarray | None = None) -> dict[str, Any]:
        """What `TablePlaces` has found for `size` rows, with all of `PLACE`."""
        rows = {"station": "", **dict.fromkeys(PLACE, np.full(size, np.nan))} | found
        return rows | self.locate(rows | {"file": file, "date": dates}, "lat" in found)


def _filled(place: dict[str, np.ndarray], found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    unplaced = np.isnan(place["lat"]) | np.isnan(place["lon"])
    gaps = {"lat": unplaced, "lon": unplaced, "elevation": np.isnan(known_elevation(place["elevation"]))}
    return place | {name: np.where(gaps[name], values, place[name]) for name, values in found.items()}
