"""When a channel is observed, and which of its slow unknowns are to be solved for."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from eustace.analysis.system import Channel
from eustace.arrays import Floats
from eustace.model.time_bases import Knots


class Timeline:
    """`days` are those that any observation covers, and `tables` each group's functions of time (days, functions).

    `is_observed` has a row for each kind of step, days and months, that says which of the `days` it covers. `free` is,
    for each group, which unknowns (functions, space) are solved for. `knots` are those of the groups that have any
    such unknowns, and are on knots.
    """

    def __init__(self, channel: Channel) -> None:
        self.channel, self.groups = channel, channel.slow.groups
        kinds = [channel.observed_days, [day for month in channel.observed_months for day in month]]
        self.days = np.union1d(*kinds).astype(int)
        self.is_observed = np.array([np.isin(self.days, kind) for kind in kinds])
        self.tables = [group.time.table(self.days) for group in self.groups]
        self.free = [np.broadcast_to(True, (group.time.size, group.shape[1])) for group in self.groups]
        if channel.free is not None:
            self.free = [block[:, :, 0] for block in channel.slow.split(channel.free[:, None].copy())]
        self.knots = {
            index: group.time
            for index, group in enumerate(self.groups)
            if isinstance(group.time, Knots) and self.free[index].any()
        }

    @property
    def widest(self) -> Knots:
        return max(self.knots.values(), key=lambda knots: knots.step_days)

    def gram(self, table: sparse.csr_array, kind: int, days: range) -> sparse.csr_array:
        """The sum of the outer products of a table's rows, over those of `days` that this kind of step covers."""
        table = table[self.within(kind, days)]
        return sparse.csr_array(table.T @ table)

    def within(self, kind: int, days: range) -> np.ndarray:
        """The places among `self.days` of those of `days` that this kind of step covers."""
        return np.flatnonzero(self.is_observed[kind] & (self.days >= days.start) & (self.days < days.stop))

    def followed(self, group: int, series: Floats) -> Floats:
        """The coefficients with which a group's knots come closest to `series` (days, ...)."""
        table, size = self.tables[group], self.groups[group].time.size
        # A light penalty on differences settles the knots that no day reaches.
        steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
        return spsolve(sparse.csc_array(table.T @ table + 1e-3 * steps.T @ steps), table.T @ series)
