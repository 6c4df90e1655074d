import copy

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import fft, sparse
from torch.testing import assert_close

import torch_imatgi as ti
from torch_imatgi.bases.derived.structure import structure_of

LAPLACIANS = ["normalized", "combinatorial"]
SYMMETRIC = {"ring": nx.cycle_graph(8), "grid": nx.grid_2d_graph(4, 4), "star": nx.star_graph(6)}


def exact(graph, laplacian="normalized", **options):
    return ti.GraphFourier(graph, laplacian, dtype=torch.float64, **options)


def randn(*shape, seed=0, **options):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed)).to(**options)


def path_spectrum(count):
    return 2 - 2 * np.cos(np.pi * np.arange(count) / count)


@pytest.fixture
def graph():
    return ti.knn_graph(randn(64, 2), k=6)


@pytest.fixture
def backend(device):
    backend = torch.backends.cuda.matmul if device == "cuda" else torch.backends.mkldnn.matmul
    before = backend.fp32_precision
    yield backend
    backend.fp32_precision = before


@pytest.mark.parametrize(
    ("graph", "laplacian", "expected"),
    [
        (nx.path_graph(7), "combinatorial", path_spectrum(7)),
        (nx.path_graph(7), "normalized", 1 - np.cos(np.pi * np.arange(7) / 6)),
        (nx.cycle_graph(8), "combinatorial", 2 - 2 * np.cos(2 * np.pi * np.arange(8) / 8)),
        (nx.cycle_graph(8), "normalized", 1 - np.cos(2 * np.pi * np.arange(8) / 8)),
        (nx.complete_graph(5), "combinatorial", [0, 5, 5, 5, 5]),
        (nx.complete_graph(5), "normalized", [0, 5 / 4, 5 / 4, 5 / 4, 5 / 4]),
        (nx.star_graph(4), "combinatorial", [0, 1, 1, 1, 5]),
        (nx.star_graph(4), "normalized", [0, 1, 1, 1, 2]),
        (nx.grid_2d_graph(3, 4), "combinatorial", np.add.outer(path_spectrum(3), path_spectrum(4))),
        (nx.empty_graph(1), "normalized", [0]),
    ],
)
@pytest.mark.usefixtures("float64")
def test_closed_form_spectra(graph, laplacian, expected, device):
    eigenvalues = exact(graph, laplacian, device=device).eigenvalues.cpu()
    np.testing.assert_allclose(eigenvalues, np.sort(expected, axis=None), atol=1e-12)


def test_a_path_gives_the_cosine_transform():
    x = randn(3, 9, dtype=torch.float64)
    coefficients = exact(nx.path_graph(9), "combinatorial").analyze(x)
    np.testing.assert_allclose(coefficients.abs(), abs(fft.dct(x.numpy(), norm="ortho")), atol=1e-12)


@pytest.mark.parametrize("scale", [1e-12, 1e3, 1e12])
def test_float32_weights_of_any_size_are_decomposed_in_float64(scale):
    upper = (scale * (1 + randn(20, 20).abs())).triu(1)
    weights = (upper + upper.T).double()
    basis = ti.GraphFourier(upper + upper.T, "combinatorial")
    expected = np.linalg.eigvalsh(weights.sum(1).diag() - weights)
    assert basis.eigenvalues[0] == 0
    np.testing.assert_allclose(basis.eigenvalues[1:], expected[1:], rtol=1e-7)
    assert torch.equal(basis.eigenvectors, exact(weights, "combinatorial").eigenvectors.float())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_round_trip_and_parseval(graph, dtype, batch, device):
    basis = ti.GraphFourier(graph, dtype=dtype, device=device)
    x = randn(*batch, 64, dtype=dtype, device=device)
    assert_close(basis.synthesize(basis.analyze(x)), x)
    assert_close(basis.analyze(x).norm(dim=-1), x.norm(dim=-1))


def test_eigenvectors_are_columns_with_their_largest_entry_positive(graph):
    basis = exact(graph)
    vectors = basis.eigenvectors
    assert_close(basis.analyze(vectors.T), torch.eye(64).double())
    assert (vectors.amax(0) >= -vectors.amin(0)).all()


@pytest.mark.parametrize("form", [list, np.array, torch.tensor])
def test_integer_signals_are_promoted(form):
    assert_close(ti.GraphFourier([[0, 1], [1, 0]]).analyze(form([1, 1])), torch.tensor([2**0.5, 0]))


def test_gradients_reach_the_signal():
    x = randn(2, 5, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(exact(nx.path_graph(5)).analyze, x)


@pytest.mark.parametrize("laplacian", LAPLACIANS)
def test_no_mode_or_tie_spans_two_components(laplacian):
    graph = nx.empty_graph(9)
    graph.add_edges_from([(0, 2), (2, 4), (1, 3), (3, 5)])
    basis = exact(graph, laplacian)
    for vector in basis.eigenvectors.T:
        support = vector.nonzero()[:, 0].tolist()
        assert set(support) <= nx.node_connected_component(graph, support[0])
    assert (basis.eigenvalues == 0).sum() == 5
    assert structure_of(basis).ties.count == 0


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_ties_are_found_at_any_scale(scale):
    basis = exact(scale * nx.to_numpy_array(nx.cycle_graph(8)), "combinatorial")
    assert structure_of(basis).ties.pool(torch.arange(8.0).double()).tolist() == [
        0,
        1.5,
        1.5,
        3.5,
        3.5,
        5.5,
        5.5,
        7,
    ]


def test_ties_of_separate_components_stay_separate():
    basis = exact(nx.disjoint_union(nx.complete_graph(3), nx.complete_graph(3)))
    energy = structure_of(basis).ties.pool(basis.analyze(torch.eye(6)[0]).square())
    assert_close(energy.sort().values, torch.tensor([0, 0, 0, 1, 1, 1]).double() / 3)


@pytest.mark.parametrize("name", SYMMETRIC)
@pytest.mark.parametrize("laplacian", LAPLACIANS)
def test_the_energy_of_each_eigenspace_survives_renumbering(name, laplacian):
    weights = nx.to_numpy_array(SYMMETRIC[name])
    order = np.random.default_rng(0).permutation(len(weights))
    first, second = exact(weights, laplacian), exact(weights[np.ix_(order, order)], laplacian)
    x = randn(3, len(weights))
    assert_close(
        structure_of(first).ties.pool(first.analyze(x).square()),
        structure_of(second).ties.pool(second.analyze(x[:, order]).square()),
    )


@pytest.mark.usefixtures("float64")
def test_buffers_follow_to(device):
    basis = ti.GraphFourier(nx.cycle_graph(8)).to(device, torch.float64)
    assert not list(basis.parameters())
    assert basis.eigenvalues.dtype == basis.eigenvectors.dtype == torch.float64
    assert {buffer.device.type for buffer in basis.buffers()} == {device}
    assert basis.to("meta").analyze(torch.empty(8, device="meta")).is_meta
    assert all(buffer.is_meta for buffer in basis.buffers())


@pytest.mark.parametrize("assign", [False, True])
def test_state_dict_carries_the_decomposition_and_its_ties(assign):
    ring, other = ti.GraphFourier(nx.cycle_graph(8)), ti.GraphFourier(nx.path_graph(8))
    other.load_state_dict(ring.state_dict(), assign=assign)
    assert_close(dict(other.named_buffers()), dict(ring.named_buffers()), rtol=0, atol=0)


def test_deepcopy_is_equal_and_independent(graph, monkeypatch):
    basis, x = ti.GraphFourier(graph), randn(64)
    expected = basis.analyze(x)
    monkeypatch.delattr(torch.linalg, "eigh")
    twin = copy.deepcopy(basis)
    basis.eigenvectors.zero_()
    assert torch.equal(twin.analyze(x), expected)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_sixteen_bits_never_degrade_the_basis(graph, dtype, device):
    basis = ti.GraphFourier(graph, device=device)
    cast = torch.nn.Sequential(copy.deepcopy(basis)).to(dtype).float()[0]
    for other in (cast, ti.GraphFourier(graph, dtype=dtype, device=device)):
        assert_close(other.state_dict(), basis.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("method", ["analyze", "synthesize"])
def test_autocast_is_suspended_and_restored(graph, method, device):
    transform, x = getattr(ti.GraphFourier(graph, device=device), method), randn(32, 64, device=device)
    with torch.autocast(device, torch.bfloat16):
        result = transform(x)
        assert (x @ x.T).dtype == torch.bfloat16
    assert_close(result, transform(x), rtol=0, atol=0)


@pytest.mark.parametrize("method", ["analyze", "synthesize"])
def test_tf32_is_suspended_and_restored(graph, method, device, backend):
    transform, x = getattr(ti.GraphFourier(graph, device=device), method), randn(32, 64, device=device)
    expected, settings = transform(x), []

    # Most CPUs ignore the setting, so equal results alone would prove nothing there.
    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if "matmul" in function.__name__:
                settings.append(backend.fp32_precision)
            return function(*args, **(kwargs or {}))

    backend.fp32_precision = "tf32"
    with Watch():
        assert torch.equal(transform(x), expected)
    with pytest.raises(ValueError, match="expected shape"):
        transform(x.T)
    assert settings == ["ieee"]
    assert backend.fp32_precision == "tf32"


def test_a_huge_graph_is_refused_before_any_dense_matrix(monkeypatch):
    monkeypatch.delattr("torch_imatgi.bases.fourier.decompose")
    path = sparse.eye_array(100_000, k=1)
    with pytest.raises(ValueError, match=r"100,000 nodes.*320\.0 GB.*PatchFourier"):
        ti.GraphFourier(path + path.T)


def test_max_nodes_is_the_largest_size_accepted():
    assert ti.GraphFourier(nx.path_graph(4), max_nodes=4).num_nodes == 4
    with pytest.raises(ValueError, match="max_nodes"):
        ti.GraphFourier(nx.path_graph(5), max_nodes=4)


@pytest.mark.parametrize(
    "form",
    [
        lambda weights: weights,
        lambda weights: weights.to_sparse(),
        lambda weights: ti.from_edge_index([[0, 1], [1, 0]], weights.sum(0)),
    ],
    ids=["dense", "sparse", "edge list"],
)
def test_weights_that_require_grad_get_a_warning_and_no_gradient(form):
    with pytest.warns(UserWarning, match="cached and passes no gradient"):
        basis = ti.GraphFourier(form((1 - torch.eye(2)).requires_grad_()))
    assert not basis.analyze(torch.ones(2)).requires_grad


def test_an_integer_dtype_is_refused():
    with pytest.raises(ValueError, match="dtype must be one of"):
        ti.GraphFourier([[0]], dtype=torch.int64)


def test_repr_tells_the_size_and_the_laplacian():
    assert repr(ti.GraphFourier(nx.path_graph(3))) == "GraphFourier(num_nodes=3, laplacian='normalized')"
