import networkx as nx
import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import sparse_signals as protocol
import torch_imatgi as ti
from sparse_signals import draw, geometric_graph, snr
from torch_imatgi.bases.derived.coverage import coverage_of
from torch_imatgi.bases.derived.padding import Padding
from torch_imatgi.solvers.auto import mixture


@pytest.fixture(scope="module")
def large():
    return ti.GraphFourier(geometric_graph(seed=7))


@pytest.mark.parametrize(("k", "p"), [(160, 0.45), (235, 0.55), (315, 0.65)])
def test_recovers_past_the_knee_of_basis_pursuit(large, k, p):
    signals, masks = draw(large, 24, k, p)
    assert snr(signals, ti.AutoIMATGI(large)(signals, masks)).median() > 60
    assert snr(signals, protocol.basis_pursuit(large, signals, masks, steps=200)).median() < 30


def test_hardly_any_signal_stalls(large, device):
    signals, masks = draw(large, 200, 150, 0.55)
    result = ti.AutoIMATGI(geometric_graph(seed=7), device=device).solve(signals.to(device), masks.to(device))
    good = snr(signals, result.values.cpu()) > 60
    assert good.double().mean() >= 0.97
    assert result.recovered.cpu()[good].double().mean() > 0.85
    assert (result.coefficients.cpu() - large.analyze(signals))[good].abs().median() < 1e-5


@pytest.mark.parametrize("kind", protocol.KINDS)
@pytest.mark.parametrize(
    "graph", [nx.grid_2d_graph(20, 20), nx.erdos_renyi_graph(400, 0.03, seed=0)], ids=["grid", "random"]
)
def test_other_graphs_and_coefficients(graph, kind):
    basis = ti.GraphFourier(graph)
    signals, masks = draw(basis, 15, 80, 0.55, kind=kind)
    assert snr(signals, ti.AutoIMATGI(basis)(signals, masks)).median() > 60


def test_a_large_grid_renumbered_gives_the_same_output():
    grid = nx.to_numpy_array(nx.grid_2d_graph(12, 12))
    basis, order = ti.GraphFourier(grid, dtype=torch.float64), np.random.default_rng(0).permutation(144)
    signals, masks = draw(basis, 8, 5, 0.7)
    signals = protocol.with_noise(signals, 15)
    renumbered = ti.AutoIMATGI(grid[order][:, order], dtype=torch.float64)(signals[:, order], masks[:, order])
    torch.testing.assert_close(renumbered, ti.AutoIMATGI(basis)(signals, masks)[:, order], atol=1e-6, rtol=0)


@pytest.mark.parametrize("decibels", [20, 40])
def test_noise_costs_little_more_than_with_the_true_support(large, decibels):
    signals, masks = draw(large, 16, 100, 0.55)
    samples = protocol.with_noise(signals, decibels)
    ours = snr(signals, ti.AutoIMATGI(large, keep_observed=False)(samples, masks))
    assert ours.mean() > snr(signals, protocol.oracle(large, signals, samples, masks, 100)).mean() - 3


@pytest.mark.parametrize("k", [350, 600, 1000])
def test_past_the_knee_it_says_so_and_matches_the_mean(large, k):
    signals, masks = draw(large, 32, k, 0.55)
    result = ti.AutoIMATGI(large).solve(signals, masks)
    errors = [
        (fill - signals).square().mean() for fill in (result.values, protocol.observed_mean(signals, masks))
    ]
    assert errors[0] <= 1.001 * errors[1]
    assert not (result.recovered | result.converged).any()


def test_tol_stops_easy_signals_sooner(large):
    easy, hard = draw(large, 4, 40, 0.55), draw(large, 4, 200, 0.55)
    signals, masks = map(torch.cat, zip(easy, hard, strict=True))
    result = ti.AutoIMATGI(large, 60, tol=1e-3).solve(signals, masks)
    assert result.converged.all()
    assert result.steps[:4].median() < result.steps[4:].min() <= result.steps.max() < 60
    assert snr(signals, result.values).min() > 50


def test_the_score_and_curvature_are_derivatives_of_the_mixtures_density():
    z = torch.linspace(-2, 2, 101, dtype=torch.float64).view(1, 1, -1).requires_grad_()
    prior = mixture.first_mixture(
        z.new_tensor(mixture.PARTS), z.new_full((1, 1, 1), 0.2), z.new_full((1, 1, 1), 0.3)
    )
    found = mixture.posterior(z, prior.spreads + 0.05, prior, None, Padding(1))
    parts = torch.distributions.Normal(prior.centres, (prior.spreads + 0.05).sqrt())
    surprise = -(parts.log_prob(z) + prior.log_shares).logsumexp(1)
    (score,) = torch.autograd.grad(surprise.sum(), z, create_graph=True)
    (curvature,) = torch.autograd.grad(score.sum(), z)
    torch.testing.assert_close(found.slopes.sum(1, keepdim=True), score)
    torch.testing.assert_close(mixture.curvatures(found).sum(1, keepdim=True) + score**2, curvature)


def test_the_benchmarks_basis_pursuit_solves_the_linear_program(basis):
    signals, masks = draw(basis, 1, 20, 0.6)
    rows = basis.eigenvectors[masks[0]].numpy()
    program = linprog(np.ones(80), A_eq=np.hstack([rows, -rows]), b_eq=signals[masks].numpy())
    found = basis.analyze(protocol.basis_pursuit(basis, signals, masks))
    assert found.abs().sum().item() == pytest.approx(program.fun, rel=1e-3)


@pytest.fixture(scope="module")
def communities():
    """Sparse communities have dangling nodes, on which some modes sit."""
    graph = nx.stochastic_block_model([100] * 3, 0.003 + 0.035 * np.eye(3), seed=0)
    return ti.GraphFourier(graph, dtype=torch.float64)


def test_localized_modes_do_not_put_it_behind_basis_pursuit(communities):
    assert len(coverage_of(communities).localized) > 0
    signals, masks = draw(communities, 60, 40, 0.55, kind="gaussian")
    ours, theirs = (
        ti.AutoIMATGI(communities)(signals, masks),
        protocol.basis_pursuit(communities, signals, masks),
    )
    assert (snr(signals, ours) > 40).sum() >= (snr(signals, theirs) > 40).sum() - 2 > 10


def test_a_sparse_signal_that_resembles_a_constant_is_not_centred():
    """Where degrees are uneven, a constant is not sparse, so taking the mean out would spoil the signal."""
    basis = ti.GraphFourier(nx.barabasi_albert_graph(400, 4, seed=0))
    signals, masks = draw(basis, 20, 40, 0.6)
    assert snr(signals, ti.AutoIMATGI(basis)(signals, masks)).median() > 60


def test_localized_modes_cannot_fake_an_exact_fit_of_noise_with_an_offset():
    basis = ti.GraphFourier(geometric_graph(150, 0), "combinatorial")
    assert len(coverage_of(basis).localized) == 150
    generator = torch.Generator().manual_seed(0)
    signals = 20 + torch.randn(40, 150, generator=generator)
    masks = torch.rand(40, 150, generator=generator) < 0.5
    fills = ti.AutoIMATGI(basis)(signals, masks), protocol.observed_mean(signals, masks)
    ours, mean = ((fill - signals).square().sum() for fill in fills)
    assert ours < 1.1 * mean


def test_localized_modes_keep_the_layer_guarantees(communities):
    model, (signals, masks) = ti.AutoIMATGI(communities, 10), draw(communities, 2, 10, 0.7)
    exported = torch.export.export(model, (signals, masks)).module()
    for variant in (exported, torch.vmap(model)):
        torch.testing.assert_close(variant(signals, masks), model(signals, masks))
    gain = torch.ones(2, 1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda gain: model(gain * signals, masks).sum(1), gain, rtol=1e-2)
