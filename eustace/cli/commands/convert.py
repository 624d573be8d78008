from pathlib import Path
from typing import Annotated, Any

import typer

from eustace.cli import reading_options as reading


@reading.with_reading
def command(
    inputs: reading.Inputs,
    options: dict[str, Any],
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="The observation table to write.")],
    start: Annotated[str | None, typer.Option(metavar="DATE", help="First day to keep, YYYY-MM-DD.")] = None,
    end: Annotated[str | None, typer.Option(metavar="DATE", help="Last day to keep.")] = None,
) -> None:
    """Turn archives and tables into one observation table, in degrees C."""
    from eustace.observations.conversion import convert_to_csv
    from eustace.runtime.ranks import world

    world().on_root(lambda: convert_to_csv(inputs, out, start=start, end=end, **options))
