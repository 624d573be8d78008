"""Options of every command that reads observations. Each is named as its field of `ReadOptions`."""

from typing import Annotated

import typer

from eustace.errors import EustaceError


def _option(metavar: str, text: str, *names: str) -> typer.models.OptionInfo:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


Inputs = Annotated[list[str], typer.Argument(metavar="INPUT...", help="Files, folders, globs or archives.")]
Stations = Annotated[str | None, _option("INVENTORY", "Positions of stations, for files that have none.", "--stations")]
Units = Annotated[str | None, _option("C|K|F|0.1C", "Unit of temperatures that state none.", "--units")]
DateOrder = Annotated[str | None, _option("dmy|mdy|ymd|spreadsheet", "How to read ambiguous dates.", "--date-order")]
FirstYear = Annotated[int | None, _option("YEAR", "Two-digit years lie in the century from this.", "--first-year")]
Decimal = Annotated[str | None, _option("point|comma", "The decimal mark in numbers like 1,234.", "--decimal")]
Encoding = Annotated[str | None, _option("NAME", "Code page of text that is not Unicode, like cp1251.", "--encoding")]
Columns = Annotated[list[str] | None, _option("OURS=THEIRS", "A column's name, like tas=T2. Repeatable.", "--column")]


def column_names(pairs: list[str] | None) -> dict[str, str] | None:
    """The `columns` option, from the values of --column."""
    if wrong := [pair for pair in pairs or () if "=" not in pair]:
        raise EustaceError(f"--column {wrong[0]} needs the form OURS=THEIRS, such as tas=T2")
    return dict(pair.split("=", 1) for pair in pairs) if pairs else None
