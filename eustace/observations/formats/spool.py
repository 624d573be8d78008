"""Rows that must wait for the rest of their day, held compactly and on disk once they are many."""

import operator
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa

from eustace.observations.table import COLUMNS, SUN_HEIGHT, TEMPERATURES, UNCERTAINTIES
from eustace.runtime.shared_work import SharedWork

ROWS_IN_MEMORY, BACKLOG_ROWS = 1_000_000, 200_000
# A bucket holds every 512th day, so all of GHCN-Daily puts a few million rows in each.
BUCKETS = 512
RECORD_COLUMNS = [*COLUMNS, "file", "line", "hour"]
TEXT_COLUMNS = ("station", "source", "file")
_NUMBERS = ("line", "lat", "lon", "elevation", *TEMPERATURES)


class Spool:
    """Returns its rows in groups that never divide a day: text as categories, and no empty column of uncertainty.

    Every rank adds rows, and gets some of the groups. The groups, and the order of their rows, are as on one rank.
    """

    def __init__(self, name: str, work: SharedWork) -> None:
        self._name, self._work = name, work
        self._held: list[pa.Table] = []
        self._rows_held, self._bucket_rows = 0, np.zeros(BUCKETS, np.int64)
        self._codes: dict[str, dict[str, int]] = {name: defaultdict(count().__next__) for name in TEXT_COLUMNS}
        # For each time that rows were written, where each bucket's begin in the file, and where the last end.
        self._edges: list[np.ndarray] = []
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def add(self, rows: pd.DataFrame, step: int = 0) -> None:
        """Rows of a later `step` come after those of an earlier one, whichever rank has them."""
        optional = {name: rows[name].to_numpy() for name in (*UNCERTAINTIES, SUN_HEIGHT, "hour")}
        columns = {name: rows[name].to_numpy(float) for name in _NUMBERS} | {"date": rows["date"].to_numpy()}
        columns |= {name: values for name, values in optional.items() if not np.isnan(values).all()}
        for name, codes in self._codes.items():
            index, distinct = pd.factorize(rows[name])
            columns[name] = np.array(list(map(codes.__getitem__, distinct.to_numpy(object))), np.int32)[index]
        self._held.append(pa.table(columns | {"step": np.full(len(rows), step, np.int8)}))
        self._rows_held += len(rows)
        if self._rows_held > ROWS_IN_MEMORY:
            self._spill(BUCKETS)

    def _path(self, rank: int) -> Path:
        if self._work.folder:
            return self._work.path(self._name, rank)
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="eustace-")
        return Path(self._folder.name, self._name)

    def _spill(self, buckets: int) -> None:
        table = pa.concat_tables(self._held, promote_options="default")
        self._held, self._rows_held = [], 0
        bucket = (table["date"].to_numpy().view(np.int64) // 86400 % buckets).astype(np.int16)
        table, counts = table.take(np.argsort(bucket, kind="stable")), np.bincount(bucket, minlength=BUCKETS)
        self._bucket_rows += counts
        with self._path(self._work.rank).open("ab") as file:
            edges = [file.tell()]
            for end, rows in zip(np.cumsum(counts), counts, strict=True):
                if rows:
                    _write(file, table.slice(end - rows, rows))
                edges.append(file.tell())
        self._edges.append(np.array(edges))

    def groups(self) -> Iterator[pd.DataFrame]:
        """This rank's groups. Every rank must ask for them, once."""
        work = self._work
        total = work.combine(self._rows_held + int(self._bucket_rows.sum()), operator.add)
        if self._held and (total > ROWS_IN_MEMORY or work.size > 1):
            self._spill(BUCKETS if total > ROWS_IN_MEMORY else 1)
        names, recodings = self._shared_codes()
        for parts in [[(0, self._held)]] if self._held else self._spilled():
            rows = pa.concat_tables(
                [_recoded(pa.concat_tables(own, promote_options="default"), recodings[rank]) for rank, own in parts],
                promote_options="default",
            ).to_pandas(use_threads=False, split_blocks=True)
            if (step := rows.pop("step")).min() < step.max():
                rows = rows.take(np.argsort(step.to_numpy(), kind="stable")).reset_index(drop=True)
            for name in TEXT_COLUMNS:
                codes, used = pd.factorize(rows[name].to_numpy())
                rows[name] = pd.Categorical.from_codes(codes, names[name].take(used), validate=False)
            yield rows
        self._held = []
        work.meet()
        if self._edges:
            self._path(work.rank).unlink()

    def _shared_codes(self) -> tuple[dict[str, pd.Index], list[dict[str, np.ndarray]]]:
        """All ranks' texts by column, and for each rank the places of its own among them."""
        names = {
            name: pd.Index(list(self._work.combine(dict(codes), operator.or_))) for name, codes in self._codes.items()
        }
        own = {name: names[name].get_indexer(list(codes)).astype(np.int32) for name, codes in self._codes.items()}
        return names, self._work.gather(own)

    def _spilled(self) -> Iterator[list[tuple[int, list[pa.Table]]]]:
        """For each of this rank's groups of buckets, the tables that each rank has written, bucket by bucket."""
        bucket_rows, edges = self._work.sum(self._bucket_rows), self._work.gather(self._edges)
        groups: list[list[int]] = []
        for bucket in np.flatnonzero(bucket_rows).tolist():
            if not groups or bucket_rows[groups[-1]].sum() > ROWS_IN_MEMORY / 4:
                groups.append([])
            groups[-1].append(bucket)
        for buckets in groups[self._work.stretch([bucket_rows[buckets].sum() for buckets in groups])]:
            yield [
                (rank, self._tables(rank, starts))
                for bucket in buckets
                for rank, written in enumerate(edges)
                if (starts := [int(each[bucket]) for each in written if each[bucket + 1] > each[bucket]])
            ]

    def _tables(self, rank: int, starts: list[int]) -> list[pa.Table]:
        tables = []
        with pa.OSFile(str(self._path(rank))) as file:
            for start in starts:
                file.seek(start)
                tables.append(_read(file))
        return tables

    def close(self) -> None:
        if self._folder:
            self._folder.cleanup()


def _recoded(table: pa.Table, codes: dict[str, np.ndarray]) -> pa.Table:
    for name, shared in codes.items():
        table = table.set_column(table.schema.get_field_index(name), name, pa.array(shared[table[name].to_numpy()]))
    return table


class Backlog:
    """Returns its rows as they came, in a few large frames. It sorts nothing, and so is far quicker than a `Spool`."""

    def __init__(self, folder: Path | None) -> None:
        self._held: list[pd.DataFrame] = []
        self._rows = 0
        self._file = tempfile.SpooledTemporaryFile(max_size=2**22, dir=str(folder) if folder else None)  # noqa: SIM115

    def add(self, rows: pd.DataFrame) -> None:
        self._held.append(rows)
        self._rows += len(rows)
        if self._rows > BACKLOG_ROWS or len(self._held) >= 1000:
            rows = pd.concat(self._held, ignore_index=True) if len(self._held) > 1 else rows
            # As arrays, since Arrow would search a series for NaN.
            numbers = {name: rows[name].to_numpy() for name in RECORD_COLUMNS if name not in TEXT_COLUMNS}
            stated = {name: values for name, values in numbers.items() if not pd.isna(values).all()}
            _write(self._file, pa.table(stated | {name: rows[name] for name in TEXT_COLUMNS}))
            self._held, self._rows = [], 0

    def __iter__(self) -> Iterator[pd.DataFrame]:
        end = self._file.tell()
        self._file.seek(0)
        while self._file.tell() < end:
            yield _read(self._file).to_pandas(use_threads=False, split_blocks=True).reindex(columns=RECORD_COLUMNS)
        yield from self._held

    def close(self) -> None:
        self._file.close()


def _write(file: IO[bytes], table: pa.Table) -> None:
    settings = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_stream(file, table.schema, options=settings) as writer:
        writer.write_table(table)


def _read(file: IO[bytes]) -> pa.Table:
    return pa.ipc.open_stream(file, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()
