"""How much memory a rank has, and has used."""

import ctypes
import os
import platform
import resource
import socket
import sys
from pathlib import Path

from eustace.runtime.ranks import Ranks

KEPT_BYTES = 2_000_000_000


def bytes_per_rank(ranks: Ranks) -> float:
    """The node's memory, or the job's share of it, divided among the ranks there."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_cgroup_limits()]
    return min(limits) / ranks.gather(socket.gethostname()).count(socket.gethostname())


def _cgroup_limits() -> list[int]:
    """Schedulers and containers set their limit on this process's control group or on one above it."""
    limits = []
    try:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, name = line.split(":", 2)
            if controller in ("", "memory"):
                group = Path("/sys/fs/cgroup", controller, name.lstrip("/"))
                file = "memory.limit_in_bytes" if controller else "memory.max"
                limits += [(each / file).read_text() for each in (group, *group.parents) if (each / file).exists()]
    except OSError:
        pass
    return [int(limit) for limit in limits if limit.strip().isdigit()]


def reuse_freed_memory() -> None:
    """Ask glibc to keep large blocks. By default it returns each one, and every day pays to fault them in again."""
    trim_threshold, most_mappings = -1, -4
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(most_mappings, 0)
        mallopt(trim_threshold, KEPT_BYTES)


def release_freed_memory() -> None:
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
