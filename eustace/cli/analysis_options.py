"""Options that `run`, `fit` and `validate` share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from eustace.cli.reading_options import READING, gathering, input_table

RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a finished run.")]
ConfigFile = Annotated[Path | None, typer.Option("--config", help="A TOML configuration. Options override it.")]
DailyInputs = Annotated[
    list[str] | None, typer.Argument(metavar="INPUT", help="Daily values: files, folders, globs or archives.")
]
Monthly = Annotated[
    list[str] | None,
    typer.Option(metavar="INPUT", help="Monthly station means, alone or beside daily values. Repeatable."),
]
Start = Annotated[str | None, typer.Option(metavar="DATE", help="First day, YYYY-MM-DD. [default: the first observed]")]
End = Annotated[str | None, typer.Option(metavar="DATE", help="Last day. [default: the last observed]")]
Level = Annotated[int | None, typer.Option(help="Mesh level; each one halves the spacing. [default: 7, 60 km]")]
Variable = Annotated[str | None, typer.Option(help="tas, tasmin or tasmax. [default: tas]")]
Joint = Annotated[bool | None, typer.Option("--joint", help="Analyse mean, minimum and maximum together.")]
Background = Annotated[
    str | None,
    typer.Option(
        metavar="FILE|none", help="A monthly or daily climatology to analyse departures from. [default: ours]"
    ),
]
Seed = Annotated[int | None, typer.Option(help="Seed of every random draw. [default: 0]")]

SETTINGS = {
    "start": Start,
    "end": End,
    "level": Level,
    "variable": Variable,
    "joint": Joint,
    "background": Background,
    "seed": Seed,
}


def _settings_table(**given: Any) -> dict[str, Any]:
    return {"input": input_table(**{name: given.pop(name) for name in READING}), **given}


def with_reading_settings(command: Callable[..., None]) -> Any:
    """Of the options of `with_settings`, those that decide what is read."""
    options = {name: SETTINGS[name] for name in ("start", "end", "variable", "joint")}
    return gathering(command, "settings", options | READING, _settings_table)


def with_settings(command: Callable[..., None]) -> Any:
    """The options that override a configuration arrive as `settings`."""
    return gathering(command, "settings", SETTINGS | READING, _settings_table)
