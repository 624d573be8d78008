"""Complete daily global maps of air temperature, with uncertainties and ensembles."""

import ast
import importlib
import os
from pathlib import Path
from typing import Any

__version__ = "0.2.0"

# HDF5 reads this as it loads. Its locks fail on some clusters' file systems, and atomic writes have no need of them.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

# The whole public interface is the imports of the stub beside this file, from which editors take its types.
# Each name is imported on first use, so that the command line starts fast.
_HOMES = {
    alias.name: str(node.module)
    for node in ast.parse(Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")).body
    if isinstance(node, ast.ImportFrom)
    for alias in node.names
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'eustace' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
