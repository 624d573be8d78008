"""The analysis at points, and what a new platform would report there."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from eustace.analysis.gains import estimates_at_few_sites
from eustace.analysis.solution import Solution
from eustace.analysis.system import Channel
from eustace.arrays import Floats, Integers
from eustace.model.dates import naming_day, season_of
from eustace.model.network import Network, of_source
from eustace.model.places import Places
from eustace.model.sites import Rows
from eustace.observations.store.days import MEASURES, DayObservations, Source
from eustace.observations.sun import with_sun_height
from eustace.observations.table import DEFAULT_SOURCE, bare_source, is_of_kind, source_kind
from eustace.runtime.ranks import Ranks

FIGURES = ("sd", "sd_observation", "q05", "q95")
# Up to here, a solve for each point is quicker than a selected inverse.
FEW_POINTS = 32
# One wild platform must not widen every interval.
LARGEST_COUNTED_SCALE = 16.0


def day_numbers(table: pd.DataFrame) -> np.ndarray:
    return table["date"].to_numpy().astype("datetime64[D]").astype(np.int64)


def predict_points(solution: Solution, points: pd.DataFrame, ranks: Ranks) -> dict[str, Floats]:
    """For each variable, its mean and then its `FIGURES`, stacked (5, points)."""
    if "source" not in points:
        points = points.assign(source=DEFAULT_SOURCE)
    by_day = sorted(points.groupby(day_numbers(points)).indices.items())
    days = ranks.map(lambda day: _predict_day(solution, int(day[0]), points.iloc[day[1]]), by_day, "predicting")
    back = np.argsort(np.concatenate([rows for _, rows in by_day]))
    return {name: np.hstack([day[name] for day in days])[:, back] for name in solution.system.variables}


def _predict_day(solution: Solution, number: int, points: pd.DataFrame) -> dict[str, Floats]:
    system, figures = solution.system, {}
    index, names = pd.factorize(points["source"])
    sources = [_source_named(name, system.network) for name in names]
    numbers = np.array([_source_number(source, system.network) for source in sources])
    rows = Rows.locate(_new_rows(points, numbers[index]), system.meshes.main)
    with naming_day(number):
        day, reader = solution.numbered(number), solution.reader(rows)
        is_few = len(rows) <= FEW_POINTS and not system.link and not day.equations.is_sparse
        truth = estimates_at_few_sites(day, reader) if is_few else day.estimates(reader)
    variances, bias = np.zeros((len(system.channels), len(rows))), np.zeros(len(rows))
    for each, source in enumerate(sources):
        own = np.flatnonzero(index == each)
        variances[:, own], bias[own] = _report_errors(solution, number, source, rows.take(own))
    is_station = is_of_kind(points["source"], "station")
    reported = truth.widened(list(variances), is_station * system.error_correlation(solution.z, rows.places))
    for name, estimate in truth.variables.items():
        difference = system.mean_difference_variance(rows.observations.source)
        sd = np.sqrt(reported.variables[name].sd ** 2 + (name == "tas") * difference)
        bounds: Floats = estimate.mean + bias + np.outer([-1, 1], ndtri(0.95) * sd)
        if name == "tasrange" and system.link:
            field = reported.estimates[1]
            bounds = system.link.range_k(field.mean + np.outer([-1, 1], ndtri(0.95) * field.sd))
        figures[name] = np.array([estimate.mean, estimate.sd, sd, *bounds])
    return figures


def _source_named(name: str, network: Network) -> Source:
    """The run's source of that name. Any other station is like most of the run's, and all else is like its kind."""
    for source in network.sources if name != DEFAULT_SOURCE else ():
        if name in (source.name, bare_source(source.name)):
            return source
    if source_kind(name) == "station" and network.is_fixed[network.typical_source]:
        return network.sources[network.typical_source]
    return Source(name, source_kind(name), None, False, None)


def _source_number(source: Source, network: Network) -> int:
    """A source that the run lacks has the number of its typical one."""
    return network.sources.index(source) if source in network.sources else network.typical_source


def _new_rows(points: pd.DataFrame, source: Integers) -> DayObservations:
    """Whole days' rows from no known platform."""
    table = with_sun_height(points.reindex(columns=["date", "source", *MEASURES]))
    measures = {name: table[name].to_numpy(float) for name in MEASURES}
    return DayObservations(**measures, source=source, platform=np.full(len(table), -1))


def _report_errors(solution: Solution, number: int, source: Source, rows: Rows) -> tuple[Floats, Floats | float]:
    """Each channel's variance, and the mean, of the difference between a new platform's report and the truth."""
    channels = solution.system.channels
    variances = np.array([new_platform_variance(channel, number, source, rows.places) for channel in channels])
    variances += [[channel.model.noise.usual_variance(source)] for channel in channels]
    if source in solution.system.network.sources:
        return variances, learnt_bias(solution, number, rows)
    variances += [channel.model.biases.source_variance(source, rows, channel.span) for channel in channels]
    heating_k = channels[0].model.biases.of(source).heating_k
    return variances, heating_k[0] * np.nan_to_num(rows.observations.sun_height) if heating_k else 0.0


def learnt_bias(solution: Solution, number: int, rows: Rows) -> Floats | float:
    """What the lasting biases of their source add to rows of new ships, buoys and satellites; zero for stations."""
    channel = solution.system.channels[0]
    if not (moves := ~channel.network.is_fixed[rows.observations.source]).any():
        return 0.0
    rows = replace(rows, observations=replace(rows.observations, platform=np.full(len(rows), -1)))
    slow, mean = channel.slow, solution.system.split(solution.mean)[0]
    biases = [whole - true for whole, true in zip(slow.designs(rows), slow.readers(rows), strict=True)]
    return moves * slow.to_rows(biases, number, mean)[:, 0]


def new_platform_variance(
    channel: Channel, number: int, source: Source, places: Places, is_named: np.ndarray | bool = True
) -> Floats:
    """How far the report of a source's new platform would be from the true field: its noise and its own offsets.

    A named platform is expected to have the mean of the factors that screening found for the source's others.
    """
    learnt, names = channel.adjustments, np.array([each.name for each in channel.network.sources])
    # Screening leaves a platform with no rows at exactly one.
    seen = (names[channel.network.platform_source] == source.name) & (learnt.noise_scale != 1)
    noise_scale, offset_scale = (
        np.where(is_named, np.append(np.minimum(scale[seen], LARGEST_COUNTED_SCALE), 1).mean(), 1)
        for scale in (learnt.noise_scale, learnt.offset_scale)
    )
    noise = noise_scale * of_source(channel.model.noise.sd, source).at(places, season_of(number)) ** 2
    return noise + channel.model.biases.platform_variance(source, places, channel.span, number, offset_scale)


def unseen_variance(channel: Channel, number: int, rows: Rows) -> Floats:
    """The whole error variance of rows about whose platforms and sources nothing has been learnt."""
    observed = rows.observations
    variance = channel.model.noise.stated_variance(observed, channel.network.sources)
    for index in np.unique(observed.source):
        source = channel.network.sources[index]
        own = new_platform_variance(channel, number, source, rows.places, observed.platform >= 0)
        variance += (observed.source == index) * (
            own + channel.model.biases.source_variance(source, rows, channel.span)
        )
    return np.maximum(variance, channel.model.noise.smallest_sd**2)
