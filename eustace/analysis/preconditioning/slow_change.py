"""One block for all that changes slowly: the terms with the widest steps, and what of the others could pass for them.

The observations fix only the sum of these, and far more closely than the priors fix its parts. Blocks of their own
would each take the whole of every correction.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np
from scipy import linalg, sparse

from eustace.analysis.preconditioning.blocks import Block, Directions
from eustace.analysis.preconditioning.timeline import Timeline
from eustace.arrays import Floats, spans
from eustace.linalg.factor import Factor, factorise_ordered
from eustace.mesh.triangulation import icosphere
from eustace.model.places import Places
from eustace.model.sites import Sites

# It is dense in space. In a shorter run, the block of the constant does its work.
MOST_UNKNOWNS, FEWEST_DAYS = 700, 120
# A quicker term needs this many knots to each of the widest steps, to follow them.
FEWEST_KNOTS = 4
# It follows them with at most this many patterns.
MOST_PATTERNS = 200


def slow_directions(timeline: Timeline) -> list[Directions]:
    """They all have the functions of time of `timeline.widest`."""
    channel, knots = timeline.channel, timeline.knots
    if not knots or channel.free is not None or min(len(channel.span.days), timeline.widest.step_days) < FEWEST_DAYS:
        return []
    widest = timeline.widest
    slow = [index for index, each in knots.items() if each.step_days == widest.step_days]
    if sum(timeline.groups[index].shape[1] for index in slow) > MOST_UNKNOWNS:
        return []
    readers = channel.slow.readers(Sites.at(Places.of(icosphere(5)), channel.meshes.main), channel.number)
    directions = []
    for index, own in knots.items():
        if index in slow:
            sizes = own.size, timeline.groups[index].shape[1]
            directions.append(Directions(index, *(sparse.eye_array(size, format="csr") for size in sizes)))
        elif own.step_days * FEWEST_KNOTS <= widest.step_days:
            time = widest.table(np.clip(own.days, widest.days[0], widest.days[-1] - 1))
            target, gram = sparse.hstack([readers[each] for each in slow]), readers[index].T @ readers[index]
            closest = linalg.pinvh(gram.toarray()) @ (readers[index].T @ target).toarray()
            directions.append(Directions(index, time, sparse.csr_array(_leading(closest))))
    return directions


def _leading(columns: Floats) -> Floats:
    """An orthonormal basis for them, or for the most of them that `MOST_PATTERNS` can hold."""
    return linalg.orth(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-12), 1e-6)[:, :MOST_PATTERNS]


def slow_block(timeline: Timeline, directions: list[Directions], information: Mapping[range, Floats]) -> Block:
    """`information` is B' S^-1 B in the directions' space, for a day of each era and each kind of step."""
    size = sum(each.space.shape[1] for each in directions)
    return Block(directions, partial(_factor, timeline, directions, information), timeline.widest.size * size**2)


def _factor(timeline: Timeline, directions: list[Directions], information: Mapping[range, Floats]) -> Factor:
    """E is block tridiagonal, with a block for each knot."""
    places, count = spans(each.space.shape[1] for each in directions), timeline.widest.size
    size, table = places[-1].stop, timeline.widest.table(timeline.days)
    blocks = np.zeros((count, 2, size, size))

    def add(time: sparse.csr_array, space: Floats, place: slice) -> None:
        for lag in (0, 1):
            band = time.diagonal(-lag)
            for knot in np.flatnonzero(band):
                blocks[knot + lag, 1 - lag, place, place] += band[knot] * space

    for era, kinds in information.items():
        for kind, space in enumerate(kinds):
            add(timeline.gram(table, kind, era), space, slice(None))
    for each, place in zip(directions, places, strict=True):
        for time, space in timeline.groups[each.group].precision:
            add(each.time.T @ time @ each.time, (each.space.T @ space @ each.space).toarray(), place)
    columns = (np.arange(count)[:, None] + [-1, 0]).ravel()[1:]
    matrix = sparse.bsr_array(
        (blocks.reshape(-1, size, size)[1:], columns, np.maximum(2 * np.arange(count + 1) - 1, 0))
    )
    order = np.hstack(
        [count * place.start + np.arange(count * (place.stop - place.start)).reshape(count, -1) for place in places]
    )
    return factorise_ordered(sparse.tril(matrix, format="csc"), order.ravel(), timeline.channel.priors.dtype)
