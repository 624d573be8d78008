"""The files that `eustace gta1` writes."""

import re
from pathlib import Path

import pandas as pd
import xarray as xr

from eustace.errors import EustaceError
from eustace.observations.readers.csv_writing import csv_bytes
from eustace.runtime.files import atomic_path, write_text

SHORT_COLUMNS = ["gta1", "gta1_sd", "area_mean", "hemispheric_mean", "zonal_mean", "kagan", "kagan_sd"]


def parse_length(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def parse_years(text: str) -> tuple[int, int]:
    if not (years := re.fullmatch(r"\s*(\d{1,4})\s*[-:,/]\s*(\d{1,4})\s*", text)):
        raise EustaceError(f"a trend's period is written as 1998-2012, not {text!r}")
    return int(years[1]), int(years[2])


def check_outputs(inputs: list[Path | None], outputs: list[Path | None]) -> None:
    taken = [path.resolve() for path in inputs if path]
    for path in filter(None, outputs):
        if path.is_dir() or path.resolve() in taken:
            raise EustaceError("is a folder, an input or another output; choose another file to write", path)
        taken.append(path.resolve())


def write_table(table: pd.DataFrame, path: Path) -> None:
    write_text(path, csv_bytes(table.round(6).reset_index()).decode())


def write_fields(fields: xr.Dataset, path: Path) -> None:
    encoding = {name: {"zlib": True, "complevel": 1} for name in fields.data_vars}
    with atomic_path(path) as scratch:
        fields.to_netcdf(scratch, encoding=encoding)
