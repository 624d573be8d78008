"""What was read, what it was taken for, and what was dropped and why."""

import logging
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from shutil import copyfileobj
from typing import Any

import pandas as pd

from eustace.errors import EustaceError
from eustace.observations.formats.csv_writing import csv_bytes
from eustace.observations.formats.header import is_named
from eustace.runtime.files import atomic_path

LISTED_COLUMNS = ["file", "line", "reason", "station", "date"]
MAX_LISTED_PER_REASON = 1_000_000
MAX_LAYOUTS_SHOWN, MAX_NAMES_SHOWN = 20, 12
log = logging.getLogger(__name__)


@dataclass
class FileLayout:
    """What like files were taken for. `columns` holds their own names and `units` their units, both by our names."""

    format: str
    first_file: str
    columns: dict[str, str]
    units: dict[str, str]
    ignored: list[str]
    files: int = 0

    def __str__(self) -> str:
        taken = [
            f"{ours} = {theirs}" + (f" in {self.units[ours]}" if self.units.get(ours) else "")
            for ours, theirs in self.columns.items()
        ]
        ignored = f". Ignored: {_first_few(self.ignored)}" if self.ignored else ""
        return f"{self.format}{': ' * bool(taken)}{', '.join(taken)}{ignored}"


def _first_few(names: list[str]) -> str:
    more = len(names) - MAX_NAMES_SHOWN
    return ", ".join(names[:MAX_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


class ReadReport:
    """What the inputs were taken for, counts of records, and a listing of the dropped ones, on disk once it grows."""

    def __init__(self) -> None:
        self.rows_read = 0
        # Records that went into another's row: a day's second extreme, a ship's later reports.
        self.rows_merged = 0
        self.dropped: Counter[str] = Counter()
        self.skipped_files: list[str] = []
        self.layouts: dict[str, FileLayout] = {}
        self.source_kinds: dict[str, str] = {}
        # For the options that the checks against physics may ask for, the files that leave them open.
        self.assumed: dict[str, set[str]] = {"units": set(), "hemisphere": set()}
        # While other inputs are still to be read, they may have what a `--column` names.
        self.expects_more = False
        self._listing = tempfile.SpooledTemporaryFile(max_size=2**22)  # noqa: SIM115
        weakref.finalize(self, self._listing.close)

    def took(
        self,
        file: str,
        format: str,
        columns: Mapping[str, str],
        units: Mapping[str, str] | None = None,
        ignored: Iterable[str] = (),
    ) -> None:
        """Record, once for each file, what it was taken for. The first file of each layout is logged."""
        new = FileLayout(format, file, dict(columns), dict(units or {}), list(ignored))
        layout = self.layouts.setdefault(repr((format, new.columns, new.units)), new)
        layout.files += 1
        layout.ignored = list(dict.fromkeys(layout.ignored + new.ignored))
        if layout is new and len(self.layouts) <= MAX_LAYOUTS_SHOWN:
            log.info("%s: %s", file, str(layout))

    def took_sources(self, kinds: Mapping[str, str]) -> None:
        """Record the kind of each source, and log those that are new."""
        if new := [f"{source} ({kind})" for source, kind in kinds.items() if source not in self.source_kinds]:
            log.info("Sources: %s", _first_few(new))
        self.source_kinds |= kinds

    def check_chosen(self, chosen: Mapping[str, str]) -> None:
        """Refuse a `--column` that no file had. Call it when every input has been read."""
        for ours, theirs in () if self.expects_more else chosen.items():
            if not any(is_named(layout.columns.get(ours, ""), theirs) for layout in self.layouts.values()):
                names = (name for each in self.layouts.values() for name in (*each.columns.values(), *each.ignored))
                known = _first_few(list(dict.fromkeys(names)))
                raise EustaceError(f"--column {ours}={theirs} matches nothing in the inputs, which have: {known}")

    def taken(self) -> dict[str, Any]:
        """The commonest layouts and the sources' kinds, ready for JSON."""
        layouts = sorted(self.layouts.values(), key=lambda layout: -layout.files)
        return {"layouts": [asdict(layout) for layout in layouts[:MAX_LAYOUTS_SHOWN]], "sources": self.source_kinds}

    def drop(self, reason: str, rows: pd.DataFrame) -> None:
        """Count and list `rows`, by whichever of the columns file, line, station and date they have."""
        if len(rows) == 0:
            return
        room = MAX_LISTED_PER_REASON - self.dropped[reason]
        self.dropped[reason] += len(rows)
        if room > 0:
            listed = rows.iloc[:room].reindex(columns=LISTED_COLUMNS).assign(reason=reason)
            self._listing.write(csv_bytes(listed, header=False))

    def write_dropped(self, path: Path) -> None:
        """Write the listing as CSV, atomically."""
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            file.write(csv_bytes(pd.DataFrame(columns=LISTED_COLUMNS)))
            self._listing.seek(0)
            copyfileobj(self._listing, file)

    def describe_dropped(self) -> str:
        return "; ".join(f"{reason}: {count:,}" for reason, count in self.dropped.most_common())
