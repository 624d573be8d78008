from pathlib import Path
from typing import Annotated

import typer

from eustace.cli import reading_options as reading


def command(
    inputs: reading.Inputs,
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="The observation table to write.")],
    start: Annotated[str | None, typer.Option(metavar="DATE", help="First date to keep.")] = None,
    end: Annotated[str | None, typer.Option(metavar="DATE", help="Last date to keep.")] = None,
    stations: reading.Stations = None,
    units: reading.Units = None,
    date_order: reading.DateOrder = None,
    first_year: reading.FirstYear = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    columns: reading.Columns = None,
) -> None:
    """Turn archives and tables into one observation table, in degrees C."""
    from eustace.observations.conversion import convert_to_csv
    from eustace.runtime.ranks import world

    world().on_root(
        lambda: convert_to_csv(
            inputs,
            out,
            start=start,
            end=end,
            stations=stations,
            units=units,
            date_order=date_order,
            first_year=first_year,
            decimal=decimal,
            encoding=encoding,
            columns=reading.column_names(columns),
        )
    )
