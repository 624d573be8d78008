"""Checkpoints of slow unknowns that are spread over the ranks.

A term with many knots goes into a folder of pieces, each written by its owner, so that a job on any number of ranks
reads back only those that it needs. So does a group with offsets, as one array whose rows can be read alone. The main
file names the folder, and is written last.
"""

import shutil
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from eustace.analysis.sharing import Sharing
from eustace.analysis.slow_prior import SlowPrior, has_many_knots
from eustace.errors import EustaceError
from eustace.runtime.files import mapped_array, read_arrays, write_array, write_arrays
from eustace.runtime.folder import Checkpoints

# The arrays that have a row for each slow unknown, unless they are empty.
SLOW_ARRAYS = ("z", "start", "residual", "direction", "product")
PIECE_KNOTS = 48


def write_slow(checkpoints: Checkpoints, name: str, arrays: Mapping[str, Any], sharing: Sharing) -> None:
    slow, ranks, state = sharing.slow, checkpoints.ranks, checkpoints.state
    if state is None or not any(group.is_windowed for group in slow.groups):
        return checkpoints.write(name, arrays)
    blocks = {key: slow.split(np.ascontiguousarray(arrays[key])) for key in _slow_keys(arrays)}
    older = ranks.on_root(lambda: _folders(state, name))
    folder = state / f"{name}.{1 + max((int(each.suffix[1:]) for each in older), default=0)}"
    for index, (group, (owned, _)) in enumerate(zip(slow.groups, sharing.owned, strict=True)):
        for start in owned[::PIECE_KNOTS] if group.is_windowed else ():
            knots = range(start, min(start + PIECE_KNOTS, owned.stop))
            piece = {key: own[index][group.within(knots)] for key, own in blocks.items()}
            write_arrays(folder / f"{index}_{knots.start}_{knots.stop}.npz", piece, version=checkpoints.version)
    apart = [index for index, group in enumerate(slow.groups) if group.held_space is not None]
    for index, key in product(apart, blocks):
        block, owners = blocks[key][index], sharing.owners[index]
        block = owners.collect(block, [slice(None), *[slice(0)] * (ranks.size - 1)]) if owners else block
        ranks.on_root(partial(write_array, folder / f"{index}_{key}.npy", block))
    whole = [index for index, group in enumerate(slow.groups) if not group.is_windowed and index not in apart]
    rest = {
        key: np.vstack([arrays[key][:0], *(part for index in whole for part in own[index])])
        for key, own in blocks.items()
    }
    ranks.barrier()
    checkpoints.write(name, {**arrays, **rest, "pieces": folder.name, "apart": np.array(apart, int)})
    ranks.on_root(lambda: list(map(shutil.rmtree, older)))


def read_slow(checkpoints: Checkpoints, name: str, slow: SlowPrior) -> dict[str, Any] | None:
    """What was last written under this name, with the part of each array that `slow` holds."""
    if (arrays := checkpoints.read(name)) is None or checkpoints.state is None:
        return None
    folder = checkpoints.state / str(arrays.pop("pieces")) if "pieces" in arrays else None
    apart = arrays.pop("apart", ())
    found, start = {key: np.zeros((slow.size, arrays[key].shape[1])) for key in _slow_keys(arrays)}, 0
    for index, group in enumerate(slow.groups):
        pieces: Iterable[tuple[range, dict[str, Any]]]
        if folder and has_many_knots(group.time):
            pieces = _pieces(folder, index, group.held, checkpoints.version)
        elif folder and index in apart:
            pieces = [(group.held, {key: mapped_array(folder / f"{index}_{key}.npy") for key in found})]
        else:
            shape = group.whole_shape
            place = slice(start, start := start + shape[0] * shape[1])
            pieces = [(range(shape[0]), {key: arrays[key][place].reshape(*shape, -1) for key in found})]
        for knots, piece in pieces:
            both = range(max(knots.start, group.held.start), min(knots.stop, group.held.stop))
            own = slice(both.start - knots.start, both.stop - knots.start)
            for key, z in found.items():
                slow.split(z)[index][group.within(both)] = group.held_part(piece[key][own])
    return arrays | found


def remove_slow(state: Path, name: str) -> None:
    (state / f"{name}.npz").unlink(missing_ok=True)
    for folder in _folders(state, name):
        shutil.rmtree(folder)


def _slow_keys(arrays: Mapping[str, Any]) -> list[str]:
    return [key for key in SLOW_ARRAYS if key in arrays and arrays[key].shape[1]]


def _folders(state: Path, name: str) -> list[Path]:
    return list(state.glob(f"{name}.[0-9]*"))


def _pieces(folder: Path, group: int, wanted: range, version: int) -> Iterator[tuple[range, dict[str, Any]]]:
    reached = wanted.start
    paths = {tuple(map(int, path.stem.split("_")[1:])): path for path in folder.glob(f"{group}_*.npz")}
    for (start, stop), path in sorted(paths.items()):
        if start <= reached < min(stop, wanted.stop):
            yield range(start, reached := stop), read_arrays(path, version=version)
    if reached < wanted.stop:
        raise EustaceError(f"lacks the piece with knot {reached}; restore it, or run again in a new folder", folder)
