"""The daily analysis as Python functions. Under `mpirun`, call them on every rank."""

import datetime
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from eustace.analysis.background import suited
from eustace.analysis.config import Request
from eustace.analysis.fitting.fit import fit_store
from eustace.analysis.ingest import Inputs, period, temporary_store
from eustace.errors import EustaceError
from eustace.products.daily_file import Step
from eustace.products.dataset import open_days, open_months
from eustace.reporting.results import read_table
from eustace.runtime.files import read_json
from eustace.runtime.folder import SUMMARY_VERSION
from eustace.runtime.job import tuned_job
from eustace.workflows.day import redo_day
from eustace.workflows.ensemble import extend_ensemble
from eustace.workflows.idle_cores import FIT_RUNS, on_idle_cores
from eustace.workflows.prepare import prepare_inputs
from eustace.workflows.run import DailyJob, run_job
from eustace.workflows.run_folder import RunFolder
from eustace.workflows.validate import cross_validate

Configuration = str | Path | Mapping[str, Any] | None


def run(
    inputs: Inputs,
    out: str | Path,
    *,
    monthly: Inputs = None,
    config: Configuration = None,
    fit: bool = False,
    baseline: str | Path | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Analyse files, folders or observation tables into the folder `out`, and open the result as `open_run` does.

    `monthly` are monthly station means, in any format that `Berkeley` reads. With them, `inputs` may be None.
    `config` is a TOML file or the same tables as dictionaries. `settings` override it: `level=6`, `start="2023-01-01"`,
    `maps="daily,monthly"`, `reference=(1961, 1990)`, `solver={"cache_gb": 2}`. With `fit` the model is first fitted to
    the inputs. With a finished run as `baseline`, new days are analysed against its climatology and offsets. Calling
    again resumes an interrupted run, or gives a finished one other maps or another reference.
    """
    run_job(DailyJob.of(inputs, Request(config, settings), fit=fit, baseline=baseline, monthly=monthly), Path(out))
    return open_run(out)


def prepare(
    inputs: Inputs, out: str | Path, *, monthly: Inputs = None, config: Configuration = None, **settings: Any
) -> None:
    """Read and check the inputs into the folder `out`, so that a later `run` there need not.

    The arguments are those of `run`, which must be given the same inputs, `variable`, `joint`, `start`, `end`, and
    tables `input` and `quality`. Its model, mesh, grid, maps and members are its own.
    """
    prepare_inputs(inputs, monthly, Request(config, settings).provisional, Path(out))


def open_run(folder: str | Path, *, maps: Step | None = None, min_influence: float = 0.0) -> xr.Dataset:
    """A finished run's "daily" or "monthly" `maps`, in kelvin, read from disk only where they are indexed.

    By default they are the daily ones if it has any. A run with no maps gives the columns of its `means.csv`.
    The members lie along `member` in one variable, such as `tasensemble`. The attributes say whether it converged.
    Cells whose observation influence on a day, or its mean over a month, is below `min_influence` read as NaN.
    """
    finished = RunFolder.finished(folder)
    summary = read_json(finished.summary_path, version=SUMMARY_VERSION)
    path, config = finished.path.resolve(), finished.config
    held, openers = config.maps.split(","), {"daily": open_days, "monthly": open_months}
    if maps not in (None, *openers):
        raise EustaceError(f"maps must be daily or monthly, not {maps!r}")
    if (step := maps or held[0]) not in held:
        raise EustaceError(f"has no {step} maps; to add them, repeat its `eustace run` with --maps {step}", folder)
    if step in openers:
        data = openers[step](path, config.variable, finished.days, config.members, min_influence=min_influence)
    else:
        data = _area_means(path / "means.csv")
    return data.assign_attrs(converged=int(summary["converged"]), passes=summary["passes"])


def _area_means(path: Path) -> xr.Dataset:
    table = read_table(path, "date")
    data = xr.Dataset(coords={"time": table.pop("date").to_numpy(str).astype("datetime64[s]")})
    for name in table:
        units = "K" if name.startswith("tasrange") or name.endswith(("_sd", "_anomaly")) else "degC"
        data[name] = "time", table[name].to_numpy(float), {"units": units}
    return data


def day(
    folder: str | Path, date: datetime.date | str, *, out: str | Path | None = None
) -> tuple[xr.Dataset, pd.DataFrame]:
    """Redo one day of a run, in this process alone. Returns its maps and components, and its observations' residuals.

    The files go to `out`, by default `day/` in the run's folder.
    """
    maps, components, residuals = redo_day(Path(folder), date, Path(out) if out else None)
    return xr.merge([xr.load_dataset(maps), xr.load_dataset(components)], compat="override"), residuals


def ensemble(folder: str | Path, *, members: int) -> xr.Dataset:
    """Bring a finished run's members up to this total, leaving the existing ones as they are."""
    extend_ensemble(Path(folder), members)
    return open_run(folder)


def fit(
    inputs: Inputs, out: str | Path | None = None, *, config: Configuration = None, **settings: Any
) -> dict[str, Any]:
    """Fit the model to the inputs. Returns a configuration that `run` takes, and writes it as TOML to `out`.

    Its "fit" table holds `converged`, the `standard_errors`, and the parameters that are `undetermined`.
    """
    request, path = Request(config, settings), Path(out) if out else None
    with tuned_job() as launched, temporary_store(inputs, request.provisional, launched, path) as store:
        with on_idle_cores(launched, request.provisional, len(period(request.provisional, store)), FIT_RUNS) as ranks:
            fitted = fit_store(suited(request, store), store, ranks)
        if path:
            launched.on_root(lambda: fitted.write(path))
    return fitted.table()


def validate(
    inputs: Inputs,
    out: str | Path | None = None,
    *,
    config: Configuration = None,
    schemes: Sequence[str] = (),
    folds: int = 5,
    **settings: Any,
) -> pd.DataFrame:
    """Cross-validate by "station", "block", "source" and "loo", or by the `schemes` given, and return the scores.

    The folder `out` gets the scores, every prediction and a figure.
    """
    return cross_validate(inputs, Request(config, settings), Path(out) if out else None, schemes, folds)
