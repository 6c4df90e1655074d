"""Each graph of a batch gets what a solver gives it alone."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torch_imatgi as ti
from torch_imatgi.bases.batch import buckets
from torch_imatgi.bases.derived.coverage import coverage_of

SOLVERS = pytest.mark.parametrize("kind", [ti.IMATGI, ti.AutoIMATGI, ti.LearnedIMATGI])
DOUBLE = {"dtype": torch.float64}


def near_neighbours(size, seed=0):
    return ti.knn_graph(np.random.default_rng([size, seed]).random((size, 2)), k=min(6, size - 1))


def ring(size):
    one_way = torch.eye(size).roll(1, 0)
    return one_way + one_way.T


def built(kind, **options):
    """With its weights moved off their start, at which the curves are level."""
    solver, generator = kind(None, **options), torch.Generator().manual_seed(0)
    for weight in solver.parameters():
        weight.data += 0.1 * torch.randn(weight.shape, generator=generator).to(weight)
    return solver


def signals_on(bases, seed=0):
    """On each graph a sparse signal, a smooth one and a noisy one; and their masks."""
    generator, parts = torch.Generator().manual_seed(seed), []
    for basis in bases:
        c = torch.randn(3, basis.num_nodes, generator=generator, dtype=basis.dtype)
        c[0] *= torch.rand(basis.num_nodes, generator=generator) < 0.1
        c[1] /= 0.02 + basis.eigenvalues
        parts.append(basis.synthesize(c) + torch.tensor([[0], [3], [0]]))
    values = torch.cat(parts, 1)
    return values, torch.rand(values.shape, generator=generator) < 0.7


def one_by_one(solver, bases, values, mask):
    sizes = [basis.num_nodes for basis in bases]
    pieces = zip(values.split(sizes, -1), mask.split(sizes, -1), bases, strict=True)
    fields = list(zip(*(solver.solve(x, seen, basis=basis) for x, seen, basis in pieces), strict=True))
    return [torch.cat(each, -1) for each in fields[:2]] + [torch.stack(each, -1) for each in fields[2:]]


@pytest.fixture(scope="module")
def bases():
    """Every path of every solver: ties, localized modes, few nodes, isolated nodes, no edge."""
    star, path = torch.zeros(9, 9), torch.ones(6).diag(1)
    star[0, 1:] = 1
    graphs = [near_neighbours(size) for size in (150, 21, 70, 124, 33, 96, 137)]
    graphs += [ring(104), torch.zeros(1, 1), star + star.T, ring(110), torch.zeros(5, 5), path + path.T]
    graphs.append(torch.block_diag(ring(8), torch.zeros(2, 2)))
    found = [ti.GraphFourier(graph, **DOUBLE) for graph in graphs]
    assert len({coverage_of(basis).traits.localized for basis in found}) > 3
    return found


@pytest.fixture
def one_bucket(monkeypatch):
    """As much padding as there can be."""
    monkeypatch.setattr(buckets, "_BUCKET_ON_CPU", 1e30)


@SOLVERS
@pytest.mark.parametrize("options", [{}, {"tol": 0.05, "ties": "elementwise", "keep_observed": False}])
def test_values_diagnostics_and_gradients_are_those_of_each_graph_alone(kind, options, bases, one_bucket):
    solver, (values, mask) = built(kind, **options, **DOUBLE), signals_on(bases)
    mask[2, :150] = False
    inputs, pull = [values.requires_grad_(), *solver.parameters()], torch.randn_like(values)
    if kind is ti.AutoIMATGI:
        pull[0] = 0  # an exact fit can be singular, and then rounding sets its gradient, in a batch or not
    together = solver.solve(values, mask, basis=ti.BatchFourier(bases))
    alone = one_by_one(solver, bases, values, mask)
    torch.testing.assert_close(list(together), alone, rtol=1e-5, atol=1e-6)
    assert not options or len(together.steps.unique()) > 2
    assert kind is ti.LearnedIMATGI or options or 0 < together.recovered.sum() < together.recovered.numel()
    gradients = [torch.autograd.grad(filled, inputs, pull) for filled in (together.values, alone[0])]
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("options", [{"beta": 2.0}, {"alpha": 0.2, "relaxation": 1.2}])
def test_imatgi_with_a_set_schedule_matches_solvers_built_on_each_graph(options, bases):
    batch, (values, mask) = ti.BatchFourier(bases), signals_on(bases)
    pieces = zip(bases, values.split(batch.sizes, 1), mask.split(batch.sizes, 1), strict=True)
    alone = torch.cat([ti.IMATGI(basis, **options)(x, seen) for basis, x, seen in pieces], 1)
    torch.testing.assert_close(ti.IMATGI(batch, **options)(values, mask), alone)


@SOLVERS
def test_a_graph_is_untouched_by_the_scale_or_the_failure_of_another(kind, one_bucket, device):
    bases = [ti.GraphFourier(near_neighbours(size)) for size in (30, 12, 45, 25, 18)]
    solver, batch = built(kind, iterations=6, device=device), ti.BatchFourier(bases, device=device)
    values, mask = signals_on(bases)
    factors = torch.tensor([2.0**60, 2.0**-60, torch.inf, 1, torch.nan])
    factors = factors.repeat_interleave(torch.tensor(batch.sizes))
    plain = solver(values.to(device), mask.to(device), basis=batch).cpu()
    scaled = solver(torch.where(mask, values * factors, torch.nan).to(device), mask.to(device), basis=batch)
    sound = factors.isfinite()
    assert plain.isfinite().all()
    torch.testing.assert_close((scaled.cpu() / factors)[:, sound], plain[:, sound])


@SOLVERS
def test_a_device_gives_the_results_of_the_cpu(kind, device):
    bases = [ti.GraphFourier(graph) for graph in (near_neighbours(90), ring(12), near_neighbours(40))]
    solver, batch, (values, mask) = (
        built(kind, iterations=10, tol=0.1),
        ti.BatchFourier(bases),
        signals_on(bases),
    )
    expected = solver.solve(values, mask, basis=batch)
    moved = values.to(device).requires_grad_()
    found = solver.to(device).solve(moved, mask.to(device), basis=batch.to(device))
    found.values.sum().backward()
    assert (found.values.cpu() - expected.values).norm() < 0.01 * expected.values.norm()
    assert moved.grad.isfinite().all()


def test_every_layout_of_the_values(bases, monkeypatch):
    solver, batch, (values, mask) = (
        built(ti.LearnedIMATGI, **DOUBLE),
        ti.BatchFourier(bases),
        signals_on(bases),
    )
    expected = solver.solve(values, mask[0], basis=batch)
    torch.testing.assert_close(solver(values[1], mask[0], basis=batch), expected.values[1])
    torch.testing.assert_close(solver(values.where(mask[0], torch.nan), basis=batch), expected.values)
    monkeypatch.setattr(solver, "chunk_rows", lambda basis: 1)
    many = solver(values.expand(7, 3, -1), mask[0], basis=batch)
    torch.testing.assert_close(many, expected.values.expand(7, 3, -1))
    solver.node_dim = 0
    found = solver.solve(values.T.contiguous(), mask[0], basis=batch)
    assert found.steps.shape == (len(bases), 3)
    torch.testing.assert_close([each.T for each in found], list(expected))


@SOLVERS
def test_no_graph_and_no_signal(kind):
    found = kind(None).solve(torch.empty(3, 0), basis=ti.BatchFourier([]))
    assert {each.shape for each in found} == {(3, 0)}
    found = kind(None).solve(torch.empty(0, 9), basis=ti.BatchFourier([ring(4), ring(5)]))
    assert (found.values.shape, found.converged.shape) == ((0, 9), (0, 2))


def test_the_transform_is_each_graphs_own(bases):
    batch, values = ti.BatchFourier(bases), signals_on(bases)[0]
    alone = [basis.analyze(x) for basis, x in zip(bases, values.split(batch.sizes, 1), strict=True)]
    torch.testing.assert_close(batch.analyze(values), torch.cat(alone, 1))
    torch.testing.assert_close(batch.synthesize(batch.analyze(values)), values)
    assert batch.eigenvalues.equal(torch.cat([basis.eigenvalues for basis in bases]))


@pytest.mark.parametrize("on_cpu", [True, False])
@pytest.mark.parametrize("signals", [1, 16])
def test_one_large_graph_pads_no_other(signals, on_cpu):
    sizes = [*np.random.default_rng(0).integers(20, 201, 127).tolist(), 2000]
    groups = buckets.buckets(sizes, [None] * 128, signals, on_cpu)
    assert [127] in groups and len(groups) < 12
    assert sorted(graph for group in groups for graph in group) == list(range(128))


def test_a_batch_survives_copies_files_casts_and_inference_mode(tmp_path):
    graphs, solver = [ring(6), near_neighbours(70), near_neighbours(9)], ti.AutoIMATGI(None, iterations=10)
    batch, (values, mask) = ti.BatchFourier(graphs), signals_on(map(ti.GraphFourier, graphs))
    with torch.inference_mode():
        expected = solver(values, mask, basis=batch)
    solver(values.clone().requires_grad_(), mask, basis=batch).sum().backward()
    ti.save(batch, tmp_path / "batch")
    for each in ti.load(tmp_path / "batch"), copy.deepcopy(batch), pickle.loads(pickle.dumps(batch)):
        assert solver(values, mask, basis=each).equal(expected)
    found = solver.double()(values.double(), mask, basis=batch.double())
    assert (found - expected).norm() < 0.01 * expected.norm()


def test_a_compiled_model_runs_a_batch():
    bases = [ti.GraphFourier(ring(size)) for size in (5, 8)]
    solver, batch, (values, mask) = built(ti.LearnedIMATGI), ti.BatchFourier(bases), signals_on(bases)
    compiled = torch.compile(solver, backend="eager")
    torch.testing.assert_close(compiled(values, mask, basis=batch), solver(values, mask, basis=batch))


@pytest.mark.parametrize(
    ("graphs", "error", "words"),
    [
        (ring(4), TypeError, "put a single graph in a list"),
        (near_neighbours(9), TypeError, "put a single graph in a list"),
        (ti.GraphFourier(ring(4)), TypeError, "put a single graph in a list"),
        ([ring(4), torch.eye(3).roll(1, 0)], ValueError, "graph 1 of the list: the graph is directed"),
        ([ti.TimeVertexFourier(ring(4), 4)], TypeError, "cannot join a batch"),
        (
            [ti.GraphFourier(ring(4)), ti.GraphFourier(ring(4), "combinatorial")],
            ValueError,
            "same laplacian=",
        ),
    ],
)
def test_what_makes_no_batch_is_refused(graphs, error, words):
    with pytest.raises(error, match=words):
        ti.BatchFourier(graphs)
