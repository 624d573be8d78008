"""`eustace correlation`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from eustace.cli import reading_options as reading


def command(
    inputs: reading.Inputs,
    out: Annotated[Path, Option(metavar="DIR", help="Folder for the tables and the figure.")],
    periods: Annotated[str | None, Option(metavar="1m,1y,5y", help="Widths of the moving averages: d, m or y.")] = None,
    region: Annotated[str | None, Option(metavar="S,N,W,E", help="Use only the sites here, in degrees.")] = None,
    start: Annotated[int | None, Option(metavar="YEAR", help="First year to use.")] = None,
    end: Annotated[int | None, Option(metavar="YEAR", help="Last year to use.")] = None,
    farthest: Annotated[float, Option(metavar="KM", help="Greatest distance between a pair of sites.")] = 5000.0,
    variable: Annotated[str | None, Option(help="tas, tasmin or tasmax, or a grid's variable.")] = None,
    stations: reading.Stations = None,
    units: reading.Units = None,
    date_order: reading.DateOrder = None,
    first_year: reading.FirstYear = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    columns: reading.Columns = None,
) -> None:
    """Correlograms of stations or of one NetCDF grid, with energy-balance, exponential and spherical fits."""
    from eustace.estimators.correlation.job import correlate_files, parse_region
    from eustace.observations.options import read_options
    from eustace.runtime.ranks import world

    spelling = dict(units=units, date_order=date_order, first_year=first_year, decimal=decimal, encoding=encoding)
    options = read_options(stations=stations, columns=reading.column_names(columns), **spelling)
    choice = dict(periods=periods, region=parse_region(region), start=start, end=end, variable=variable)
    world().on_root(lambda: correlate_files(inputs, out, options, farthest_km=farthest, **choice))
