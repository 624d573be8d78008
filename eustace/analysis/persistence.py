"""The random errors and daily fields behind the draws and the members, which last from day to day as the model says."""

from collections.abc import Sequence

import numpy as np

from eustace.analysis.day import Day
from eustace.arrays import Floats
from eustace.model.dates import days_of, season_of
from eustace.model.persistence import day_weights, mean_weights
from eustace.runtime.streams import summed_normals


def persistent_normals(day: Day, seed: int, members: Sequence[int]) -> tuple[Floats, Floats]:
    """Standard normals (rows, members): for the rows of the prior's root, and for the observations.

    Each term and each platform has a series of its own, whatever else is present that day. A month's fields are the
    mean of its days'.
    """
    by_day = {number: day.daily.root_persistence(season_of(number)) for number in days_of(day.step)}
    fields = []
    for index, term in enumerate(day.daily.terms):
        weights = mean_weights([day_weights(number, days[index]) for number, days in by_day.items()])
        fields.append(summed_normals(seed, f"daily {term.channel} {term.name}", members, weights))
    name = "monthly noise" if isinstance(day.step, range) else "noise"
    noise = summed_normals(seed, name, members, {day.number: np.ones(len(day.values))})
    if len(rows := np.flatnonzero(day.noise_persistence_days)):
        # The rows of one day have independent noise, so only a platform's first can continue its series.
        series, first = np.unique(day.noise_series[rows], return_index=True)
        weights = day_weights(day.number, day.noise_persistence_days[rows[first]])
        noise[rows[first]] = summed_normals(seed, "platforms", members, weights, series)
    return np.concatenate(fields), noise
