"""Every graph form gives the same adjacency, under the same rules."""

import networkx as nx
import numpy as np
import pygsp
import pytest
import torch
from scipy import sparse
from torch_geometric.data import Data

import torch_imatgi as ti
from torch_imatgi.graphs.convert import as_adjacency

pytestmark = pytest.mark.filterwarnings("ignore:Sparse:UserWarning", "ignore:data.edge_attr is taken")


def tensor(matrix):
    index = torch.tensor(np.stack([matrix.row, matrix.col])).long()
    return torch.sparse_coo_tensor(index, torch.tensor(matrix.data), matrix.shape, check_invariants=True)


def geometric(matrix, name, shape=(-1,)):
    listed = tensor(matrix)
    weights = {name: listed._values().reshape(shape)}
    return Data(edge_index=listed._indices(), num_nodes=matrix.shape[0], **weights)


def networkx(matrix, kind):
    graph = kind()
    graph.add_nodes_from(range(matrix.shape[0]))
    edges = zip(matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist(), strict=True)
    graph.add_weighted_edges_from((u, v, w) for u, v, w in edges if graph.is_directed() or u <= v)
    return graph


# Each takes a COO matrix, which may list an entry twice.
FORMS = {
    "list": lambda m: m.toarray().tolist(),
    "numpy": lambda m: m.toarray(),
    "scipy coo": lambda m: m,
    "scipy csr": sparse.csr_array,
    "scipy csc matrix": sparse.csc_matrix,
    "scipy lil": lambda m: m.tolil(),
    "torch dense": lambda m: torch.tensor(m.toarray()),
    "torch coo": tensor,
    "torch coalesced": lambda m: tensor(m).coalesce(),
    "torch csr": lambda m: tensor(m).to_sparse_csr(),
    "torch csc": lambda m: tensor(m).to_sparse_csc(),
    "networkx directed": lambda m: networkx(m, nx.MultiDiGraph),
    "pyg edge_weight": lambda m: geometric(m, "edge_weight"),
    "pyg weight": lambda m: geometric(m, "weight"),
    "pyg edge_attr": lambda m: geometric(m, "edge_attr", (-1, 1)),
    "pyg adj_t": lambda m: Data(adj_t=tensor(m.T), num_nodes=m.shape[0]),
    "networkx": lambda m: networkx(m, nx.MultiGraph),
    "pygsp": lambda m: pygsp.graphs.Graph(m.tocsr()),
}


def forms(*without):
    names = [name for name in FORMS if name not in without]
    return pytest.mark.parametrize("form", [FORMS[name] for name in names], ids=names)


def coo(rows):
    return sparse.coo_array(np.array(rows, dtype=float))


def dense(graph, **options):
    return as_adjacency(graph, **options).toarray()


@forms()
@pytest.mark.parametrize("seed", range(2))
def test_every_form_gives_the_same_adjacency(form, seed):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.uniform(0.1, 9, (9, 9)) * (rng.random((9, 9)) < 0.5), 1)
    upper[:, -1] = 0  # no edge mentions the last node
    adjacency = as_adjacency(form(coo(upper + upper.T)))
    assert adjacency.dtype == np.float64
    np.testing.assert_array_equal(adjacency.toarray(), upper + upper.T)


@forms()
@pytest.mark.parametrize("weight", [1, 100])
def test_weights_reach_the_basis(form, weight):
    basis = ti.GraphFourier(form(coo([[0, 1, 0], [1, 0, weight], [0, weight, 0]])), dtype=torch.float64)
    degrees = np.array([1, 1 + weight, weight])
    np.testing.assert_allclose(basis.eigenvectors[:, 0], np.sqrt(degrees / degrees.sum()))


@forms()
def test_self_loops_are_dropped(form):
    np.testing.assert_array_equal(dense(form(coo([[1, 1], [1, 0]]))), [[0, 1], [1, 0]])


@forms()
def test_an_edge_listed_twice_adds_up(form):
    twice = sparse.coo_array(([2.0, 2.0, 3.0, 3.0], ([0, 1, 0, 1], [1, 0, 1, 0])))
    np.testing.assert_array_equal(dense(form(twice)), [[0, 5], [5, 0]])


@forms()
def test_a_stored_zero_is_no_edge(form):
    assert as_adjacency(form(sparse.coo_array(([0.0, 0.0], ([0, 1], [1, 0]))))).nnz == 0


@forms()
def test_one_node(form):
    np.testing.assert_array_equal(dense(form(coo([[0]]))), [[0]])


@forms("networkx")
@pytest.mark.parametrize(("forth", "back"), [(1, 0), (2, 3), (1e-12, 0)])
def test_a_directed_graph_is_refused_unless_symmetrized(form, forth, back):
    graph = form(coo([[0, forth], [back, 0]]))
    with pytest.raises(ValueError, match=r"directed.*symmetrize=True"):
        ti.GraphFourier(graph)
    np.testing.assert_array_equal(dense(graph, symmetrize=True), max(forth, back) * (1 - np.eye(2)))


def test_float32_rounding_does_not_make_a_graph_directed():
    weight = np.float32(1e3)
    above = np.nextafter(weight, np.float32(np.inf))
    np.testing.assert_array_equal(dense(np.array([[0, weight], [above, 0]])), [[0, above], [above, 0]])


@forms("pygsp")  # PyGSP refuses some of these itself
@pytest.mark.parametrize("weight", [-1.0, np.nan, np.inf])
def test_a_bad_weight_is_named(form, weight):
    with pytest.raises(ValueError, match=rf"weight at \((1, 2|2, 1)\) is {weight}"):
        as_adjacency(form(coo([[0, 1, 0], [1, 0, weight], [0, weight, 0]])))


@pytest.mark.parametrize("name", ["list", "numpy", "scipy csr", "torch dense", "torch coo", "torch csr"])
def test_a_matrix_that_is_not_square_is_named(name):
    with pytest.raises(ValueError, match=r"square.*\(2, 3\)"):
        as_adjacency(FORMS[name](coo(np.ones((2, 3)))))


@pytest.mark.parametrize(
    ("graph", "error", "message"),
    [
        (np.zeros((0, 0)), ValueError, "not empty"),
        (nx.Graph(), ValueError, "not empty"),
        (np.zeros((2, 2, 2)), ValueError, r"\(2, 2, 2\)"),
        (np.ones((2, 2), complex), TypeError, "real weights"),
        ("graph.csv", TypeError, "from a str"),
        (None, TypeError, "a graph is an adjacency matrix"),
        (Data(x=torch.ones(2, 1)), ValueError, "neither edge_index nor adj_t"),
        (Data(edge_index=torch.eye(2).long(), edge_attr=torch.ones(2, 3)), ValueError, "not weights"),
    ],
)
def test_what_is_not_a_graph_is_refused(graph, error, message):
    with pytest.raises(error, match=message):
        as_adjacency(graph)


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int64, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
def test_any_real_dtype_on_any_device(dtype, layout, device):
    graph = layout(torch.tensor([[0, 1], [1, 0]], dtype=dtype, device=device))
    np.testing.assert_array_equal(dense(graph), [[0, 1], [1, 0]])


def test_networkx_nodes_keep_their_order_and_edges_weigh_one_by_default():
    graph = nx.Graph([("c", "a"), ("a", "b", {"weight": 4})])
    np.testing.assert_array_equal(dense(graph), [[0, 1, 0], [1, 0, 4], [0, 4, 0]])


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [({}, 1), ({"edge_weight": torch.tensor([7, 7]), "edge_attr": torch.ones(2, 3)}, 7)],
)
def test_which_pyg_attribute_is_the_weight(attributes, expected):
    data = Data(edge_index=torch.tensor([[0, 1], [1, 0]]), num_nodes=2, **attributes)
    assert dense(data)[0, 1] == expected


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.coo_array, torch.tensor])
def test_the_input_is_left_alone(form):
    rows = [[5.0, 1.0], [2.0, 0.0]]
    graph = form(rows)
    as_adjacency(graph, symmetrize=True).data[:] = -1
    np.testing.assert_array_equal(graph.toarray() if sparse.issparse(graph) else graph, rows)
