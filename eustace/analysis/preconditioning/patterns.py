"""A block for each pattern in time, such as the constant or a harmonic of the year.

It holds everything that can follow the pattern, and is solved beside a copy of the daily fields that is discarded.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from eustace.analysis.cache import Form
from eustace.analysis.preconditioning.blocks import Block, Directions
from eustace.analysis.preconditioning.summed_network import SummedNetwork, sum_network
from eustace.analysis.preconditioning.timeline import Timeline
from eustace.analysis.slow_prior import TermGroup
from eustace.analysis.solver import Solver
from eustace.arrays import Floats
from eustace.linalg.factor import Factor, factorise_roughly
from eustace.linalg.products import scale_rows
from eustace.model.biases import OFFSETS
from eustace.model.dates import Step, days_of

# A large-scale term follows a pattern if it misses less than this share of its square.
MOST_MISSED = 0.1


def pattern_blocks(timeline: Timeline, solver: Solver, form: Form) -> list[Block]:
    channel, patterns = timeline.channel, list(_patterns(timeline))
    if not patterns:
        return []
    series = np.column_stack([(timeline.tables[each.group] @ each.time).toarray() for each in patterns])
    kinds: tuple[Sequence[Step], ...] = channel.observed_days, channel.observed_months
    networks = []
    for steps in filter(None, kinds):
        weights = np.square([_mean(series, timeline, step) for step in steps])
        networks.append(sum_network(channel, dict(zip(steps, weights, strict=True)), solver, form))
    blocks = []
    for index, own in enumerate(patterns):
        directions = [own, *_followers(timeline, series[:, index])]
        blocks.append(
            Block(directions, partial(_factor, timeline, directions, networks, index), 200 * own.space.shape[1])
        )
    return blocks


def _mean(series: Floats, timeline: Timeline, step: Step) -> Floats:
    first = np.searchsorted(timeline.days, days_of(step)[0])
    return series[first : first + len(step)].mean(axis=0) if isinstance(step, range) else series[first]


def _patterns(timeline: Timeline) -> Iterator[Directions]:
    """The combinations of each lasting group's functions of time that are orthogonal over the observed days."""
    for index, (group, table) in enumerate(zip(timeline.groups, timeline.tables, strict=True)):
        if not group.time.is_local and (free := timeline.free[index][0]).any():
            space = sparse.eye_array(len(free), format="csr")[:, np.flatnonzero(free)]
            for coefficients in np.linalg.eigh((table.T @ table).toarray())[1].T:
                yield Directions(index, sparse.csr_array(coefficients[:, None]), space)


def _followers(timeline: Timeline, series: Floats) -> Iterator[Directions]:
    for index, (group, table) in enumerate(zip(timeline.groups, timeline.tables, strict=True)):
        if group.time.is_local and timeline.free[index].all():
            coefficients = timeline.followed(index, series)
            if np.sum((table @ coefficients - series) ** 2) < MOST_MISSED * np.sum(series**2):
                space = sparse.eye_array(group.shape[1], format="csr")
                yield Directions(index, sparse.csr_array(coefficients[:, None]), space)


def _factor(timeline: Timeline, directions: list[Directions], networks: list[SummedNetwork], index: int) -> Factor:
    groups, own = timeline.groups, directions[0]
    priors = [_along(groups[each.group], each.time) for each in directions]
    if own.group == 0:
        # The offsets of platforms that have no sites are taken one at a time.
        moving = np.zeros(groups[0].shape[1])
        precision = np.sum([network.moving_precision for network in networks], axis=0) / 2
        moving[groups[0].spans[OFFSETS]][: len(precision)] = precision
        priors[0] = priors[0] + sparse.diags_array(moving)
    priors[0] = own.space.T @ priors[0] @ own.space
    slow = [sparse.hstack([network.designs[each.group] @ each.space for each in directions]) for network in networks]
    design = sparse.vstack(slow, format="csr")
    if copies := [network.copy for network in networks if network.copy]:
        priors += [
            max(network.total[index], 1e-12) * prior for network, (prior, _) in zip(networks, copies, strict=True)
        ]
        design = sparse.hstack([design, sparse.block_diag([design for _, design in copies])], format="csr")
    weights = np.concatenate([network.weights(index) for network in networks])
    matrix = sparse.block_diag(list(map(sparse.csr_array, priors)), "csr")
    matrix += sparse.csr_array(design.T) @ scale_rows(design, weights)
    return factorise_roughly(matrix, timeline.channel.priors.dtype)


def _along(group: TermGroup, time: sparse.csr_array) -> sparse.csr_array:
    """The precision of a spatial field that moves in time as the one column of `time`."""
    return sparse.csr_array(sum((time.T @ each @ time).sum() * space for each, space in group.precision))
