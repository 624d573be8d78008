"""`eustace gta1`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option


def command(
    grid: Annotated[Path, typer.Argument(help="NetCDF file of gridded anomalies, with gaps.")],
    out: Annotated[Path, Option(help="CSV file of the means to write.")],
    length_scale: Annotated[str, Option(metavar="KM", help="Distance of correlation 1/e, or 'fit'.")] = "800",
    method: Annotated[str, Option(help="sparse (the mesh), dense (the paper's formula) or auto (by size).")] = "auto",
    variable: Annotated[str | None, Option(help="The variable to average, if the file has several.")] = None,
    noise: Annotated[float | None, Option(help="Independent error of a cell in K. Estimated if not given.")] = None,
    kagan: Annotated[bool, Option("--kagan", help="Add Kagan's covariance-weighted average.")] = False,
    details: Annotated[bool, Option("--details", help="Add every estimator's uncertainties, and coverage.")] = False,
    trend: Annotated[str | None, Option(metavar="1998-2012", help="Print the trends over these years.")] = None,
    fields: Annotated[Path | None, Option(help="NetCDF file to write, of weights and the infilled field.")] = None,
    truth: Annotated[
        Path | None, Option(help="A complete field. Write the estimators' errors when it has GRID's gaps, not means.")
    ] = None,
    mask_year: Annotated[int | None, Option(help="With --truth: the year of GRID's gaps. Default: its last.")] = None,
    added_noise: Annotated[float, Option(help="With --truth: independent error to add to each cell, in K.")] = 0.0,
    seed: Annotated[int, Option(help="With --truth: seed of the added noise.")] = 0,
) -> None:
    """Global means of a grid with gaps: GTA1, and the area, hemispheric and zonal means."""
    from eustace.errors import EustaceError
    from eustace.estimators.gta1 import job
    from eustace.estimators.gta1.estimator import Gta1
    from eustace.estimators.gta1.masking import masking_experiment
    from eustace.observations.monthly_grid import open_grid
    from eustace.runtime.ranks import world

    job.check_outputs([grid, truth], [out, fields])
    if (trend or fields or details) if truth else (mask_year is not None or added_noise):
        raise EustaceError("--mask-year and --added-noise go with --truth; --trend, --fields and --details do not")
    years, on_root = job.parse_years(trend) if trend else None, world().on_root
    settings: dict[str, Any] = dict(length_scale_km=job.parse_length(length_scale), method=method, noise=noise)
    estimator, anomalies = Gta1(**settings, kagan=kagan), open_grid(grid, variable=variable)
    if truth:
        scores = masking_experiment(
            truth, anomalies, year=mask_year, added_noise=added_noise, seed=seed, kagan=kagan, **settings
        )
        on_root(lambda: job.write_table(scores, out))
        return
    means = estimator.fit(anomalies).means
    on_root(lambda: job.write_table(means if details else means.filter(job.SHORT_COLUMNS), out))
    if fields:
        maps = estimator.fields()
        on_root(lambda: job.write_fields(maps, fields))
    if years:
        on_root(lambda: print(estimator.trends(*years).to_csv(float_format="%.4f"), end=""))
