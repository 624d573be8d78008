"""What was read, what it was taken for, and what was dropped and why."""

import logging
import operator
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from shutil import copyfileobj
from typing import IO, Any

import numpy as np
import pandas as pd

from eustace.errors import EustaceError
from eustace.observations.formats.csv_writing import csv_bytes
from eustace.observations.formats.header import is_named
from eustace.runtime.files import atomic_path
from eustace.runtime.shared_work import SharedWork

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


def _first_rows(csv: bytes, count: int) -> bytes:
    """A line break between quotes ends no row."""
    letters = np.frombuffer(csv, np.uint8)
    breaks, quotes = (np.flatnonzero(letters == ord(letter)) for letter in '\n"')
    ends = breaks[np.searchsorted(quotes, breaks) % 2 == 0]
    return csv if count >= len(ends) else csv[: ends[count - 1] + 1]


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
        self._listings: dict[str, IO[bytes]] = {}

    def took(
        self,
        file: str,
        format: str,
        columns: Mapping[str, str],
        units: Mapping[str, str] | None = None,
        ignored: Iterable[str] = (),
    ) -> None:
        """Record, once for each file, what it was taken for. The first file of each layout is logged."""
        new = FileLayout(format, file, dict(columns), dict(units or {}), list(dict.fromkeys(ignored)), files=1)
        self._add_layout(repr((format, new.columns, new.units)), new)

    def _add_layout(self, key: str, new: FileLayout) -> None:
        if (layout := self.layouts.setdefault(key, new)) is not new:
            layout.files += new.files
            layout.ignored = list(dict.fromkeys(layout.ignored + new.ignored))
        elif len(self.layouts) <= MAX_LAYOUTS_SHOWN:
            log.info("%s: %s", new.first_file, str(new))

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
            self._listing(reason).write(csv_bytes(listed, header=False))

    def _listing(self, reason: str) -> IO[bytes]:
        if reason not in self._listings:
            self._listings[reason] = tempfile.SpooledTemporaryFile(max_size=2**20)  # noqa: SIM115
            weakref.finalize(self, self._listings[reason].close)
        return self._listings[reason]

    def pool(self, work: SharedWork) -> None:
        """Move all that the other ranks have recorded to the first rank's report, and sort that by reason.

        If they do so after each step, the report is the one that a single rank would have made.
        """
        if work.size > 1:
            self._pool_listings(work)
            counts = self.rows_read, self.rows_merged, self.dropped
            own = None if work.is_root else (*counts, self.skipped_files, self.layouts, self.source_kinds)
            others = work.gather(own)[1:]
            if work.is_root:
                for records in filter(None, others):
                    self._add(*records)
            else:
                self.rows_read = self.rows_merged = 0
                self.dropped, self.skipped_files, self.layouts = Counter(), [], {}
        self.dropped = Counter(dict(sorted(self.dropped.items())))
        self._listings = dict(sorted(self._listings.items()))

    def _add(
        self,
        read: int,
        merged: int,
        dropped: Counter[str],
        skipped: list[str],
        layouts: dict[str, FileLayout],
        kinds: dict[str, str],
    ) -> None:
        self.rows_read += read
        self.rows_merged += merged
        self.dropped += dropped
        self.skipped_files += skipped
        for key, layout in layouts.items():
            # Every rank that needs an inventory reads it.
            if key not in self.layouts or self.layouts[key].first_file != layout.first_file:
                self._add_layout(key, layout)
        self.took_sources(kinds)

    def _pool_listings(self, work: SharedWork) -> None:
        counts = work.gather(self.dropped)
        for reason in sorted({reason for dropped in counts[1:] for reason in dropped}):
            listing, rows = self._listing(reason), b""
            if not work.is_root:
                room = MAX_LISTED_PER_REASON - sum(dropped[reason] for dropped in counts[: work.rank])
                listing.seek(0)
                rows = _first_rows(listing.read(), room) if room > 0 else b""
                self._listings.pop(reason).close()
            rows = work.combine(rows, operator.add)
            if work.is_root:
                listing.write(rows)

    def write_dropped(self, path: Path) -> None:
        """Write the listing as CSV, atomically, with the rows of each reason together."""
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            file.write(csv_bytes(pd.DataFrame(columns=LISTED_COLUMNS)))
            for listing in self._listings.values():
                listing.seek(0)
                copyfileobj(listing, file)

    def describe_dropped(self) -> str:
        return "; ".join(f"{reason}: {count:,}" for reason, count in self.dropped.most_common())
