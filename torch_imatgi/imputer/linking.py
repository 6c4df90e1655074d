"""Linking columns by their correlations, where no graph does."""

import numpy as np
from scipy import sparse

from ..graphs.convert import as_adjacency

_NEIGHBOURS = 8
_MOST_ROWS = 2048
_LEAST_ROWS = 4
MAX_PAIRS = 2_500_000_000


def link_by_correlation(values: np.ndarray, given: sparse.csr_array, nodes: np.ndarray) -> sparse.csr_array:
    """Add to ``given`` edges from each of ``nodes`` to the columns that it follows most closely."""
    sample, count = values[:: -(-len(values) // _MOST_ROWS)], values.shape[1]
    known = (~np.isnan(sample)).astype(np.float32)
    nodes = nodes[known[:, nodes].sum(0) >= _LEAST_ROWS]
    if not len(nodes) or count < 2:
        return given
    if len(nodes) * count > MAX_PAIRS:
        raise ValueError(
            f"linking {len(nodes):,} of {count:,} columns by correlation compares more than "
            f"{MAX_PAIRS:,} pairs; give a graph that covers them"
        )
    centred = np.nan_to_num(sample - np.nansum(sample, 0) / np.maximum(known.sum(0), 1))
    centred = (centred / np.maximum(np.abs(centred).max(0), 1e-300)).astype(np.float32)
    squares, k = centred**2, min(_NEIGHBOURS, count - 1)
    ends, weights = [], []
    for part in np.array_split(nodes, -(-len(nodes) * count // 2**22)):
        sizes = np.sqrt((squares[:, part].T @ known) * (known[:, part].T @ squares))
        shared_rows = known[:, part].T @ known
        # Few shared rows correlate by chance.
        likeness = centred[:, part].T @ centred / (sizes + 1e-20) * shared_rows / (shared_rows + _LEAST_ROWS)
        likeness[np.arange(len(part)), part] = -1
        ends.append(np.argpartition(-likeness, k - 1, axis=1)[:, :k])
        weights.append(np.take_along_axis(likeness, ends[-1], axis=1).clip(0).astype(np.float64) ** 4)
    unit = np.median(given.data) if given.nnz else 1.0
    entries = (unit * np.concatenate(weights).ravel(), (np.repeat(nodes, k), np.concatenate(ends).ravel()))
    return given + as_adjacency(sparse.coo_array(entries, given.shape), symmetrize=True)
