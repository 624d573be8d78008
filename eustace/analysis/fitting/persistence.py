"""How long the daily fields and the stations' noise last, from how their estimates change over a few days.

Each day's analysis splits a station's residual into parts k: one for each daily field, and the noise. The estimate
of one part holds some of every true part j, so half its mean square change over a lag is

    g_k(lag) = scale_k sum_j (V_kj - C_kj exp(-lag / persistence_j)).

V and C are the variance that j gives it, and what stations coming and going leave of that overnight. They are found
by analysing simulated parts that never change. A change holds no station's mean, so none is removed, and there is no
bias from removing it. Each station has its own scale, so the sizes of the fields need not be right.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eustace.analysis.config import Config
from eustace.analysis.fitting.freedom import SEASONS, TERRAIN
from eustace.analysis.fitting.parameters import VALUE_SD, Free, Key, setting
from eustace.analysis.fitting.result import Fitted
from eustace.analysis.fitting.samples import MONTH_DAYS, Window
from eustace.analysis.merging import box_numbers
from eustace.arrays import Floats, spans, spread_out
from eustace.model.dates import season_of
from eustace.model.persistence import LONGEST_PERSISTENCE_DAYS, correlation
from eustace.model.places import Places
from eustace.model.surface import Surface
from eustace.observations.store.days import DayObservations
from eustace.runtime.ranks import Ranks
from eustace.runtime.streams import stream

LAGS = np.arange(1, 9)
# In a month, the network must have this many pairs of consecutive days.
FEWEST_PAIRS = 10
MOST_MONTHS, SIMULATIONS, STEPS = 4, 32, 12
# The stations in one of this many boxes count as one, and the larger regions count as independent.
BOXES, REGIONS = 2000, 100
# A persistence is left as it was unless the data halve the prior's sd of its logarithm.
LARGEST_ERROR = VALUE_SD / 2
# A station whose changes are larger than this many times the usual counts no more than one at that limit.
LARGEST_SCALE = 4.0


@dataclass(frozen=True, eq=False)
class Changes:
    """A month's `g` and the `pairs` behind it (parts, stations, lags), and V and C (parts, stations, parts).

    `parts` gives each persistence's part j, and which of the stations have it.
    """

    stations: DayObservations
    season: float
    parts: dict[Key, tuple[int, np.ndarray]]
    g: Floats
    pairs: Floats
    variance: Floats
    covariance: Floats


def with_persistence_of(other: Config, config: Config) -> Config:
    """`config`, with the persistences of a configuration that has the same fields and sources."""
    table = config.table()
    for prefix in [(), ("diurnal_range",)][: 1 + config.joint]:
        for key in _keys(setting(other, prefix)):
            if key[1] in (tables := setting(table, (*prefix, key[0]))):
                tables[key[1]][key[2]] = setting(other.table(), (*prefix, *key))
    return Config.model_validate(table)


def _keys(config: Config) -> list[Key]:
    """The persistences that are on."""
    keys: list[Key] = [("daily", name, "persistence_days") for name in config.daily]
    keys += [("sources", name, "noise_persistence_days") for name in config.sources]
    return [key for key in keys if (days := setting(config, key)) and days.value]


def fit_persistence(fitted: Fitted, windows: Sequence[Window], ranks: Ranks) -> None:
    """Update each persistence that is on, or else leave it as it is and list it as undetermined."""
    config, channel = fitted.config, windows[0].channel
    used: set[Key] = {("daily", name, "persistence_days") for name, field in config.daily.items() if field.is_on}
    used |= {windows[0].source_key(each, "noise_persistence_days") for each in set(channel.network.platform_source)}
    keys = [key for key in _keys(config) if key in used]
    months = spread_out([month for window in windows for month in _months(window)], MOST_MONTHS) if keys else []
    changes = ranks.map(lambda month: _changes(*month), months, "persistence")
    seasons = SEASONS * int(bool(changes) and np.ptp([each.season for each in changes]) > 1)
    # The other fields have too few independent places for more than a constant.
    varying = [key for key in keys if not config.fitting.stationary and (key[0] == "sources" or key[1] == "local")]
    free = [
        Free(key, (TERRAIN + seasons) * (key in varying)) for key in keys if any(key in each.parts for each in changes)
    ]
    for each, change, errors in _solve(config, free, changes) if free else ():
        if errors[0] <= LARGEST_ERROR:
            fitted.update({each.key: _moved(setting(config, each.key), each.unpack(change))})
            fitted.standard_errors |= dict(zip(each.names, errors.tolist(), strict=True))
    fitted.undetermined += [name for key in keys if (name := ".".join(key)) not in fitted.standard_errors]


def _moved(start: Surface, factor: Surface) -> Surface:
    added = {name: start.coefficients.get(name, 0) + each for name, each in factor.coefficients.items()}
    value = min(start.value * factor.value, LONGEST_PERSISTENCE_DAYS)
    return start.model_copy(update={"value": value, "coefficients": start.coefficients | added})


def _months(window: Window) -> Iterator[tuple[Window, range]]:
    for month in np.unique(months := (window.days - window.days[0]) // MONTH_DAYS):
        days = window.days[months == month]
        if (np.diff(days) == 1).sum() >= FEWEST_PAIRS and window.channel.network.is_station.any():
            yield window, range(days[0], days[-1] + 1)


def _estimated_parts(window: Window, days: range) -> Iterator[Floats]:
    """For each day, (parts, stations, columns): of the residuals, then of each true part's simulations."""
    channel, random = window.channel, stream(0, "persistence")
    daily, stations = channel.daily([]), channel.network.stations.platform
    fields = daily.gmrf(season_of(days[0])).factor.sample(random.standard_normal((daily.spans[-1].stop, SIMULATIONS)))
    noise = random.standard_normal((len(channel.store.platforms), SIMULATIONS))
    for number in days:
        rows, variance = channel.rows(number)
        platforms, first = np.unique(rows.observations.platform, return_index=True)
        platforms, first = platforms[platforms >= 0], first[platforms >= 0]
        rows, variance = rows.take(first), variance[first]
        design = daily.design(rows, season_of(number))
        slow = channel.slow.to_rows(channel.slow.designs(rows), number, window.mean)
        simulated = [design[:, span] @ fields[span] for span in daily.spans]
        simulated.append(noise[platforms] * np.sqrt(variance)[:, None])
        values = np.column_stack([rows.observations.value - channel.background(rows, number) - slow[:, 0], *simulated])
        x = daily.gmrf(season_of(number)).condition(design, variance, keep=False).mean(values)
        parts = [design[:, span] @ x[span] for span in daily.spans]
        parts.append(values - sum(parts))
        at_stations = np.full((len(parts), len(stations), values.shape[1]), np.nan, np.float32)
        at_stations[:, np.isin(stations, platforms)] = np.array(parts, np.float32)[:, np.isin(platforms, stations)]
        yield at_stations


def _changes(window: Window, days: range) -> Changes:
    stations, terms = window.channel.network.stations, window.channel.daily([]).terms
    count = len(terms) + 1
    sums, before, observed = np.zeros((2, count, len(stations), count)), None, []
    for parts in _estimated_parts(window, days):
        observed.append(parts[..., 0].astype(float))
        today = parts[..., 1:].reshape(*sums.shape[1:], SIMULATIONS)
        if before is not None:
            sums += np.nan_to_num([((today - before) ** 2).mean(axis=-1) / 2, (today * before).mean(axis=-1)])
        before = today
    series = np.stack(observed, -1)
    squares = [(series[..., lag:] - series[..., :-lag]) ** 2 / 2 for lag in LAGS]
    pairs = np.stack([np.isfinite(each).sum(axis=-1) for each in squares], -1)
    g = np.stack([np.nansum(each, axis=-1) for each in squares], -1) / np.maximum(pairs, 1)
    lost, covariance = sums / np.maximum(pairs[..., :1], 1)
    source, everywhere = stations.source, np.ones(len(stations), bool)
    own: dict[Key, tuple[int, np.ndarray]] = {
        ("daily", term.name, "persistence_days"): (j, everywhere) for j, term in enumerate(terms)
    }
    for each in np.unique(source):
        key = window.source_key(each, "noise_persistence_days")
        own[key] = count - 1, (source == each) | own.get(key, (0, ~everywhere))[1]
    pairs *= pairs[..., :1] >= FEWEST_PAIRS
    return Changes(stations, season_of(days[len(days) // 2]), own, g, pairs, lost + covariance, covariance)


def _solve(config: Config, free: Sequence[Free], changes: Sequence[Changes]) -> Iterator[tuple[Free, Floats, Floats]]:
    """By Fisher scoring: the changes to each surface's log value and coefficients, and their standard errors."""
    prior = np.diag(np.concatenate([np.diag(each.prior_precision) for each in free]))
    vector = np.zeros(len(prior))
    for _ in range(STEPS):
        scores, information = map(sum, zip(*(_score(config, free, vector, each) for each in changes), strict=True))
        inverse = np.linalg.inv(information + prior)
        step = inverse @ (np.sum(scores, axis=0) - prior @ vector)
        vector += step / max(abs(step).max(), 1)
    # Nearby stations and lags share their weather, so the errors come from how far the regions disagree.
    errors = np.sqrt(np.diag(inverse @ (np.transpose(scores) @ scores + prior) @ inverse))
    for each, span in zip(free, spans(each.size for each in free), strict=True):
        yield each, vector[span], errors[span]


def _score(config: Config, free: Sequence[Free], vector: Floats, changes: Changes) -> tuple[Floats, Floats]:
    """Each region's score (regions, parameters) and the information, of a gamma quasi-likelihood for g."""
    stations, days = changes.stations, np.zeros(changes.variance.shape[1:])
    places = Places(stations.lat, stations.lon, stations.elevation)
    bases = np.zeros((*days.shape, len(vector)))
    for each, span in zip(free, spans(each.size for each in free), strict=True):
        if each.key in changes.parts:
            part, own = changes.parts[each.key]
            days[own, part] = setting(config, each.key).at(places, changes.season)[own]
            bases[own, part, span] = each.basis(places, changes.season).toarray()[own]
    days = np.maximum(days * np.exp(bases @ vector), 1e-3)[..., None]
    kept = changes.covariance[..., None] * correlation(days, LAGS)
    expected = np.maximum(changes.variance.sum(axis=2)[..., None] - kept.sum(axis=2), 1e-12)

    boxes, regions = (box_numbers(replace(stations, source=0 * stations.source), count) for count in (BOXES, REGIONS))
    share = changes.pairs / np.maximum(changes.pairs.sum(axis=-1, keepdims=True), 1)
    scale = (share * changes.g / expected).sum(axis=-1, keepdims=True)
    usual = np.array([np.median(each[each > 0]) if each.any() else 1.0 for each in scale])[:, None, None]
    weights = changes.pairs / len(LAGS) / np.bincount(boxes)[boxes, None] / np.maximum(usual, scale / LARGEST_SCALE)
    slopes = -kept * LAGS / days / expected[:, :, None]
    slopes -= (share[:, :, None] * slopes).sum(axis=-1, keepdims=True)
    by_station = np.einsum("ksl,ksjl->sj", weights * changes.g / expected, slopes)
    curvature = np.einsum("ksl,ksjl,ksil->sji", weights * scale, slopes, slopes)
    scores = np.zeros((2 * REGIONS, len(vector)))
    np.add.at(scores, regions, np.einsum("sj,sjp->sp", by_station, bases))
    return scores, np.tensordot(bases, curvature @ bases, ((0, 1), (0, 1)))
