"""What a run will cost, from its inputs and one timed factorisation."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eustace.analysis.assembly import build_solver, temporary_system
from eustace.analysis.backfitting import GROUP_VALUES
from eustace.analysis.cache import is_sparse
from eustace.analysis.config import Request
from eustace.analysis.ingest import Inputs
from eustace.model.dates import date_of
from eustace.products.series import check_reference, months_of
from eustace.runtime.job import tuned_job

# From runs/benchmark_run.py on a year, with no full factors cached. Costs are in daily factorisations, or seconds.
PASSES = 4
SOLVE_COST_A_COLUMN, SPARSE_PASS_COST, MAP_COST = 0.005, 0.18, 2.5
COARSE_S_A_ROW, WRITING_S_A_CELL_AND_MAP, SETUP_COST = 3e-4, 7e-8, 30
FILE_BYTES_A_CELL_AND_MAP, STORE_BYTES_A_ROW, PROGRAM_BYTES = 1.15, 40, 7e8


@dataclass(frozen=True)
class Cost:
    days: int
    rows: int
    slow_unknowns: int
    core_hours: float
    memory_gb: float
    cache_gb: float
    disk_gb: float

    def __str__(self) -> str:
        return (
            f"{self.days:,} days, {self.rows:,} observations, {self.slow_unknowns:,} slow unknowns\n"
            f"time:   about {self.core_hours:.2g} core-hours, shared among up to {self.days:,} ranks\n"
            f"memory: about {self.memory_gb:.1f} GB a rank, plus up to {self.cache_gb:.1f} GB of solver.cache_gb\n"
            f"disk:   about {self.disk_gb:.3g} GB"
        )


def estimate_cost(inputs: Inputs, request: Request, out: Path, monthly: Inputs = None) -> Cost:
    with (
        tuned_job() as ranks,
        temporary_system(inputs, request, ranks, out, gridded=True, monthly=monthly) as (config, system),
    ):
        store, days = system.store, system.span.days
        check_reference(config.reference, date_of(days[0]), date_of(days[-1]))
        files = len(days) * ("daily" in config.maps) + len(months_of(days)) * ("monthly" in config.maps)
        daily = [term for channel in system.channels for term in channel.terms if term.is_daily]
        prior = system.priors.of(daily, coarse=False).gmrf(0.0)
        prior.cholesky.factorise(prior.entries, keep=False)
        start = time.process_time()
        prior.cholesky.factorise(prior.entries, keep=False)
        factor_s, factor_bytes = time.process_time() - start, prior.cholesky.factor_bytes

        columns, maps = 1 + max(config.solver.draws, config.members), (3 + config.members) * len(config.variables)
        counts, cells = np.array([store.count(day) for day in system.observed_days]), len(system.priors.cells)
        sparse_days = sum(is_sparse(count, prior.pattern.size) for count in counts)
        solve = 1 + SOLVE_COST_A_COLUMN * columns
        passes = PASSES * (sparse_days * SPARSE_PASS_COST + (len(counts) - sparse_days) * solve)
        gridding = MAP_COST if files or config.joint else 0
        seconds = factor_s * (SETUP_COST + passes + len(days) * (solve + gridding))
        seconds += COARSE_S_A_ROW * np.minimum(counts, 30_000).sum()
        seconds += WRITING_S_A_CELL_AND_MAP * cells * maps * files
        slow_bytes = 8 * system.slow.size * columns
        # The day takes three factors, and the preconditioner half of one for each pattern in time.
        memory = PROGRAM_BYTES + (3.5 + config.climatology.harmonics) * factor_bytes
        memory += 500 * cells * len(system.channels) + 40 * prior.pattern.size * columns
        memory += 4 * slow_bytes + 6 * min(slow_bytes, 8 * GROUP_VALUES)
        disk = FILE_BYTES_A_CELL_AND_MAP * cells * maps * files + STORE_BYTES_A_ROW * store.rows + 8 * slow_bytes
        cache_gb = build_solver(config, ranks).cache.budget_bytes / 1e9
        return Cost(len(days), store.rows, system.slow.size, seconds / 3600, memory / 1e9, cache_gb, disk / 1e9)
