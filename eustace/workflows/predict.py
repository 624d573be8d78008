"""A run's analysis at the points of a table."""

from pathlib import Path
from typing import Any

import pandas as pd

from eustace.analysis.prediction import FIGURES, day_numbers, predict_points
from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.model.dates import date_of
from eustace.observations.options import read_options
from eustace.observations.reading import read_points
from eustace.runtime.job import tuned_job
from eustace.workflows.run_folder import RunFolder


def predict(folder: str | Path, points: str | Path | pd.DataFrame, **reading: Any) -> pd.DataFrame:
    """The points' own columns, then the run's variable and its uncertainty there, in degrees C.

    `sd` is that of the true field. `sd_observation`, `q05` and `q95` describe what a new station would report,
    or a new platform of the source that a `source` column names. The quantiles then include that source's bias.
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
        added = dict[str, Floats]()
        for name, figures in predict_points(
            run.solution(gridded=True, days=range(days.min(), days.max() + 1)), parsed, ranks
        ).items():
            prefix = "" if name == run.config.variable else f"{name}_"
            added |= dict(zip([name, *(prefix + each for each in FIGURES)], figures, strict=True))
        given = given.rename(columns={name: f"{name}_given" for name in added})
        return given.assign(**{name: values.round(4) for name, values in added.items()})
