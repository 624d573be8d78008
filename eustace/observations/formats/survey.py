"""What the reading of one input may need to know of all the others."""

import operator
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path

from eustace.errors import EustaceError
from eustace.observations.formats.inventory import inventory_chunks
from eustace.observations.formats.netcdf import grid_elements, self_contained_grids
from eustace.observations.formats.opening import input_files, open_files
from eustace.observations.options import ReadOptions
from eustace.observations.report import ReadReport
from eustace.runtime.shared_work import SharedWork

# Opening and recognising a file takes about as long as reading so many bytes of it.
BYTES_A_FILE = 50_000


def shares_of(list_files: Callable[[], list[Path]], work: SharedWork) -> tuple[list[Path], list[Path]]:
    """All the files, which one rank lists, and this rank's stretch of them."""
    sized = work.on_root(lambda: [(path, path.stat().st_size if path.is_file() else 0) for path in list_files()])
    files = [path for path, _ in sized]
    return files, files[work.stretch([size + BYTES_A_FILE for _, size in sized])]


class InputSurvey:
    """The input `files`, this rank's `own`, those that may be `inventories`, and the grids that are `self_contained`.

    One rank looks into the other files only if a need arises. Several look beforehand, each into its own.
    """

    def __init__(self, names: Sequence[str | Path], options: ReadOptions, work: SharedWork) -> None:
        self._options = options
        self.files, self.own = shares_of(lambda: input_files(names), work)
        self.inventories = self.files
        if work.size > 1:
            found = [] if options.stations else list(filter(self._may_hold_inventory, self.own))
            self.inventories = work.combine(found, operator.add)
            self.self_contained = self_contained_grids(work.combine(grid_elements(self.own, options), operator.add))

    @cached_property
    def self_contained(self) -> set[str]:
        return self_contained_grids(grid_elements(self.files, self._options))

    def _may_hold_inventory(self, path: Path) -> bool:
        try:
            return any(inventory_chunks(file, self._options, ReadReport()) is not None for file in open_files(path))
        except EustaceError:
            # The error stands only if positions turn out to be needed.
            return True
