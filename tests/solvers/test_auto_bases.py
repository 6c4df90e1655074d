"""AutoIMATGI under node masses, in a user's own basis, with weights, and as a base class."""

import numpy as np
import pytest
import torch
from scipy import fft
from scipy.spatial import Delaunay
from torch.testing import assert_close

import torch_imatgi as ti
from sparse_signals import geometric_graph, snr

NODES = 200


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


@pytest.fixture(scope="module")
def mesh():
    """Its triangles are smaller towards one corner."""
    lattice = np.stack(np.meshgrid(np.linspace(0, 1, 20), np.linspace(0, 1, 10)), -1).reshape(NODES, 2)
    inside = (lattice > 0) & (lattice < 1)
    lattice = lattice + 0.012 * inside * np.random.default_rng(0).standard_normal((NODES, 2))
    points = (lattice + 0.5) ** 2 / 2
    return torch.tensor(points).float(), *ti.mesh_graph(points, Delaunay(lattice).simplices)


def waves(points, count=16):
    return (4 * torch.randn(count, 2) @ points.T + 6 * torch.rand(count, 1)).sin()


def sparse_in(basis, count=16):
    c = torch.randn(count, NODES) * (torch.rand(count, NODES) < 0.06)
    signals = basis.synthesize(c)
    size = signals.std(1, keepdim=True)
    return signals / size, c / size, torch.rand(count, NODES) < 0.7


def error(filled, truth):
    return (filled - truth).square().mean().sqrt()


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_under_masses_sparse_signals_are_recovered_with_the_basis_own_coefficients(mesh, unit):
    basis = ti.GraphFourier(mesh[1], mass=mesh[2] * unit)
    signals, c, masks = sparse_in(basis)
    model = ti.AutoIMATGI(basis)
    result = model.solve(signals, masks)
    assert snr(c, result.coefficients).median() > 60
    assert snr(signals, model(signals + 50, masks) - 50).median() > 60
    assert (snr(signals, result.values)[result.recovered] > 40).all()


def test_under_masses_smooth_signals_are_filled_as_well_as_without(mesh):
    points, graph, mass = mesh
    signals, masks = 20 + waves(points), torch.rand(16, NODES) < 0.6
    weighted, plain = (ti.AutoIMATGI(ti.GraphFourier(graph, mass=each)) for each in (mass, None))
    assert error(weighted(signals, masks), signals) < 1.2 * error(plain(signals, masks), signals)
    assert weighted(torch.full((NODES,), 3.3), masks[0]).eq(3.3).all()


def test_under_masses_it_compiles_and_maps(mesh):
    model = ti.AutoIMATGI(ti.GraphFourier(mesh[1], mass=mesh[2], dtype=torch.float64), 1)
    signals, masks = waves(mesh[0], 2).double(), torch.rand(2, NODES) < 0.6
    for variant in torch.vmap(model), torch.compile(model, fullgraph=True, backend="eager"):
        assert_close(variant(signals, masks), model(signals, masks))
    torch.compiler.reset()


class Own(ti.Basis):
    def __init__(self, rows):
        super().__init__(NODES)
        self.register_buffer("rows", rows)

    def analyze(self, x):
        return x @ self.rows.T

    def synthesize(self, c):
        return c @ self.rows


def cosines():
    return torch.tensor(fft.dct(np.eye(NODES), axis=0, norm="ortho")).float()


def rotation():
    return torch.linalg.qr(torch.randn(NODES, NODES))[0]


def as_matrix(rows):
    return ti.MatrixBasis(rows.T)


def with_frequencies(rows):
    return ti.MatrixBasis(rows.T, torch.arange(NODES) ** 2.0)


@pytest.mark.parametrize("make_basis", [Own, as_matrix, with_frequencies])
@pytest.mark.parametrize("make_rows", [cosines, rotation])
def test_any_orthonormal_basis_serves(make_basis, make_rows):
    basis = make_basis(make_rows())
    model, (signals, _, masks) = ti.AutoIMATGI(basis), sparse_in(basis)
    for shift in 0, 3, 100:
        assert snr(signals, model(signals + shift, masks) - shift).median() > 60
    smooth = basis.synthesize(torch.randn(16, NODES) / (1 + torch.arange(NODES) / 5) ** 2)
    assert snr(smooth, model(smooth, masks)).median() > 25
    assert model(torch.full((NODES,), 3.3), masks[0]).eq(3.3).all()


@pytest.fixture
def smooth(mesh):
    return ti.AutoIMATGI(ti.knn_graph(mesh[0])), 20 + waves(mesh[0]), torch.rand(16, NODES) < 0.7


def test_weights_of_zero_and_one_are_a_mask(smooth):
    model, signals, masks = smooth
    expected = model(signals, masks)
    assert_close(model(signals, weights=masks.float()), expected)
    assert_close(model(signals, masks, weights=torch.ones(NODES)), expected)


@pytest.mark.parametrize(("weight", "noise", "share"), [(0.01, 5, 0.1), (0.3, 0.5, 0.6), (0.7, 0.5, 0.95)])
def test_doubted_readings_count_for_less(smooth, weight, noise, share):
    model, signals, masks = smooth
    doubted = torch.rand(signals.shape) < 0.2
    samples = signals + noise * doubted * torch.randn(signals.shape)
    weights = torch.where(doubted, weight, 1.0).requires_grad_()
    filled = model(samples, masks, weights=weights)
    assert error(filled, signals) < share * error(model(samples, masks), signals)
    assert torch.autograd.grad(filled.sum(), weights)[0].isfinite().all()


@pytest.mark.parametrize("make_basis", [ti.GraphFourier, lambda graph: ti.PatchFourier(graph, patch_size=12)])
def test_a_subclass_sees_every_step_and_the_last_is_the_fill(make_basis):
    class Counting(ti.AutoIMATGI):
        def step(self, problem, state, k):
            taken.append(k)
            return super().step(problem, state, k)

    taken, model = [], Counting(make_basis(geometric_graph(30)), 6)
    signals, masks = torch.randn(2, 30), torch.rand(2, 30) < 0.7
    filled = model(signals, masks)
    assert taken == [1, 2, 3, 4, 5, 6]
    assert list(model.each_step(signals, masks))[-1].equal(filled)
