"""How AutoIMATGI ends: with an exact fit where the support was found, and a cautious one where not."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...bases.derived.coverage import coverage_of
from ...bases.derived.padding import Padding
from ...bases.exportable import solve_definite
from ...bases.signals import total
from ...graphs.conjugate_gradients import conjugate_gradients, dot
from ..base import Problem
from .mixture import Posterior
from .state import AutoState, Sampling

_OVERFIT, _LUCK = 6.0, 2.0  # for the share of the samples that the modes use up, and in standard errors
# The log ratio of the thresholds' error to the fallback's at which they get all the weight, and none.
_FULL, _NONE = -0.3, 0.05
_CLEAR = 9.0  # a coefficient this far above the noise joins the fit, even if the envelope expects it
_NEGLIGIBLE = 1e-4
# A series is steady if this share of its energy moves in time; or this, and no fill does better.
_STILL, _NEARLY_STILL = 1e-10, 1e-5
_LEAST_REPEATS = 1.5  # samples a node: a single one cannot move
_TINY = 1e-14


class Settled(NamedTuple):
    f: Tensor
    energy: Tensor  # of the residual that it is judged by
    exact: Tensor
    trust: Tensor  # in the thresholds, against the fallback


def settle(
    problem: Problem,
    state: AutoState,
    z: Tensor,
    found: Posterior,
    steps: int,
    reweightings: int,
    floors: Tensor,
) -> Settled:
    sampling, padding, count = state.sampling, problem.padding, state.sampling.samples
    coverage, constant, trend = coverage_of(problem.basis), state.offset.constant, state.offset.trend
    noise = torch.addcdiv(sampling.odds, state.background.sizes[..., 0].view_as(count), count)
    x = torch.addcmul(z, noise * state.energy, found.slopes.sum(1).view_as(z), value=-1)  # the posterior mean
    standing = padding.cleared(1 - found.weights[:, 0].view_as(x))

    support = ((standing > 0.5) | (x.square() > _CLEAR * noise * state.energy)).to(x.dtype)
    c, support = x * support, torch.maximum(support, _barely_observed(sampling, padding))
    fit = conjugate_gradients(
        lambda change: trend.removed_from(problem.mask * problem.synthesize(change)),
        trend.removed_from(problem.residual(problem.synthesize(c) + constant)),
        adjoint=problem.analyze,
        steps=steps,
        preconditioner=support / sampling.shares,
        floors=floors,
    )
    c, r = c + fit.x, fit.residual
    if reweightings and coverage.traits.localized:
        c, r = _refit_localized(problem, c, r, count, reweightings)
        # Against what kriging leaves, as an offset would hide the many small modes that can fit anything.
        kept = c.square() > _NEGLIGIBLE * state.fallback.energy / count
        support = torch.where(padding.per_signal(coverage.is_localized), kept.to(c.dtype), support)
    # Generalized cross-validation, with margins because the support was chosen on the same samples.
    spare, misfit = (0.9 - (total(support) + 2) / count).clamp_min(0), dot(r, r)
    exact = misfit < spare.square() * (
        0.25 * torch.minimum(state.energy, 0.1 * state.fallback.energy) + 1e-11 * count
    )
    # The same margins: a few more modes must explain more than they could by luck.
    margin = _OVERFIT * (total(standing) / count).square() + _LUCK * count.rsqrt()
    progress = (state.energy / state.fallback.energy).log() + margin
    trust = torch.where(exact, 1, ((_NONE - progress) / (_NONE - _FULL)).clamp(0, 1))
    g = trend.added_to(problem.synthesize(torch.where(exact, c, x)) + constant, problem.y)
    energy = torch.where(exact, misfit, torch.lerp(state.fallback.energy, state.energy, trust))
    return Settled(torch.lerp(state.fallback.f, g, trust), energy, exact, trust)


def held_steady(problem: Problem, settled: Settled, state: AutoState) -> Settled:
    """Where a series stands still at every node, fill each node with its own value.

    The envelope of such a series is so steep that kriging is far from converged, and its gradient wild.
    """
    (f, energy, exact, trust), spread = settled, state.spread
    counts = problem.mask.sum(1, keepdim=True)
    own, is_seen = problem.y.sum(1, keepdim=True) / counts.clamp_min(1), counts > 0
    moves = problem.residual(own)
    movement = dot(moves, moves)
    repeats = total(torch.add(counts, is_seen, alpha=-_LEAST_REPEATS)) > 0
    steady = repeats & (movement < spread * (energy / spread).clamp(_STILL, _NEARLY_STILL))
    # The modes can fit such samples exactly with any value at a node that has none, so kriging fills those.
    f = torch.where(steady, torch.where(is_seen, own, state.fallback.f.detach()), f)
    return Settled(f, torch.where(steady, movement, energy), exact | steady, trust)


def _barely_observed(sampling: Sampling, padding: Padding) -> Tensor:
    """Up to 2% of the modes. Their neighbours can mimic them on the samples, so shrinkage misjudges them."""
    q, hidden = sampling.shares, sampling.hidden_share
    least = q.flatten(1).topk(q.shape[1:].numel() // 50 + 1, largest=False).values
    rank = padding.size // 50
    limit = least.gather(1, rank) if isinstance(rank, Tensor) else least[:, rank]
    return (q < torch.minimum(limit.view_as(hidden), 0.6 * (1 - hidden))).to(q.dtype)


def _refit_localized(
    problem: Problem, c: Tensor, r: Tensor, count: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Refit the modes that sit on a few nodes, as sparsely as possible, by reweighted least squares.

    On the samples such modes can mimic one another exactly, or so nearly that no iteration parts them.
    Return the coefficients and their residual.
    """
    energies = problem.padding.mean(c.square()) + _TINY
    misfits = dot(r, r) / (count * energies)
    for modes in coverage_of(problem.basis).localized_modes(problem.basis, c.shape[0]):
        mask, own_c, own_r, energy, misfit = map(modes.select, (problem.mask, c, r, energies, misfits))
        old, gram, scale = modes.take(own_c), modes.gram(mask), energy.sqrt()
        target = torch.baddbmm(modes.analyze(own_r)[..., None], gram, old[..., None])
        new = scale * _sparsest(gram, target / scale[..., None], misfit[..., None], steps)
        c = modes.replace(c, modes.put(own_c, new))
        r = modes.replace(r, torch.addcmul(own_r, mask, modes.synthesize(new - old), value=-1))
    return c, r


def _sparsest(gram: Tensor, target: Tensor, misfit: Tensor, steps: int) -> Tensor:
    """A sparse x with ``gram @ x`` near ``target``, under a ridge that starts at ``misfit`` and fades."""
    dtype, device = gram.dtype, gram.device
    identity, least = torch.eye(gram.shape[-1], dtype=dtype, device=device), torch.finfo(dtype).eps ** 0.87
    # Large weights would round the ridge away, and leave a singular matrix if the samples are few.
    gram = torch.addcmul(gram, gram, identity, value=2 * torch.finfo(dtype).eps)
    ridges = least + misfit[..., None] * 0.03 ** torch.arange(steps, dtype=dtype, device=device)
    weights, floor = torch.ones_like(target), gram.new_full((), 1e-8)
    for step, ridge in enumerate(ridges.unbind(-1)):
        new = weights * solve_definite(torch.addcmul(gram * weights.mT, identity, ridge), target)
        # First towards the least ℓ1 norm, which has no false minimum, and then more sharply.
        weights = torch.addcmul(floor, new, new).pow(0.6 if step < steps / 2 else 0.9)
    return new[..., 0]
