"""How many of the idle cores a job takes when no launcher started it."""

import logging
from contextlib import AbstractContextManager

from eustace.analysis.cache import OTHER_GB
from eustace.analysis.config import Config
from eustace.runtime.local_ranks import CORES_VARIABLE, idle_cores, local_ranks
from eustace.runtime.memory import bytes_per_rank
from eustace.runtime.ranks import Ranks

# A further process repays its set-up from so many days at level 7, and needs this much beyond its working set.
DAYS_A_PROCESS, SPARE_GB = 2, 2.5
# A fit is taken to be as much work as this many runs of its days.
FIT_RUNS = 2
log = logging.getLogger(__name__)


def on_idle_cores(launched: Ranks, config: Config, days: int, runs: float = 1) -> AbstractContextManager[Ranks]:
    """The ranks for as much work as so many `runs` of these `days`. A job that is told its memory keeps to its own."""
    count = 1 if config.solver.limits_memory else idle_cores()
    if count > 1:
        work = days * runs * 4.0 ** (config.level - 7)
        room = bytes_per_rank(Ranks()) / 1e9 / (OTHER_GB[2 if config.joint else 1] + SPARE_GB)
        if (count := int(min(count, days, work / DAYS_A_PROCESS, room))) > 1:
            log.info("Using %d cores; %s sets their number", count, CORES_VARIABLE)
    return local_ranks(launched, count)
