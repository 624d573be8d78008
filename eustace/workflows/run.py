"""The whole analysis, stage by stage. Repeating a run picks it up where it stopped."""

import logging
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from eustace.analysis.assembly import build_meshes, build_solver
from eustace.analysis.background import background_of, suited
from eustace.analysis.config import HARMONIC_DAYS, Config, Request
from eustace.analysis.fitting.fit import fit_store
from eustace.analysis.ingest import Fingerprints, Inputs, check_inputs, listed, period
from eustace.analysis.passes import MEAN
from eustace.analysis.preconditioning.eras import held_days
from eustace.analysis.solution import Solution
from eustace.analysis.solve import solve
from eustace.analysis.solver import Solver
from eustace.errors import EustaceError
from eustace.model.dates import Span, date_of
from eustace.observations.store.days import Store
from eustace.products.series import check_reference
from eustace.runtime.files import read_json
from eustace.runtime.folder import IDENTITY_VERSION, Checkpoints, check_identity, locked
from eustace.runtime.job import tuned_job
from eustace.runtime.ranks import Ranks
from eustace.workflows.baseline import Baseline
from eustace.workflows.idle_cores import FIT_RUNS, on_idle_cores
from eustace.workflows.maps import write_products
from eustace.workflows.prepare import read_once, show_dropped, undone_if_refused
from eustace.workflows.run_folder import STATE_VERSION, RunFolder
from eustace.workflows.summary import warn_unless_converged, write_summary

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DailyJob:
    inputs: Inputs
    request: Request
    fit: bool = False
    baseline: Baseline | None = None
    monthly: Inputs = None

    @classmethod
    def of(
        cls, inputs: Inputs, request: Request, *, fit: bool, baseline: str | Path | None, monthly: Inputs = None
    ) -> "DailyJob":
        check_inputs(inputs, monthly, request.provisional)
        if fit and not listed(inputs):
            raise EustaceError("--fit needs daily values, and there are only monthly means; leave it out")
        if baseline is None:
            return cls(inputs, request, fit, None, monthly)
        if fit:
            raise EustaceError("a baseline fixes the model, so it cannot go with --fit")
        fixed = Baseline(RunFolder.solved(baseline))
        return cls(inputs, Request(fixed.settings(request.given), {}), False, fixed, monthly)


def run_job(job: DailyJob, out: Path) -> None:
    folder, seconds, was_there = RunFolder(out), dict[str, float](), out.exists()

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        start = time.monotonic()
        yield
        seconds[name] = round(time.monotonic() - start, 2)

    with tuned_job() as launched, locked(folder.path, launched):
        with stage("reading"):
            _read_inputs(job, folder, launched, was_there)
        asked = job.request.provisional.solver
        days = 0 if asked.limits_memory or folder.summary_path.exists() else len(folder.days)
        with on_idle_cores(launched, folder.config, days, 1 + FIT_RUNS * job.fit) as ranks:
            if job.fit and not ranks.agree(folder.fitted_path.exists()):
                with stage("fitting"):
                    _fit(job, folder, ranks)
            solver = build_solver(folder.config, ranks, asked)
            if ranks.agree(folder.solution_path.exists()):
                solution = folder.solution(gridded=True, days=folder.days[:1])
            else:
                solution = _solve(job, folder, solver, stage)
            with stage("maps"):
                write_products(solution, folder, solver, ranks.on_root(lambda: _with_products(job.request, folder)))
            write_summary(folder, solution, seconds, ranks)
        warn_unless_converged(folder)


def _with_products(request: Request, folder: RunFolder) -> Config:
    """The run's configuration, with the maps and reference now asked for. A finished run keeps the maps that it has."""
    asked, config = request.provisional, folder.config
    kept = config.maps if folder.summary_path.exists() else ""
    maps = ",".join(step for step in ("daily", "monthly") if step in asked.maps or step in kept)
    return config.model_copy(update={"maps": maps or "none", "reference": asked.reference or config.reference})


def _read_inputs(job: DailyJob, folder: RunFolder, ranks: Ranks, was_there: bool) -> None:
    """Read the inputs, or check that they are the ones already read."""
    provisional, is_new = job.request.provisional, not ranks.on_root(folder.identity_path.exists)
    with undone_if_refused(folder, ranks, was_there):
        ranks.on_root(lambda: check_reference(provisional.reference, provisional.start, provisional.end))
        fingerprints = Fingerprints(job.inputs, job.monthly, provisional, ranks)
        if is_new:
            read_once(job.inputs, job.monthly, provisional, fingerprints, folder, ranks)
        settings = ranks.on_root(lambda: _settings_that_matter(_planned(job, folder, is_new)))
    identity = {"inputs": fingerprints.of_run, "fit": job.fit, "baseline": job.baseline and job.baseline.digest()}
    ranks.on_root(lambda: check_identity(folder.path, identity | settings))


def _planned(job: DailyJob, folder: RunFolder, is_new: bool) -> Config:
    """The run's configuration for the stored inputs. A new run saves it, with its meshes and its days."""
    provisional, store = job.request.provisional, Store(folder.store_path)
    days = period(provisional, store) if is_new else folder.days
    check_reference(provisional.reference, date_of(days[0]), date_of(days[-1]))
    request = job.request.for_record(is_long=store.is_long)
    request = request if job.baseline else suited(request, store)
    if not is_new:
        return _resumed(request, folder)
    config = request.resolve(len(days))
    span = job.baseline.span(days) if job.baseline else Span.of(days[0], days[-1])
    folder.write_meshes(job.baseline.meshes if job.baseline else build_meshes(config))
    folder.write_plan(span, days, has_baseline=job.baseline is not None, model_digest=request.model_digest)
    if config.background_file and (background := background_of(config)):
        background.write(folder.background_path, {"comment": "The run's own copy of its background"})
    show_dropped(folder)
    if (own := folder.path / "config.toml").exists() and not folder.config_path.exists():
        shutil.copyfile(own, folder.path / "config_given.toml")
    folder.write_config(config)
    if not config.climatology.harmonics and len(days) >= HARMONIC_DAYS[-1]:
        log.warning("Warning: climatology.harmonics is 0, so this long run has no seasonal cycle")
    return config


def _resumed(request: Request, folder: RunFolder) -> Config:
    """The configuration of a run that has begun. The same request keeps its model, whatever the defaults are now."""
    config = request.resolve(len(folder.days))
    # The first release recorded no digest.
    if folder.plan.get("model_digest", request.model_digest) != request.model_digest:
        return config
    kept = request.around(read_json(folder.identity_path, version=IDENTITY_VERSION)).resolve(len(folder.days))
    if _settings_that_matter(kept) != _settings_that_matter(config):
        log.warning("Warning: %s keeps the model that it began with, which is not today's default", folder.path)
    return kept


def _settings_that_matter(config: Config) -> dict[str, object]:
    """Files count by their contents, and memory, the choice of maps and the reference change no solution.

    Leaving defaults out lets a later release, with more settings, resume this one's folders.
    """
    ignored = {
        "solver": {"cache_gb", "memory_gb"},
        "input": {"stations"},
        "quality": {"breaks_file"},
        "mesh_file": True,
    }
    ignored |= {"maps": True, "reference": True}
    settings = config.model_dump(mode="json", exclude_defaults=True, exclude=ignored)  # type: ignore[arg-type]
    return settings | ({"background": "a file"} if config.background_file else {})


def _fit(job: DailyJob, folder: RunFolder, ranks: Ranks) -> None:
    request = job.request if folder.config.background else job.request.without_background()
    store = Store(folder.store_path)
    fitted = fit_store(request.for_record(is_long=store.is_long), store, ranks)
    ranks.on_root(lambda: folder.write_config(fitted.config))
    ranks.on_root(lambda: fitted.write(folder.fitted_path))
    folder.config = ranks.agree(folder.config)


def _solve(
    job: DailyJob, folder: RunFolder, solver: Solver, stage: Callable[[str], AbstractContextManager[object]]
) -> Solution:
    system, held, draws = folder.system(gridded=True), None, max(folder.config.solver.draws, folder.config.members)
    if job.baseline:
        system, held = job.baseline.apply(system.channels[0])
        draws = held.shape[1] - 1
    elif not folder.config.factor_term:
        system = system.holding(held_days(system, solver))
    checkpoints = Checkpoints(folder.state_path, solver.ranks, STATE_VERSION)
    solution = solve(system, solver, draws, held=held, checkpoints=checkpoints, stage=stage)
    folder.write_solution(solution, range(MEAN, draws), solver)
    return solution
