"""Ranks without MPI: copies of this process on the machine's idle cores, joined by pipes."""

import ctypes
import logging
import math
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import reduce
from itertools import combinations
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.runtime.memory import cgroup_values
from eustace.runtime.ranks import Ranks, SharedError, launcher_variable

T = TypeVar("T")
CORES_VARIABLE = "EUSTACE_CORES"
# More would be rude on a shared machine, and should be asked for.
MOST_CORES = 8
PR_SET_PDEATHSIG = 1


def idle_cores() -> int:
    """How many this process may use, counting its own. Under a launcher, or anywhere but Linux, that is one."""
    stated = os.environ.get(CORES_VARIABLE)
    if stated and not (stated.isdecimal() and int(stated) > 0):
        raise EustaceError(f"{CORES_VARIABLE} must be a whole number above 0, not {stated!r}")
    if launcher_variable() or sys.platform != "linux":
        return 1
    if stated:
        return int(stated)
    limits = [MOST_CORES, len(os.sched_getaffinity(0))]
    limits += [
        math.ceil(int(quota) / int(period))
        for quota, period in map(str.split, cgroup_values("cpu", "cpu.max"))
        if quota != "max"
    ]
    with suppress(OSError):
        running = int(Path("/proc/loadavg").read_text().split()[3].partition("/")[0])
        limits.append((os.cpu_count() or 1) - running + 1)
    return max(min(limits), 1)


@contextmanager
def alongside(work: Callable[[], object]) -> Iterator[None]:
    """Do `work` during the block if a core is idle, and otherwise before it."""
    if idle_cores() == 1:
        work()
        yield
        return
    with ThreadPoolExecutor(1) as thread:
        done = thread.submit(work)
        yield
        done.result()


class _Failure:
    def __init__(self, error: BaseException) -> None:
        self.error = error


class LocalRanks(Ranks):
    """Every exchange is a `deal`, in which the pairs of ranks take turns."""

    def __init__(self, rank: int, pipes: Mapping[int, Connection]) -> None:
        super().__init__()
        self.rank, self.size, self._pipes = rank, len(pipes) + 1, pipes

    def deal(self, items: Sequence[T]) -> list[T]:
        received = list(items)
        for other, pipe in sorted(self._pipes.items()):
            # A rank that has failed has closed its end, but has left word of why.
            if other > self.rank:
                with suppress(OSError):
                    pipe.send(items[other])
            try:
                received[other] = answer = pipe.recv()
            except (EOFError, OSError):
                raise EustaceError(
                    f"one of its {self.size} processes died, perhaps for lack of memory; "
                    f"repeat the command, with {CORES_VARIABLE}=1 if it happens again"
                ) from None
            if isinstance(answer, _Failure):
                raise answer.error
            if other < self.rank:
                with suppress(OSError):
                    pipe.send(items[other])
        return received

    def barrier(self) -> None:
        self.gather(None)

    def gather(self, item: T) -> list[T]:
        return self.deal([item] * self.size)

    def sum(self, array: Floats) -> Floats:
        array[...] = self.combine(array, lambda a, b: a + b)
        return array

    def combine(self, item: T, join: Callable[[T, T], T]) -> T:
        parts: list[Any] = self.deal([item, *[None] * (self.size - 1)])
        return self.agree(reduce(join, parts) if self.is_root else item)

    def exchange(self, items: Mapping[int, T]) -> dict[int, T]:
        received: list[Any] = self.deal([items.get(rank) for rank in range(self.size)])
        return {rank: received[rank] for rank in items}

    def _from_root(self, item: T) -> T:
        given: list[Any] = [item if self.is_root else None] * self.size
        return self.deal(given)[0]

    def fail(self, error: BaseException) -> None:
        """Tell the others, who raise the error when they next meet."""
        if not isinstance(error, EustaceError | OSError | MemoryError):
            error = RuntimeError("".join(traceback.format_exception(error)))
        for pipe in self._pipes.values():
            with suppress(OSError):
                pipe.send(_Failure(EustaceError(str(error)) if isinstance(error, EustaceError) else error))


@contextmanager
def local_ranks(ranks: Ranks, count: int) -> Iterator[Ranks]:
    """Do the block on `count` processes, of which only this one goes on after it. With one, `ranks` do it."""
    if count < 2:
        yield ranks
        return
    ends = {}
    for a, b in combinations(range(count), 2):
        ends[a, b], ends[b, a] = Pipe()
    children, rank, parent = [], 0, os.getpid()
    try:
        for other in range(1, count):
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                # The copies use none of the libraries' threads, which is what Python warns of.
                children.append(os.fork())
            if not children[-1]:
                rank = other
                break
        for key in [key for key in ends if key[0] != rank]:
            ends.pop(key).close()
        own = LocalRanks(rank, {other: pipe for (_, other), pipe in ends.items()})
        if rank:
            _follow(parent)
        yield own
        own.barrier()
    except BaseException as error:
        if rank:
            if not isinstance(error, SharedError | SystemExit | KeyboardInterrupt):
                own.fail(error)
            _leave(1)
        for child in children:
            os.kill(child, signal.SIGTERM)
        raise
    finally:
        if rank:
            _leave(0)
        for pipe in ends.values():
            pipe.close()
        for child in children:
            os.waitpid(child, 0)


def _follow(parent: int) -> None:
    """Be silent, and end when the first process does, however that ends."""
    logging.getLogger("eustace").setLevel(logging.ERROR)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        _leave(1)


def _leave(status: int) -> NoReturn:
    """Without unwinding what belongs to the first process."""
    os._exit(status)
