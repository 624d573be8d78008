"""What a run will cost, from its inputs and from timing a few of its steps."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eustace.analysis.assembly import build_solver, temporary_system
from eustace.analysis.backfitting import GROUP_VALUES
from eustace.analysis.cache import DayCache, cheapest_posterior
from eustace.analysis.config import Config, Request
from eustace.analysis.day import is_sparse
from eustace.analysis.ingest import Inputs
from eustace.analysis.passes import MEAN, perturbations
from eustace.analysis.slow_prior import has_many_knots
from eustace.analysis.system import BATCH_DAYS, System
from eustace.model.dates import Step, date_of
from eustace.products.series import check_reference, months_of
from eustace.runtime.job import tuned_job

# The usual numbers of passes. Those of screening solve for the mean alone, and count as a third each.
PASSES, COARSE_PASSES = 3, 70
# A selected inverse, in factorisations; and the set-up, in those of a well-observed day.
INVERSE_COST, SETUP_COST = 0.8, 15
WRITING_S_A_CELL_AND_MAP, COARSE_PASS_S_AN_UNKNOWN = 7e-8, 1.5e-7
FILE_BYTES_A_CELL_AND_MAP, STORE_BYTES_A_ROW, PROGRAM_BYTES = 1.15, 40, 7e8
# Copies of the slow unknowns: for the outer search, and for the inner one's group of columns.
OUTER_COPIES, INNER_COPIES = 4, 6


@dataclass(frozen=True)
class Cost:
    """The ranks divide `shared_gb` and `coarse_gb`: a long run's knots and offsets, and the coarse steps' cache."""

    days: int
    rows: int
    slow_unknowns: int
    core_hours: float
    memory_gb: float
    shared_gb: float
    cache_gb: float
    coarse_gb: float
    disk_gb: float

    def __str__(self) -> str:
        shared = f", plus its share of {self.shared_gb:.1f} GB" if self.shared_gb >= 0.05 else ""
        lines = [
            f"{self.days:,} days, {self.rows:,} observations, {self.slow_unknowns:,} slow unknowns",
            f"time:   about {self.core_hours:.2g} core-hours, shared among up to {self.days:,} ranks",
            f"memory: about {self.memory_gb:.1f} GB a rank{shared}, and up to {self.cache_gb:.1f} GB of cache",
            f"disk:   about {self.disk_gb:.3g} GB",
        ]
        if self.coarse_gb > self.cache_gb:
            lines.append(f"It is slower unless the caches together hold {self.coarse_gb:.3g} GB of coarse steps.")
        return "\n".join(lines)


def estimate_cost(inputs: Inputs, request: Request, out: Path, monthly: Inputs = None) -> Cost:
    with (
        tuned_job() as ranks,
        temporary_system(inputs, request, ranks, out, gridded=True, monthly=monthly) as (config, system),
    ):
        days, rows = system.span.days, system.store.rows + system.store.months.rows
        check_reference(config.reference, date_of(days[0]), date_of(days[-1]))
        files = len(days) * ("daily" in config.maps) + len(months_of(days)) * ("monthly" in config.maps)
        columns, maps = 1 + max(config.solver.draws, config.members), (3 + config.members) * len(config.variables)
        daily = [term for channel in system.channels for term in channel.terms if term.is_daily]
        prior, cells = system.priors.of(daily).gmrf(0.0), len(system.priors.cells)

        seconds = SETUP_COST * _seconds(lambda: prior.cholesky.factorise(prior.entries, keep=False))
        seconds += WRITING_S_A_CELL_AND_MAP * cells * maps * files
        seconds += COARSE_PASS_S_AN_UNKNOWN * COARSE_PASSES * system.slow.size * columns
        kinds: dict[tuple[type, bool, bool], list[Step]] = {}
        for step in (*days, *system.observed_months):
            count = system.count(step)
            kinds.setdefault((type(step), count > 0, is_sparse(count, len(system.meshes.main))), []).append(step)
        costs = np.sum([len(steps) * _step_cost(system, steps, config, columns) for steps in kinds.values()], axis=0)

        spread = sum(np.prod(group.shape) for group in system.slow.groups if has_many_knots(group.time))
        if spread and not config.joint:
            # A rank holds the offsets of as many platforms as report at one time.
            first, last = (np.sort(system.store.platforms[name]) for name in ("first_day", "last_day"))
            most = np.max(np.arange(1, len(first) + 1) - np.searchsorted(last, first), initial=0)
            spread += (len(first) - most) * (1 + 2 * config.climatology.harmonics)
        slow_bytes = 8 * columns * np.array([system.slow.size - spread, spread])
        held = OUTER_COPIES * slow_bytes + INNER_COPIES * np.minimum(slow_bytes, 8 * GROUP_VALUES)
        # The day takes a factor and its copy. So does the preconditioner, with a copy for each further pattern in time.
        memory = PROGRAM_BYTES + (3.5 + 0.2 * config.climatology.harmonics) * prior.cholesky.factor_bytes + held[0]
        memory += 400 * cells * len(system.channels) + 20 * prior.pattern.size * columns
        disk = FILE_BYTES_A_CELL_AND_MAP * cells * maps * files + STORE_BYTES_A_ROW * rows + 8 * slow_bytes.sum()
        sizes_gb = np.array([memory, held[1], build_solver(config, ranks).cache.budget_bytes, costs[1], disk]) / 1e9
        return Cost(len(days), rows, system.slow.size, (seconds + costs[0]) / 3600, *sizes_gb.tolist())


def _step_cost(system: System, steps: Sequence[Step], config: Config, columns: int) -> np.ndarray:
    """The seconds of a whole run's work on one of these steps, and the bytes of its approximation."""
    counts = np.array([system.count(step) for step in steps])
    step = steps[int(np.abs(counts - np.mean(counts)).argmin())]
    day, cache, members = system.day(step), DayCache(np.inf), range(MEAN, columns - 1)
    values, posterior = np.ones((len(day.values), columns)), cheapest_posterior(day, day.noise_variance)
    drawing = _seconds(lambda: posterior.mean(*perturbations(day, 0, "member", members)))
    if not len(values):
        return np.array([drawing, 0])
    is_few = day.is_sparse
    building = _seconds(lambda: cheapest_posterior(system.day(step), day.noise_variance).solve(values))
    # Variances cost a selected inverse, or a solve for each observation.
    variances = drawing * len(values) / columns / 2 if is_few else INVERSE_COST * building
    mapped = (
        "daily" in config.maps or config.joint or ("monthly" in config.maps and (isinstance(step, range) or not is_few))
    )
    coarse = cache.get(system, "preconditioning", step)[1]
    pooled = BATCH_DAYS if system.pools and is_few and not isinstance(step, range) else 1
    # Screening and the pools build a sparse day four more times.
    seconds = (PASSES + 1 + 4 * is_few) * building + 2 * drawing + variances * mapped
    return np.array(
        [seconds + 2 * COARSE_PASSES * _seconds(lambda: coarse.solve(values)) / pooled, cache.spent_bytes / pooled]
    )


def _seconds(work: Callable[[], object]) -> float:
    """Of CPU, the second time that it is done."""
    work()
    start = time.process_time()
    work()
    return time.process_time() - start
