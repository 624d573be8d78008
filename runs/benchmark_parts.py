"""The cost of the parts of the daily analysis at level 7, in units of F.

python runs/benchmark_parts.py DATA [memory] [inverse] [gradient] [sparse_days] [satellite] [scaling]
"""

import sys
import tempfile
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from measuring import cpu_seconds, gsod_month, level_7_prior, yardstick_seconds  # isort: skip

import numpy as np
import pandas as pd

import eustace
from eustace.analysis import approximation
from eustace.analysis.assembly import build_solver, temporary_system
from eustace.analysis.averaging import GriddedDay
from eustace.analysis.backfitting import backfit_slow
from eustace.analysis.config import Request
from eustace.analysis.fitting.likelihood import Likelihood, Sample
from eustace.analysis.fitting.parameters import Free, Parameters, setting
from eustace.analysis.passes import MEAN, Passes
from eustace.analysis.solver import SolverSettings
from eustace.runtime.job import tuned_job
from eustace.runtime.memory import peak_bytes
from eustace.runtime.ranks import Ranks
from eustace.workflows.maps import regions_of, write_day
from eustace.workflows.run_folder import RunFolder

NO_CACHE = SolverSettings(draws=2, cache_gb=0)


def inverse() -> None:
    prior, times = level_7_prior(), []
    for _ in range(4):
        factor = prior.cholesky.factorise(prior.entries, keep=False)
        times.append(cpu_seconds(lambda factor=factor: factor.inverse(consume=True)))
    print(f"selected inverse: {np.median(times[1:]) / F_S:.2f} F")


def gradient() -> None:
    with temporary_system(first_days(1), Request(None, {}), Ranks()) as (config, system):
        rows, noise = system.rows(system.observed_days[0])[0], ("sources", "station", "noise_sd_k")
        terms = {("daily", term.name): term for term in system.terms if term.is_daily}
        keys = [*((*key, name) for key in terms for name in ("sd_k", "range_km")), noise]
        free = [*(Free(key, ("polar", "land"), 0.3) for key in keys), Free(("daily", "local", "anisotropy"))]
        start = {each.key: setting(config, each.key) for each in free}
        sample = Sample(rows, rows.observations.value, 1.0, np.zeros(len(rows)), {noise: np.ones(len(rows))})
        likelihood = Likelihood(terms, [sample], Parameters(free, start, start))
        vector = likelihood.parameters.initial
        likelihood.with_gradient(vector, 0)
        shared = cpu_seconds(lambda: likelihood.with_gradient(vector + 0.01, 0))
        own = cpu_seconds(lambda: likelihood.with_gradient(vector + 0.01, 0))
    print(f"likelihood and {len(vector)} derivatives: {own / F_S:.1f} F a day, {(shared - own) / F_S:.1f} F a step")


def sparse_days() -> None:
    table = first_days(4)
    table = table[table["station"].isin(table["station"].unique()[::35])]
    with temporary_system(table, Request(None, {}), Ranks()) as (config, system):
        passes = Passes(system, build_solver(config, Ranks(), NO_CACHE))
        z = np.ones((system.slow.size, 1 + config.solver.draws))
        passes.multiply(z)
        print(f"{system.store.rows // 4} stations: {cpu_seconds(lambda: passes.multiply(z)) / 4 / F_S:.2f} F a pass")


def satellite() -> None:
    """A simulated satellite that reads a million places on the first day's own analysis."""
    stations, rng = first_days(1), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        eustace.run(stations, folder, members=0, level=5)
        field = eustace.open_run(folder)["tas"][0].load() - 273.15
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, 10**6))), rng.uniform(-180, 180, 10**6)
    seen = field.to_numpy()[((lat + 90) * 4).astype(int), ((lon + 180) * 4).astype(int)] + rng.normal(2, 1.5, 10**6)
    swath = pd.DataFrame(
        {"station": "", "lat": lat, "lon": lon, "tas": seen, "uncertainty": 1.5, "source": "satellite"}
    )
    swath["date"] = stations["date"].iloc[0]
    cases = {"stations": stations, "10,000 satellite rows": swath[:10_000], "a million satellite rows": swath}
    cases["the million and the stations"] = pd.concat([stations.assign(source="station"), swath])
    # A process each, so that none finds what another has cached.
    with get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        for label, seconds in zip(cases, pool.imap(day_seconds, cases.values()), strict=True):
            print(f"{label}:", *(f"{name} {cost / F_S:.1f} F;" for name, cost in seconds.items()))


def day_seconds(table: pd.DataFrame) -> dict[str, float]:
    """A pass and the maps each include reading the day from the store and factorising it."""
    with tempfile.TemporaryDirectory() as folder:
        whole = cpu_seconds(lambda: eustace.run(table, folder))
        run = RunFolder(folder)
        solution = replace(run.solution(gridded=True), members=range(10))
        passes, regions = (
            Passes(solution.system, build_solver(run.config, Ranks(), NO_CACHE)),
            regions_of(solution, run.config),
        )
        path = Path(folder) / "again.nc"
        steps = (
            lambda: passes.multiply(solution.z),
            lambda: write_day(path, GriddedDay(solution.day(), regions), run.config),
        )
        a_pass, maps = (min(cpu_seconds(step) for _ in range(3)) for step in steps)
        return {"a one-day run": whole, "a pass": a_pass, "the maps": maps}


def scaling() -> None:
    with tempfile.TemporaryDirectory() as folder:
        settings = {"solver": {"cache_gb": 0}}
        _, short, long = (
            cpu_seconds(partial(eustace.run, first_days(count), Path(folder) / str(count), **settings))
            for count in (1, 3, 30)
        )
    print(f"cache off: 3 days {short / F_S:.0f} F, 30 days {long / F_S:.0f} F, {long / short:.1f} times as long")


def memory() -> None:
    """The slow unknowns of 1850 to 2025, with one day of a tenth of the stations every two years."""
    day = first_days(1)[::10]
    table = pd.concat([day.assign(date=pd.Timestamp(year, 1 + year % 12, 1)) for year in range(1850, 2026, 2)])
    period = {"start": "1850-01-01", "end": "2025-12-31", "quality": {"stuck": False, "duplicates": False}}
    with temporary_system(table, Request(period, {"level": 6, "solver": {"max_passes": 2}}), Ranks()) as (
        config,
        system,
    ):
        solver, members = build_solver(config, Ranks(), NO_CACHE), range(MEAN, config.solver.draws)
        block, coarse = np.ones((system.slow.size, 1)), approximation.Approximation(system, solver, "preconditioning")
        column_s = [cpu_seconds(partial(coarse.precondition, block)) for _ in range(2)][1]
        prior_s = cpu_seconds(lambda: solver.sharing(system).add_precision_product(block, np.zeros(block.shape)))
        del coarse
        approximation.MOST_STEPS = 1
        backfit_slow(system, solver, system.slow.mean, members)
        print(f"{system.slow.size:,} unknowns, {len(members)} columns: peak {peak_bytes() / 1e9:.1f} GB")
        print(f"a column takes {column_s:.2f} s in the preconditioner and {prior_s:.2f} s in the prior")


def first_days(count: int) -> pd.DataFrame:
    return JANUARY[JANUARY["date"].dt.day <= count]


with tuned_job():
    F_S, JANUARY = yardstick_seconds(), gsod_month(Path(sys.argv[1]), "2023-01")
    print(f"F = {F_S:.2f} s")
    for part in (memory, inverse, gradient, sparse_days, satellite, scaling):
        if part.__name__ in sys.argv[2:] or not sys.argv[2:]:
            part()
