"""Every solver on a basis in time, for series of any length."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_imatgi as ti
from measuring import peak_bytes
from sparse_signals import geometric_graph, snr

WINDOW = 8


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def series(*shape):
    return noise(*shape, 12), noise(*shape, 12, seed=1) > -0.5


def with_gradient(model, values, mask):
    values = values.clone().requires_grad_()
    filled = model(values, mask)
    return filled, *torch.autograd.grad(filled.square().sum(), values)


@pytest.fixture
def basis(adjacency):
    return ti.TimeVertexFourier(adjacency["geometric"], WINDOW, dtype=torch.float64)


@pytest.fixture
def model(make, basis):
    return make(basis, iterations=3)


@pytest.mark.parametrize("name", ["large", "grid", "ring"])
@pytest.mark.parametrize(
    ("solver", "options", "decibels"),
    [
        (ti.IMATGI, {"iterations": 60}, 50),
        (ti.IMATGI, {"iterations": 60, "precision": "mixed"}, 50),
        (ti.AutoIMATGI, {}, 80),
        (ti.LearnedIMATGI, {}, 15),
    ],
    ids=["IMATGI", "mixed", "AutoIMATGI", "LearnedIMATGI"],
)
@pytest.mark.usefixtures("float64")
def test_a_sparse_window_is_recovered(adjacency, name, solver, options, decibels, device):
    # On an irregular graph, some combinatorial modes sit on one node, and its samples can be ambiguous.
    graph, laplacian = (
        (geometric_graph(40), "normalized") if name == "large" else (adjacency[name], "combinatorial")
    )
    basis = ti.TimeVertexFourier(graph, 32, laplacian=laplacian)
    shape = (8, 32, basis.num_nodes)
    signals = basis.synthesize(noise(*shape) * (noise(*shape, seed=1) > 1.9)).to(device)
    mask = (noise(*shape, seed=2) > -0.6).to(device)
    result = solver(basis, device=device, **options).solve(signals, mask)
    assert snr(signals.flatten(1), result.values.flatten(1)).median() > decibels
    if solver is ti.AutoIMATGI:
        assert result.recovered.sum() >= 7


@pytest.mark.parametrize("length", [9, 16, 21])
@pytest.mark.usefixtures("float64")
def test_a_long_series_is_the_tapered_mean_of_its_windows(model, length, device):
    values, mask = (part.to(device) for part in series(length))
    taper = (torch.arange(1, WINDOW + 1, device=device).double() * math.pi / (WINDOW + 1)).sin().square()
    total, weight = torch.zeros_like(values), torch.zeros_like(values)
    for start in {*range(0, length - WINDOW, WINDOW // 4), length - WINDOW}:
        span = slice(start, start + WINDOW)
        total[span] += taper[:, None] * model.to(device)(values[span], mask[span])
        weight[span] += taper[:, None]
    assert_close(model(values, mask), total / weight)


def test_a_short_series_is_mirrored(model):
    values, mask = series(3)
    times = [0, 1, 2, 2, 1, 0, 0, 1]
    taper = (torch.arange(1, WINDOW + 1).double() * math.pi / (WINDOW + 1)).sin().square()
    weights = taper * (torch.tensor(times) == torch.arange(3)[:, None])
    assert_close(
        model(values, mask), weights / weights.sum(1, keepdim=True) @ model(values[times], mask[times])
    )


@pytest.mark.parametrize("length", [1, 2, 7, 8, 9, 30])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64], ids=str)
@pytest.mark.usefixtures("float64")
def test_any_length_keeps_observed_values_bit_for_bit(model, length, dtype, device):
    values, mask = series(2, length)
    values[..., 0], mask[..., 0] = -0.0, True
    values, mask = values.to(device, dtype), mask.to(device)
    filled = model.to(device)(values.masked_fill(~mask, math.inf), mask)
    assert (filled.shape, filled.dtype) == (values.shape, dtype)
    assert filled.isfinite().all()
    assert torch.equal(filled[mask].view(torch.uint8), values[mask].view(torch.uint8))
    assert torch.equal(model(values.masked_fill(~mask, math.nan)), filled)


@pytest.mark.parametrize("window", [1, 2, 3])
@pytest.mark.parametrize("name", ["one node", "no edge", "isolated node"])
def test_tiny_windows_and_graphs_give_finite_output(make, adjacency, name, window):
    values = noise(5, len(adjacency[name]))
    assert make(ti.TimeVertexFourier(adjacency[name], window), 2)(values, values > 0).isfinite().all()


def test_an_outage_longer_than_the_window_is_finite(model):
    values, mask = series(30)
    mask[5:25], mask[:, 3] = False, False
    assert all(part.isfinite().all() for part in with_gradient(model, values, mask))


@pytest.mark.parametrize("length", [3, 8, 13])
@pytest.mark.parametrize("batch", [(), (2, 2), (0,)], ids=str)
def test_any_batch_shape(model, batch, length):
    values, mask = series(4, length)

    def shaped(rows):
        return rows[: math.prod(batch)].reshape(batch + rows.shape[1:])

    assert_close(
        tuple(model.solve(shaped(values), shaped(mask))), tuple(map(shaped, model.solve(values, mask)))
    )


@pytest.mark.parametrize("shape", [(12,), (13, 1), (13, 12), (2, 1, 12), (3, 2, 13, 12)], ids=str)
def test_masks_broadcast(model, shape):
    values, mask = noise(2, 13, 12), noise(*shape, seed=1) > -0.5
    assert_close(model(values, mask), model(*(t.clone() for t in torch.broadcast_tensors(values, mask))))


@pytest.mark.parametrize("length", [3, 8, 13])
@pytest.mark.parametrize("node_dim", [0, 1])
def test_node_dim(make, basis, node_dim, length):
    values, mask = series(2, length)
    expected = make(basis, 2).solve(values, mask)
    result = make(basis, 2, node_dim=node_dim).solve(values.movedim(-1, node_dim), mask.movedim(-1, node_dim))
    assert_close([part.movedim(node_dim, -1) for part in result[:2]], expected[:2])


def test_keep_observed_and_integers(make, basis):
    values, mask = series(13)
    values = (10 * values).long()
    raw = make(basis, 2, keep_observed=False)(values, mask)
    assert not torch.allclose(raw[mask], values[mask].double())
    assert torch.equal(make(basis, 2)(values, mask), torch.where(mask, values, raw))


def test_an_infinite_value_spoils_only_the_windows_that_hold_it(model):
    values, mask = series(2, 30)
    mask[0, 0, 0] = True
    expected = model(values, mask)
    values[0, 0, 0] = math.inf
    filled = model(values, mask)
    assert torch.equal(filled[1], expected[1])
    assert torch.equal(filled[0, WINDOW:], expected[0, WINDOW:])


@pytest.mark.parametrize("tol", [None, 0.3])
def test_solve_reports_every_window_and_the_worst(make, basis, tol):
    model, (values, mask) = make(basis, 6, tol=tol), series(2, 12)
    result = model.solve(values, mask)
    windows = model.solve(*(part.unfold(1, WINDOW, 2).mT for part in (values, mask)))
    assert torch.equal(result.values, model(values, mask))
    assert_close(result.coefficients, windows.coefficients)
    assert_close(result[2:4], (windows.steps.amax(1), windows.residual.amax(1)))
    assert_close(result[4:], (windows.converged.all(1), windows.recovered.all(1)))


@pytest.mark.parametrize("name", ["ring", "grid", "star"])
@pytest.mark.usefixtures("float64")
def test_renumbering_a_tied_graph_renumbers_the_output(make, adjacency, name, device):
    graph = adjacency[name]
    values, order = noise(11, len(graph)).to(device), noise(len(graph), seed=2).argsort()
    mask = noise(11, len(graph), seed=1).to(device) > -0.5
    first, second = (
        make(ti.TimeVertexFourier(g, WINDOW, dtype=torch.float64), device=device)
        for g in (graph, graph[order][:, order])
    )
    assert_close(second(values[:, order], mask[:, order]), first(values, mask)[:, order])


@pytest.mark.parametrize("rows", [1, 5])
def test_chunks_give_the_same_result(model, monkeypatch, rows):
    inputs = series(2, 19)
    expected = *model.solve(*inputs), *with_gradient(model, *inputs)
    monkeypatch.setattr(model, "chunk_rows", lambda basis: rows)
    assert_close((*model.solve(*inputs), *with_gradient(model, *inputs)), expected)


@pytest.mark.parametrize("layout", ["plain", "nan", "transposed", "per node"])
def test_working_memory_hardly_grows_with_the_length(layout, monkeypatch):
    model = ti.IMATGI(ti.TimeVertexFourier(geometric_graph(200), WINDOW, dtype=torch.float64), 1)
    monkeypatch.setattr(model, "chunk_rows", lambda basis: 8)

    def beyond_the_result(length):
        values = noise(1, 200, length).mT if layout == "transposed" else noise(1, length, 200)
        mask = {"nan": None, "per node": noise(200) > 0}.get(layout, values > 0)
        return peak_bytes(lambda: model(values, mask)) - values.nbytes

    # A few indices a time step are all that may grow.
    assert beyond_the_result(1200) - beyond_the_result(200) < 1000 * 100


@pytest.mark.parametrize("length", [2, 5])
@pytest.mark.usefixtures("float64")
def test_gradcheck(make, length, device):
    model = make(ti.TimeVertexFourier(geometric_graph(4), 3, dtype=torch.float64), 2, device=device)
    values, mask = (part[:, :4].to(device).clone() for part in series(length))
    assert torch.autograd.gradcheck(lambda x: model(x, mask), values.requires_grad_(), nondet_tol=1e-12)


def test_what_is_under_a_false_reaches_no_gradient(model):
    values, mask = series(13)
    results = with_gradient(model, values.masked_fill(~mask, math.nan), mask)
    assert_close(results, with_gradient(model, values, mask))
    assert not results[1][~mask].any()


@pytest.mark.parametrize("solver", [ti.IMATGI, ti.AutoIMATGI, ti.LearnedIMATGI])
def test_compiles_as_one_graph(solver, basis, request):
    request.addfinalizer(torch.compiler.reset)
    model, inputs = solver(basis, 2), series(2, 11)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    assert_close(with_gradient(compiled, *inputs), with_gradient(model, *inputs))


@pytest.mark.parametrize(
    ("solver", "length"), [(ti.IMATGI, 3), (ti.AutoIMATGI, 11), (ti.LearnedIMATGI, 8), (ti.LearnedIMATGI, 11)]
)
def test_exports_with_a_dynamic_batch(solver, basis, length):
    model, shapes = solver(basis, 2), [{0: torch.export.Dim("batch")}] * 2
    exported = torch.export.export(model, series(2, length), dynamic_shapes=shapes).module()
    assert_close(exported(*series(5, length)), model(*series(5, length)))


@pytest.mark.parametrize("in_dims", [(0, 0), (0, None), (None, 0)], ids=str)
def test_vmap(model, in_dims):
    inputs = [part if dim == 0 else part[0] for part, dim in zip(series(3, 11), in_dims, strict=True)]
    assert_close(torch.vmap(model, in_dims)(*inputs), model(*inputs))


def test_a_solver_comes_back_from_a_file(model, tmp_path):
    ti.save(model, tmp_path / "model.safetensors")
    assert torch.equal(ti.load(tmp_path / "model.safetensors")(*series(13)), model(*series(13)))


@pytest.mark.parametrize(("shape", "words"), [((12,), r"\(\.\.\., T, N\)"), ((0, 12), "no time step")])
def test_what_is_no_series_is_explained(model, shape, words):
    with pytest.raises(ValueError, match=words):
        model(torch.ones(shape))
