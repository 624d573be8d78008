"""A task that ranks do in steps, with files in one scratch folder, and that fails on all of them if on any."""

import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from eustace.errors import EustaceError
from eustace.runtime.ranks import Ranks, SharedError

T = TypeVar("T")
MOST_RELAYED_WARNINGS = 20
log = logging.getLogger(__name__)


class SharedWork:
    """`SharedWork()` is that of one process, with no folder. Others come from `shared_work`.

    Each rank takes a `stretch` of consecutive items, so whatever is joined in order of rank is in the order in which
    one rank would have made it. All ranks call the other methods together, and there hear of each other's errors.
    """

    def __init__(self, ranks: Ranks | None = None, folder: Path | None = None) -> None:
        self._ranks, self.folder = ranks or Ranks(), folder
        self.rank, self.size, self.is_root = self._ranks.rank, self._ranks.size, self._ranks.is_root
        self.warnings = _Warnings()

    def path(self, name: str, rank: int | None = None) -> Path:
        """A scratch file of this rank's, or of another's. Only its own rank writes to it."""
        assert self.folder
        return self.folder / f"{name}.{self.rank if rank is None else rank}"

    def owners(self, costs: ArrayLike) -> np.ndarray:
        """Those of `Ranks`, with every item costing at least one."""
        return self._ranks.owners(np.maximum(costs, 1))

    def stretch(self, costs: ArrayLike) -> slice:
        """This rank's items."""
        return self._ranks.stretch(np.maximum(costs, 1))

    def meet(self, failure: str | None = None) -> None:
        """Wait for every rank, and pass their warnings to the first. Of several failures, the lowest rank's counts."""
        if self.size > 1:
            news = self._ranks.gather((failure, [] if self.is_root else self.warnings.take()))
            if self.is_root:
                self.warnings.relay([message for _, messages in news for message in messages])
            if failures := [each for each, _ in news if each is not None]:
                raise SharedError(failures[0])

    def gather(self, item: T) -> list[T]:
        self.meet()
        return self._ranks.gather(item)

    def combine(self, item: T, join: Callable[[T, T], T]) -> T:
        self.meet()
        return self._ranks.combine(item, join)

    def sum(self, array: np.ndarray) -> np.ndarray:
        """In place. Only sums that are exact, as those of integers are, do not depend on the number of ranks."""
        self.meet()
        return self._ranks.sum(array)

    def on_root(self, step: Callable[[], T]) -> T:
        result: Any = step() if self.is_root else None
        self.meet()
        return self._ranks.agree(result)


class _Warnings(logging.Handler):
    """Those that a rank has logged. Users see only the first rank's log, so it repeats the new ones of the others."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._messages: list[str] = []
        self._relayed = 0

    def emit(self, record: logging.LogRecord) -> None:
        self._messages.append(record.getMessage())

    def take(self) -> list[str]:
        taken, self._messages = self._messages[:MOST_RELAYED_WARNINGS], []
        return taken

    def relay(self, messages: list[str]) -> None:
        for message in messages:
            if message not in self._messages and self._relayed < MOST_RELAYED_WARNINGS:
                self._relayed += 1
                log.warning("%s", message)

    @contextmanager
    def listening(self, *, is_root: bool) -> Iterator[None]:
        logger = logging.getLogger("eustace")
        handlers, propagate, level = logger.handlers, logger.propagate, logger.level
        if is_root:
            # Python's last resort serves only a logger that has no handler.
            shown = handlers if logger.hasHandlers() or not logging.lastResort else [logging.lastResort]
            logger.handlers = [*shown, self]
        else:
            logger.handlers, logger.propagate = [self], False
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            logger.handlers, logger.propagate = handlers, propagate
            logger.setLevel(level)


@contextmanager
def shared_work(ranks: Ranks, folder: Path | None = None) -> Iterator[SharedWork]:
    """The scratch `folder`, which all ranks must see, is emptied first and removed afterwards."""
    work = SharedWork(ranks, folder)

    def make_folder() -> None:
        if folder:
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)

    with work.warnings.listening(is_root=work.is_root) if work.size > 1 else nullcontext():
        try:
            try:
                work.on_root(make_folder)
                yield work
            except OSError as error:
                raise EustaceError(str(error.strerror or error), error.filename or folder) from error
        except EustaceError as error:
            if not isinstance(error, SharedError):
                work.meet(str(error))
            raise
        else:
            work.meet()
        finally:
            if folder and work.is_root:
                shutil.rmtree(folder, ignore_errors=True)
