"""The size of a change in z, in the unit of the observations."""

import numpy as np

from eustace.analysis.solver import Solver
from eustace.analysis.system import System
from eustace.arrays import Floats
from eustace.mesh.sphere import lat_lon
from eustace.model.dates import YEAR_DAYS, days_of
from eustace.model.places import Places
from eustace.model.sites import Sites

PROBE_SITES, PROBE_DAYS = 4000, 12
# A long record is read for its global mean, which is known this many times better than any one place.
LONG_DAYS, GLOBAL_WEIGHT = 10 * YEAR_DAYS, 5.0


class ErrorNorm:
    """The largest, over the channels, of a change's RMS over land, over sea and over the offsets.

    In a long run, the RMS of its global mean counts too.
    """

    def __init__(self, system: System, solver: Solver) -> None:
        mesh, steps = system.meshes.main, system.steps(system.span.days)
        sites = Sites.at(Places(*lat_lon(mesh.vertices[:: max(1, len(mesh) // PROBE_SITES)])), mesh)
        first, last, land = days_of(steps[0])[0], days_of(steps[-1])[-1], sites.covariate("land") > 0.5
        days = np.unique(np.linspace(first, last, max(PROBE_DAYS, (last - first) // 700)).astype(int))
        own = solver.own_days(system)
        self._system, self._ranks, self._count = system, solver.ranks, len(days)
        self._days = [day for day in days.tolist() if day in own]
        self._means = np.array([surface / surface.sum() for surface in (land, ~land) if surface.any()])
        self._global_weight = GLOBAL_WEIGHT * (last - first > LONG_DAYS)
        self._sharings = [solver.sharing(channel) for channel in system.channels]
        self._readers = [channel.slow.readers(sites, channel.number) for channel in system.channels]

    def __call__(self, change: Floats) -> Floats:
        """One size for each column of `change`."""
        squares, parts = [], self._system.split(np.ascontiguousarray(change))
        for sharing, readers, own in zip(self._sharings, self._readers, parts, strict=True):
            total = np.zeros((len(self._means) + 1, change.shape[1]))
            for day in self._days:
                at_sites = sharing.slow.to_rows(readers, day, own)
                total += [*(self._means @ at_sites**2), (self._global_weight * at_sites.mean(axis=0)) ** 2]
            squares += [*(self._ranks.sum(total) / self._count), sharing.offsets_mean_square(own)]
        return np.sqrt(np.max(squares, axis=0))
