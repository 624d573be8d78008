from pathlib import Path
from typing import Annotated

import typer

from eustace.cli.analysis_options import RunFolder


def command(
    folder: RunFolder,
    date: Annotated[str, typer.Argument(help="YYYY-MM-DD.")],
    out: Annotated[Path | None, typer.Option(help="The folder to write. [default: DIR/day]")] = None,
) -> None:
    """Redo one day from a run's saved state, with its components, residuals and a figure."""
    from eustace.runtime.memory import use_small_pages
    from eustace.runtime.ranks import world
    from eustace.workflows.day import redo_day

    use_small_pages()
    if world().is_root:
        maps, components, _ = redo_day(folder, date, out)
        print(f"Wrote {maps}, and its components, residuals and figure in {components.parent}")
