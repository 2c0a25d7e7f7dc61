"""What the pattern of zeros in a matrix lets its measurements determine."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def ties_all_columns(rows: sparse.csr_array) -> bool:
    """Whether two rows confirm each unknown, and no group of unknowns has a sign of its own."""
    pattern = sparse.csr_array(rows != 0)
    if (pattern.sum(axis=0) < 2).any():
        return False
    graph = sparse.block_array([[None, pattern], [pattern.T, None]], format="csr")
    labels = connected_components(graph, directed=False)[1]
    return len(np.unique(labels[pattern.shape[0] :])) == 1
