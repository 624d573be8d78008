"""`eustace berkeley`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from eustace.cli import reading_options as reading
from eustace.cli.reading_options import with_reading


@with_reading
def command(
    inputs: reading.Inputs,
    out: Annotated[Path, Option(metavar="DIR", help="Folder of results. Repeat the command to resume.")],
    options: dict[str, Any],
    jackknife: Annotated[int, Option(help="Samples for the statistical uncertainty; 0 turns it off.")] = 8,
    method: Annotated[str, Option(help="exact, mesh, or auto: exact up to 6,000 stations.")] = "auto",
    level: Annotated[int | None, Option(help="Mesh level. [default: by the correlation's range]")] = None,
    correlation: Annotated[str, Option(help="paper, fit, or AMPLITUDE,KM such as 0.89,3163.")] = "paper",
    breaks: Annotated[Path | None, Option(help="Table of known changes: station and date.")] = None,
    scalpel: Annotated[bool, Option(help="Cut records at gaps and at breaks found against neighbours.")] = True,
    break_threshold: Annotated[float, Option(help="Standard errors that a break must reach.")] = 3.5,
    weights: Annotated[bool, Option(help="Weigh down outliers and unreliable records.")] = True,
    reference: Annotated[str | None, Option(metavar="1951-1980", help="Years that anomalies are from.")] = None,
    variable: Annotated[str, Option(help="tas, tasmin or tasmax.")] = "tas",
    grid: Annotated[float, Option(help="Spacing of the gridded fields, in degrees.")] = 5.0,
    tolerance: Annotated[float, Option(help="Stop when no month's mean changes by more, in K.")] = 0.001,
    most_iterations: Annotated[int, Option(help="Give up after this many.")] = 200,
    seed: Annotated[int, Option(help="Seed of the jackknife's groups.")] = 0,
) -> None:
    """The Berkeley Earth land average, from monthly or daily station records."""
    from eustace.estimators.berkeley.estimator import Berkeley
    from eustace.estimators.berkeley.job import Job
    from eustace.observations.options import read_options

    estimator = Berkeley(
        jackknife=jackknife,
        method=method,
        level=level,
        correlation=correlation,
        scalpel=scalpel,
        break_threshold=break_threshold,
        weights=weights,
        reference=reference,
        tolerance=tolerance,
        most_iterations=most_iterations,
        seed=seed,
    )
    Job(inputs, read_options(**options), variable, breaks, grid, out).run(estimator)
