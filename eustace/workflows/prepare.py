"""Reading the inputs into a run's folder: ahead of the run, or as its first stage."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from eustace.analysis.config import Config
from eustace.analysis.ingest import Fingerprints, Inputs, check_inputs, ingest
from eustace.errors import EustaceError
from eustace.observations.store.days import Store
from eustace.runtime.files import write_json
from eustace.runtime.folder import check_identity, locked
from eustace.runtime.job import tuned_job
from eustace.runtime.ranks import Ranks
from eustace.workflows.run_folder import STATE_VERSION, RunFolder

READING_SETTINGS = {"variable", "joint", "start", "end", "input", "quality"}
log = logging.getLogger(__name__)


def prepare_inputs(inputs: Inputs, monthly: Inputs, config: Config, out: Path) -> None:
    check_inputs(inputs, monthly, config)
    folder, was_there = RunFolder(out), out.exists()
    # The model's own files are no part of the reading, and need not exist yet.
    config = config.model_copy(update={"mesh_file": None, "background": None})
    with tuned_job() as ranks, locked(out, ranks), undone_if_refused(folder, ranks, was_there):
        read_once(inputs, monthly, config, Fingerprints(inputs, monthly, config, ranks), folder, ranks)
        ranks.on_root(lambda: show_dropped(folder))
    log.info("%s is ready for `eustace run` with the same inputs", out)


def read_once(
    inputs: Inputs, monthly: Inputs, config: Config, fingerprints: Fingerprints, folder: RunFolder, ranks: Ranks
) -> None:
    """Build the folder's store, or check that it was built from the same inputs, and in the same way."""
    if ranks.on_root(lambda: _has_been_read(folder)):
        log.info("The inputs have been read already")
    else:
        report = ingest(inputs, config, folder.store_path, monthly, ranks)
        counts = {
            "read_as": report.taken(),
            "rows_read": report.rows_read,
            "rows_merged": report.rows_merged,
            "rows_dropped": dict(report.dropped),
        }
        ranks.on_root(lambda: report.write_dropped(folder.dropped_path))
        ranks.on_root(lambda: write_json(folder.reading_path, counts, version=STATE_VERSION))

    def record_or_check() -> None:
        identity = fingerprints.of_reading | _reading_settings(config, Store(folder.store_path))
        check_identity(folder.path, identity, name=folder.inputs_path.name, holder="observations prepared")

    ranks.on_root(record_or_check)


def _has_been_read(folder: RunFolder) -> bool:
    if folder.inputs_path.exists():
        return True
    if folder.identity_path.exists():
        raise EustaceError("holds a run that has read its inputs; repeat its `eustace run` command", folder.path)
    if any(next(folder.path.glob(name), None) for name in ("summary.json", "[0-9]*/tas*.nc", "monthly/tas*.nc")):
        raise EustaceError("holds results but no saved state; choose another --out, or remove it", folder.path)
    shutil.rmtree(folder.store_path, ignore_errors=True)
    return False


def _reading_settings(config: Config, store: Store) -> dict[str, Any]:
    """Files count by their contents instead, and the detection of breaks as it is decided."""
    files = {"input": {"stations"}, "quality": {"breaks_file"}}
    config = config.model_copy(update={"quality": config.quality.decided(is_long=store.is_long)})
    settings = config.model_dump(mode="json", include=READING_SETTINGS, exclude=files, exclude_defaults=True)
    decided = {"detect_breaks": config.quality.detect_breaks}
    return {"input": {}} | settings | {"quality": settings.get("quality", {}) | decided}


def show_dropped(folder: RunFolder) -> None:
    """The listing waits in `state/` until nothing can be refused, so as to replace no file of the user's in vain."""
    if folder.dropped_path.exists():
        folder.dropped_path.replace(folder.path / "dropped.csv")


@contextmanager
def undone_if_refused(folder: RunFolder, ranks: Ranks, was_there: bool) -> Iterator[None]:
    """Remove what a refused job has made, and nothing of an earlier job's or of the user's."""
    has_begun, was_read = ranks.on_root(lambda: (folder.identity_path.exists(), folder.inputs_path.exists()))
    try:
        yield
    except EustaceError:
        if ranks.is_root and not has_begun:
            for path in (folder.mesh_path, folder.background_path, folder.plan_path):
                path.unlink(missing_ok=True)
            if not was_read:
                _remove_reading(folder, was_there)
        raise


def _remove_reading(folder: RunFolder, was_there: bool) -> None:
    for path in (folder.inputs_path, folder.reading_path, folder.dropped_path, folder.state_path / "lock"):
        path.unlink(missing_ok=True)
    shutil.rmtree(folder.store_path, ignore_errors=True)
    with suppress(OSError):
        folder.state_path.rmdir()
        if not was_there:
            folder.path.rmdir()
