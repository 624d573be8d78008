"""A run's area means: each day's as it is saved, and the daily, monthly and annual tables that are made from them."""

import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd

from eustace.analysis.averaging import GriddedDay
from eustace.analysis.cells import region_names
from eustace.analysis.config import Config
from eustace.arrays import Floats
from eustace.observations.formats.csv_writing import csv_bytes, write_csv
from eustace.products.series import Period, TimeSeries
from eustace.runtime.files import read_arrays, write_arrays
from eustace.workflows.run_folder import STATE_VERSION, RunFolder

TABLES: dict[Period, str] = {"month": "means_monthly", "year": "means_annual"}
# A kill loses the means of about this much work.
SAVING_SECONDS = 30


def series_names(config: Config) -> list[str]:
    """In a joint run, all but the mean's carry their variable's name."""
    prefixes = ["", *(f"{name}_" for name in config.variables[1:])]
    return [prefix + region for prefix in prefixes for region in region_names(config.output_grid())]


class SavedMeans:
    """Each day's area means, members and errors: a file for some days while they are being made, and then one file."""

    def __init__(self, folder: RunFolder, members: int) -> None:
        self._folder, self._days_path = folder, folder.state_path / f"means_{members}"
        self._path, self._saved_at = self._days_path.with_suffix(".npz"), time.monotonic()
        self._waiting: dict[int, dict[str, Floats]] = {}

    def missing_days(self) -> list[int]:
        return [] if self._path.exists() else sorted(set(self._folder.days) - self._saved().keys())

    def add(self, gridded: GriddedDay) -> None:
        members, errors = gridded.area_draws()
        arrays = {"means": np.hstack([gridded.area_means, members]), "errors": errors.astype(np.float32)}
        self._waiting[gridded.day.equations.number] = arrays
        if time.monotonic() - self._saved_at > SAVING_SECONDS:
            self.flush()

    def flush(self) -> None:
        """Save the days that have been added."""
        if days := self._waiting:
            arrays = {"days": list(days), **_joined(list(days.values()))}
            write_arrays(self._days_path / f"{min(days)}.npz", arrays, version=STATE_VERSION)
        self._waiting, self._saved_at = {}, time.monotonic()

    def read(self) -> dict[str, Floats]:
        """Two arrays (days, series, k). `means` has the mean, its sd and each member, and `errors` each draw's."""
        if not self._path.exists():
            saved = self._saved()
            write_arrays(self._path, _joined([saved[day] for day in self._folder.days]), version=STATE_VERSION)
        return read_arrays(self._path, version=STATE_VERSION)

    def _saved(self) -> dict[int, dict[str, Floats]]:
        files = (read_arrays(path, version=STATE_VERSION) for path in self._days_path.glob("[!.]*.npz"))
        return {
            day: {name: file[name][index] for name in ("means", "errors")}
            for file in files
            for index, day in enumerate(file["days"].tolist())
        }

    def tidy(self) -> None:
        """Remove the files of parts of the run, and those for other numbers of members."""
        for path in set(self._folder.state_path.glob("means_*")) - {self._path}:
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def _joined(days: list[dict[str, Floats]]) -> dict[str, Floats]:
    return {name: np.array([day[name] for day in days]) for name in days[0]}


def write_means(folder: RunFolder, config: Config) -> None:
    """Write the tables, and then adopt `config`, whose maps must all be there."""
    saved, names = SavedMeans(folder, config.members), series_names(config)
    arrays, dates = saved.read(), np.array(folder.days, "datetime64[D]")
    # Along the last axis: the estimate, each member, then each draw's error.
    values = np.concatenate([np.delete(arrays["means"], 1, axis=-1), arrays["errors"]], axis=-1)
    daily = TimeSeries(dates, np.ones(len(dates), int), values)

    def columns(by: Period) -> dict[str, Floats]:
        kinds = {"": daily}
        if config.reference:
            kinds["_anomaly"] = daily.anomalies(daily.within(config.reference), by)
        means = {kind: series.means(by).values for kind, series in kinds.items()}
        return {name + kind: means[kind][:, index] for kind in kinds for index, name in enumerate(names)}

    exact = {f"{name}_sd": arrays["means"][:, index, 1] for index, name in enumerate(names)}
    table = pd.DataFrame({"date": dates.astype(str)} | _with_sds(columns("day"), config.members) | exact)
    _write(folder.path / "means.csv", table)
    for by, stem in TABLES.items():
        periods, series = daily.means(by), columns(by)
        year, month = np.divmod(periods.first.astype("datetime64[M]").astype(int), 12)
        when = {"year": 1970 + year} | ({"month": 1 + month} if by == "month" else {})
        extent = {"days": periods.days, "complete": periods.is_whole(by)}
        table = pd.DataFrame(when | _with_sds(series, config.members) | extent)
        _write(folder.path / f"{stem}.csv", table)
        members = table.loc[table.index.repeat(config.members), [*when, *series, *extent]]
        members = members.assign(**{name: each[:, 1 : 1 + config.members].ravel() for name, each in series.items()})
        members.insert(len(when), "member", np.tile(np.arange(config.members), len(table)))
        _write(folder.path / f"{stem}_members.csv", members)
    if config != folder.config:
        folder.write_config(config)
    saved.tidy()


def _with_sds(series: dict[str, Floats], members: int) -> dict[str, Floats]:
    columns = dict[str, Floats]()
    for name, each in series.items():
        sd = np.sqrt((each[:, 1 + members :] ** 2).mean(axis=1))
        columns |= {name: each[:, 0], f"{name}_sd": np.where(np.isnan(each[:, 0]), np.nan, sd)}
    return columns


def _write(path: Path, table: pd.DataFrame) -> None:
    """Rounded, and only if it has changed, so that repeating a finished run touches nothing."""
    # Adding zero turns -0 into 0.
    table = table.assign(**{name: column.round(4) + 0.0 for name, column in table.select_dtypes(float).items()})
    if not path.is_file() or path.read_bytes() != csv_bytes(table):
        write_csv(path, table)
