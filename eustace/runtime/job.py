"""The setting in which a long job runs."""

from collections.abc import Iterator
from contextlib import contextmanager

from eustace.runtime.memory import reuse_freed_memory
from eustace.runtime.ranks import Ranks, world
from eustace.runtime.threads import single_threaded


@contextmanager
def tuned_job() -> Iterator[Ranks]:
    """The launched ranks, each on one thread, and all ending if one fails."""
    ranks = world()
    reuse_freed_memory()
    with ranks.failing_together(), single_threaded():
        yield ranks
