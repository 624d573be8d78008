"""LiPD files: a zipped JSON description, and CSV tables without headers."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from eustace.errors import EustaceError

MAX_MEMBER_BYTES = 200_000_000
PRESENT_YEAR = 1950
_YEARS_PER_AGE = {"bp": 1, "yrbp": 1, "yearsbp": 1, "calyrbp": 1, "calbp": 1, "ka": 1000, "kabp": 1000, "kyrbp": 1000}


def read_lipd(path: Path) -> list[pd.DataFrame]:
    """The file's temperature proxies, each with the columns of PAGES2k's CSV form. There may be none."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.endswith(".jsonld") and "__MACOSX" not in name]
            if not names:
                raise EustaceError("is not a LiPD file: it holds no .jsonld description", path)
            return list(_records(archive, json.loads(_member(archive, names[0])), path))
    except KeyError as error:
        raise EustaceError(f"is not a complete LiPD file: it lacks {error}", path) from error
    except (zipfile.BadZipFile, zlib.error, ValueError, TypeError, IndexError, AttributeError) as error:
        raise EustaceError(f"cannot be read as LiPD: {error}", path) from error


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    member = {PurePosixPath(member.filename).name: member for member in archive.infolist()}[PurePosixPath(name).name]
    if member.file_size > MAX_MEMBER_BYTES:
        raise ValueError(f"{name} is larger than the limit of {MAX_MEMBER_BYTES / 1e6:g} MB")
    return archive.read(member)


def _records(archive: zipfile.ZipFile, description: dict[str, Any], path: Path) -> Iterator[pd.DataFrame]:
    lon, lat = map(float, description["geo"]["geometry"]["coordinates"][:2])
    for table in (table for section in description["paleoData"] for table in section.get("measurementTable", [])):
        if not (chosen := [column for column in table["columns"] if _is_thermometer(column)]):
            continue
        content = io.BytesIO(_member(archive, table["filename"]))
        cells = pd.read_csv(content, header=None, na_values=[str(table.get("missingValue", "NaN"))], encoding="latin-1")
        years = _years(table["columns"], cells)
        for column in chosen:
            reading = _temperature_interpretation(column)
            labels = {
                "tsid": str(column.get("TSid") or f"{path.stem} {column['variableName']}"),
                "archive": str(description.get("archiveType", "")),
                "proxy": str(column.get("proxy") or column["variableName"]),
                "direction": str(reading.get("direction") or reading.get("interpDirection") or ""),
            }
            source = {"file": f"{path}:{table['filename']}", "line": np.arange(len(cells)) + 1}
            yield pd.DataFrame(
                {**labels, "lat": lat, "lon": lon, "year": years, "value": _numbers(cells, column), **source}
            )


def _numbers(cells: pd.DataFrame, column: dict[str, Any]) -> pd.Series:
    return pd.to_numeric(cells.iloc[:, int(column["number"]) - 1]).astype(float).replace([np.inf, -np.inf], np.nan)


def _temperature_interpretation(column: dict[str, Any]) -> dict[str, Any]:
    readings = column.get("interpretation") or []
    return next((each for each in readings if str(each.get("variable")).lower() in ("t", "temperature")), {})


def _is_thermometer(column: dict[str, Any]) -> bool:
    """PAGES2k's own choice where it made one; otherwise whatever is interpreted as temperature."""
    if "useInGlobalTemperatureAnalysis" in column:
        return str(column["useInGlobalTemperatureAnalysis"]).lower() == "true"
    return bool(_temperature_interpretation(column))


def _years(columns: list[dict[str, Any]], cells: pd.DataFrame) -> pd.Series:
    clocks = [column for name in ("year", "age") for column in columns if str(column["variableName"]).lower() == name]
    for column in clocks:
        units = "".join(filter(str.isalnum, str(column.get("units", "")).lower()))
        if units in _YEARS_PER_AGE:
            return PRESENT_YEAR - _YEARS_PER_AGE[units] * _numbers(cells, column)
        if column["variableName"].lower() == "year" and not any(era in units for era in ("bp", "b2k", "bc")):
            return _numbers(cells, column)
    raise ValueError("a table of proxies has neither a year CE nor an age in years BP")
