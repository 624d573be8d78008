"""MPI ranks. The only module that imports mpi4py, and only under a launcher."""

import heapq
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from eustace.arrays import Floats, Integers
from eustace.errors import EustaceError
from eustace.runtime.progress import progress

T = TypeVar("T")
R = TypeVar("R")

# Launchers announce the job's size in one of these: Open MPI, MPICH and Intel, MVAPICH, srun.
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
# Others, such as PMIx's and HPE Cray's PALS, announce only the rank.
RANK_VARIABLES = ("PMIX_RANK", "PMI_RANK", "PALS_RANKID")
# Older MPI libraries count in 32 bits.
MESSAGE_VALUES = 2**25


class SharedError(EustaceError):
    """An error that every rank raises together, so that none has to be aborted."""


class Ranks:
    """The processes of one job. `Ranks()` is a serial job; `world()` is the one that was launched."""

    def __init__(self, communicator: Any = None) -> None:
        self._communicator = communicator
        self.rank: int = communicator.rank if communicator else 0
        self.size: int = communicator.size if communicator else 1

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def share(self, items: Sequence[T], costs: Sequence[float] | None = None) -> list[T]:
        """This rank's items, in their order. With costs, the dearest go first to the least loaded rank."""
        if costs is None:
            return list(items[self.rank :: self.size])
        loads = [(0.0, rank) for rank in range(self.size)]
        mine = []
        for index in sorted(range(len(items)), key=lambda index: -costs[index]):
            load, rank = loads[0]
            heapq.heapreplace(loads, (load + costs[index], rank))
            if rank == self.rank:
                mine.append(index)
        return [items[index] for index in sorted(mine)]

    def owners(self, costs: ArrayLike) -> Integers:
        """Each item's rank, in runs of consecutive items. None has over an even share of the cost and one item."""
        costs = np.asarray(costs, float)
        middles = (np.cumsum(costs) - costs / 2) * self.size / (costs.sum() or 1)
        return np.minimum(middles.astype(int), self.size - 1)

    def stretch(self, costs: ArrayLike) -> slice:
        """This rank's run of the items."""
        return slice(*np.searchsorted(self.owners(costs), [self.rank, self.rank + 1]).tolist())

    def map(
        self, work: Callable[[T], R], items: Sequence[T], label: str, costs: Sequence[float] | None = None
    ) -> list[R]:
        """`work` on every item, each done by one rank. Every rank gets all the results, in the items' order."""
        mine = {index: work(items[index]) for index in progress(self.share(range(len(items)), costs), label)}
        results = {index: result for share in self.gather(mine) for index, result in share.items()}
        return [results[index] for index in range(len(items))]

    def barrier(self) -> None:
        if self._communicator:
            # MPI's own waits spin, which takes a core from whichever rank is still working.
            request = self._communicator.Ibarrier()
            while not request.Test():
                time.sleep(0.0005)

    def sum(self, array: Floats) -> Floats:
        """Add a contiguous array over the ranks, in place."""
        if self._communicator:
            from mpi4py import MPI

            if not array.flags.c_contiguous:
                raise ValueError("only contiguous arrays can be summed in place")
            flat = array.reshape(-1)
            self.barrier()
            for start in range(0, flat.size, MESSAGE_VALUES):
                self._communicator.Allreduce(MPI.IN_PLACE, flat[start : start + MESSAGE_VALUES])
        return array

    def exchange(self, items: Mapping[int, T]) -> dict[int, T]:
        """Send each item to the rank that is its key, and return what each of those ranks sends back."""
        self.barrier()
        requests = [self._communicator.isend(item, rank) for rank, item in items.items()]
        received = {rank: self._communicator.recv(source=rank) for rank in items}
        for request in requests:
            request.wait()
        return received

    def deal(self, items: Sequence[T]) -> list[T]:
        """Send each rank the item of its number, and return the one that each sends here."""
        self.barrier()
        return self._communicator.alltoall(items) if self._communicator else list(items)

    def gather(self, item: T) -> list[T]:
        """Every rank's item, on every rank."""
        self.barrier()
        return self._communicator.allgather(item) if self._communicator else [item]

    def combine(self, item: T, join: Callable[[T, T], T]) -> T:
        """Every rank's item, joined in order of rank, on every rank. No rank holds them all at once."""
        self.barrier()
        return self._communicator.allreduce(item, op=join) if self._communicator else item

    def agree(self, decision: T) -> T:
        """Rank 0's decision, on every rank."""
        return self.on_root(lambda: decision)

    def on_root(self, work: Callable[[], T]) -> T:
        """Do `work` on rank 0 alone. Every rank gets its result, or its `EustaceError`."""
        if self.size == 1:
            return work()
        result, failure = None, None
        if self.is_root:
            try:
                result = work()
            except EustaceError as error:
                failure = str(error)
        outcome, failure = self._from_root((result, failure))
        if failure is not None:
            raise SharedError(failure)
        return outcome  # type: ignore[return-value]

    def _from_root(self, item: T) -> T:
        self.barrier()
        return self._communicator.bcast(item)

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """End the whole job if this rank fails, since the others would wait for it for ever."""
        try:
            yield
        except BaseException as error:
            self._abort_for(error)
            raise

    def _abort_for(self, error: BaseException) -> None:
        """Print the error and end every rank. It returns in a serial job, or if every rank has the error."""
        if self._communicator and not isinstance(error, SharedError):
            # If all the ranks have met the same error, let rank 0 alone report it.
            time.sleep(0 if self.is_root else 1)
            cause = "".join(traceback.format_exception(error))
            if isinstance(error, EustaceError | OSError | MemoryError):
                cause = str(error) or "out of memory"
            elif not isinstance(error, Exception):
                cause = "stopped by a signal"
            print(f"eustace: rank {self.rank}: {cause}", file=sys.stderr, flush=True)
            # The launcher drops output that it has not yet forwarded when the abort arrives.
            time.sleep(0.3)
            self._communicator.Abort(1)


def launcher_variable() -> str | None:
    """The one by which a launcher has announced itself."""
    return next((name for name in (*SIZE_VARIABLES, *RANK_VARIABLES) if os.environ.get(name, "").isdecimal()), None)


@cache
def world() -> Ranks:
    """The job that this process belongs to: a serial one unless a launcher started it."""
    name = launcher_variable()
    if name is None or (name in SIZE_VARIABLES and int(os.environ[name]) == 1):
        return Ranks()
    announced = int(os.environ[name])
    advice = (
        "Use the launcher of the MPI that mpi4py loads; with Slurm, try `srun --mpi=pmix` or another of "
        "`srun --mpi=list`. To run as one process, as in the shell of `srun -n4 --pty bash`, put "
        f"{name if name in SIZE_VARIABLES else 'PMI_SIZE'}=1 before the command (see docs/clusters.md)"
    )
    try:
        from mpi4py import MPI
        from mpi4py.util.pkl5 import Intracomm
    except (ImportError, RuntimeError) as error:
        raise EustaceError(f"started by an MPI launcher, but no MPI library could be loaded. {advice}") from error
    size = MPI.COMM_WORLD.size
    if announced != size if name in SIZE_VARIABLES else announced >= size:
        raise EustaceError(
            f"the launcher set {name}={announced} but MPI's job has size {size}, "
            f"so it belongs to a different MPI. {advice}"
        )
    # pkl5 lifts the 2 GB limit on objects.
    return Ranks(Intracomm(MPI.COMM_WORLD)) if size > 1 else Ranks()
