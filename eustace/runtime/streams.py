"""Random streams named by what they are for, so that no draw depends on the rank that makes it."""

import zlib
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from scipy.special import ndtri

from eustace.arrays import Floats, Integers
from eustace.runtime.compiled import compiled

# The constants of SplitMix64 (Steele, Lea and Flood 2014).
GAMMA, MIX_1, MIX_2 = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
# One word of 64 bits gives four members a normal each, out of a table that fits in the fastest cache.
QUANTILES = 2**13


def stream(seed: int, *keys: int | str) -> np.random.Generator:
    words = [zlib.crc32(key.encode()) if isinstance(key, str) else int(key) % 2**32 for key in keys]
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=words)))


def summed_normals(
    seed: int, name: str, members: Sequence[int], weights: Mapping[int, Floats], series: Integers | None = None
) -> Floats:
    """sum_m weights[m] xi(m), with shape (series, members). Without `series`, they are numbered from 0.

    Each standard normal xi is a function of the seed, the name, the member, the key m and the series' number. Unlike
    a `stream`, that needs no set-up and no normals for the series between, which is most of the cost of a sparse day.
    """
    table = np.array(list(weights.values()), np.float32)
    series = np.arange(table.shape[1]) if series is None else series
    fours, place = np.unique(np.array(members, np.int64) // 4, return_inverse=True)
    start = _mixed(_mixed(np.array([seed], np.uint64)) + np.uint64(zlib.crc32(name.encode())))
    keys = _mixed(_mixed(start + np.array(list(weights), np.int64).view(np.uint64))[:, None] + fours.view(np.uint64))
    columns = 4 * place + np.array(members, np.int64) % 4
    return _summed(keys, table, series.astype(np.uint64), columns, _quantiles())


@cache
def _quantiles() -> Floats:
    """The normal distribution, in equally likely steps, with a variance of exactly one."""
    steps = ndtri((np.arange(QUANTILES) + 0.5) / QUANTILES)
    return (steps / steps.std()).astype(np.float32)


@compiled
def _mixed(word: np.ndarray) -> np.ndarray:
    word = word + GAMMA
    word = (word ^ (word >> np.uint64(30))) * MIX_1
    word = (word ^ (word >> np.uint64(27))) * MIX_2
    return word ^ (word >> np.uint64(31))


@compiled
def _summed(keys: np.ndarray, weights: Floats, series: np.ndarray, columns: Integers, quantiles: Floats) -> Floats:
    count, fours = keys.shape
    normals, words, total = (
        np.empty((len(series), len(columns)), np.float32),
        np.empty(count * fours, np.uint64),
        np.empty(4 * fours, np.float32),
    )
    flat, parts = keys.ravel(), words.view(np.uint16)
    for row in range(len(series)):
        for index in range(len(flat)):
            words[index] = _mixed(flat[index] + GAMMA * series[row])
        total[:] = 0
        for key in range(count):
            weight = weights[key, row]
            for column in range(4 * fours):
                total[column] += (
                    weight * quantiles[np.uint64(parts[np.uint64(4 * fours * key + column)] % np.uint16(QUANTILES))]
                )
        for member, column in enumerate(columns):
            normals[row, member] = total[np.uint64(column)]
    return normals
