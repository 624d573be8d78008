"""From what users downloaded or saved to the observation table."""

import datetime
import logging
import operator
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from eustace.errors import EustaceError
from eustace.observations.formats.aliases import ALIASES
from eustace.observations.formats.assembly import Assembly, with_midpoints
from eustace.observations.formats.batch import Batch, with_kinds
from eustace.observations.formats.inventory import Inventory
from eustace.observations.formats.opening import input_files, open_files
from eustace.observations.formats.plain import read_plain
from eustace.observations.formats.points import read_points
from eustace.observations.formats.registry import batches_of
from eustace.observations.formats.screening import NOT_IN_INVENTORY, FileScreen, Period
from eustace.observations.formats.survey import InputSurvey
from eustace.observations.formats.tables import FRAME_NAME, not_a_table, open_tables
from eustace.observations.options import ReadOptions
from eustace.observations.physics.checks import PhysicsChecks
from eustace.observations.report import ReadReport
from eustace.observations.table import COLUMNS
from eustace.runtime.progress import progress
from eustace.runtime.shared_work import SharedWork

__all__ = ["Input", "input_files", "read_chunks", "read_points"]

Input: TypeAlias = str | Path | pd.DataFrame
CHUNK_ROWS = 200_000
_UNKNOWN = "is in no format that eustace reads. A table needs a header row with date, lat, lon and tas"
log = logging.getLogger(__name__)


def read_chunks(
    inputs: Sequence[Input],
    options: ReadOptions,
    report: ReadReport,
    *,
    start: Any = None,
    end: Any = None,
    inventory: Inventory | None = None,
    work: SharedWork | None = None,
) -> Iterator[pd.DataFrame]:
    """The observations from `start` to `end` inclusive, as frames of `table.COLUMNS` in no order of date.

    Memory is bounded. Bad records are counted and listed in `report`; having no good ones is an error.
    `inventory` is for a caller that has already read some. With `work`, each rank reads some of the files and gets some
    of the rows, and the first rank's report ends up with all that was recorded.
    """
    if inventory is None and (unknown := sorted(options.columns.keys() - ALIASES.keys())):
        raise EustaceError(f"--column {unknown[0]}: the table has no such column; it has {', '.join(COLUMNS)}")
    work, period, rows = work or SharedWork(), period_of(start, end), 0
    with closing(Assembly(options, report, work)) as assembly:
        read = _read(inputs, options, report, period, inventory or Inventory(options, report), assembly, work)
        for step in chain([read], assembly.last_steps()):
            for chunk in _gathered(step):
                rows += len(chunk)
                yield with_midpoints(chunk)
            report.pool(work)
    rows = work.combine(rows, operator.add)
    work.on_root(lambda: _judge(inputs, options, report, rows, start, end))


def _judge(inputs: Sequence[Input], options: ReadOptions, report: ReadReport, rows: int, start: Any, end: Any) -> None:
    """Refuse a reading that gave no rows, or that had no use for a `--column`."""
    if rows:
        report.check_chosen(options.columns)
    if skipped := report.skipped_files:
        log.warning("Skipped %d files that hold no observations: %s", len(skipped), ", ".join(skipped[:5]))
    if not rows:
        names = ", ".join(FRAME_NAME if isinstance(given, pd.DataFrame) else str(given) for given in inputs[:3])
        when = (f" from {start}" if start is not None else "") + (f" to {end}" if end is not None else "")
        why = f". Dropped: {report.describe_dropped()}" if report.dropped else ""
        why = why or (f": it {_UNKNOWN}" if skipped and len(inputs) == 1 and Path(names).is_file() else "")
        why = why or ("" if when else ": no row has a date, a position and an air temperature")
        raise EustaceError(f"no observations{when}{why}", names or None)
    if unplaced := report.dropped[NOT_IN_INVENTORY]:
        log.warning("Dropped %s records whose stations have no position in the inventory", f"{unplaced:,}")


def period_of(start: Any, end: Any) -> Period:
    return Period(_day(start), _day(end))


def _day(date: Any) -> np.datetime64 | None:
    try:
        return None if date is None else np.datetime64(datetime.date.fromisoformat(str(date)[:10]))
    except ValueError:
        raise EustaceError(f"{date!r} is not a date such as 2023-01-31") from None


def _read(
    inputs: Sequence[Input],
    options: ReadOptions,
    report: ReadReport,
    period: Period,
    inventory: Inventory,
    assembly: Assembly,
    work: SharedWork,
) -> Iterator[pd.DataFrame]:
    """The rows of this rank's files that need wait for no others. Tables in memory are the first rank's."""
    names = [given for given in inputs if not isinstance(given, pd.DataFrame)]
    survey, checks = InputSurvey(names, options, work), PhysicsChecks(options, report)
    inventory.look_among(survey.inventories)
    for name, batches in _sources(inputs if work.is_root else names, survey.own, options, report, period):
        screen = FileScreen(name, report, period, inventory.locate)
        alone = len(inputs) == 1 and list(map(str, survey.files[:2])) in ([], [name])
        for batch in batches:
            batch = replace(batch, columns=with_kinds(batch.columns, options))
            rows = screen(batch)
            checks.add(rows, batch, name)
            alone = alone or (batch.is_grid and name in survey.self_contained)
            yield from assembly.add(rows, batch, alone=alone)
        screen.judge()
        checks.end_file(name)
    inventory.end(work)
    report.pool(work)
    checks.end(work)


def _sources(
    inputs: Sequence[Input], files: list[Path], options: ReadOptions, report: ReadReport, period: Period
) -> Iterator[tuple[str, Iterator[Batch]]]:
    for frame in (given for given in inputs if isinstance(given, pd.DataFrame)):
        yield from ((table.name, read_plain(table, report)) for table in open_tables(frame, ALIASES, options))
    named = {str(Path(given)) for given in inputs if not isinstance(given, pd.DataFrame)}
    for path in progress(files, "Reading"):
        for file in open_files(path):
            if (batches := batches_of(file, options, period, report)) is not None:
                yield file.name, batches
            elif file.name in named:
                raise not_a_table(file, _UNKNOWN)
            else:
                report.skipped_files.append(file.name)


def _gathered(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Join small frames, since whoever takes them pays for each."""
    held: list[pd.DataFrame] = []
    rows = 0
    for frame in filter(len, frames):
        held.append(frame)
        rows += len(frame)
        if rows >= CHUNK_ROWS or len(held) >= 1000:
            yield pd.concat(held, ignore_index=True)[COLUMNS]
            held, rows = [], 0
    if held:
        yield pd.concat(held, ignore_index=True)[COLUMNS]
