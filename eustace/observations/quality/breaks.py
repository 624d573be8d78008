"""Steps in monthly station series, found against neighbours.

Each neighbour gives a difference series, and each month a step in it: the mean of the window after less the mean
of the window before. The median over neighbours ignores their own breaks, and their coming and going.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from eustace.arrays import Floats, Integers
from eustace.mesh.sphere import EARTH_RADIUS_KM, unit_vectors
from eustace.runtime.compiled import compiled
from eustace.runtime.shared_work import SharedWork

DEFAULT_THRESHOLD = 5.0
WINDOW_MONTHS = 48
FEWEST_MONTHS_A_SIDE = 9
FEWEST_SHARED_MONTHS = 36
FARTHEST_KM = 1500.0
CANDIDATES = 150
# Neighbours are added, nearest first, until every stretch of the record has the wanted number.
FEWEST_NEIGHBOURS, WANTED_NEIGHBOURS, MOST_NEIGHBOURS = 3, 9, 30
NOISE_BLOCK_MONTHS = 6
SMALLEST_NOISE_K = 0.02
STATIONS_AT_ONCE = 2000


@dataclass(frozen=True, eq=False)
class Breaks:
    """Sorted by station and month. `month` is the first column at the new level; `size_k` is new less old."""

    station: Integers
    month: Integers
    size_k: Floats


def detect_breaks(values: Floats, lat: ArrayLike, lon: ArrayLike, *, threshold: float = DEFAULT_THRESHOLD) -> Breaks:
    """Find steps in `values` (stations, consecutive months): temperatures or anomalies, NaN where missing.

    `threshold` is in standard errors. A stretch with fewer than three neighbours cannot be judged, and has no breaks.
    """
    values = np.ascontiguousarray(values, np.float32)
    counts = np.array([np.isfinite(series).sum() for series in values])
    return search_breaks(lambda stations: values[stations], counts, unit_vectors(lat, lon), threshold, SharedWork())


def search_breaks(
    read: Callable[[Integers], Floats], counts: Integers, points: Floats, threshold: float, work: SharedWork
) -> Breaks:
    """`detect_breaks`, with only a group of near stations and their neighbours in memory. Ranks share the stations.

    `read` gives the series of some stations in single precision, and `counts` is each station's number of values.
    """
    usable = np.flatnonzero(counts >= FEWEST_SHARED_MONTHS)
    tree = KDTree(points[usable])
    found = []
    # The tree's own order keeps near stations together.
    order = tree.indices[work.stretch(counts[usable[tree.indices]])]
    for start in range(0, len(order), STATIONS_AT_ONCE):
        group = order[start : start + STATIONS_AT_ONCE]
        _, near = tree.query(tree.data[group], CANDIDATES, distance_upper_bound=FARTHEST_KM / EARTH_RADIUS_KM)
        needed = np.union1d(group, near[near < len(usable)])
        values = read(usable[needed])
        for own, others in zip(group, near, strict=True):
            row, candidates = np.searchsorted(needed, own), others[(others < len(usable)) & (others != own)]
            months = np.flatnonzero(np.isfinite(values[row]))
            sums, shared, noise = _differences(values, row, months, np.searchsorted(needed, candidates))
            if len(noise) >= FEWEST_NEIGHBOURS:
                found += [(usable[own], months[at], size) for at, size in _segment(sums, shared, noise, threshold)]
    stations, first_months, sizes = np.array(sorted(work.combine(found, operator.add))).reshape(-1, 3).T
    return Breaks(stations.astype(np.int64), first_months.astype(np.int64), sizes)


def after_gaps(present: np.ndarray, longest_months: int) -> tuple[Integers, Integers]:
    """The stations and months, of `present` (stations, months), at which a series resumes after a longer gap."""
    station, month = np.nonzero(present)
    resumed = np.flatnonzero((np.diff(month) > longest_months + 1) & (np.diff(station) == 0)) + 1
    return station[resumed], month[resumed]


def _segment(sums: Floats, shared: Floats, noise: Floats, threshold: float) -> list[tuple[int, float]]:
    """Cut at the clearest step until none is left. Windows stop at the cuts, so near breaks are told apart."""
    length = len(sums) - 1
    score = _steps(sums, shared, noise, (0, length), (0, length))[0]
    cuts = [0, length]
    while score[best := int(score.argmax())] > threshold:
        place = int(np.searchsorted(cuts, best))
        start, stop = max(cuts[place - 1], best - WINDOW_MONTHS), min(cuts[place], best + WINDOW_MONTHS)
        score[start:best] = _steps(sums, shared, noise, (cuts[place - 1], best), (start, best))[0]
        score[best:stop] = _steps(sums, shared, noise, (best, cuts[place]), (best, stop))[0]
        cuts.insert(place, best)
    # A cut made early may owe its date, or its score, to a step that was cut later.
    for place, at in enumerate(cuts[1:-1], 1):
        around = max(cuts[place - 1], at - WINDOW_MONTHS), min(cuts[place + 1], at + WINDOW_MONTHS)
        tried = max(around[0] + 1, at - 12), min(around[1], at + 13)
        cuts[place] = tried[0] + int(_steps(sums, shared, noise, around, tried)[0].argmax())
    while True:
        steps = [
            _steps(sums, shared, noise, (before, after), (at, at + 1))[:, 0]
            for before, at, after in zip(cuts, cuts[1:], cuts[2:], strict=False)
        ]
        scores = [step[0] for step in steps]
        if not steps or min(scores) > threshold:
            return [(at, step[1]) for at, step in zip(cuts[1:-1], steps, strict=True)]
        del cuts[1 + int(np.argmin(scores))]


@compiled
def _differences(values: Floats, station: int, months: Integers, candidates: Integers) -> tuple[Floats, Floats, Floats]:
    """Running sums and counts (months + 1, neighbours) of the station less each neighbour, and each pair's noise."""
    sums = np.zeros((len(months) + 1, MOST_NEIGHBOURS))
    shared = np.zeros_like(sums)
    noise = np.zeros(MOST_NEIGHBOURS)
    cover = np.zeros(len(months))
    difference = np.empty(len(months))
    chosen = 0
    for other in candidates:
        needed = useful = overlap = 0
        for at, month in enumerate(months):
            difference[at] = values[station, month] - values[other, month]
            present, short = np.isfinite(difference[at]), cover[at] < WANTED_NEIGHBOURS
            needed, useful, overlap = needed + short, useful + (short and present), overlap + present
        if needed < 12 or chosen == MOST_NEIGHBOURS:
            break
        if useful < 12 or overlap < FEWEST_SHARED_MONTHS:
            continue
        noise[chosen] = _remove_seasons_and_measure_noise(difference, months)
        # A copy of the station shares its breaks, and would vote against them.
        if noise[chosen] < SMALLEST_NOISE_K:
            continue
        for at in range(len(months)):
            present = np.isfinite(difference[at])
            cover[at] += present
            sums[at + 1, chosen] = sums[at, chosen] + (difference[at] if present else 0.0)
            shared[at + 1, chosen] = shared[at, chosen] + present
        chosen += 1
    return sums, shared, noise[:chosen]


@compiled
def _remove_seasons_and_measure_noise(difference: Floats, months: Integers) -> float:
    """The sd of white noise whose half-year means would vary as much: this allows for persistence."""
    total, count = np.zeros(12), np.zeros(12)
    for at, month in enumerate(months):
        if np.isfinite(difference[at]):
            total[month % 12] += difference[at]
            count[month % 12] += 1
    running, used = np.zeros(len(months) + 1), 0
    for at, month in enumerate(months):
        if np.isfinite(difference[at]):
            difference[at] -= total[month % 12] / count[month % 12]
            running[used + 1] = running[used] + difference[at]
            used += 1
    block = NOISE_BLOCK_MONTHS
    changes = np.empty((used - 2 * block) // 2 + 1)
    for index in range(len(changes)):
        changes[index] = abs(running[2 * index + 2 * block] - 2 * running[2 * index + block] + running[2 * index])
    # The twelve monthly means took twelve degrees of freedom.
    return float(1.4826 * np.median(changes) * np.sqrt(used / (used - 12) / (2 * block)))


@compiled
def _steps(sums: Floats, shared: Floats, noise: Floats, segment: tuple[int, int], tried: tuple[int, int]) -> Floats:
    """The score and the size (2, tried months) of a step at each month, with windows kept inside `segment`."""
    result = np.zeros((2, tried[1] - tried[0]))
    scores, sizes = np.empty(len(noise)), np.empty(len(noise))
    for at in range(tried[0], tried[1]):
        start, stop = max(segment[0], at - WINDOW_MONTHS), min(segment[1], at + WINDOW_MONTHS)
        voters = 0
        for other in range(len(noise)):
            before, after = shared[at, other] - shared[start, other], shared[stop, other] - shared[at, other]
            if min(before, after) >= FEWEST_MONTHS_A_SIDE:
                size = (sums[stop, other] - sums[at, other]) / after - (sums[at, other] - sums[start, other]) / before
                _insert_sorted(sizes, voters, size)
                _insert_sorted(scores, voters, size / noise[other] * np.sqrt(before * after / (before + after)))
                voters += 1
        if voters >= FEWEST_NEIGHBOURS:
            low, high = (voters - 1) // 2, voters // 2
            # Of two middle votes the weaker counts, so that a break always has a majority.
            result[0, at - tried[0]] = max(scores[low], -scores[high], 0.0)
            result[1, at - tried[0]] = (sizes[low] + sizes[high]) / 2
    return result


@compiled
def _insert_sorted(array: Floats, length: int, value: float) -> None:
    while length and array[length - 1] > value:
        array[length] = array[length - 1]
        length -= 1
    array[length] = value
