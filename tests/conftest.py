import os

os.environ.update(OMP_THREAD_LIMIT="1", OPENBLAS_NUM_THREADS="1")

import logging
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings
from typer.testing import CliRunner

from eustace.cli.main import build_app

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_disk_cache(tmp_path_factory):
    """The tests share one, and leave the user's alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EUSTACE_CACHE", str(tmp_path_factory.getbasetemp().parent / "eustace-cache"))
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of real archives, which is not part of the repository."""
    folder = Path(os.environ.get("EUSTACE_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        pytest.skip("real data is absent; set EUSTACE_DATA")
    return folder


@pytest.fixture(scope="session")
def command_line():
    """Build the argument list of an `eustace` command, under mpirun if there are several ranks."""

    def build(*arguments, ranks=1):
        mpirun = Path(sys.executable).with_name("mpirun")
        if ranks > 1 and not mpirun.exists():
            pytest.skip("mpirun is absent; install the mpich extra")
        launcher = [mpirun, "-n", ranks] if ranks > 1 else []
        return [str(word) for word in (*launcher, sys.executable, "-m", "eustace", *arguments)]

    return build


@pytest.fixture(scope="session")
def cli(command_line):
    """Run an `eustace` command in its own process. It must succeed, or fail cleanly if `fails`."""

    def run(*arguments, ranks=1, fails=False, env=None):
        words = command_line(*arguments, ranks=ranks)
        done = subprocess.run(words, capture_output=True, text=True, timeout=600, env={**os.environ, **(env or {})})
        assert (done.returncode != 0) == fails, done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        return done

    return run


@pytest.fixture
def run_command(monkeypatch):
    """Run an `eustace` command in this process, and leave the logging as it was."""
    logger = logging.getLogger("eustace")
    monkeypatch.setattr(logger, "handlers", [])
    level = logger.level

    def run(*words):
        done = CliRunner().invoke(build_app(), [str(word) for word in words], catch_exceptions=False)
        logger.handlers = []
        assert done.exit_code == 0, done.output
        return done.output

    yield run
    logger.setLevel(level)


@pytest.fixture
def figures(monkeypatch):
    """The axes of each picture, by title. Drawing is the slow part, so they are kept instead."""
    kept = {}

    def keep(figure, caption, wide=False):
        kept[figure.axes[0].get_title()] = figure.axes[0]
        return caption

    monkeypatch.setattr("eustace.reporting.page.Picture.of", keep)
    monkeypatch.setattr("eustace.workflows.day.plot_components", lambda *_: None)
    return kept


@pytest.fixture(scope="session")
def assert_cf_compliant():
    def check(*paths):
        checker = Path(sys.executable).with_name("compliance-checker")
        report = subprocess.run([checker, "--test=cf:1.8", *paths], capture_output=True, text=True).stdout
        assert report.count("All tests passed") == len(paths), report

    return check
