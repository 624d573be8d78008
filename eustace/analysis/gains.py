"""A few readings of a day, each from one solve in place of a selected inverse and a solve for every draw."""

import numpy as np

from eustace.analysis.estimates import ChannelEstimates, Estimate
from eustace.analysis.layers import SiteReader
from eustace.analysis.solution import DaySolution
from eustace.arrays import Floats


class Gains:
    """A reader r of the day's unknowns has the gain g = (Q + A' R^-1 A)^-1 r, and reads g' (A' R^-1 values + forcing).

    `readers` (size, k) are of the stack of layers. `covariance` (k, k) is theirs given z.
    """

    def __init__(self, day: DaySolution, readers: Floats, *, refined: bool = False) -> None:
        self._day, equations = day, day.equations
        pulled = day.solution.layers.pull_back(equations, readers)
        none = np.zeros((len(equations.values), pulled.shape[1]))
        gains = day.posterior.mean(none, pulled.copy())
        self._gains = day.refined(none, gains, pulled) if refined else gains
        self._row_gains = (equations.daily_design @ self._gains).T / equations.noise_variance
        self.covariance = pulled.T @ self._gains

    def read(self, values: Floats, forcing: Floats | None = None) -> Floats:
        return self._row_gains @ values + (0 if forcing is None else self._gains.T.astype(forcing.dtype) @ forcing)

    def means(self, residuals: Floats) -> Floats:
        """The daily terms' part of each reading, for each column of z: (k, columns)."""
        month = self._day.month
        return self.read(residuals, month.forcings(self._day.equations)[0] if month else None)


def estimates_at_few_sites(day: DaySolution, reader: SiteReader) -> ChannelEstimates:
    """`DaySolution.estimates` for one channel, without members."""
    solution, equations, readers = day.solution, day.equations, reader.matrices[0].T.toarray()
    gains = Gains(day, readers, refined=True)
    means = gains.means(solution.system.residuals(equations, solution.columns))
    means += np.sum(solution.layers.read_slow(readers, solution.columns, equations.number), axis=0)
    spread, variance = ((means[:, 1 : 1 + solution.draws] - means[:, :1]) ** 2).mean(axis=1), np.diag(gains.covariance)
    mean = means[:, 0] + reader.background(equations.number)
    return ChannelEstimates(solution.system, [Estimate(mean, np.sqrt(variance + spread), means.T[:0])], [variance])
