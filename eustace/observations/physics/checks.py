"""The checks of one reading, made on a bounded sample of each file as its rows go by."""

import logging

import numpy as np
import pandas as pd

from eustace.arrays import Floats
from eustace.observations.formats.batch import Batch
from eustace.observations.options import EVERY_SOURCE, ReadOptions
from eustace.observations.physics import structure
from eustace.observations.physics.doubts import Doubts
from eustace.observations.physics.values import ValueSample, doubt_about_hemisphere, doubt_about_values
from eustace.observations.report import ReadReport
from eustace.observations.table import TEMPERATURES, SourceKind, bare_source, source_kind
from eustace.runtime.shared_work import SharedWork

SAMPLE_ROWS, SAMPLE_POSITIONS, STRUCTURE_ROWS = 1000, 5, 20_000
log = logging.getLogger(__name__)


class PhysicsChecks:
    """For daily rows, `add` each batch, call `end_file` after each file, and `end` after the last."""

    def __init__(self, options: ReadOptions, report: ReadReport) -> None:
        self._options, self._report, self._doubts = options, report, Doubts(options)
        self._files: set[str] = set()
        self._parts: list[list[np.ndarray]] = []
        self._spacing, self._whole_spacing = structure.Spacing(), structure.Spacing()

    def add(self, rows: pd.DataFrame, batch: Batch, file: str) -> None:
        """Take in the screened rows of a batch."""
        if not len(rows):
            return
        source = batch.columns.get("source")
        kinds = {name: source_kind(name) for name in ([source] if isinstance(source, str) else rows["source"].unique())}
        self._check_kinds(kinds, rows, batch, file)
        dates, is_daily = rows["date"].to_numpy(), not rows["instant"].to_numpy().any()
        if not self._parts and is_daily and set(kinds.values()) == {"station"} and batch.form == "days":
            self._check_structure(rows, file)
        for spacing in (self._spacing, self._whole_spacing) if is_daily else ():
            spacing.add(dates)
        picked = _spread(len(rows))
        place = [rows[name].to_numpy(float)[picked] for name in ("lat", "lon", "elevation")]
        values = np.column_stack([rows[name].to_numpy()[picked] for name in TEMPERATURES])
        at_station = np.full(len(picked), set(kinds.values()) == {"station"})
        self._parts.append([*place, dates[picked].astype("M8[M]").astype(int) % 12, values, at_station])
        if len(self._parts) > 64:
            self._parts = self._parts[::2]

    def end_file(self, file: str) -> None:
        if self._parts:
            self._files.add(file)
            self._check_time_step(self._spacing, file)
            self._check_sample(ValueSample(*map(np.concatenate, zip(*self._parts, strict=True))), file)
        self._parts, self._spacing = [], structure.Spacing()

    def end(self, work: SharedWork) -> None:
        """The first rank judges the whole input, once the report has been pooled."""
        self._whole_spacing = work.combine(self._whole_spacing, structure.Spacing.joined)
        if not work.is_root:
            return
        # Each month may have a file of its own.
        self._check_time_step(self._whole_spacing, "the input")
        names = {name for source in self._report.source_kinds for name in (source, bare_source(source))}
        if unmatched := sorted((self._options.kind or {}).keys() - names - {EVERY_SOURCE, "station"}):
            log.warning("--kind %s matches no source; the inputs have %s", unmatched[0], ", ".join(sorted(names)[:9]))

    def check_months(self, rows: pd.DataFrame, values: Floats, variable: str) -> None:
        """Monthly `values` (rows, months), whose `rows` have file, lat, lon, elevation and the first month."""
        if "file" not in rows:
            return
        self._files.update(rows["file"].unique())
        # Archives whose units and signs are certain come in thousands of files, which are judged together.
        doubtful = rows["file"].isin(self._report.assumed["units"] | self._report.assumed["hemisphere"])
        for file, own in rows.groupby(rows["file"].where(doubtful, "the input"), sort=False).indices.items():
            row, column = np.nonzero(np.isfinite(values[own]))
            if len(row):
                picked = _spread(len(row))
                row, column = own[row[picked]], column[picked]
                elements = np.full((len(row), 3), np.nan)
                elements[:, TEMPERATURES.index(variable)] = values[row, column]
                lat, lon, elevation, month = (
                    rows[name].to_numpy(float)[row] for name in ("lat", "lon", "elevation", "month")
                )
                sample = ValueSample(
                    lat, (lon + 180) % 360 - 180, elevation, (month.astype(int) + column) % 12, elements, row >= 0
                )
                self._check_sample(sample, str(file))

    def _check_kinds(self, kinds: dict[str, SourceKind], rows: pd.DataFrame, batch: Batch, file: str) -> None:
        for source, kind in kinds.items():
            is_stated = "kind" in batch.columns or self._options.stated_kind(source) or source != bare_source(source)
            if source not in self._report.source_kinds and kind == "station" and not is_stated and len(kinds) < 100:
                own = rows if len(kinds) == 1 else rows[rows["source"] == source]
                self._doubts.add(structure.doubt_about_kind(source, own[:STRUCTURE_ROWS]), file)
        self._report.took_sources(kinds)

    def _check_structure(self, rows: pd.DataFrame, file: str) -> None:
        lat = rows["lat"].to_numpy()
        few = np.flatnonzero(np.isin(lat, lat[_spread(len(lat), SAMPLE_POSITIONS)]))[:STRUCTURE_ROWS]
        dates = rows["date"].to_numpy()[few]
        # One station, with each date once, is what most small files hold.
        if len(pd.unique(dates)) == len(few) and rows["station"].iat[few[0]] == rows["station"].iat[few[-1]]:
            return
        if not self._options.time_step:
            self._doubts.add(structure.doubt_about_repeats(rows.iloc[few]), file)
        if "station" not in self._options.columns:
            self._doubts.add(structure.doubt_about_identifiers(rows.iloc[few]), file)

    def _check_time_step(self, spacing: structure.Spacing, file: str) -> None:
        if not self._options.time_step:
            doubt = spacing.doubt()
            # What is only worth a warning is said once, of the whole.
            self._doubts.add(doubt if doubt and (doubt.is_sure or spacing is self._whole_spacing) else None, file)

    def _check_sample(self, sample: ValueSample, file: str) -> None:
        assumed = self._report.assumed
        of_values = doubt_about_values(sample)
        if of_values and of_values.option:
            self._doubts.add(of_values, file, mendable=file in assumed["units"])
        elif of_place := doubt_about_hemisphere(sample):
            # A file that holds no observations is an inventory.
            mendable = file in assumed["hemisphere"] or not assumed["hemisphere"] <= self._files
            self._doubts.add(of_place, file, mendable=mendable)
        else:
            self._doubts.add(of_values, file)


def _spread(size: int, most: int = SAMPLE_ROWS) -> np.ndarray:
    """At most this many of `size` rows, in steps of the golden ratio, which keep in time with no season or network."""
    return np.arange(size) if size <= most else (np.arange(most) * 0.6180339887498949 % 1 * size).astype(int)
