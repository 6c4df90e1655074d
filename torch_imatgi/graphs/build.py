"""Graphs from points and from edge lists."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..checks import one_of, whole_number
from ..messages import Notice
from .convert import as_adjacency, edge_entries, to_numpy, to_torch
from .copies import Linkage, exact_sites, first_of_each, spread

# A distance this many times the median is an outlier's, and must not set the kernel's width.
_OUTLIER = 50
# Keeps an outlier linked where its Gaussian weight would underflow.
_LEAST_WEIGHT = 1e-8
# The square of 2⁴⁸⁰ still fits in float64, and leaves the most room below it for small distances.
_LARGEST_EXPONENT = 480
# Clusters that leave this many pieces get a warning. A graph with k below 3 is expected to be in pieces.
_MANY = 5


def knn_graph(points: Any, k: int = 10, metric: str = "euclidean") -> torch.Tensor:
    """Build a graph that joins each point to its nearest neighbours.

    Use it when you know where the nodes are, but have no edges. An edge exists if either end chose the other.
    One of length d weighs exp(−d² / 2d̄²), where d̄ is the mean distance to a neighbour, so the unit of
    length does not matter. Copies of a point, exact or nearly so, count as one neighbour, and are joined to
    each other with weight 1.

    Args:
        points: An array, tensor or nested list of shape (N, D), with a row of coordinates for each node.
        k: How many neighbours each point chooses. With fewer other points, it chooses them all.
        metric: ``"euclidean"``, or ``"haversine"`` for points that are (latitude, longitude) in degrees.

    Returns:
        The weights, as a symmetric sparse float64 tensor of shape (N, N) on the CPU. Every basis and solver
        takes it as a graph.

    Example:
        The first two points are closer than the last two, so their edge weighs more.

        >>> import torch_imatgi as ti
        >>> ti.knn_graph([[0, 0], [1, 0], [3, 0]], k=1).to_dense().round(decimals=2).tolist()
        [[0.0, 0.75, 0.0], [0.75, 0.0, 0.32], [0.0, 0.32, 0.0]]
    """
    one_of("metric", metric, ("euclidean", "haversine"))
    positions = _checked_points(points)
    k = whole_number("k", k)
    positions = _on_unit_sphere(positions) if metric == "haversine" else _rescaled(positions)
    # Copies would use up each other's k choices, so neighbours are chosen among the distinct sites.
    site = exact_sites(positions)
    positions = positions[first_of_each(site)]
    distances, neighbours = _nearest(positions, k)
    clustered = crowded = False
    if len(positions) > 1:
        linkage = Linkage(positions, distances[:, 0], neighbours[:, 0])
        merged = linkage.near_copies(np.bincount(site), k)
        clustered = merged is None and k >= 3 and linkage.is_clustered()
        crowded = merged is None and linkage.has_crowd()
        del linkage
        if merged is not None:
            site, positions = merged[site], positions[first_of_each(merged)]
            distances, neighbours = _nearest(positions, k)
    if metric == "haversine":
        distances = 2 * np.arcsin(np.minimum(distances / 2, 1))
    count, weights = len(positions), _gaussian_weights(distances.ravel())
    edges = np.repeat(np.arange(count), neighbours.shape[1]), neighbours.ravel()
    del distances, neighbours  # gigabytes, on the largest graphs
    graph = as_adjacency(sparse.coo_array((weights, edges), (count, count)), symmetrize=True)
    del weights, edges
    _warn_if_apart(graph, clustered, crowded)
    return to_torch(graph if count == len(site) else as_adjacency(spread(graph, site, k), symmetrize=True))


def from_edge_index(
    edge_index: Any, edge_weight: Any = None, num_nodes: int | None = None, *, symmetrize: bool = False
) -> torch.Tensor:
    """Build a graph from a list of edges, as PyTorch Geometric writes them.

    Self-loops are dropped, and the weights of an edge that is listed twice in one direction add up.

    Args:
        edge_index: Node numbers of shape (2, E), counted from 0. Each column holds the two ends of an edge.
        edge_weight: The E weights, by default all 1. Larger means more alike, so do not pass distances.
        num_nodes: The number of nodes, N. By default it is the largest node number plus one, so give it if
            the last nodes have no edge.
        symmetrize: If True, both directions of an edge get the larger of their weights. If False, each edge
            must be listed in both directions with the same weight.

    Returns:
        The weights, as a symmetric sparse float64 tensor of shape (N, N) on the CPU. Every basis and solver
        takes it as a graph.

    Example:
        >>> import torch_imatgi as ti
        >>> path = ti.from_edge_index([[0, 1], [1, 2]], [1.0, 4.0], symmetrize=True)
        >>> path.to_dense().tolist()
        [[0.0, 1.0, 0.0], [1.0, 0.0, 4.0], [0.0, 4.0, 0.0]]
    """
    return to_torch(as_adjacency(edge_entries(edge_index, edge_weight, num_nodes), symmetrize=symmetrize))


def _warn_if_apart(graph: sparse.csr_array, clustered: bool, crowded: bool) -> None:
    remedy = "round the coordinates until each cluster is one point"
    if clustered and (pieces := connected_components(graph, directed=False)[0]) >= _MANY:
        message = (
            f"the points lie in tight clusters, so their graph falls into {pieces:,} pieces, and nothing "
            f"passes between those; {remedy}, or use knn_graph with a k above the size of a cluster"
        )
    elif crowded and (loose := (graph.max(axis=1).toarray() <= _LEAST_WEIGHT).sum()) >= 2 * _MANY:
        message = (
            f"most points lie in one tight cluster, so {loose:,} others count as outliers, and their edges "
            f"have almost no weight; unless they are outliers, {remedy}"
        )
    else:
        return
    warnings.warn(message, Notice, stacklevel=3)


def _checked_points(points: Any) -> np.ndarray:
    positions = to_numpy(points)
    if positions.dtype.kind == "c":
        raise ValueError("points are complex; give the real and imaginary parts as two columns")
    positions = positions.astype(np.float64)
    if positions.ndim == 1:
        positions = positions[:, None]
    if positions.ndim != 2 or not positions.size:
        raise ValueError(f"points must have shape (N, D), one row a node; got {positions.shape}")
    bad = np.flatnonzero(~np.isfinite(positions).all(axis=1))
    if bad.size:
        raise ValueError(f"point {bad[0]} is {positions[bad[0]].tolist()}; give it finite coordinates")
    return positions


def _rescaled(positions: np.ndarray) -> np.ndarray:
    """Scale exactly, by a power of two, so that squared distances neither overflow nor vanish."""
    return np.ldexp(positions, _LARGEST_EXPONENT - np.frexp(np.abs(positions).max())[1])


def _on_unit_sphere(degrees: np.ndarray) -> np.ndarray:
    if degrees.shape[1] != 2:
        raise ValueError(f"haversine points are (latitude, longitude) pairs; got shape {degrees.shape}")
    bad = np.flatnonzero(np.abs(degrees[:, 0]) > 90)
    if bad.size:
        raise ValueError(
            f"point {bad[0]} has latitude {degrees[bad[0], 0]:g}, outside ±90; put latitude before longitude"
        )
    latitude, longitude = np.radians(degrees).T
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], axis=1)


def _nearest(positions: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    k = min(k, len(positions) - 1)
    distances, neighbours = KDTree(positions).query(
        positions, k=list(range(1, k + 2)), workers=torch.get_num_threads()
    )
    # Where distances underflow to 0, a point need not come first in its own list, nor be in it at all.
    others = neighbours != np.arange(len(positions))[:, None]
    others[others.all(axis=1), -1] = False
    return distances[others].reshape(len(positions), k), neighbours[others].reshape(len(positions), k)


def _gaussian_weights(distances: np.ndarray) -> np.ndarray:
    if not distances.any():
        return np.ones_like(distances)
    ordinary = distances <= _OUTLIER * np.median(distances[distances > 0])
    width = distances[ordinary].mean()
    with np.errstate(over="ignore"):
        return np.maximum(np.exp(-0.5 * (distances / width) ** 2), _LEAST_WEIGHT)
