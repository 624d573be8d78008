from pathlib import Path
from typing import Annotated, Any

import typer

from eustace.cli.analysis_options import ConfigFile, DailyInputs, Monthly, with_settings
from eustace.cli.spans import parse_region


@with_settings
def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The run's folder. Repeat the command to resume it.")],
    settings: dict[str, Any],
    inputs: DailyInputs = None,
    monthly: Monthly = None,
    config: ConfigFile = None,
    grid: Annotated[float | None, typer.Option(help="Output cells, in degrees. [default: 0.25]")] = None,
    region: Annotated[
        str | None, typer.Option(metavar="S,N,W,E", help="Map only this box, in degrees. It may cross 180.")
    ] = None,
    members: Annotated[int | None, typer.Option(help="Ensemble members. [default: 10]")] = None,
    maps: Annotated[
        str | None,
        typer.Option(metavar="daily,monthly|none", help="Write either kind of maps, both or none. [default: daily]"),
    ] = None,
    reference: Annotated[
        str | None,
        typer.Option(metavar="FIRST-LAST", help="Add anomalies from these years, such as 1961-1990, to the series."),
    ] = None,
    fit: Annotated[bool, typer.Option("--fit", help="First fit the model's parameters to these inputs.")] = False,
    baseline: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep this finished run's climatology and station offsets.")
    ] = None,
    memory: Annotated[
        float | None, typer.Option(metavar="GB", help="Keep each rank to about this much. [default: by the machine's]")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only estimate time, memory and disk.")] = False,
) -> None:
    """Make daily maps, with uncertainties and ensemble members. Under mpirun, ranks share the days."""
    from eustace.analysis.config import Request
    from eustace.runtime.ranks import world
    from eustace.workflows.dry_run import estimate_cost
    from eustace.workflows.run import DailyJob, run_job

    edges = parse_region(region)
    box = edges and dict(zip(("south", "north", "west", "east"), edges, strict=True))
    products = {"grid": grid, "region": box, "members": members, "maps": maps, "reference": reference}
    request = Request(config, settings | products | ({} if memory is None else {"solver": {"memory_gb": memory}}))
    job = DailyJob.of(inputs, request, fit=fit, baseline=baseline, monthly=monthly)
    if not dry_run:
        run_job(job, out)
    elif (cost := estimate_cost(inputs, job.request, out, monthly)) and world().is_root:
        print(cost)
