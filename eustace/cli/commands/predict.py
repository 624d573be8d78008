from pathlib import Path
from typing import Annotated, Any

import typer

from eustace.cli.analysis_options import RunFolder
from eustace.cli.reading_options import with_reading


@with_reading
def command(
    folder: RunFolder,
    points: Annotated[
        Path, typer.Argument(metavar="POINTS.csv", help="Columns date, lat, lon and, if known, elevation.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="The points, with the predictions added.")],
    options: dict[str, Any],
) -> None:
    """Evaluate a run at points, with the uncertainty of the truth and of a new station there."""
    from eustace.observations.formats.csv_writing import write_csv
    from eustace.runtime.memory import use_small_pages
    from eustace.runtime.ranks import world
    from eustace.workflows.predict import predict

    use_small_pages()
    table = predict(folder, points, **options)
    world().on_root(lambda: write_csv(out, table))
