from pathlib import Path
from typing import Annotated, Any

import typer

from eustace.cli.analysis_options import ConfigFile, DailyInputs, Monthly, with_reading_settings


@with_reading_settings
def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder of the later run.")],
    settings: dict[str, Any],
    inputs: DailyInputs = None,
    monthly: Monthly = None,
    config: ConfigFile = None,
) -> None:
    """Read and check the inputs ahead of a `run`, which then skips that. Under mpirun, ranks share the files."""
    from eustace.workflows.daily import prepare

    prepare(inputs, out, monthly=monthly, config=config, **settings)
