from pathlib import Path
from typing import Annotated

import typer


def command(
    file: Annotated[Path, typer.Argument(help="A daily NetCDF file.")],
    out: Annotated[Path, typer.Option(help="The picture to write: .png, .pdf or .svg.")],
    variable: Annotated[
        str | None, typer.Option(help="One variable. [default: analysis, uncertainty and a member]")
    ] = None,
) -> None:
    """Map a daily file."""
    from eustace.products.plots import plot

    plot(file, out, variable=variable)
