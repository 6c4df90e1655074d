"""The graph and the vertex areas of a triangle mesh."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..devices import has_float64
from .convert import to_numpy, to_torch

# A triangle whose height is below this share of its longest side has angles that are only rounding.
_FLAT = 1e-6
# The mass of a vertex that has no area, as a share of the mean.
_LEAST_MASS = 1e-6
# Making up for an obtuse angle leaves its two sides at least this weight, so that the mesh holds together.
_LEAST_WEIGHT = 1e-3
# Two right angles opposite an edge give it no weight, up to this much rounding.
_ROUNDING = 1e-10
_ROUNDS = 20


def mesh_graph(vertices: Any, faces: Any) -> tuple[torch.Tensor, torch.Tensor]:
    """Build the graph of a triangle mesh, and find the area that belongs to each vertex.

    Use it for signals on a surface. Give both results to :class:`GraphFourier`, and the modes follow the
    surface's shape, however unevenly it was cut into triangles. An edge weighs half the sum of the cotangents
    of the angles opposite it. Where obtuse angles make that negative, the edge is dropped, and the other two
    sides of those triangles weigh less to make up for it.

    Args:
        vertices: An array, tensor or nested list of shape (N, 3) or (N, 2), in any unit of length.
        faces: Vertex numbers of shape (F, 3), counted from 0, with a row for each triangle. For a PyG
            ``Data``, pass ``data.face.T``. A triangle that is listed twice counts once.

    Returns:
        The pair ``(graph, mass)``. The graph is a symmetric sparse float64 tensor of shape (N, N) on the CPU.
        The mass is a float64 tensor of shape (N,): a third of the area of each vertex's triangles. It sums to
        the surface's area, and is above zero even for a vertex that no triangle uses.

    Example:
        A unit square, cut along a diagonal. The diagonal lies opposite two right angles, so it has no weight.

        >>> import torch_imatgi as ti
        >>> graph, mass = ti.mesh_graph([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
        >>> graph.to_dense()[0].tolist()
        [0.0, 0.5, 0.0, 0.5]
        >>> mass.round(decimals=2).tolist()
        [0.33, 0.17, 0.33, 0.17]
    """
    positions = _checked_vertices(vertices)
    count = len(positions)
    corners = np.unique(np.sort(_checked_faces(faces, count), axis=1), axis=0)
    # Side i of a triangle lies opposite its corner i.
    starts, ends = np.roll(corners, -1, axis=1), np.roll(corners, -2, axis=1)
    sides = positions[ends] - positions[starts]
    exponent = np.frexp(np.abs(sides).max())[1]
    sides = np.ldexp(sides, -exponent)  # exact, and keeps fourth powers in range in any unit
    squares = np.square(sides).sum(axis=2)
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
    sound = 2 * areas > _FLAT * squares.max(axis=1)
    if not sound.any():
        raise ValueError("no triangle has any area; check the vertices, or use knn_graph for a line")
    _warn_of_seams(positions, starts, ends, squares == 0)

    pairs, edges = np.unique(np.minimum(starts, ends) * count + np.maximum(starts, ends), return_inverse=True)
    weights = _weights(edges.reshape(-1, 3)[sound], sides[sound], areas[sound], len(pairs))
    rows, columns = np.divmod(pairs, count)
    kept = (weights > _ROUNDING) & (rows != columns)
    upper = sparse.csr_array((weights[kept], (rows[kept], columns[kept])), (count, count))

    mass = np.bincount(corners.ravel(), np.repeat(areas / 3, 3), count)
    bare = np.bincount(corners[sound].ravel(), minlength=count) == 0
    mass[bare] = np.maximum(mass[bare], _LEAST_MASS * mass.mean())
    with np.errstate(over="ignore"):
        mass = np.ldexp(mass * (areas.sum() / mass.sum()), 2 * exponent)
    if not (np.isfinite(mass) & (mass > 0)).all():
        raise ValueError("the triangles' areas are beyond the range of float64; rescale the vertices")
    dtype = torch.float64 if has_float64(torch.get_default_device()) else torch.float32
    return to_torch(upper + upper.T), torch.tensor(mass, dtype=dtype)


def _weights(edges: np.ndarray, sides: np.ndarray, areas: np.ndarray, count: int) -> np.ndarray:
    """Of ``count`` edges, given the three that each sound triangle has."""

    def summed(shares: np.ndarray) -> np.ndarray:
        return np.bincount(edges.ravel(), shares.ravel(), count)

    # Half the cotangent of each corner's angle.
    shares = -(np.roll(sides, -1, axis=1) * np.roll(sides, -2, axis=1)).sum(axis=2) / (4 * areas[:, None])
    least, squares = summed(shares).clip(0, _LEAST_WEIGHT), np.square(sides).sum(axis=2)
    # Dropping a negative weight alone would make a thin triangle rigid. So its other sides give up as much,
    # which keeps the triangle's Σ weight · length², its energy for slopes in all directions. That can turn
    # a neighbour's edge negative in turn.
    for _ in range(_ROUNDS):
        weights, positive, negative = summed(shares), shares.clip(0), (-shares).clip(0)
        lacking = weights < -_ROUNDING
        if not lacking.any():
            break
        dropped = negative * np.divide(-weights, summed(negative), out=np.zeros(count), where=lacking)[edges]
        excess = (dropped * squares).sum(axis=1) / (positive * squares).sum(axis=1)
        shares += dropped - positive * excess[:, None]
    weights = np.maximum(summed(shares), least)
    # An edge of flat triangles alone has no angle to go by, but may be all that holds a vertex.
    return np.where(summed(np.ones_like(shares)) > 0, weights, 1.0)


def _warn_of_seams(
    positions: np.ndarray, starts: np.ndarray, ends: np.ndarray, collapsed: np.ndarray
) -> None:
    used, count = np.unique(starts), len(positions)
    links = sparse.csr_array((np.ones(collapsed.sum()), (starts[collapsed], ends[collapsed])), (count, count))
    joined = connected_components(links, directed=False)[1]
    repeats = len(np.unique(joined[used])) - len(np.unique(positions[used], axis=0))
    if repeats:
        cause = f"{repeats:,} of the vertices repeat others, so the mesh is cut apart there"
    elif len(used) == starts.size and len(starts) > 3:
        cause = "no two triangles share a vertex, so the mesh is in pieces"
    else:
        return
    warnings.warn(
        f"{cause}; merge the copies first, rounded if they differ slightly: vertices, index = "
        "torch.unique(vertices, dim=0, return_inverse=True), and then faces = index[faces]",
        stacklevel=3,
    )


def _checked_vertices(vertices: Any) -> np.ndarray:
    positions = _array(vertices, "vertices must all have the same number of coordinates, 2 or 3")
    if positions.dtype.kind not in "iuf":
        raise ValueError(f"vertices must be real coordinates, got {positions.dtype}; cast them to float")
    if positions.ndim != 2 or positions.shape[1] not in (2, 3) or not len(positions):
        raise ValueError(
            f"vertices must have shape (N, 3) or (N, 2), one row a vertex; got {positions.shape}"
        )
    bad = np.flatnonzero(~np.isfinite(positions).all(axis=1))
    if bad.size:
        raise ValueError(f"vertex {bad[0]} is {positions[bad[0]].tolist()}; give it finite coordinates")
    return np.pad(positions.astype(np.float64), ((0, 0), (0, 3 - positions.shape[1])))


def _checked_faces(faces: Any, count: int) -> np.ndarray:
    corners = _array(faces, "faces must all be triangles; split each polygon into triangles")
    if faces is None or not corners.size:
        raise ValueError("there are no faces; use knn_graph for points without triangles")
    if corners.ndim != 2 or corners.shape[1] != 3:
        remedies = []
        if corners.ndim == 2 and len(corners) == 3:
            remedies.append("transpose PyG's layout, as in data.face.T")
        if corners.ndim == 2 and corners.shape[1] == 4:
            remedies.append("split each quad into two triangles, faces[:, [0, 1, 2]] and faces[:, [0, 2, 3]]")
        remedy = ", or ".join(remedies) or "give one row of three vertex numbers for each triangle"
        raise ValueError(f"faces must have shape (F, 3), got {corners.shape}; {remedy}")
    if corners.dtype.kind not in "iu":
        raise ValueError(
            f"faces must hold integer vertex numbers, got {corners.dtype}; cast them to int64, "
            "and pass them after the vertices"
        )
    bad = np.argwhere((corners < 0) | (corners >= count))
    if bad.size:
        from_one = corners.min() >= 1 and corners.max() == count
        remedy = "subtract 1 if the faces count from 1" if from_one else "correct or drop that face"
        raise ValueError(
            f"face {bad[0, 0]} names vertex {corners[tuple(bad[0])]}, but vertices are numbered 0 to "
            f"{count - 1}; {remedy}"
        )
    return corners.astype(np.int64)


def _array(values: Any, if_ragged: str) -> np.ndarray:
    try:
        return to_numpy(values)
    except ValueError:
        raise ValueError(if_ragged) from None
