"""Random streams named by what they are for, so that no draw depends on the rank that makes it."""

import zlib

import numpy as np


def stream(seed: int, *keys: int | str) -> np.random.Generator:
    words = [zlib.crc32(key.encode()) if isinstance(key, str) else int(key) % 2**32 for key in keys]
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=words)))
