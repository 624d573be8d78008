"""How much memory a rank has, and has used."""

import ctypes
import os
import platform
import resource
import socket
import sys
from contextlib import suppress
from pathlib import Path

from eustace.runtime.ranks import Ranks

KEPT_BYTES = 2_000_000_000
PR_SET_THP_DISABLE = 41


def bytes_per_rank(ranks: Ranks) -> float:
    """The node's memory, or the job's share of it, divided among the ranks there."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_cgroup_limits()]
    return min(limits) / ranks.gather(socket.gethostname()).count(socket.gethostname())


def _cgroup_limits() -> list[int]:
    return [int(each) for each in cgroup_values("memory", "memory.max", "memory.limit_in_bytes") if each.isdigit()]


def cgroup_values(controller: str, *files: str) -> list[str]:
    """Schedulers and containers set their limits on this process's control group or on one above it."""
    values = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, own, name = line.split(":", 2)
            if own in ("", controller):
                group = Path("/sys/fs/cgroup", own, name.lstrip("/"))
                paths = [each / file for each in (group, *group.parents) for file in files]
                values += [path.read_text().strip() for path in paths if path.exists()]
    return values


def reuse_freed_memory() -> None:
    """Ask glibc to keep large blocks. By default it returns each one, and every day pays to fault them in again."""
    trim_threshold, most_mappings = -1, -4
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(most_mappings, 0)
        mallopt(trim_threshold, KEPT_BYTES)


def use_small_pages() -> None:
    """For a command that touches most of its memory once. A virtual machine can take 3 s a GB for huge ones."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def release_freed_memory() -> None:
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
