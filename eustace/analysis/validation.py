"""Cross-validation: analyse without some of the observations, then predict them."""

import logging
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from eustace.analysis.backfitting import Backfitting
from eustace.analysis.config import Request
from eustace.analysis.dates import naming_day
from eustace.analysis.ingest import Inputs, period, temporary_store
from eustace.analysis.maps import conditioned
from eustace.analysis.one_day import Canvas
from eustace.analysis.passes import MEAN, DayCache, share_days
from eustace.analysis.predict import estimate_at
from eustace.analysis.problem import Problem
from eustace.analysis.run_mesh import build_meshes
from eustace.analysis.screening import screen
from eustace.arrays import Floats, Integers
from eustace.errors import EustaceError
from eustace.mesh.sphere import EARTH_RADIUS_KM, unit_vectors
from eustace.model.places import season_of
from eustace.model.rows import Rows
from eustace.model.slow import Span
from eustace.observations.readers.csv_writing import write_csv
from eustace.observations.store import DayObservations, Store
from eustace.products.scores import plot_scores, score_table
from eustace.runtime.job import tuned_job
from eustace.runtime.progress import progress
from eustace.runtime.ranks import Ranks

SCHEMES = ("station", "block", "source", "loo")
BLOCK_DEGREES = 10
MOST_PREDICTIONS = 30_000_000
Withheld = Callable[[DayObservations], np.ndarray]
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainingStore:
    """A store with some rows hidden."""

    store: Store
    withheld: Withheld

    def __getattr__(self, name: str) -> Any:
        return getattr(self.store, name)

    def day(self, day: int) -> DayObservations:
        observations = self.store.day(day)
        return observations.take(~self.withheld(observations))

    def count(self, day: int) -> int:
        return len(self.day(day))


def cross_validate(
    inputs: Inputs, request: Request, out: Path | None, schemes: Sequence[str], folds: int
) -> pd.DataFrame:
    if unknown := set(schemes) - set(SCHEMES):
        raise EustaceError(f"{', '.join(sorted(unknown))} is not a scheme; choose from {', '.join(SCHEMES)}")
    if folds < 2:
        raise EustaceError("cross-validation needs at least 2 folds")
    with tuned_job() as ranks, temporary_store(inputs, request.provisional, ranks, out) as store:
        if store.rows * len(schemes or SCHEMES) > MOST_PREDICTIONS:
            raise EustaceError(f"that is over {MOST_PREDICTIONS:,} predictions; narrow --start and --end, or --scheme")
        days = period(request.provisional, store)
        config = request.resolve(len(days))
        whole = Problem(config, build_meshes(config), store, Span.of(days[0], days[-1]))
        schemes = schemes or [scheme for scheme in SCHEMES if scheme != "source" or len(store.sources) > 1]
        parts = [
            table.assign(scheme=scheme) for scheme in schemes for table in _predictions(whole, scheme, folds, ranks)
        ]
        tables = [table for part in ranks.gather(parts) for table in part]
        return ranks.on_root(lambda: _report(tables, config.variable, out))


def _report(tables: list[pd.DataFrame], variable: str, out: Path | None) -> pd.DataFrame:
    if not tables:
        raise EustaceError("nothing can be withheld and still leave observations to predict it from")
    predictions = pd.concat(tables).sort_values(["scheme", "date", "source", "lat", "lon", "station", variable])
    scores = score_table(predictions, variable)
    if out:
        write_csv(out / "predictions.csv", predictions)
        write_csv(out / "scores.csv", scores)
        plot_scores(scores, out / "validation.png")
    return scores


def _predictions(whole: Problem, scheme: str, folds: int, ranks: Ranks) -> Iterator[pd.DataFrame]:
    if scheme == "loo":
        log.info("Validating by leaving one out")
        yield from _leave_one_out(*solve_in_memory(whole, [MEAN], ranks), ranks)
        return
    fold_of, folds = _folds(whole, scheme, folds)
    for fold in range(folds):
        log.info("Validating by %s: fold %d of %d", scheme, fold + 1, folds)
        training: Any = TrainingStore(whole.store, lambda observed, fold=fold: fold_of(observed) == fold)  # type: ignore[misc]
        problem = whole.with_store(training)
        tested = [day for day in whole.observed_days if training.withheld(whole.store.day(day)).any()]
        if tested and problem.observed_days:
            canvas = Canvas(*solve_in_memory(problem, range(MEAN, whole.config.solver.draws), ranks))
            for number in progress(ranks.share(tested), "predicting"):
                observed = whole.store.day(number)
                yield _predict_rows(canvas, number, observed.take(training.withheld(observed)))


def _folds(problem: Problem, scheme: str, folds: int) -> tuple[Callable[[DayObservations], Integers], int]:
    """The fold of each row, by a hash of its name or box, and the number of folds."""

    def hashed(names: Sequence[object]) -> Integers:
        return np.array([zlib.crc32(f"{problem.config.seed} {name}".encode()) % folds for name in names], int)

    if scheme == "source":
        return lambda observed: observed.source, len(problem.store.sources)
    if scheme == "block":
        across = 360 // BLOCK_DEGREES
        boxes = hashed(range(across * (across // 2 + 1))).reshape(-1, across)
        return lambda rows: boxes[_box(rows.lat + 90), _box((rows.lon + 180) % 360)], folds
    platforms = problem.store.platforms
    names = [
        name or (lat, lon)
        for name, lat, lon in zip(platforms["station"], platforms["lat"], platforms["lon"], strict=True)
    ]
    # Rows without a platform are never withheld.
    by_platform = np.append(hashed(names), -1)
    return lambda observed: by_platform[observed.platform], folds


def _box(degrees: Floats) -> Integers:
    return (degrees // BLOCK_DEGREES).astype(int)


def solve_in_memory(problem: Problem, members: Sequence[int], ranks: Ranks) -> tuple[Problem, Floats]:
    cache = DayCache.within(problem.config.solver, ranks)
    adjustments, start = screen(problem, problem.slow.prior_mean, ranks, cache)
    problem = problem.adjusted(adjustments)
    found = Backfitting(problem, ranks, cache).solve(start, members)
    if not found.converged:
        log.warning("Warning: backfitting did not converge; these predictions may be %.2g K out", found.error_k.max())
    return problem, found.z


def _predict_rows(canvas: Canvas, number: int, observed: DayObservations) -> pd.DataFrame:
    problem = canvas.problem
    rows, seen = Rows.locate(observed, problem.meshes.main), problem.store.day(number)
    estimate = estimate_at(canvas, number, rows.places)
    variance = estimate.sd**2 + problem.errors.unseen_variance(rows, float(season_of(number)), problem.span.season)
    nearest = KDTree(unit_vectors(seen.lat, seen.lon)).query(rows.places.points)[0]
    return _table(problem, number, observed, estimate.mean, variance, nearest)


def _leave_one_out(problem: Problem, mean: Floats, ranks: Ranks) -> Iterator[pd.DataFrame]:
    """One value at a time with z held, so the station's own offset counts as known."""
    for number in progress(share_days(problem, problem.observed_days, ranks), "leaving one out"):
        with naming_day(number):
            rows, (day, posterior) = problem.rows(number)[0], conditioned(problem, number)
            errors, variance = problem.leave_one_out(day, posterior, mean)
        nearest = KDTree(rows.places.points).query(rows.places.points, k=2)[0][:, 1]
        yield _table(problem, number, rows.observations, day.values - errors, variance, nearest)


def _table(
    problem: Problem, number: int, observed: DayObservations, mean: Floats, variance: Floats, chord: Floats
) -> pd.DataFrame:
    nearest_km = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1))
    return problem.table(number, observed).assign(
        prediction=mean.round(3), sd_observation=np.sqrt(variance).round(3), nearest_km=nearest_km.round(1)
    )
