"""AutoIMATGI on signals that hardly vary, that have hardly a sample, or that lie far from zero."""

import networkx as nx
import pytest
import torch
from torch.testing import assert_close

import torch_imatgi as ti
from sparse_signals import draw, geometric_graph, snr
from torch_imatgi.bases.abilities import signal_shape

BASES = {
    "normalized": lambda **options: ti.GraphFourier(geometric_graph(60), **options),
    "combinatorial": lambda **options: ti.GraphFourier(geometric_graph(60), "combinatorial", **options),
    "star": lambda **options: ti.GraphFourier(nx.star_graph(20), **options),
    "grid": lambda **options: ti.GraphFourier(nx.grid_2d_graph(10, 10), **options),
    "no edge": lambda **options: ti.GraphFourier(torch.zeros(5, 5), **options),
    "one node": lambda **options: ti.GraphFourier(torch.zeros(1, 1), **options),
    "in time": lambda **options: ti.TimeVertexFourier(geometric_graph(30), 8, **options),
    "patches": lambda **options: ti.PatchFourier(geometric_graph(30), patch_size=12, **options),
    "batch": lambda **options: ti.BatchFourier([geometric_graph(30), geometric_graph(20)], **options),
}
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def solved(basis, values, mask):
    """The result, and the gradient of the sum of its fills."""
    values = values.clone().requires_grad_()
    result = ti.AutoIMATGI(basis).solve(values, mask)
    assert all(field.isfinite().all() for field in result)
    return result, torch.autograd.grad(result.values.sum(), values)[0]


@each_dtype
@pytest.mark.parametrize("name", BASES)
def test_equal_samples_give_their_value_and_the_gradient_of_their_mean(name, dtype):
    basis = BASES[name](dtype=dtype)
    shape = signal_shape(basis)
    values = torch.tensor([0, 1, 290.1, -3e-12, 7, 7], dtype=dtype).view(-1, *[1] * len(shape))
    values = values.expand(-1, *shape)
    mask = torch.rand(values.shape) < 0.7
    mask[4], mask[5] = False, True
    mask.flatten(1)[:, [0, -1] if name == "batch" else 0] = True  # which is all that signal 4 has
    result, gradient = solved(basis, values, mask)
    assert result.values.equal(values)
    assert (gradient >= 0).all()
    assert_close(gradient.flatten(1).sum(1), torch.ones_like(values).flatten(1).sum(1))


@pytest.mark.parametrize("name", BASES)
def test_signals_that_are_nearly_constant_or_hardly_observed_stay_finite(name):
    basis = BASES[name]()
    shape = signal_shape(basis)
    places = torch.arange(torch.Size(shape).numel()).view(shape)
    values = torch.stack(
        [1 + 1e-7 * torch.randn(shape), 5.0 * (places == 0), (torch.rand(shape) < 0.3) * 1.0]
    )
    masks = torch.stack(
        [torch.rand(shape) < 0.5, places % max(places.max(), 1) == 0, places < 0, places >= 0]
    )
    result, gradient = solved(basis, *torch.broadcast_tensors(values[:, None], masks))
    assert gradient.isfinite().all()
    assert result.values.abs().max() < 20


def test_two_samples_of_a_series_do_not_make_the_steps_run_away():
    mask = torch.zeros(24, 30, dtype=torch.bool)
    mask[0, 0] = mask[-1, -1] = True
    values = torch.randn(8, 24, 30)
    result, gradient = solved(ti.TimeVertexFourier(geometric_graph(30), 24), values, mask)
    assert result.values.abs().max() < 2 * values.abs().max()
    assert gradient.isfinite().all()


def test_localized_modes_with_few_samples_keep_the_gradient_finite():
    values = torch.randn(100, 40) + 20 * (torch.rand(100, 1) < 0.5)
    mask = torch.rand(100, 40).argsort(1) < 2
    model = ti.AutoIMATGI(geometric_graph(40), 40)
    assert torch.autograd.grad(model(values.requires_grad_(), mask).sum(), values)[0].isfinite().all()


@each_dtype
@pytest.mark.parametrize("share", [0.7, 1.0], ids=["dead sensors and holes", "dead sensors"])
def test_a_steady_series_keeps_each_nodes_value(share, dtype):
    values = (20 + torch.randn(8, 1, 30, dtype=dtype)).expand(-1, 24, -1)
    alive = (torch.rand(8, 1, 30) < 0.8).expand_as(values)
    basis = ti.TimeVertexFourier(geometric_graph(30), 24, dtype=dtype)
    result, gradient = solved(basis, values, alive & (torch.rand(values.shape) < share))
    assert_close(result.values[alive], values[alive])
    assert (result.values - 20).abs().max() < 5
    assert gradient.abs().max() < 10


@pytest.mark.parametrize("tol", [None, 1e-3])
@pytest.mark.parametrize("name", ["normalized", "combinatorial", "in time", "patches"])
def test_the_fill_follows_a_shift_and_a_scale(name, tol):
    model = ti.AutoIMATGI(BASES[name](dtype=torch.float64), tol=tol)
    values = torch.randn(4, *signal_shape(model.basis), dtype=torch.float64).cumsum(-1)
    mask = torch.rand(values.shape) < 0.6
    expected = model(values + 1e4, mask) - 1e4
    for shift, scale in (1e5, 1), (1e9, 1), (-1e5, 1e-12), (1e5, 1e12):
        assert_close(model((values + shift) * scale, mask) / scale - shift, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("shift", [3, 1e5, 1e9])
@each_dtype
def test_a_sparse_signal_is_recovered_under_an_offset(dtype, shift):
    """The values are float64 even where the solver is not."""
    basis = ti.GraphFourier(geometric_graph(300), dtype=dtype)
    signals, masks = draw(basis, 16, 40, 0.6)
    filled = ti.AutoIMATGI(basis)(signals.double() + shift, masks) - shift
    assert snr(signals, filled).median() > 80


def test_an_offset_does_not_pass_for_convergence():
    model, mask = ti.AutoIMATGI(geometric_graph(60), tol=1e-3), torch.rand(60) < 0.6
    result = model.solve(1e4 + torch.randn(60), mask)
    assert not result.converged
    assert result.steps == 20
    assert model.solve(torch.full((60,), 1e4), mask).converged
