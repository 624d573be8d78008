"""Making what a solved run still lacks: its daily and monthly files, their members, and each day's area means."""

from collections.abc import Container, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from eustace.analysis.averaging import Averages, GriddedDay, MeanOfDays
from eustace.analysis.cells import region_weights
from eustace.analysis.config import Config
from eustace.analysis.estimates import Estimate
from eustace.analysis.solution import Solution
from eustace.analysis.solver import Solver, day_costs
from eustace.arrays import Floats
from eustace.model.dates import naming_day
from eustace.products import daily_file
from eustace.products.series import months_of
from eustace.runtime.progress import progress
from eustace.runtime.ranks import Ranks
from eustace.workflows.means import SavedMeans, series_names, write_means
from eustace.workflows.run_folder import RunFolder

Key = TypeVar("Key")
# Of a day that has no file of its own, in factorisations, however few its observations.
UNMAPPED_COST = 0.15


def regions_of(solution: Solution, config: Config) -> Averages:
    """The area means that a run records."""
    return Averages(solution, region_weights(config.output_grid(), solution.cells.sites))


def write_products(solution: Solution, folder: RunFolder, solver: Solver, config: Config) -> None:
    """Bring the folder up to the maps, members and reference of `config`, visiting each day at most once.

    A file appears whole or not at all, so it is its own checkpoint.
    """
    saved, ranks = SavedMeans(folder, config.members), solver.ranks
    days = _unfinished({day: folder.day_path(day) for day in folder.days if "daily" in config.maps}, config, ranks)
    months = {month: folder.month_path(month[0]) for month in months_of(folder.days) if "monthly" in config.maps}
    months, unsaved = _unfinished(months, config, ranks), set(ranks.on_root(saved.missing_days))
    # A rank takes whole months if there are enough to go round. Otherwise the ranks share their days.
    team, in_months = ranks if len(months) < ranks.size else Ranks(), {day for month in months for day in month}
    units = [[day] for day in (unsaved | days.keys()) - in_months]
    units += [[day] for day in in_months] if team is ranks else map(list, months)
    mine = _share(sorted(units), days.keys(), solution, ranks)
    own_months = [month for month in months if team is ranks or month[0] in mine]
    needed = [*mine, *(month[0] for month in own_months)] or folder.days[:1]
    solution = folder.holding(solution, range(min(needed), max(needed) + 1))
    solution = replace(solution, members=range(config.members))
    regions = regions_of(solution, config)

    def visit(number: int, month: MeanOfDays | None = None) -> None:
        with naming_day(number):
            gridded = GriddedDay(solution.numbered(number, solver.cache), regions)
            if month:
                month.add(gridded)
            if number in unsaved:
                saved.add(gridded)
            if number in days and days[number].exists():
                _add_members(days[number], gridded.day.members(solution.cells), "daily")
            elif number in days:
                write_day(days[number], gridded, config)
            if month:
                month.add_influences(gridded)

    for number in progress(sorted(mine - in_months), "maps"):
        visit(number)
    for month in progress(own_months, "monthly maps"):
        mean = MeanOfDays(solution, month, are_mapped="daily" in config.maps)
        own = [day for day in month if day in mine]
        for number in progress(own, "the month's days") if team is ranks else own:
            visit(number, mean)
        mean.gather(team)
        if team.is_root:
            _write_month(months[month], month, mean, config)
    saved.flush()
    ranks.barrier()
    ranks.on_root(lambda: write_means(folder, config))


def write_day(path: Path, gridded: GriddedDay, config: Config) -> None:
    layers = _layers(gridded.estimates.variables, gridded.influences, "daily")
    attributes = {
        "area_means_celsius": gridded.area_means.ravel(),
        "area_means_names": " ".join(f"{name} {name}_sd" for name in series_names(config)),
    }
    daily_file.write_day(path, config.output_grid(), gridded.day.equations.number, layers, attributes | _notes(config))


def _write_month(path: Path, days: range, mean: MeanOfDays, config: Config) -> None:
    if path.exists():
        _add_members(path, {name: each.members for name, each in mean.estimates.items()}, "monthly")
    else:
        layers = _layers(mean.estimates, mean.influences, "monthly")
        daily_file.write_month(path, config.output_grid(), days, layers, _notes(config))


def _notes(config: Config) -> dict[str, str]:
    return {"comment": config.comment} if config.comment else {}


def _layers(
    estimates: Mapping[str, Estimate], influences: Mapping[str, Floats], step: daily_file.Step
) -> dict[str, daily_file.Layer]:
    layers = dict[str, daily_file.Layer]()
    for name, estimate in estimates.items():
        layers |= daily_file.analysis_layers(name, estimate.mean, estimate.sd, influences[name], step)
        layers |= daily_file.member_layers(name, estimate.members, step)
    return layers


def _add_members(path: Path, members: Mapping[str, Floats], step: daily_file.Step) -> None:
    layers = [daily_file.member_layers(name, drawn, step) for name, drawn in members.items()]
    daily_file.extend(path, {name: layer for each in layers for name, layer in each.items()})


def _unfinished(paths: Mapping[Key, Path], config: Config, ranks: Ranks) -> dict[Key, Path]:
    """Those of the files that are missing, or that lack members."""

    def is_finished(path: Path) -> bool:
        if not (path.exists() and config.members):
            return path.exists()
        with daily_file.opened(path) as file:
            return daily_file.member_name(config.variable, config.members - 1) in file.variables

    finished = ranks.map(is_finished, list(paths.values()), "checking files")
    return {key: path for (key, path), done in zip(paths.items(), finished, strict=True) if not done}


def _share(units: list[list[int]], mapped: Container[int], solution: Solution, ranks: Ranks) -> set[int]:
    """The days of this rank's units. Where all are well observed, it had them in the passes, and in its cache."""
    costs = [
        sum(
            max(cost, 1 if day in mapped else UNMAPPED_COST)
            for day, cost in zip(unit, day_costs(solution.system, unit), strict=True)
        )
        for unit in units
    ]
    return {day for unit in units[ranks.stretch(costs)] for day in unit}
