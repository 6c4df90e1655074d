"""What every solver must hold, on every basis.

To cover another solver, add it to ``SOLVERS``, or to ``GRAPH_SOLVERS`` if it takes a graph and no basis.
"""

import copy
import functools
import math
from typing import NamedTuple

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import sparse
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torch_imatgi as ti

NODES, WINDOW, STEPS = 24, 4, 4
CLOSE = {"rtol": 1e-6, "atol": 1e-6}


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def random_graph(count, seed=0):
    """Connected, with no two modes tied."""
    points = noise(count, 2, seed=seed)
    distances = (points[:, None] - points).norm(dim=-1).fill_diagonal_(math.inf)
    near = distances <= distances.kthvalue(5, keepdim=True).values
    return ((near | near.T) / (1 + distances)).numpy()


def star(leaves):
    return ti.from_edge_index([np.zeros(leaves, int), np.arange(leaves) + 1], symmetrize=True)


GRAPH, NEIGHBOUR = random_graph(NODES), random_graph(NODES - 2, seed=1)


class Own(ti.Basis):
    def __init__(self, modes):
        super().__init__(len(modes))
        self.register_buffer("vectors", modes.clone())

    def analyze(self, x):
        return x @ self.vectors

    def synthesize(self, c):
        return c @ self.vectors.T


def spectrum(graph, laplacian="combinatorial", **options):
    basis = ti.GraphFourier(graph, laplacian, **options)
    return basis.eigenvectors, basis.eigenvalues / basis.eigenvalues.max().clamp_min(1e-30)


def with_mass(graph, **options):
    """The masses follow from the graph, so they are renumbered with it."""
    sizes = ti.GraphFourier(graph, dtype=torch.float64).eigenvectors[:, 0].abs()
    return ti.GraphFourier(graph, mass=0.5 + 20 * sizes.square().round(decimals=9), **options)


def lowest_columns(graph, **options):
    basis = ti.GraphFourier(graph, "combinatorial", num_modes=8, **options)
    return ti.MatrixBasis(basis.eigenvectors, basis.eigenvalues)


def tight_frame(graph, **options):
    modes, frequencies = zip(
        spectrum(graph, **options), spectrum(graph, "normalized", **options), strict=True
    )
    return ti.MatrixBasis(torch.cat(modes, 1), torch.cat(frequencies))


# Each is called as build(graph, dtype=...).
BASES = {
    "normalized": ti.GraphFourier,
    "combinatorial": functools.partial(ti.GraphFourier, laplacian="combinatorial"),
    "num_modes": functools.partial(ti.GraphFourier, num_modes=8),
    "mass": with_mass,
    "time": functools.partial(ti.TimeVertexFourier, window=WINDOW),
    "patches": functools.partial(ti.PatchFourier, patch_size=16),
    "batch": lambda graph, **options: ti.BatchFourier([graph, NEIGHBOUR], **options),
    "square": lambda graph, **options: ti.MatrixBasis(*spectrum(graph, **options)),
    "partial": lowest_columns,
    "frame": tight_frame,
    "wavelets": functools.partial(ti.GraphWavelets, scales=2),
    "own": lambda graph, **options: Own(spectrum(graph, **options)[0]),
}
# Each is called as build(basis).
SOLVERS = {
    "hard": functools.partial(ti.IMATGI, iterations=STEPS),
    "soft": functools.partial(ti.IMATGI, iterations=STEPS, shrink="soft"),
    "auto": functools.partial(ti.AutoIMATGI, iterations=STEPS + 1),
    "learned": functools.partial(ti.LearnedIMATGI, iterations=STEPS),
}


class Deep(nn.Module):
    """DeepIMATGI on signals of one channel, with its weights moved from where the layers do nothing."""

    def __init__(self, graph, dtype, own_graph):
        super().__init__()
        self.model = ti.DeepIMATGI(graph if own_graph else None, layers=2, width=4, dtype=dtype)
        for seed, weight in enumerate(self.model.parameters()):
            if weight is not self.model.encoder.embedding:  # which belongs to the nodes' numbers
                weight.data += 0.1 * noise(*weight.shape, seed=seed)
        self.graph = None if own_graph else graph
        self.model(torch.ones(ti.GraphWavelets(graph, 1).num_nodes, 1), graph=graph)

    def forward(self, values, mask):
        return self.model(values[..., None], mask[..., None], graph=self.graph)[..., 0]


# Each is called as build(graph, dtype=...), and is paired with no basis.
GRAPH_SOLVERS = {
    "deep": functools.partial(Deep, own_graph=True),
    "deep on any graph": functools.partial(Deep, own_graph=False),
}
REFUSED = [("auto", basis) for basis in ("num_modes", "partial", "frame", "wavelets")]
KEEPS_A_SMALL_MEAN = ("hard", "soft")  # the paper's algorithm


class BesideAnotherGraph(nn.Module):
    """Fills the first graph of a batch of two. The other holds large values, which would show in a leak."""

    def __init__(self, solver):
        super().__init__()
        self.solver = solver

    def forward(self, values, mask):
        other = torch.arange(len(NEIGHBOUR), device=values.device).expand(*values.shape[:-1], -1)
        both = torch.cat([values, (1000 + 50 * other).to(values.dtype)], -1)
        return self.solver(both, torch.cat([mask, other % 3 > 0], -1))[..., : values.shape[-1]]


class Case(NamedTuple):
    solver: str
    basis: str | None

    def __str__(self):
        return f"{self.solver}-{self.basis}"

    def build(self, graph=GRAPH, dtype=torch.float64):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            if self.basis is None:
                return GRAPH_SOLVERS[self.solver](graph, dtype=dtype)
            solver = SOLVERS[self.solver](BASES[self.basis](graph, dtype=dtype))
        return BesideAnotherGraph(solver) if self.basis == "batch" else solver

    def shape(self, nodes=NODES):
        return (WINDOW, nodes) if self.basis == "time" else (nodes,)

    def ordinary(self, count=3, nodes=NODES):
        shape = self.shape(nodes)
        return 0.5 + noise(count, *shape, seed=2), noise(count, *shape, seed=3) > -0.5

    def flat(self):
        """Signals that are constant, steady, all zero and observed once; and the level of each."""
        wobble, mask = self.ordinary(7)
        levels = torch.tensor([1, 290.1, -0.003, 1013.2, 0, 7.3, -290.1], dtype=torch.float64)
        levels = levels.view(-1, *[1] * len(self.shape())).expand_as(wobble)
        values = levels.clone()
        values[3] += 1e-4 * wobble[3]
        mask[5:] = False
        mask[5].view(-1)[3] = mask[6].view(-1)[-1] = True
        return values, mask, levels

    def signals(self):
        """Three ordinary signals, then the flat ones."""
        return [torch.cat(parts) for parts in zip(self.ordinary(), self.flat()[:2], strict=True)]


CASES = [Case(solver, basis) for solver in SOLVERS for basis in BASES if (solver, basis) not in REFUSED]
WITHOUT_A_BASIS = [Case(solver, None) for solver in GRAPH_SOLVERS]
CASES += WITHOUT_A_BASIS
# For what depends on the graph alone.
ONE_FOR_EACH_BASIS = [case for case in CASES if case.solver == "learned" or case.basis is None]


def over(cases):
    return pytest.mark.parametrize("case", cases, ids=str)


@functools.cache
def shared(case, dtype=torch.float64):
    """No test may alter it."""
    return case.build(dtype=dtype)


@functools.cache
def expected(case, dtype=torch.float64):
    values, mask = case.signals()
    return shared(case, dtype)(values.to(dtype), mask).detach()


def with_gradients(model, values, mask):
    values = values.clone().requires_grad_()
    filled = model(values, mask)
    loss = (filled * noise(*filled.shape, seed=4).to(filled)).sum()
    return filled, *torch.autograd.grad(loss, [values, *model.parameters()], materialize_grads=True)


def assert_sensible(filled, values):
    assert filled.shape == values.shape
    assert filled.abs().max() <= 3 * values.abs().max()


@pytest.mark.parametrize(("solver", "basis"), REFUSED)
def test_a_refusal_names_solvers_that_can(solver, basis):
    with pytest.raises(TypeError, match="use IMATGI or LearnedIMATGI"):
        Case(solver, basis).build()


@over(ONE_FOR_EACH_BASIS)
def test_a_bad_graph_is_refused_by_its_entry(case):
    for weight in -1, math.nan, math.inf:
        graph = GRAPH.copy()
        graph[2, 5] = graph[5, 2] = weight
        with pytest.raises(ValueError, match=r"\(2, 5\).*finite and not negative"):
            case.build(graph)
    graph[2, 5], graph[5, 2] = 3, 0
    with pytest.raises(ValueError, match=r"directed.*\(2, 5\).*symmetrize=True"):
        case.build(graph)


@over(ONE_FOR_EACH_BASIS)
def test_any_form_of_the_graph(case):
    dense, edges = torch.from_numpy(GRAPH), np.stack(GRAPH.nonzero())
    listed = ti.from_edge_index(edges, GRAPH[GRAPH > 0])
    for graph in dense, dense.to_sparse(), sparse.csr_array(GRAPH), nx.from_numpy_array(GRAPH), listed:
        assert_close(case.build(graph)(*case.signals()), expected(case), **CLOSE)


@over(CASES)
def test_scaled_weights(case):
    factor = 1e-6 if case.solver == "soft" else 3e5
    assert_close(case.build(GRAPH * factor)(*case.signals()), expected(case), **CLOSE)


@over([case for case in CASES if case.basis != "patches"])
def test_renumbered_nodes(case):
    order, (values, mask) = np.random.default_rng(0).permutation(NODES), case.signals()
    filled = case.build(GRAPH[order][:, order])(values[..., order], mask[..., order])
    assert_close(filled, expected(case)[..., order], **CLOSE)


@pytest.mark.parametrize("solver", [name for name in SOLVERS if name != "auto"])
def test_renumbered_nodes_in_one_patch(solver):
    """The order of the nodes decides where a graph is cut, and which of them AutoIMATGI holds out."""
    order, (values, mask) = np.random.default_rng(0).permutation(NODES), Case(solver, "patches").signals()
    plain, renumbered = (
        SOLVERS[solver](ti.PatchFourier(graph, dtype=torch.float64))
        for graph in (GRAPH, GRAPH[order][:, order])
    )
    assert_close(renumbered(values[:, order], mask[:, order]), plain(values, mask)[:, order], **CLOSE)


@over(CASES)
def test_an_isolated_node_and_a_part_with_no_sample(case):
    graph = sparse.block_diag([GRAPH, random_graph(8), np.zeros((2, 2))])
    values, mask = case.ordinary(nodes=NODES + 10)
    mask[..., NODES:-1], mask[..., -1] = False, True
    filled, *gradients = with_gradients(case.build(graph, torch.float32), values.float(), mask)
    assert_sensible(filled, values)
    assert all(each.isfinite().all() for each in gradients)


@over(CASES)
def test_a_hub(case):
    """A dense basis of 10,000 nodes takes minutes, so those get a smaller hub."""
    leaves = 10_000 if case.basis == "wavelets" else 1000 if case.basis in ("patches", None) else 100
    values, mask = case.ordinary(2, leaves + 1)
    mask[0, ..., 0], mask[1, ..., 0] = False, True
    assert_sensible(case.build(star(leaves), torch.float32)(values.float(), mask), values)


@over(CASES)
def test_a_signal_with_no_sample(case):
    values, mask = case.signals()
    mask[1] = False
    filled, *gradients = with_gradients(shared(case), values, mask)
    others = torch.arange(len(values)) != 1
    assert_close(filled[others], expected(case)[others], **CLOSE)
    assert all(each.isfinite().all() for each in (filled, *gradients))


@over(CASES)
def test_an_empty_batch(case):
    values, mask = case.ordinary(0)
    assert shared(case)(values, mask).shape == values.shape


@over(CASES)
def test_one_node_or_no_edge(case):
    for nodes in 1, 5:
        values, mask = case.ordinary(nodes=nodes)
        mask[0], mask[1] = True, False
        filled = case.build(np.zeros((nodes, nodes)))(values, mask)
        assert_sensible(filled, values)
        assert filled[mask].equal(values[mask])


@over(CASES)
def test_a_signal_alone(case):
    values, mask = case.signals()
    for row in 0, 6, 8:
        assert_close(shared(case)(values[row], mask[row]), expected(case)[row], **CLOSE)


@over([case for case in CASES if case.basis == "batch"])
def test_a_graph_alone(case):
    assert_close(expected(case), expected(case._replace(basis="normalized")), **CLOSE)


@over(CASES)
def test_what_is_hidden_is_never_read(case):
    values, mask = case.signals()
    junk = torch.tensor([math.nan, math.inf, -math.inf]).repeat(NODES // 3)
    found = with_gradients(shared(case), torch.where(mask, values, junk), mask)
    assert_close(found, with_gradients(shared(case), values, mask), rtol=0, atol=0)
    assert not found[1][~mask].any()


@over(CASES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["single", "double"])
def test_flat_signals_come_back_flat(case, dtype):
    values, mask, levels = case.flat()
    filled, *gradients = with_gradients(shared(case, dtype), values.to(dtype), mask)
    assert_close(filled, levels.to(dtype), rtol=1e-5, atol=1e-9)
    assert all(each.isfinite().all() for each in gradients)


@over(CASES)
def test_scaled_signals(case):
    values, mask = case.signals()
    for factor in 1e-12, 1e12 if case.solver == "deep" else -1e12:  # on its own graph it tells signs apart
        assert_close(shared(case)(values * factor, mask) / factor, expected(case), **CLOSE)
        single = shared(case, torch.float32)((values * factor).float(), mask) / factor
        assert_close(single, expected(case, torch.float32), rtol=1e-3, atol=1e-3)


@over(CASES)
def test_shifted_signals(case):
    (values, mask), unshifted = case.signals(), expected(case)
    if case.solver in KEEPS_A_SMALL_MEAN:
        dims = tuple(range(1, values.dim()))
        mean = (values * mask).sum(dims, keepdim=True) / mask.sum(dims, keepdim=True)
        unshifted = mean + shared(case)(values - mean, mask)
    assert_close(shared(case)(values + 1e4, mask) - 1e4, unshifted, **CLOSE)


@over(CASES)
def test_integers(case):
    values, mask = case.signals()
    whole = (10 * values).long()
    assert_close(shared(case)(whole, mask), shared(case)(whole.double(), mask))


@over(CASES)
def test_float64_values_in_a_float32_model(case):
    values, mask = case.ordinary()
    filled = shared(case, torch.float32)(values, mask)
    assert filled[mask].equal(values[mask])
    assert_close(filled, shared(case, torch.float32)(values.float(), mask).double(), rtol=1e-3, atol=1e-3)


@over(CASES)
def test_autocast_changes_nothing(case):
    values, mask = case.signals()
    with torch.autocast("cpu", torch.bfloat16):
        filled = shared(case, torch.float32)(values.float(), mask)
    assert_close(filled, expected(case, torch.float32))


@over(CASES)
def test_half_types(case):
    (values, mask), model = case.signals(), shared(case, torch.float32)
    for dtype in torch.float16, torch.bfloat16:
        rounded = values.to(dtype)
        assert_close(model(rounded, mask), model(rounded.float(), mask).to(dtype))
    halved = copy.deepcopy(model).half()(values.half(), mask)
    assert_close(halved, model(values.half(), mask), rtol=0.02, atol=0.02)


@over([case for case in CASES if case.solver != "deep on any graph"])
def test_deepcopy_and_state_dict(case):
    model, other = copy.deepcopy(shared(case)), case.build(np.where(GRAPH > 0, GRAPH**1.001, 0))
    assert model(*case.signals()).equal(expected(case))
    assert not other(*case.signals()).equal(expected(case))
    with torch.no_grad():
        for weight in model.parameters():
            weight += 0.05
    other.load_state_dict(model.state_dict())
    assert_close(other(*case.signals()), model(*case.signals()), rtol=1e-10, atol=1e-10)


def test_auto_on_patches_says_what_to_do_in_place_of_vmap():
    case = Case("auto", "patches")
    with pytest.raises(RuntimeError, match="whole batch in one call"):
        torch.vmap(shared(case))(*case.signals())


@over([case for case in CASES if case != Case("auto", "patches")])
def test_vmap(case):
    assert_close(torch.vmap(shared(case))(*case.signals()), expected(case), **CLOSE)


@over(CASES)
def test_moves_to_a_device_and_back(case, device):
    (values, mask), model = case.signals(), copy.deepcopy(shared(case)).float().to(device)
    filled = model(values.float().to(device), mask.to(device))
    assert filled.device.type == torch.device(device).type
    assert_close(filled.cpu(), expected(case).float(), rtol=2e-3, atol=2e-3)
    assert_close(model.cpu().double()(values, mask), expected(case), rtol=2e-3, atol=2e-3)


@over([Case("soft", "own"), Case("learned", "mass"), Case("deep", None)])
def test_compiles_whole(case):
    torch.compiler.reset()
    compiled = torch.compile(case.build(), backend="eager", fullgraph=True)
    assert_close(compiled(*case.signals()), expected(case), **CLOSE)


@over([case for case in ONE_FOR_EACH_BASIS if case.basis in ("mass", "frame", "wavelets", "own", None)])
@pytest.mark.usefixtures("process_group")
def test_distributed_data_parallel(case):
    model, (values, mask) = case.build(), case.signals()

    def gradients(module):
        model.zero_grad()
        for _ in range(2):  # a parameter that took no part is reported in the second round
            module(values, mask).square().sum().backward()
        return [weight.grad.clone() for weight in model.parameters()]

    alone = gradients(model)
    assert_close(gradients(DistributedDataParallel(model)), alone)


@pytest.mark.parametrize("basis", ["normalized", "combinatorial", "time", "batch"])
def test_too_many_nodes_are_refused_with_the_memory_needed(basis):
    with pytest.raises(ValueError, match=r"100,001 nodes.* 320\.0 GB"):
        BASES[basis](star(100_000))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_refuses_too_large_a_graph(solver):
    with pytest.raises(ValueError, match=r"320\.0 GB.*PatchFourier"):
        SOLVERS[solver](star(100_000))


def test_too_many_modes_are_refused_with_the_memory_needed():
    path = sparse.diags_array([np.ones(99_999)] * 2, offsets=[1, -1])
    with pytest.raises(ValueError, match=r"GB"):
        ti.GraphFourier(path, num_modes=50_000)
