"""One conversion from every accepted graph form to a checked SciPy matrix."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse

from ..checks import whole_number
from ..devices import has_float64
from .doubtful_weights import doubt

# Weights computed twice in float32, once for each direction, differ by about this share.
_ROUNDING = 1e-5


def as_adjacency(graph: Any, *, symmetrize: bool = False) -> sparse.csr_array:
    """Return the symmetric float64 adjacency matrix of ``graph``.

    In every form, self-loops are dropped and the weights of an edge listed twice add up.
    Other libraries' graphs are recognised by their attributes, so none is imported.
    """
    entries = _entries(graph)
    _check_weights(entries)
    matrix, index_type = _without_loops(entries), entries.row.dtype
    del entries  # on the largest graphs, every copy of the edges is gigabytes
    larger = matrix.T.tocsr()
    if np.array_equal(larger.indptr, matrix.indptr) and np.array_equal(larger.indices, matrix.indices):
        np.maximum(larger.data, matrix.data, out=larger.data)
        mirrored = np.array_equal(larger.data, matrix.data)
    else:
        larger, mirrored = matrix.maximum(larger), False
    if not (symmetrize or mirrored):
        _check_undirected(matrix, larger)
    del matrix
    index_type = np.promote_types(index_type, larger.indptr.dtype)
    indices = (each.astype(index_type, copy=False) for each in (larger.indices, larger.indptr))
    return sparse.csr_array((larger.data, *indices), larger.shape)


def _without_loops(entries: sparse.coo_array) -> sparse.csr_array:
    narrow = sparse.get_index_dtype(maxval=max(entries.shape))
    parts = entries.data, entries.row.astype(narrow, copy=False), entries.col.astype(narrow, copy=False)
    kept = (entries.row != entries.col) & (entries.data != 0)
    weights, rows, columns = parts if kept.all() else (part[kept] for part in parts)
    return sparse.csr_array((weights, (rows, columns)), entries.shape)


def edge_entries(edge_index: Any, weights: Any, num_nodes: int | None) -> sparse.coo_array:
    index = to_numpy(edge_index)
    if index.ndim != 2 or index.shape[0] != 2:
        raise ValueError(f"edge_index must have shape (2, E), got {index.shape}; transpose a list of pairs")
    if index.size and index.dtype.kind not in "iu":
        raise ValueError(f"edge_index must hold integer node numbers, got {index.dtype}; cast it to int64")
    index = index.astype(np.int64, copy=False)
    values = np.ones(index.shape[1]) if weights is None else _real(weights)
    if values.shape not in ((index.shape[1],), (index.shape[1], 1)):
        raise ValueError(f"{index.shape[1]} edges need one weight each, got shape {values.shape}")
    if num_nodes is None and not index.size:
        raise ValueError("edge_index is empty, so the node count is unknown; pass num_nodes")
    count = whole_number("num_nodes", max(index.max(), 0) + 1 if num_nodes is None else num_nodes)
    outside = index[(index < 0) | (index >= count)]
    if outside.size:
        raise ValueError(f"edge_index names node {outside[0]}, but nodes are numbered 0 to {count - 1}")
    return sparse.coo_array((values.ravel(), tuple(index)), (count, count))


def to_numpy(array: Any) -> np.ndarray:
    if not isinstance(array, torch.Tensor):
        return np.asarray(array)
    if array.requires_grad:
        warnings.warn(
            "the graph requires grad, but its decomposition is cached and passes no gradient to it; "
            "detach it first",
            stacklevel=2,
        )
    array = array.detach().cpu()
    return (array.double() if array.is_floating_point() else array).numpy()


def row_of_each(matrix: sparse.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def pack_csr(matrix: sparse.csr_array) -> list[np.ndarray]:
    """The arrays that a stored file keeps of a sparse matrix."""
    return [matrix.data, matrix.indices, matrix.indptr]


def unpack_csr(arrays: list[np.ndarray], shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array(tuple(arrays), shape)
    matrix.check_format()
    return matrix


def to_torch(matrix: sparse.sparray) -> torch.Tensor:
    entries = matrix.tocoo()
    index = torch.from_numpy(np.stack([entries.row, entries.col], dtype=np.int64))
    ordered = matrix.format == "csr" and bool(matrix.has_canonical_format)
    dtype = None if has_float64(torch.get_default_device()) else torch.float32
    return torch.sparse_coo_tensor(
        index,
        torch.tensor(entries.data, dtype=dtype),
        entries.shape,
        is_coalesced=ordered,
        check_invariants=False,
    ).coalesce()


def csr_tensor(starts: Any, columns: Any, values: Any) -> torch.Tensor:
    """A square CSR tensor on these CPU arrays. Its indices are 32-bit if they fit, which is faster."""
    size = len(starts) - 1
    narrow = torch.int32 if max(size, len(values)) < 2**31 else torch.int64
    starts, columns = (torch.as_tensor(each, device="cpu").to(narrow) for each in (starts, columns))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts,
            columns,
            torch.as_tensor(values, device="cpu"),
            (size, size),
            device="cpu",
            check_invariants=False,
        )


def compressed(matrix: torch.Tensor) -> torch.Tensor:
    """A square tensor of any layout, as :func:`csr_tensor` makes them."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        matrix = matrix.to_sparse_csr()
    return csr_tensor(matrix.crow_indices(), matrix.col_indices(), matrix.values())


def _entries(graph: Any) -> sparse.coo_array:
    if isinstance(graph, torch.Tensor) and graph.layout != torch.strided:
        _check_square(tuple(graph.shape))
        listed = graph.to_sparse_coo()
        listed = listed.coalesce() if listed.requires_grad else listed
        weights = listed.values() if listed.is_coalesced() else listed._values()
        return edge_entries(listed._indices(), weights, graph.shape[0])
    if sparse.issparse(graph):
        _check_square(graph.shape)
        listed = graph.tocoo()
        return edge_entries([listed.row, listed.col], listed.data, graph.shape[0])
    if hasattr(graph, "sparse_sizes") and hasattr(graph, "coo"):  # torch_sparse
        _check_square(tuple(graph.sparse_sizes()))
        rows, columns, weights = graph.coo()
        return edge_entries(torch.stack([rows, columns]), weights, graph.sparse_sizes()[0])
    if hasattr(graph, "is_multigraph"):
        return _networkx_entries(graph)
    if hasattr(graph, "W") and hasattr(graph, "n_vertices"):  # PyGSP
        return _entries(graph.W)
    if hasattr(graph, "edge_stores"):
        return _geometric_entries(graph)
    dense = _real(graph)
    _check_square(dense.shape)
    return sparse.coo_array(dense)


def _networkx_entries(graph: Any) -> sparse.coo_array:
    number = {node: position for position, node in enumerate(graph)}
    _check_square((len(number), len(number)))
    edges = [(number[u], number[v], weight) for u, v, weight in graph.edges(data="weight", default=1.0)]
    if not graph.is_directed():
        edges += [(v, u, weight) for u, v, weight in edges]
    index = np.array([edge[:2] for edge in edges], dtype=np.int64).reshape(-1, 2).T
    return edge_entries(index, [edge[2] for edge in edges], len(number))


def _geometric_entries(data: Any) -> sparse.coo_array:
    if getattr(data, "edge_index", None) is None:
        if getattr(data, "adj_t", None) is None:
            raise ValueError("the PyG object has neither edge_index nor adj_t; pass a Data that has one")
        return _entries(data.adj_t).T
    named = ((name, getattr(data, name, None)) for name in ("edge_weight", "weight", "edge_attr"))
    name, weights = next((found for found in named if found[1] is not None), ("", None))
    if weights is not None and weights.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"edge attributes of shape {tuple(weights.shape)} are not weights; set data.edge_weight, "
            "or pass from_edge_index(data.edge_index, num_nodes=data.num_nodes)"
        )
    entries = edge_entries(data.edge_index, weights, data.num_nodes)
    if weights is not None and (message := doubt(name, entries, _positions(data, entries.shape[0]))):
        warnings.warn(message, stacklevel=2)
    return entries


def _positions(data: Any, count: int) -> np.ndarray | None:
    positions = getattr(data, "pos", None)
    if not isinstance(positions, torch.Tensor | np.ndarray) or positions.shape[:1] != (count,):
        return None
    positions = to_numpy(positions.detach() if isinstance(positions, torch.Tensor) else positions)
    return positions.reshape(count, -1).astype(np.float64) if positions.dtype.kind in "iuf" else None


def _real(array: Any) -> np.ndarray:
    values = to_numpy(array)
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"cannot read real weights from a {type(array).__name__} of {values.dtype}; a graph is an "
            "adjacency matrix (torch, NumPy, SciPy), a NetworkX or PyGSP graph, or a PyG Data"
        )
    return values.astype(np.float64, copy=False)


def _check_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(
            f"an adjacency matrix must be square and not empty, got shape {shape}; "
            "use knn_graph for points and from_edge_index for an edge list"
        )


def _check_weights(entries: sparse.coo_array) -> None:
    bad = np.flatnonzero(~np.isfinite(entries.data) | (entries.data < 0))
    if bad.size:
        first = bad[0]
        raise ValueError(
            f"the weight at ({entries.row[first]}, {entries.col[first]}) is {entries.data[first]}; "
            "weights must be finite and not negative, with 0 for no edge"
        )


def _check_undirected(matrix: sparse.csr_array, larger: sparse.csr_array) -> None:
    rows, columns = ((1 - _ROUNDING) * larger > matrix).nonzero()
    if rows.size:
        i, j = rows[0], columns[0]
        raise ValueError(
            f"the graph is directed: ({i}, {j}) weighs {matrix[i, j]:g} but ({j}, {i}) weighs "
            f"{matrix[j, i]:g}; pass symmetrize=True to the basis or from_edge_index to keep the larger, "
            "or apply PyG's ToUndirected"
        )
