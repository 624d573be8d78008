"""The analysis at points."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from eustace.analysis.dates import date_of, naming_day
from eustace.analysis.maps import conditioned
from eustace.analysis.one_day import Canvas, Estimate, View
from eustace.analysis.problem import Problem
from eustace.analysis.state import RunFolder
from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.model.places import Places, Sites, season_of
from eustace.observations.options import read_options
from eustace.observations.reading import read_points
from eustace.runtime.job import tuned_job
from eustace.runtime.progress import progress
from eustace.runtime.ranks import Ranks


def predict(folder: str | Path, points: str | Path | pd.DataFrame, **reading: Any) -> pd.DataFrame:
    """The points' own columns, then the run's variable and its uncertainty there, in degrees C.

    `sd` is that of the true field. `sd_observation`, `q05` and `q95` describe what a new station would report.
    A column of the points that has one of these names is kept, with the suffix `_given`.
    `reading` takes the options of a configuration's `[input]` table.
    """
    with tuned_job() as ranks:
        run = RunFolder.solved(folder)
        given, parsed = read_points(
            points if isinstance(points, pd.DataFrame) else Path(points), read_options(**reading)
        )
        days = day_numbers(parsed)
        if len(outside := days[(days < run.days[0]) | (days > run.days[-1])]):
            raise EustaceError(
                f"{len(outside)} points, the first dated {date_of(outside[0])}, lie outside the run's period, "
                f"{date_of(run.days[0])} to {date_of(run.days[-1])}",
                None if isinstance(points, pd.DataFrame) else points,
            )
        problem, z = run.open(gridded=False)
        mean, sd, sd_observation = predict_points(problem, z, parsed, ranks)
        half_width = ndtri(0.95) * sd_observation
        added = {run.config.variable: mean, "sd": sd, "sd_observation": sd_observation}
        added |= {"q05": mean - half_width, "q95": mean + half_width}
        given = given.rename(columns={name: f"{name}_given" for name in added})
        return given.assign(**{name: values.round(4) for name, values in added.items()})


def day_numbers(table: pd.DataFrame) -> np.ndarray:
    return table["date"].to_numpy().astype("datetime64[D]").astype(np.int64)


def predict_points(problem: Problem, z: Floats, points: pd.DataFrame, ranks: Ranks) -> Floats:
    """The mean, the true field's sd and a new station's sd, stacked (3, points)."""
    canvas, results, station = Canvas(problem, z), np.zeros((3, len(points))), problem.errors.typical_station
    by_day = pd.Series(day_numbers(points)).groupby(day_numbers(points)).indices
    coordinates = points[["lat", "lon", "elevation"]].to_numpy(float)
    for number in progress(ranks.share(sorted(by_day)), "predicting"):
        places = Places(*coordinates[by_day[number]].T)
        estimate = estimate_at(canvas, int(number), places)
        noise = places.evaluate(station.noise_sd_k, float(season_of(number)))
        offset = places.evaluate(station.offset_sd_k, problem.span.season)
        own_variance = noise**2 + offset**2 + station.daily_offset_sd_k**2
        results[:, by_day[number]] = estimate.mean, estimate.sd, np.sqrt(estimate.sd**2 + own_variance)
    return ranks.sum(results)


def estimate_at(canvas: Canvas, number: int, places: Places) -> Estimate:
    with naming_day(number):
        view = View(canvas, Sites.at(places, canvas.problem.meshes.main))
        day, posterior = conditioned(canvas.problem, number)
        painted = canvas.paint(day, posterior)
        return view.estimate(painted, view.variance(day, posterior.factor.inverse(consume=True)))
