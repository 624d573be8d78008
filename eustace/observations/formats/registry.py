"""The formats that eustace reads, and recognising a file by its content."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from eustace.errors import EustaceError
from eustace.observations.formats import ghcn, gsod, icoads, isd, netcdf
from eustace.observations.formats.aliases import ALIASES
from eustace.observations.formats.batch import Batch
from eustace.observations.formats.cf.files import is_netcdf
from eustace.observations.formats.inventory import inventory_chunks
from eustace.observations.formats.opening import InputFile
from eustace.observations.formats.plain import read_plain
from eustace.observations.formats.screening import Period
from eustace.observations.formats.tables import InputTable, open_table
from eustace.observations.formats.text import head_lines
from eustace.observations.formats.title import places_in
from eustace.observations.monthly import crutem, ghcnm
from eustace.observations.options import ReadOptions
from eustace.observations.report import LISTED_COLUMNS, ReadReport
from eustace.observations.table import TEMPERATURES


@dataclass(frozen=True)
class Format:
    """A layout without a header row. Those with one are tables, and `services.SERVICES` lists their publishers."""

    name: str
    # Matches the start of one of its first lines.
    line: re.Pattern[str]
    read: Callable[..., Any]
    # The format's own names for the temperatures, and their unit.
    fields: dict[str, str]
    unit: str
    monthly: bool = False

    def record(self, file: InputFile, report: ReadReport) -> None:
        report.took(file.name, self.name, self.fields, dict.fromkeys(self.fields, self.unit))


_GHCN_CSV = Format("GHCN-Daily CSV", ghcn.CSV_LINE, ghcn.read_ghcn_csv, ghcnm.ELEMENTS, "0.1C")
# Its stations are read when a position is first needed.
_INVENTORY = Format("no dates or temperatures, so a list of stations", re.compile(""), lambda _: (), {}, "")
FORMATS = (
    Format("GHCN-Daily .dly", ghcn.DLY_LINE, ghcn.read_dly, ghcnm.ELEMENTS, "0.1C"),
    Format("GSOD .op", gsod.OP_LINE, gsod.read_op, {"tas": "TEMP", "tasmin": "MIN", "tasmax": "MAX"}, "F"),
    Format("ISD", isd.ISD_LINE, isd.read_isd, {"tas": "air temperature"}, "0.1C"),
    Format("ISD-Lite", isd.LITE_LINE, isd.read_isd_lite, {"tas": "air temperature"}, "0.1C"),
    Format("GHCN-Monthly", ghcnm.DATA_LINE, ghcnm.read_ghcnm, ghcnm.ELEMENTS, "0.01C", monthly=True),
    Format("CRUTEM station", crutem.FIRST_LINE, crutem.read_crutem, {"tas": "Obs"}, "C", monthly=True),
    Format("IMMA", icoads.IMMA_LINE, icoads.read_imma, {"tas": "AT"}, "0.1C"),
    _GHCN_CSV,
)


def format_of(file: InputFile, options: ReadOptions) -> Format | None:
    # Not the first line alone, which may be a damaged one.
    lines = [line for line in head_lines(file, options.encoding)[:100] if line.strip()]
    return next((each for each in FORMATS if any(map(each.line.match, lines[: 20 if each.monthly else 5]))), None)


def batches_of(file: InputFile, options: ReadOptions, period: Period, report: ReadReport) -> Iterator[Batch] | None:
    """The file's daily records: none for an inventory, and None if it is in no daily format of ours."""
    if is_netcdf(file):
        return netcdf.read_netcdf(file, options, period, report)
    found = format_of(file, options)
    if found and found.monthly:
        cause = f"is a {found.name} file, which holds monthly means, not daily values; `run` takes it as --monthly"
        raise EustaceError(cause, file.name)
    if found and found is not _GHCN_CSV:
        return _recorded(found, file, report)
    table = open_table(file, ALIASES, options)
    known = set(table.header.positions) - {"name"} if table else set()
    # A table of the same stations may begin alike, but has a header of its own.
    if found and not ("date" in known and known & {"lat", *TEMPERATURES}):
        return _recorded(found, file, report, options)
    if table and table.header.names == LISTED_COLUMNS:
        return None
    if not known & set(TEMPERATURES) and inventory_chunks(file, options, ReadReport()) is not None:
        return _recorded(_INVENTORY, file, report)
    return read_plain(table, report) if table and _is_meant_as_data(table, known) else None


def _recorded(found: Format, file: InputFile, report: ReadReport, *options: ReadOptions) -> Iterator[Batch]:
    """Nothing is recorded of a file that is only recognised, and not read."""
    found.record(file, report)
    yield from found.read(file, *options)


def _is_meant_as_data(table: InputTable, known: set[str]) -> bool:
    """Notes and descriptions name a column or two as well."""
    header = table.header
    if header.has_series and (header.service.marks or table.options.position or places_in(header.title) is not None):
        return True
    return bool(known - {"station", "elevation", "units"}) and len(known) > (1 if header.line <= 1 else 2)
