"""The analysis at points."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from eustace.analysis.dates import date_of, naming_day
from eustace.analysis.maps import conditioned
from eustace.analysis.one_day import Canvas
from eustace.analysis.problem import Problem
from eustace.analysis.state import RunFolder
from eustace.analysis.variables import Fields, Outlook, link_of
from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.model.places import Places, Sites, season_of
from eustace.observations.options import read_options
from eustace.observations.reading import read_points
from eustace.runtime.job import tuned_job
from eustace.runtime.progress import progress
from eustace.runtime.ranks import Ranks

FIGURES = ("sd", "sd_observation", "q05", "q95")


def predict(folder: str | Path, points: str | Path | pd.DataFrame, **reading: Any) -> pd.DataFrame:
    """The points' own columns, then the run's variable and its uncertainty there, in degrees C.

    `sd` is that of the true field. `sd_observation`, `q05` and `q95` describe what a new station would report.
    A joint run adds the same for its other variables, as `tasmin`, `tasmin_sd` and so on.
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
        added = dict[str, Floats]()
        for name, figures in predict_points(problem, z, parsed, ranks).items():
            prefix = "" if name == run.config.variable else f"{name}_"
            added |= dict(zip([name, *(prefix + each for each in FIGURES)], figures, strict=True))
        given = given.rename(columns={name: f"{name}_given" for name in added})
        return given.assign(**{name: values.round(4) for name, values in added.items()})


def day_numbers(table: pd.DataFrame) -> np.ndarray:
    return table["date"].to_numpy().astype("datetime64[D]").astype(np.int64)


def predict_points(problem: Problem, z: Floats, points: pd.DataFrame, ranks: Ranks) -> dict[str, Floats]:
    """For each variable, its mean and then its `FIGURES`, stacked (5, points)."""
    canvas, names = Canvas(problem, z), problem.config.variables
    results, coordinates = np.zeros((len(names), 5, len(points))), points[["lat", "lon", "elevation"]].to_numpy(float)
    by_day = pd.Series(day_numbers(points)).groupby(day_numbers(points)).indices
    for number in progress(ranks.share(sorted(map(int, by_day))), "predicting"):
        places = Places(*coordinates[by_day[number]].T)
        truth = fields_at(canvas, number, places)
        variances = [_station_variance(channel, number, places) for channel in problem.channels]
        reported = truth.widened(variances, problem.error_correlation(canvas.z, places))
        for name, own in zip(names, results, strict=True):
            estimate, sd = truth.variables[name], reported.variables[name].sd
            if name == "tas":
                sd = np.sqrt(sd**2 + problem.mean_difference_variance(problem.errors.typical_source))
            bounds = estimate.mean + np.outer([-1, 1], ndtri(0.95) * sd)
            if name == "tasrange" and (link := link_of(problem.config)):
                field = reported.estimates[1]
                bounds = link.range_k(field.mean + np.outer([-1, 1], ndtri(0.95) * field.sd))
            own[:, by_day[number]] = estimate.mean, estimate.sd, sd, *bounds
    return dict(zip(names, ranks.sum(results), strict=True))


def _station_variance(problem: Problem, number: int, places: Places) -> Floats:
    """How far a new station's report would be from the true field."""
    station, season = problem.errors.typical_station, problem.span.season
    source = problem.errors.typical_source
    noise_scale, offset_scale = problem.newcomer_scales[:, source] if problem.errors.is_fixed[source] else (1, 1)
    variance = noise_scale * places.evaluate(station.noise_sd_k, float(season_of(number))) ** 2
    variance += station.daily_offset_sd_k**2
    variance += problem.seasonal_power(number) * places.evaluate(station.seasonal_offset_sd_k, season) ** 2
    return variance + offset_scale * places.evaluate(station.offset_sd_k, season) ** 2


def fields_at(canvas: Canvas, number: int, places: Places) -> Fields:
    with naming_day(number):
        outlook = Outlook(canvas, Sites.at(places, canvas.problem.meshes.main))
        day, posterior = conditioned(canvas.problem, number)
        painted = canvas.paint(day, posterior)
        return outlook.fields(day, painted, posterior.factor.inverse(consume=True))
