"""What a format's reader hands on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from eustace.arrays import Floats
from eustace.observations.table import TEMPERATURES, source_kind

MALFORMED = "malformed record"
FLAGGED = "quality flag"


@dataclass(frozen=True)
class Batch:
    """Records of one file, in degrees C and metres, not yet screened.

    `columns` holds arrays or scalars under the table's names, and `line` where there are lines. Positions that
    are left out come from the inventory. A number that could not be read is infinite.
    `form` is "days" for finished rows, "parts" for rows to be joined with others of that place and day, and
    "reports" for instants, whose `hour` counts from midnight UTC.
    """

    columns: dict[str, Any]
    form: Literal["days", "parts", "reports"] = "days"
    # Masks of the rows to drop, by reason.
    rejected: Mapping[str, np.ndarray] = field(default_factory=dict)
    # Masks of the values that their provider marks as wrong, by temperature column.
    flagged: Mapping[str, np.ndarray] = field(default_factory=dict)
    malformed_lines: Sequence[int] | np.ndarray = ()


def by_element(element: np.ndarray, values: Floats) -> dict[str, Floats]:
    """Spread values over the temperature columns, by their index in `TEMPERATURES`."""
    return {name: np.where(element == index, values, np.nan) for index, name in enumerate(TEMPERATURES)}


def repeated_text(names: Sequence[str] | np.ndarray, index: np.ndarray) -> Any:
    return pd.Series(names, dtype=str).array.take(index)


def is_sub_daily(rows: pd.DataFrame) -> bool:
    """Whether rows are instants: ships' at differing hours, or places' at several hours of one date."""
    rows = rows[rows["hour"].notna()]
    if rows["hour"].nunique() < 2:
        return False
    if "ship" in map(source_kind, rows["source"].unique()):
        return True
    keys = ["date", *(["station"] if "station" in rows else rows.columns.intersection(["lat", "lon"]))]
    # A few repeats are only changes of the observing hour.
    return bool(rows[[*keys, "hour"]].drop_duplicates().duplicated(keys).mean() > 0.1)
