"""From screened records to the rows of the table, holding back only those that may belong with others."""

import operator
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from eustace.observations.formats.batch import Batch
from eustace.observations.formats.joining import daily_means, join_parts
from eustace.observations.formats.screening import value_only
from eustace.observations.formats.spool import Backlog, Spool
from eustace.observations.options import ReadOptions
from eustace.observations.report import ReadReport
from eustace.observations.table import MIDPOINT, TEMPERATURES
from eustace.runtime.shared_work import SharedWork

# Tables are written with four decimals.
ROUNDING_K = 1e-3
# Just beyond the greatest changes on record within 24 hours.
WIDEST_RANGE_K = 60.0


class Assembly:
    """Joins a day's reports into its mean, and its mean, minimum and maximum into one row, across files.

    Daily rows that lack an element wait in a backlog, unless no other file can have it (`alone`). They are sorted
    and joined only if their source has also come with other elements, so that files which are all alike cost little.
    """

    def __init__(self, options: ReadOptions, report: ReadReport, work: SharedWork) -> None:
        self._options, self._report, self._work = options, report, work
        self._reports, self._parts = Spool("reports", work), Spool("parts", work)
        # Of rows as they were read, and of the means of reports.
        self._backlogs = Backlog(work.folder), Backlog(work.folder)
        # Each source with each set of elements in which it has come. The empty set stands for one at a time.
        self._elements: set[tuple[str, tuple[str, ...]]] = set()
        self._whole_files: set[str] = set()
        self._sub_daily_files: set[str] = set()

    def add(self, rows: pd.DataFrame, batch: Batch, *, alone: bool) -> Iterator[pd.DataFrame]:
        """Take in the screened rows of a batch, and yield those that are finished."""
        if MIDPOINT in batch.columns:
            # The mark no longer holds if the user has changed the mean, or removed an extreme.
            made_up = rows[MIDPOINT].eq(True) & ((rows["tas"] - _midpoint(rows)).abs() < ROUNDING_K)
            rows = rows.assign(tas=rows["tas"].mask(made_up), **{MIDPOINT: np.nan})
        if self._options.time_step == "subdaily" and batch.form == "days" and not rows["instant"].any():
            rows = self._as_reports(rows)
        if rows["instant"].any():
            self._reports.add(rows[rows["instant"]])
            rows = rows[~rows["instant"]]
        if batch.form == "days":
            yield from self._unless_partial(rows, alone, self._backlogs[0])
        elif len(rows):
            self._note(rows, ())
            self._parts.add(rows)

    def last_steps(self) -> Iterator[Iterator[pd.DataFrame]]:
        """Every row that was held back, in steps that all ranks take together. Finish one before taking the next."""
        alone = not self._work.combine(self._elements, operator.or_)
        means = (daily_means(reports, self._report) for reports in self._reports.groups())
        yield (rows for days in means for rows in self._unless_partial(days, alone, self._backlogs[1]))
        sets = Counter(source for source, _ in self._work.combine(self._elements, operator.or_))
        for step, backlog in enumerate(self._backlogs, 1):
            yield self._unless_mixed(backlog, [source for source, count in sets.items() if count > 1], step)
        whole_files = self._work.combine(self._whole_files, operator.or_)
        yield (self._with_real_ranges(join_parts(rows, self._report, whole_files)) for rows in self._parts.groups())

    def _unless_mixed(self, backlog: Backlog, mixed: list[str], step: int) -> Iterator[pd.DataFrame]:
        for rows in backlog:
            if mixed and (joining := rows["source"].isin(mixed)).any():
                self._whole_files.update(rows["file"][joining].unique())
                self._parts.add(rows[joining], step)
                rows = rows[~joining]
            yield rows

    def close(self) -> None:
        for held in (self._reports, self._parts, *self._backlogs):
            held.close()

    def _as_reports(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows of a file that has several a day and no hours, taken to be evenly spread over their day."""
        days = rows.groupby(["source", "station", "date", "lat", "lon"])["date"]
        count = days.transform("size")
        if count.median() > 1:
            self._sub_daily_files.add(rows["file"].iloc[0])
        return rows.assign(hour=24 * days.cumcount() / count, instant=rows["file"].isin(self._sub_daily_files))

    def _with_real_ranges(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Without the extremes that cannot both be right. A row goes only if it has no mean."""
        span = rows["tasmax"].to_numpy() - rows["tasmin"].to_numpy()
        wrong = {"minimum above maximum": span < 0, "impossible daily range": span > WIDEST_RANGE_K}
        if not (bad := np.logical_or(*wrong.values())).any():
            return rows
        has_mean = rows["tas"].notna().to_numpy()
        for reason, mask in wrong.items():
            self._report.drop(reason, rows[mask & ~has_mean])
            self._report.drop(value_only(reason), rows[mask & has_mean])
        return rows.assign(tasmin=rows["tasmin"].mask(bad), tasmax=rows["tasmax"].mask(bad))[has_mean | ~bad]

    def _unless_partial(self, rows: pd.DataFrame, alone: bool, backlog: Backlog) -> Iterator[pd.DataFrame]:
        rows = self._with_real_ranges(rows)
        given = [~np.isnan(rows[name].to_numpy()) for name in TEMPERATURES]
        elements = tuple(name for name, mask in zip(TEMPERATURES, given, strict=True) if mask.any())
        is_split = len(elements) > 1 and np.sum(given, axis=0, dtype=np.int8).max() < len(elements)
        if is_split and rows.duplicated(["date", "lat", "lon"]).any():
            # The elements are on rows of their own.
            self._note(rows, ())
        elif alone or len(elements) in (0, len(TEMPERATURES)):
            yield rows
            return
        self._note(rows, elements)
        backlog.add(rows)

    def _note(self, rows: pd.DataFrame, elements: tuple[str, ...]) -> None:
        self._elements.update((source, elements) for source in rows["source"].unique())


def with_midpoints(rows: pd.DataFrame) -> pd.DataFrame:
    """Where no mean was reported, `tas` becomes the midpoint of the extremes, and is marked as that."""
    tas, midpoint = rows["tas"].to_numpy(), _midpoint(rows)
    made_up = np.isnan(tas) & ~np.isnan(midpoint)
    return rows.assign(tas=np.where(made_up, midpoint, tas), **{MIDPOINT: made_up})


def _midpoint(rows: pd.DataFrame) -> np.ndarray:
    return (rows["tasmin"].to_numpy() + rows["tasmax"].to_numpy()) / 2
