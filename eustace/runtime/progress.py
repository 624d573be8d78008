"""Progress with time remaining: a bar on a terminal, occasional log lines in a batch file."""

import logging
import sys
import time
from collections.abc import Collection, Iterator
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
LOG_INTERVAL_S = 30
log = logging.getLogger(__name__)


def progress(items: Collection[T], label: str) -> Iterator[T]:
    """Yield the items. Silent unless the `eustace` logger shows INFO, as it does on rank 0 of a command."""
    if sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
        yield from tqdm(items, desc=label, leave=False, delay=1)
        return
    start = reported = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        now = time.monotonic()
        if now - reported > LOG_INTERVAL_S and done < len(items):
            remaining = tqdm.format_interval((now - start) / done * (len(items) - done))
            log.info("%s: %d%% done, %s remaining", label, 100 * done // len(items), remaining)
            reported = now
