"""Which time step a report maps."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eustace.errors import EustaceError


def chosen_step(labels: Sequence[str] | np.ndarray, date: str | None, default: int, path: Path) -> int:
    """The first step that holds the `date` or lies within it. Both are written as 1998, 1998-01 or 1998-01-31."""
    if date is None:
        return default
    for step, label in enumerate(labels):
        if f"{label}-".startswith(f"{date}-") or f"{date}-".startswith(f"{label}-"):
            return step
    raise EustaceError(f"runs from {labels[0]} to {labels[-1]}, without {date}; choose another --date", path)
