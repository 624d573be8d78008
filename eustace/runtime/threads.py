"""One thread a process: CHOLMOD's OpenMP fights OpenBLAS, and cores are better spent on ranks."""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit the numerical libraries loaded so far, and restore them afterwards. Also a decorator."""
    controller = ThreadpoolController()
    with controller.limit(limits=1), ExitStack() as restore:
        for library in controller.select(user_api="openmp").info():
            # CHOLMOD asks for four threads by name, which overrides the limit above.
            openmp = ctypes.CDLL(library["filepath"])
            restore.callback(openmp.omp_set_max_active_levels, openmp.omp_get_max_active_levels())
            openmp.omp_set_max_active_levels(0)
        yield
