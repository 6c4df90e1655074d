"""The sparse solver against dense LAPACK and closed forms."""

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import linalg, sparse

from torch_imatgi.graphs import lowest_modes as module
from torch_imatgi.graphs.build import knn_graph
from torch_imatgi.graphs.convert import as_adjacency
from torch_imatgi.graphs.laplacian import decompose, laplacian_matrix
from torch_imatgi.graphs.lowest_modes import lowest_modes
from torch_imatgi.graphs.spectral_filters import factors_cheaply

GRAPHS = {
    "grid": nx.grid_2d_graph(14, 14),
    "torus": nx.grid_graph([6, 6, 6], periodic=True),
    "ring": nx.cycle_graph(200),
    "star": nx.star_graph(150),
    "hypercube": nx.hypercube_graph(8),
    "complete": nx.complete_graph(100),
    "tree": nx.balanced_tree(3, 4),
    "twins": nx.disjoint_union_all([nx.cycle_graph(90)] * 2 + [nx.path_graph(3)] * 2 + [nx.empty_graph(2)]),
}


def laplacian(graph, kind="combinatorial"):
    return laplacian_matrix(as_adjacency(graph), kind)


def scattered(count, dimensions=2):
    return laplacian(knn_graph(np.random.default_rng(0).random((count, dimensions))))


def star(leaves):
    edges = sparse.coo_array((np.ones(leaves), ([0] * leaves, range(1, leaves + 1))), (leaves + 1,) * 2)
    return laplacian(edges + edges.T)


@pytest.fixture(params=["factors", "polynomial"])
def method(request, monkeypatch):
    """Send small graphs down each of the paths that large ones take."""
    monkeypatch.setattr(module, "_DENSE_NODES", 20)
    monkeypatch.setattr(module, "_DENSE_SHARE", 0.5)
    monkeypatch.setattr(module, "factors_cheaply", lambda _: request.param == "factors")


@pytest.mark.parametrize(("count", "kind"), [(2, "normalized"), (11, "combinatorial")])
@pytest.mark.parametrize("name", GRAPHS)
def test_whole_groups_of_the_dense_spectrum(name, count, kind, method):
    matrix = laplacian(GRAPHS[name], kind)
    values, vectors = np.linalg.eigh(matrix.toarray())
    kept = values < values[count - 1] + 1e-8
    found, modes, _ = (each.numpy() for each in lowest_modes(matrix, count))
    np.testing.assert_allclose(found, values[kept], atol=1e-9)
    np.testing.assert_allclose(modes.T @ modes, vectors[:, kept] @ vectors[:, kept].T, atol=1e-7)
    np.testing.assert_allclose(matrix @ modes.T, modes.T * found, atol=1e-6)


def test_components_keep_their_own_zeros_modes_and_labels(method):
    values, modes, labels = lowest_modes(laplacian(GRAPHS["twins"]), 7)
    assert (values == 0).tolist() == [True] * 6 + [False] * 4
    assert sorted(labels.bincount().tolist()) == [1] * 6 + [2, 2]
    component = torch.arange(6).repeat_interleave(torch.tensor([90, 90, 3, 3, 1, 1]))
    assert all(len(component[mode != 0].unique()) == 1 for mode in modes)


@pytest.mark.parametrize("count", [1, 12, 500, 10**6])
def test_signs_and_labels_are_those_of_the_whole_decomposition(count):
    matrix = scattered(500)
    for found, whole in zip(lowest_modes(matrix, count), decompose(matrix), strict=True):
        torch.testing.assert_close(found, whole[:count], atol=1e-7, rtol=0)


def test_tied_modes_are_the_same_every_time(method):
    matrix = laplacian(GRAPHS["grid"])
    assert torch.equal(lowest_modes(matrix, 6).modes, lowest_modes(matrix, 6).modes)


@pytest.mark.parametrize(
    ("nodes", "unit", "factor"),
    [(200, 1e-18, True), (450, 1e-18, True), (450, 1e18, True), (450, 1, False)],
    ids=["dense", "small units", "large units", "conjugate gradients"],
)
def test_masses_of_many_magnitudes(nodes, unit, factor, monkeypatch):
    monkeypatch.setattr(module, "factors_cheaply", lambda _: factor)
    matrix, mass = scattered(nodes), 10 ** np.random.default_rng(1).uniform(-16, 0, nodes)
    # M v = μ (L + M) v has the same modes, and its largest μ do not suffer from the small masses.
    gains = linalg.eigvalsh(np.diag(mass), matrix.toarray() + np.diag(mass))[::-1][:10]
    scale = (unit * mass) ** -0.5
    values, _, labels = lowest_modes(sparse.csr_array(matrix * scale[:, None] * scale), 10)
    np.testing.assert_allclose(values * unit, 1 / gains - 1, rtol=1e-7, atol=1e-9)
    assert labels.tolist() == list(range(10))


def test_only_graphs_with_small_cuts_are_factored():
    assert factors_cheaply(scattered(6000))
    assert factors_cheaply(star(6000))
    assert not factors_cheaply(laplacian(nx.random_regular_graph(6, 6000, seed=0)))


@pytest.mark.parametrize(
    ("matrix", "count", "message"),
    [
        (lambda: star(30_000), 200, r"tied after the lowest 1,.* GB.*num_modes to 1 "),
        (lambda: star(30_000), 10_000, r"too large.* 9\.6 GB.*limit is 7,499 modes"),
        (lambda: sparse.csr_array((20_000, 20_000)), 1, r"isolated node.* 12\.8 GB"),
        (lambda: star(3), 0, "num_modes must be"),
    ],
    ids=["tie", "count", "components", "none"],
)
def test_what_would_not_fit_is_refused(matrix, count, message):
    with pytest.raises(ValueError, match=message):
        lowest_modes(matrix(), count)


def test_a_huge_tie_above_the_cut_does_no_harm():
    matrix = sparse.block_diag([star(20_000), laplacian(nx.path_graph(50))], format="csr")
    path = 2 - 2 * np.cos(np.pi * np.arange(5) / 50)
    np.testing.assert_allclose(lowest_modes(matrix, 6).eigenvalues, [0, *path], atol=1e-12)
