"""Modulation signs from a seed, by a generator that any language can repeat."""

import numpy as np

from solvers.runtime.arrays import Array


def splitmix64(seed: int, count: int) -> Array:
    """The first `count` outputs of SplitMix64."""
    words = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    words += np.uint64(seed)
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def padded_length(size: int) -> int:
    return 1 << (size - 1).bit_length()


def seeded_signs(seed: int, modulations: int, size: int) -> Array:
    """Signs for a signal of `size` entries: one bit each, lowest bit first, 0 for +1."""
    count = modulations * padded_length(size)
    words = splitmix64(seed, -(-count // 64)).astype("<u8")
    bits = np.unpackbits(words.view(np.uint8), count=count, bitorder="little").view(np.int8)
    return (1 - 2 * bits).reshape(modulations, -1)
