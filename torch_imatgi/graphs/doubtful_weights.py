"""Telling when the numbers on a PyG graph's edges are not the similarities that they are taken for."""

import numpy as np
from scipy import sparse

# Enough edges to judge by, however large the graph.
_SAMPLE = 100_000
# With fewer edges, counted in both directions, weights can follow lengths by chance.
_FEWEST = 10
_DISTANCES = (
    "so far nodes count as the most alike; set data.edge_weight to a similarity, such as "
    "torch.exp(-(length / length.mean()) ** 2 / 2)"
)


def doubt(name: str, entries: sparse.coo_array, positions: np.ndarray | None) -> str | None:
    """A warning about the weights read from the attribute ``name``, if they deserve one."""
    kept = np.flatnonzero(entries.row != entries.col)
    kept = kept[:: len(kept) // _SAMPLE + 1]
    weights, rows, columns = entries.data[kept], entries.row[kept], entries.col[kept]
    if not weights.size or not np.isfinite(weights).all() or weights.min() < 0:
        return None  # bad weights get an error
    varied = weights.max() > (1 + 1e-5) * weights.min()
    taken, trend = f"data.{name} is taken for the edges' weights, where larger means more alike", 0.0
    if positions is not None and varied:
        lengths = np.linalg.norm(positions[rows] - positions[columns], axis=1)
        trend = _correlation(weights, lengths)
        if trend > (0.9 if len(weights) >= _FEWEST else 1 - 1e-9) and (
            name == "edge_attr" or len(weights) >= _FEWEST or np.allclose(weights, lengths, 1e-5, 0)
        ):
            return f"{taken}, but it grows with the distances in data.pos, {_DISTANCES}"
    if name != "edge_attr" or (weights.all() and not varied):
        return None
    confirm = "If these are similarities, pass them as data.edge_weight"
    if trend < -0.5:
        return None
    if (weights == weights.round()).all() or not weights.all():
        zeros = ", and a 0 deletes its edge" if not weights.all() else ""
        return (
            f"{taken}{zeros}, but it looks like edge types or distances; set data.edge_weight = "
            f"torch.ones(data.num_edges) to weigh all edges alike. {confirm}"
        )
    if _behaves_as_lengths(entries):
        return f"{taken}, but it looks like distances, {_DISTANCES}. {confirm}"
    return None


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    if not all(np.isfinite(each).all() and np.ptp(each) > 1e-5 * each.max() for each in (first, second)):
        return 0.0
    return float(np.corrcoef(first / first.max(), second / second.max())[0, 1])


def _behaves_as_lengths(entries: sparse.coo_array) -> bool:
    """Whether no side of a triangle outweighs the other two, and heavier edges lie in fewer triangles.

    Without triangles, distances cannot be told from similarities.
    """
    matrix, rng = sparse.csr_array(entries), np.random.default_rng(0)
    edge = rng.integers(entries.nnz, size=min(20 * entries.nnz, _SAMPLE))
    first, second = entries.row[edge], entries.col[edge]
    place = matrix.indptr[first] + rng.integers(np.diff(matrix.indptr)[first])
    third = matrix.indices[place]
    distinct = (first != second) & (second != third) & (third != first)
    sides = np.stack([entries.data[edge], matrix.data[place], matrix[second, third]])[:, distinct]
    closed = sides.all(axis=0)
    shortest, middle, longest = np.sort(sides[:, closed], axis=0)
    tightness = (longest / (shortest + middle)).max(initial=0)
    if not 0 < tightness <= 1 + 1e-4:
        return False
    # In a complete graph every edge lies in as many, but similarities seldom stop just at the limit.
    return bool(tightness > 0.99 if closed.all() else _correlation(closed.astype(float), sides[0]) < -0.05)
