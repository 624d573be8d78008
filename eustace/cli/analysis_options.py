"""Options that `run`, `fit` and `validate` share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from eustace.cli import reading_options as reading

RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a finished run.")]
ConfigFile = Annotated[Path | None, typer.Option("--config", help="A TOML configuration. Options override it.")]
Start = Annotated[str | None, typer.Option(metavar="DATE", help="First day, YYYY-MM-DD. [default: the first observed]")]
End = Annotated[str | None, typer.Option(metavar="DATE", help="Last day. [default: the last observed]")]
Level = Annotated[int | None, typer.Option(help="Mesh level; each one halves the spacing. [default: 7, 60 km]")]
Variable = Annotated[str | None, typer.Option(help="tas, tasmin or tasmax. [default: tas]")]
Seed = Annotated[int | None, typer.Option(help="Seed of every random draw. [default: 0]")]

READING = {
    "stations": reading.Stations,
    "units": reading.Units,
    "date_order": reading.DateOrder,
    "first_year": reading.FirstYear,
    "decimal": reading.Decimal,
    "encoding": reading.Encoding,
    "columns": reading.Columns,
}
SETTINGS = {"start": Start, "end": End, "level": Level, "variable": Variable, "seed": Seed}


def _gathering(command: Callable[..., None], name: str, options: dict[str, Any], build: Callable[..., Any]) -> Any:
    """Show `options` on the command line, and pass `build` of them to the command's parameter `name`."""

    @functools.wraps(command)
    def gathered(**given: Any) -> None:
        values = {option: given.pop(option) for option in options}
        command(**given, **{name: build(**values)})

    own = [each for each in inspect.signature(command).parameters.values() if each.name != name]
    added = [
        inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for key, kind in options.items()
    ]
    gathered.__signature__ = inspect.Signature(own + added)  # type: ignore[attr-defined]
    gathered.__annotations__ = {each.name: each.annotation for each in own + added}
    return gathered


def _input_table(columns: list[str] | None, **given: Any) -> dict[str, Any]:
    return {**given, "columns": reading.column_names(columns)}


def _settings_table(**given: Any) -> dict[str, Any]:
    return {"input": _input_table(**{name: given.pop(name) for name in READING}), **given}


def with_reading(command: Callable[..., None]) -> Any:
    """The options that settle an ambiguous file arrive as `input_options`."""
    return _gathering(command, "input_options", READING, _input_table)


def with_settings(command: Callable[..., None]) -> Any:
    """The options that override a configuration arrive as `settings`."""
    return _gathering(command, "settings", SETTINGS | READING, _settings_table)
