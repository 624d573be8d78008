"""The `eustace` program: finds the commands, sets up logging and turns errors into messages."""

import atexit
import functools
import gc
import importlib
import logging
import os
import pkgutil
import signal
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import eustace
from eustace.cli import commands
from eustace.cli.reading_options import gathering
from eustace.errors import EustaceError

# A command that is not named here is listed with the last family.
FAMILIES = {
    "Daily maps": ("demo", "prepare", "run", "fit", "validate"),
    "From a finished run": ("report", "plot", "predict", "day", "ensemble"),
    "Other estimators": ("gta1", "correlation", "berkeley", "barcast"),
    "Preparing inputs": ("convert", "skin"),
}
EPILOG = "Start with `eustace demo`. `eustace COMMAND --help` lists a command's options."
Quiet = Annotated[bool, typer.Option("--quiet", help="Show only warnings and errors.")]
log = logging.getLogger("eustace")


class _Families(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        families = {title: list(names) for title, names in FAMILIES.items()}
        list(families.values())[-1].extend(sorted(set(self.commands).difference(*FAMILIES.values())))
        width = max(map(len, self.commands))
        for title, names in families.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), self.commands[name].get_short_help_str(200)) for name in names])


def build_app() -> typer.Typer:
    app = typer.Typer(
        cls=_Families,
        help=eustace.__doc__,
        epilog=EPILOG,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    app.callback()(_before_command)
    for module in pkgutil.iter_modules(commands.__path__):
        app.command(module.name)(_logged(importlib.import_module(f"{commands.__name__}.{module.name}").command))
    return app


def _print_version(asked: bool) -> None:
    if asked:
        print(eustace.__version__)
        raise typer.Exit


def _before_command(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
    quiet: Quiet = False,
) -> None:
    log.setLevel(logging.WARNING if quiet else logging.INFO)


def _logged(command: Callable[..., None]) -> Any:
    """The command, with --quiet, and with its messages shown on rank 0. Asking for help starts none of this."""

    @functools.wraps(command)
    def logged(is_quiet: bool, **given: Any) -> None:
        from eustace.runtime.ranks import world

        handler = logging.StreamHandler()
        handler.setFormatter(logging.Formatter("%(message)s" if sys.stderr.isatty() else "%(asctime)s %(message)s"))
        log.handlers = [handler]
        log.setLevel(logging.ERROR if not world().is_root else logging.WARNING if is_quiet else log.level)
        with world().failing_together():
            command(**given)

    return gathering(logged, "is_quiet", {"quiet": Quiet}, lambda quiet: quiet)


def main() -> None:
    # Set before the libraries load, so that their thread pools are never started.
    os.environ.update(OMP_THREAD_LIMIT="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    # Unwinding on a scheduler's SIGTERM removes half-written scratch files.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # Collecting among the libraries' objects, as they load and at the end, would add half a second to every command.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        build_app()(prog_name="eustace")
    except (EustaceError, OSError, MemoryError) as error:
        from eustace.runtime.ranks import SharedError, world

        if not isinstance(error, SharedError) or world().is_root:
            print(f"eustace: {_message(error)}", file=sys.stderr)
        sys.exit(1)


def _message(error: Exception) -> str:
    if isinstance(error, MemoryError):
        detail = f" ({error})" if str(error) else ""
        return f"out of memory{detail}; use fewer ranks on a node, a lower --level or a coarser --grid"
    return f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
