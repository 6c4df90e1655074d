"""The calling convention, over all nine baselines."""

import copy

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import torch_imatgi as ti
from torch_imatgi import baselines
from torch_imatgi.solvers.base import Problem
from torch_imatgi.solvers.running import _diagnosis

N = 30
GRAPH = ti.knn_graph(np.random.default_rng(0).random((N, 2)), k=5).to_dense()
METHODS = [name for name in baselines.__all__ if name[0].isupper()]


@pytest.fixture(params=[*METHODS, "KNN-k", "Harmonic-tau"])
def make(request):
    name, _, variant = request.param.partition("-")
    own = {"k": {"k": 2}, "tau": {"tau": 0.5}, "": {}}[variant]
    if name.startswith("I"):
        own = {"iterations": 8}
    if name == "Harmonic":
        own = own | {"tol": 1e-10}
    return lambda graph=GRAPH, **options: getattr(baselines, name)(
        graph, **{"dtype": torch.float64} | own | options
    )


@pytest.fixture
def batch():
    rng = np.random.default_rng(1)
    return torch.tensor(rng.normal(size=(2, 3, N))), torch.tensor(rng.random((2, 3, N)) < 0.6)


@pytest.mark.usefixtures("float64")
def test_observed_values_return_and_hidden_ones_are_never_read(make, batch, device):
    values, mask = (part.to(device) for part in batch)
    model = make(dtype=torch.float32, device=device)
    filled = model(values, mask)
    assert filled.dtype == values.dtype and filled.isfinite().all()
    assert filled[mask].equal(values[mask])
    assert model(values.where(mask, torch.inf), mask).equal(filled)
    assert model(values.where(mask, torch.nan)).equal(filled)
    assert_close(
        make(dtype=torch.float32, device=device, keep_observed=False)(values, mask)[~mask], filled[~mask]
    )


def test_layouts_and_chunks_agree(make, batch, monkeypatch):
    values, mask = batch
    model = make()
    filled = model(values, mask)
    assert_close(model(values[1, 2], mask[1, 2]), filled[1, 2])
    assert_close(model(values, mask[1, 2])[1, 2], filled[1, 2])
    assert_close(make(node_dim=0)(values[0].T, mask[0].T).T, filled[0])
    monkeypatch.setattr(model, "chunk_rows", lambda basis: 2)
    assert_close(model.solve(values, mask).values, filled)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_output_scales_with_input(make, batch, scale):
    values, mask = batch
    assert_close(make()(scale * values, mask) / scale, make()(values, mask))


def test_odd_signals_leave_the_others_alone(make, batch):
    values, mask = (part.flatten(0, 1) for part in batch)
    model = make()
    expected = model(values, mask)
    mask[0], mask[1], values[2] = False, True, torch.inf
    filled = model(values, mask)
    assert not filled[0].any() and filled[1].equal(values[1])
    assert_close(filled[3:], expected[3:])
    assert model(values[:0], mask[:0]).shape == (0, N)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_isolated_nodes_are_finite(make, size):
    graph = torch.zeros(size, size)
    graph[0, -1] = graph[-1, 0] = 1
    mask = torch.stack([torch.arange(size) == 0, torch.arange(size) == 1, torch.arange(size) < 0])
    assert make(graph)(torch.ones(size, dtype=torch.int64), mask).isfinite().all()


def test_renumbering_a_ring_renumbers_the_output(make):
    ring = torch.eye(8).roll(1, 0) + torch.eye(8).roll(-1, 0)
    values = torch.tensor([3, torch.nan, 1, 4, torch.nan, torch.nan, torch.nan, -2], dtype=torch.float64)
    order = torch.tensor([5, 2, 7, 0, 3, 6, 1, 4])
    assert_close(make(ring[order][:, order])(values[order]), make(ring)(values)[order])


def test_gradients_reach_only_observed_values(make, batch):
    values, mask = (part[0, :2] for part in batch)
    model = make()
    assert torch.autograd.gradcheck(lambda x: model(x, mask), values.clone().requires_grad_(), fast_mode=True)
    holed = values.where(mask, torch.nan).requires_grad_()
    model(holed).sum().backward()
    assert holed.grad.isfinite().all() and not holed.grad[~mask].any()


def test_copies_casts_and_state_dicts(make, batch):
    model = make()
    filled = model(*batch)
    twin = copy.deepcopy(model)
    for buffer in twin.state_dict().values():
        buffer.zero_()
    twin.load_state_dict(model.state_dict())
    assert twin(*batch).equal(filled)
    assert_close(twin.bfloat16()(*batch), filled, atol=1e-3, rtol=1e-3)
    assert "keep_observed=True" in repr(model)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_basis_stands_for_its_graph(name, dtype, batch):
    method = getattr(baselines, name)
    expected = method(GRAPH, dtype=dtype)(*batch)
    assert_close(method(ti.GraphFourier(GRAPH, dtype=dtype))(*batch), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "options"), [("ILSR", {"bandwidth": 4}), ("ILSR", {"cutoff": 0.3}), ("IRBM", {}), ("IHT", {})]
)
def test_fixed_steps_stay_on_a_fake_cuda_device(name, options):
    model = getattr(baselines, name)(GRAPH, iterations=2, **options)
    with FakeTensorMode(), torch.no_grad():
        for key, tensor in model.basis.named_buffers():
            owner, _, name = key.rpartition(".")
            setattr(
                model.basis.get_submodule(owner),
                name,
                torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda"),
            )
        y = torch.empty(3, N, device="cuda")
        problem = Problem(y, mask=y, scale=y, basis=model.basis, modes=model.basis.modes)
        state, steps = model.iterate(problem, model.start(problem))
        estimate = model.finish(problem, state)
        results = [estimate.f, estimate.c, *_diagnosis(model, problem, estimate, steps)]
    assert {part.device.type for part in results} == {"cuda"}


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("LSR", {"bandwidth": 3, "cutoff": 0.1}, "only one"),
        ("IPR", {"bandwidth": N + 1}, "smaller"),
        ("IHT", {"sparsity": N + 1}, "smaller"),
        ("RBM", {"alpha": 0}, "above zero"),
        ("IRBM", {"beta": 2}, "value below"),
        ("KNN", {"k": 0}, "at least 1"),
        ("Harmonic", {"tau": 1}, "pass the graph"),
    ],
)
def test_bad_options_name_the_remedy(name, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(baselines, name)(ti.GraphFourier(GRAPH), **options)
