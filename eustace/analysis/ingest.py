"""From the user's inputs to a store by day, and the period that it implies."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from eustace.analysis.config import Config
from eustace.analysis.joint.readings import write_survey
from eustace.errors import EustaceError
from eustace.model.dates import date_of, day_number
from eustace.observations.monthly.reading import read_monthly
from eustace.observations.reading import input_files, period_of, read_chunks
from eustace.observations.report import ReadReport
from eustace.observations.store.days import Store, build_store
from eustace.observations.store.months import MonthlyMeans
from eustace.observations.store.station_months import first_day_of, month_of
from eustace.observations.table import JOINT, bare_source
from eustace.runtime.folder import digest
from eustace.runtime.ranks import Ranks

Input: TypeAlias = str | Path | pd.DataFrame
Inputs: TypeAlias = Input | Sequence[Input] | None
MOST_DAYS = 200_000
log = logging.getLogger(__name__)


def listed(inputs: Inputs) -> list[Input]:
    return [inputs] if isinstance(inputs, str | Path | pd.DataFrame) else list(() if inputs is None else inputs)


def check_inputs(inputs: Inputs, monthly: Inputs, config: Config) -> None:
    if not listed(inputs) and not listed(monthly):
        raise EustaceError("there are no inputs; `fit` and `validate` need daily ones, and `run` those or --monthly")
    if listed(monthly) and config.joint:
        raise EustaceError("a joint analysis takes no monthly means; leave out --joint or --monthly")


def fingerprint(inputs: Inputs, config: Config, monthly: Inputs = None) -> str:
    """It depends on contents alone, so moving or touching a file changes nothing."""
    others = (config.input.stations, config.quality.breaks_file, config.mesh_file, config.background_file)
    digests = _digests([*listed(inputs), *filter(None, others)])
    if of_months := _digests(listed(monthly)):
        digests += [b"monthly", *of_months]
    return digest(*digests)[:16]


def _digests(inputs: list[Input]) -> list[bytes]:
    tables = [each for each in inputs if isinstance(each, pd.DataFrame)]
    files = input_files(each for each in inputs if not isinstance(each, pd.DataFrame))
    return sorted(bytes.fromhex(digest(each)) for each in (*tables, *files))


def ingest(inputs: Inputs, config: Config, folder: Path, monthly: Inputs = None) -> ReadReport:
    """Build the store of daily `inputs` and `monthly` means in `folder`."""
    check_inputs(inputs, monthly, config)
    report, daily, means = ReadReport(), listed(inputs), None
    if listed(monthly):
        report.expects_more = bool(daily)
        series = read_monthly(listed(monthly), config.input, report, variable=config.variable)
        means = MonthlyMeans(series, period_of(config.start, config.end), report, duplicates=config.quality.duplicates)
        report.expects_more = False
    chunks = read_chunks(daily, config.input, report, start=config.start, end=config.end) if daily else ()
    variable = JOINT if config.joint else config.variable
    store = build_store(chunks, folder, report, variable=variable, quality=config.quality, monthly=means)
    if config.joint:
        write_survey(store)
    for name in (source.name for source in store.sources):
        if name not in config.sources and (bare := bare_source(name)) in config.sources:
            log.warning('The source is named %s, so [sources.%s] is not used; call it [sources."%s"]', name, bare, name)
    days = period(config, store)
    counts = f"{store.rows:,}" + (f" daily and {store.months.rows:,} monthly" if means else "")
    log.info("Read %s values of %s, %s to %s", counts, variable, date_of(days[0]), date_of(days[-1]))
    for reason, count in sorted(report.dropped.items()):
        log.info("  dropped %s: %s", f"{count:,}", reason)
    return report


@contextmanager
def temporary_store(
    inputs: Inputs, config: Config, ranks: Ranks, beside: Path | None, monthly: Inputs = None
) -> Iterator[Store]:
    """Ranks on other nodes cannot see this one's scratch space, so under MPI the store goes `beside` the output."""
    with ExitStack() as cleanup:

        def build() -> Path:
            parent = None if ranks.size == 1 else beside.parent if beside else Path.cwd()
            if parent:
                parent.mkdir(parents=True, exist_ok=True)
            folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix=".eustace-", dir=parent))) / "store"
            ingest(inputs, config, folder, monthly)
            return folder

        yield Store(ranks.on_root(build))
        ranks.barrier()


def period(config: Config, store: Store) -> range:
    first = day_number(config.start) if config.start else store.first_day
    days = range(first, (day_number(config.end) if config.end else store.last_day) + 1)
    dates = f"{date_of(days[0])} to {date_of(days[-1])}"
    if len(days) > MOST_DAYS:
        raise EustaceError(f"{dates} is over the limit of {MOST_DAYS:,} days; give --start and --end")
    month_starts = first_day_of(month_of(np.array(days))).tolist()
    observed = sum(
        store.count(day) + store.months.count(start) > 0 for day, start in zip(days, month_starts, strict=True)
    )
    # One mistyped year would otherwise cost thousands of maps of nothing.
    if len(days) > max(366, 20 * observed) and not (config.start and config.end):
        raise EustaceError(
            f"the observations run from {dates} but fall on only {observed} days; "
            "look for a wrong date, or give --start and --end"
        )
    if (name := config.factor_term) and len(days) <= (term := config.large_scale[name]).factors * term.step_days:
        raise EustaceError(
            f"{term.factors} factors need more than {term.factors} steps of large_scale.{name}.step_days = "
            f"{term.step_days}, and {dates} is too short"
        )
    return days
