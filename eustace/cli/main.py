"""The `eustace` program: finds the commands, sets up logging and turns errors into messages."""

import importlib
import logging
import os
import pkgutil
import signal
import sys
from typing import Annotated

import typer

import eustace
from eustace.cli import commands
from eustace.errors import EustaceError


def build_app() -> typer.Typer:
    app = typer.Typer(
        help=eustace.__doc__,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_before_command)
    for module in pkgutil.iter_modules(commands.__path__):
        app.command(module.name)(importlib.import_module(f"{commands.__name__}.{module.name}").command)
    return app


def _print_version(asked: bool) -> None:
    if asked:
        print(eustace.__version__)
        raise typer.Exit


def _before_command(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show only warnings and errors.")] = False,
) -> None:
    from eustace.runtime.ranks import world

    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(message)s" if sys.stderr.isatty() else "%(asctime)s %(message)s"))
    logger = logging.getLogger("eustace")
    logger.handlers = [handler]
    logger.setLevel(logging.ERROR if not world().is_root else logging.WARNING if quiet else logging.INFO)


def main() -> None:
    # Set before the libraries load, so that their thread pools are never started.
    os.environ.update(OMP_THREAD_LIMIT="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    # Unwinding on a scheduler's SIGTERM removes half-written scratch files.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        build_app()(prog_name="eustace")
    except (EustaceError, OSError, MemoryError) as error:
        from eustace.runtime.ranks import LaunchError, SharedError, world

        if not isinstance(error, LaunchError):
            world().abort_for(error)
        if not isinstance(error, SharedError) or world().is_root:
            print(f"eustace: {str(error) or 'out of memory'}", file=sys.stderr)
        sys.exit(1)
