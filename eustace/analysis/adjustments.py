"""What screening learns about platforms and single rows."""

from dataclasses import dataclass, field

import numpy as np

from eustace.arrays import Floats, Integers
from eustace.model.dates import Step
from eustace.observations.store.days import Store


@dataclass(frozen=True, eq=False)
class Adjustments:
    """Factors on each platform's variances, and extra variance for single rows. An infinite one removes its row.

    The rows are sorted by day. Monthly means are under their month's first day, and are numbered -1, -2 and so on.
    """

    noise_scale: Floats
    offset_scale: Floats
    day: Integers = field(default_factory=lambda: np.zeros(0, np.int32))
    row: Integers = field(default_factory=lambda: np.zeros(0, np.int32))
    extra_variance: Floats = field(default_factory=lambda: np.zeros(0, np.float32))

    @classmethod
    def none(cls, store: Store) -> "Adjustments":
        return cls(*np.ones((2, len(store.platforms))))

    @staticmethod
    def listed(step: Step, extra: Floats) -> tuple[int, Integers, Floats]:
        """The day, the rows and the extra variances under which to list those of a step's that are not zero."""
        rows = np.flatnonzero(extra).astype(np.int32)
        day, numbers = (step[0], ~rows) if isinstance(step, range) else (step, rows)
        return day, numbers, extra[rows].astype(np.float32)

    def extra_on(self, step: Step, count: int) -> Floats:
        """The extra variance of each of a step's `count` rows."""
        day = step[0] if isinstance(step, range) else step
        listed = slice(*np.searchsorted(self.day, np.array([day, day + 1], self.day.dtype)))
        rows = ~self.row[listed] if isinstance(step, range) else self.row[listed]
        extra = np.zeros(count)
        extra[rows[rows >= 0]] = self.extra_variance[listed][rows >= 0]
        return extra
