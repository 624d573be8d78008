"""Compilation of inner loops."""

import getpass
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use and keep the result: beside the source, in the user's cache, or else in scratch."""
    compile_cached = numba.njit(cache=True, error_model="numpy", fastmath={"contract", "reassoc"})
    try:
        return compile_cached(function)
    except RuntimeError:
        # Compute nodes often mount both the package and the home folder read-only.
        scratch = Path(tempfile.gettempdir()) / f"eustace-compiled-{getpass.getuser()}"
        scratch.mkdir(mode=0o700, exist_ok=True)
        if scratch.owner() != getpass.getuser():
            return numba.njit(error_model="numpy")(function)
        numba.config.CACHE_DIR = str(scratch)  # type: ignore[attr-defined]
        return compile_cached(function)
