"""Making each day's file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from eustace.analysis.cells import region_names, region_weights
from eustace.analysis.config import Config
from eustace.analysis.dates import date_of, naming_day
from eustace.analysis.one_day import AverageView, Canvas, View
from eustace.analysis.passes import DayCache, share_days
from eustace.analysis.problem import Day, Problem
from eustace.arrays import Floats
from eustace.gmrf.conditioning import Posterior
from eustace.products import daily_file
from eustace.products.grid import Grid
from eustace.runtime.progress import progress
from eustace.runtime.ranks import Ranks


def means_columns(grid: Grid) -> list[str]:
    return [f"{region}{suffix}" for region in region_names(grid) for suffix in ("", "_sd")]


def conditioned(problem: Problem, number: int, cache: DayCache | None = None) -> tuple[Day, Posterior]:
    if cache and (kept := cache.take(number)):
        return kept
    day = problem.day(number)
    return day, day.daily.prior(day.season).condition(day.daily_design, day.noise_variance, keep=False)


@dataclass(frozen=True)
class Mapper:
    canvas: Canvas
    cells: View
    regions: AverageView

    @classmethod
    def of(cls, problem: Problem, z: Floats, members: Sequence[int]) -> "Mapper":
        canvas, weights = Canvas(problem, z, members), region_weights(problem.config.output_grid(), problem.cells)
        cells = View(canvas, problem.cells)
        return cls(canvas, cells, AverageView(cells, weights))

    def write(self, path: Path, day: Day, posterior: Posterior) -> None:
        """This uses up the posterior's factor."""
        config, painted = self.canvas.problem.config, self.canvas.paint(day, posterior)
        regions = self.regions.estimate(painted, self.regions.solved_variance(day, posterior))
        variance = self.cells.variance(day, posterior.factor.inverse(consume=True))
        influence = 1 - variance / self.cells.variance(day, day.daily.prior(day.season).inverse)
        cells = self.cells.estimate(painted, variance)
        layers = daily_file.analysis_layers(config.variable, cells.mean, cells.sd, influence)
        layers |= daily_file.member_layers(config.variable, dict(zip(self.canvas.members, cells.members, strict=True)))
        means = np.where(regions.sd > 0, [regions.mean, regions.sd], np.nan).T.ravel()
        attributes = {"area_means_celsius": means, "area_means_names": " ".join(means_columns(config.output_grid()))}
        attributes |= {"comment": config.comment} if config.comment else {}
        daily_file.write_day(path, config.output_grid(), day.number, layers, attributes)

    def extend(self, path: Path, day: Day, posterior: Posterior, wanted: Sequence[int]) -> None:
        drawn = self.cells.estimate(self.canvas.paint(day, posterior), np.zeros(1)).members
        members = {member: drawn[self.canvas.members.index(member)] for member in wanted}
        daily_file.extend_day(path, daily_file.member_layers(self.canvas.problem.config.variable, members))


def write_missing_days(problem: Problem, z: Floats, folder: Path, days: range, ranks: Ranks, cache: DayCache) -> None:
    """A day's file appears whole or not at all, so it is its own checkpoint."""
    config = problem.config
    paths = {day: daily_file.path_of_day(folder, config.variable, day) for day in days}
    missing = ranks.on_root(lambda: [day for day in days if not paths[day].exists()])
    # Observed days are shared as the passes shared them, which finds their factors in the cache.
    observed = share_days(problem, [day for day in missing if problem.store.count(day)], ranks)
    mine = sorted(observed + ranks.share([day for day in reversed(missing) if not problem.store.count(day)]))
    if mine:
        mapper = Mapper.of(problem, z, range(config.members))
        for number in progress(mine, "maps"):
            with naming_day(number):
                mapper.write(paths[number], *conditioned(problem, number, cache))
    ranks.barrier()


def collect_means(folder: Path, config: Config, days: range, ranks: Ranks) -> pd.DataFrame:
    columns = means_columns(config.output_grid())
    means = np.zeros((len(days), len(columns)))
    for day in ranks.share(days):
        with daily_file.opened(daily_file.path_of_day(folder, config.variable, day)) as file:
            means[day - days.start] = file.area_means_celsius
    table = pd.DataFrame(ranks.sum(means), columns=columns).round(4)
    table.insert(0, "date", [date_of(day).isoformat() for day in days])
    return table
