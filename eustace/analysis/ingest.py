"""From the user's inputs to a store by day, and the period that it implies."""

import logging
import operator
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
from eustace.observations.formats.survey import shares_of
from eustace.observations.monthly.reading import read_monthly
from eustace.observations.reading import input_files, period_of, read_chunks
from eustace.observations.report import ReadReport
from eustace.observations.store.days import Store, build_store, building
from eustace.observations.store.months import MonthlyMeans
from eustace.observations.store.station_months import first_day_of, month_of
from eustace.observations.table import JOINT, bare_source
from eustace.runtime.folder import digest
from eustace.runtime.ranks import Ranks
from eustace.runtime.shared_work import shared_work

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


class Fingerprints:
    """Digests of the inputs, `of_run` as one and `of_reading` by their part in it. Ranks share the files.

    They depend on contents alone, so moving or touching a file changes nothing.
    """

    def __init__(self, inputs: Inputs, monthly: Inputs, config: Config, ranks: Ranks) -> None:
        parts = {"inputs": inputs, "monthly": monthly, "stations": config.input.stations or None}
        parts |= {"breaks_file": config.quality.breaks_file or None}
        parts |= {"model": [name for name in (config.mesh_file, config.background_file) if name]}
        with shared_work(ranks) as work:
            files = work.on_root(lambda: {name: _files_of(given) for name, given in parts.items()})
            _, own = shares_of(lambda: sorted(set().union(*files.values())), work)
            of_file = work.combine({path: digest(path) for path in own}, operator.or_)

        def digests(*names: str) -> list[bytes]:
            tables = [each for name in names for each in listed(parts[name]) if isinstance(each, pd.DataFrame)]
            paths = set[Path]().union(*(files[name] for name in names))
            return sorted(map(bytes.fromhex, [*map(digest, tables), *(of_file[path] for path in paths)]))

        of_days, of_months = digests("inputs", "stations", "breaks_file", "model"), digests("monthly")
        self.of_run = digest(*of_days, *([b"monthly", *of_months] if of_months else []))[:16]
        self.of_reading = {
            name: digest(*each)[:16] if (each := digests(name)) else "none" for name in parts if name != "model"
        }


def _files_of(inputs: Inputs) -> set[Path]:
    return {
        path.resolve() for path in input_files(each for each in listed(inputs) if not isinstance(each, pd.DataFrame))
    }


def ingest(
    inputs: Inputs, config: Config, folder: Path, monthly: Inputs = None, ranks: Ranks | None = None
) -> ReadReport:
    """Build the store of daily `inputs` and `monthly` means in `folder`. The first rank's report is the whole one."""
    report, daily, ranks = ReadReport(), listed(inputs), ranks or Ranks()
    with building(folder, ranks) as work:
        check_inputs(inputs, monthly, config)
        means = None
        if listed(monthly) and work.is_root:
            report.expects_more = bool(daily)
            series = read_monthly(listed(monthly), config.input, report, variable=config.variable)
            means = MonthlyMeans(
                series, period_of(config.start, config.end), report, duplicates=config.quality.duplicates
            )
            report.expects_more = False
        chunks = (
            read_chunks(daily, config.input, report, start=config.start, end=config.end, work=work) if daily else ()
        )
        variable = JOINT if config.joint else config.variable
        store = build_store(chunks, folder, report, variable=variable, quality=config.quality, monthly=means, work=work)
    ranks.on_root(lambda: _finish(store, config, report, variable))
    return report


def _finish(store: Store, config: Config, report: ReadReport, variable: str) -> None:
    if config.joint:
        write_survey(store)
    for name in (source.name for source in store.sources):
        if name not in config.sources and (bare := bare_source(name)) in config.sources:
            log.warning('The source is named %s, so [sources.%s] is not used; call it [sources."%s"]', name, bare, name)
    days = period(config, store)
    counts = f"{store.rows:,}" + (f" daily and {store.months.rows:,} monthly" if store.months.rows else "")
    log.info("Read %s values of %s, %s to %s", counts, variable, date_of(days[0]), date_of(days[-1]))
    for reason, count in sorted(report.dropped.items()):
        log.info("  dropped %s: %s", f"{count:,}", reason)


@contextmanager
def temporary_store(
    inputs: Inputs, config: Config, ranks: Ranks, beside: Path | None, monthly: Inputs = None
) -> Iterator[Store]:
    """Ranks on other nodes cannot see this one's scratch space, so under MPI the store goes `beside` the output."""
    with ExitStack() as cleanup:

        def place() -> Path:
            parent = None if ranks.size == 1 else beside.parent if beside else Path.cwd()
            if parent:
                parent.mkdir(parents=True, exist_ok=True)
            return Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix=".eustace-", dir=parent))) / "store"

        folder = ranks.on_root(place)
        ingest(inputs, config, folder, monthly, ranks)
        yield Store(folder)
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
