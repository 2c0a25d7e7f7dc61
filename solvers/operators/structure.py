"""What the pattern of large entries in a matrix lets its measurements determine."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from solvers.runtime.arrays import TINY, Array


def widespread_share(rows: Array) -> float:
    """The share of its entries over which a typical row spreads its power."""
    sizes = np.abs(rows.astype(np.result_type(rows, float)))
    powers = (sizes / (sizes.max(axis=1, keepdims=True) + TINY)) ** 2
    spreads = powers.sum(axis=1) ** 2 / ((powers**2).sum(axis=1) + TINY)
    return float(np.median(spreads)) / rows.shape[1]


def ties_all_columns(rows: sparse.csr_array, complex_signal: bool) -> bool:
    """Whether a spare row confirms each unknown, and no group of them has a sign of its own."""
    pattern = sparse.csr_array(rows != 0)
    if (pattern.sum(axis=0) < 2 + complex_signal).any():
        return False
    graph = sparse.block_array([[None, pattern], [pattern.T, None]], format="csr")
    labels = connected_components(graph, directed=False)[1]
    return len(np.unique(labels[pattern.shape[0] :])) == 1
