from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def command(
    file: Annotated[Path, Argument(metavar="FILE.nc", help="A daily file, or a day's components.")],
    out: Annotated[Path, Option(metavar="FILE.png", help="The picture to write: .png, .pdf, .svg or .jpg.")],
    variable: Annotated[
        str | None, Option(metavar="NAME", help="One variable. [default: analysis, uncertainty, influence, a member]")
    ] = None,
    min_influence: Annotated[
        float, Option(metavar="0..1", help="Leave grey the cells on which observations have less influence.")
    ] = 0.0,
) -> None:
    """Map a daily file."""
    from eustace.products.plots import plot
    from eustace.runtime.ranks import world

    if world().is_root:
        plot(file, out, variable=variable, min_influence=min_influence)
