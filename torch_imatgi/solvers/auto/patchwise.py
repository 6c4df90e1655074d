"""AutoIMATGI on overlapping patches: the polynomial fill, and thresholds where they help.

On a redundant basis the residual does not tell the noise. A penalty in L is one envelope for the whole graph,
and a blunt one. Shrinking each patch's coefficients adds what is sharp in frequency or differs from place to
place. Held-out nodes set the threshold, and say how far to move from the polynomial fill to the thresholded.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...bases.abilities import InPatches
from ...bases.signals import observed_mean, relative_norm, total
from ..base import Estimate, Problem
from ..polynomial import Penalty, fit_penalty, minimize
from ..shrink import pooled_ties
from .units import Units

_HELD_SHARE = 1 / 8
_GOLDEN = 40_503  # 2¹⁶ over the golden ratio: its multiples spread evenly, and follow no grid
# The squared threshold at the first and the last step, in mean squared errors of the fill.
_FIRST, _LAST = 10.0, 0.3
_RELAXATION, _MOMENTUM = 1.3, 0.8
_LEAKAGE = 2.5  # a wave spreads over about this many of a patch's modes on either side
_BANDS, _ENVELOPE_SHARE = 24, 0.5
# The evidence for the thresholds, in standard errors, at which they start to count and count fully.
_DOUBTFUL, _SURE = 1.5, 3.0
_TINY = 1e-14


class PatchState(NamedTuple):
    """Each signal is filled twice, along dimension 1: with and without its held-out samples."""

    units: Units
    spread: Tensor  # the samples' standard deviation in those
    y: Tensor  # the samples, standardized
    held: Tensor  # 1 at the held-out nodes
    masks: Tensor  # (signals, 2, nodes), like the next three
    smooth: Tensor  # the polynomial fill
    f: Tensor
    f_before: Tensor  # for the momentum
    error: Tensor  # the least mean squared error so far on the held-out nodes


def start(problem: Problem) -> PatchState:
    assert isinstance(problem.basis, InPatches)
    mask, laplacian = problem.mask, problem.basis.sparse_laplacian()
    units = Units.of(problem, total(mask).clamp_min(1))
    spread = (_mean_square(units.y, mask) + _TINY).sqrt()
    y, held = units.y / spread, _held_out(mask)
    penalty = fit_penalty(laplacian, y, mask)
    masks = torch.stack([mask, mask - held], 1)
    twice = Penalty(*(part.repeat_interleave(2, 0) for part in penalty))
    f = minimize(laplacian, twice, (y[:, None] * masks).flatten(0, 1), masks.flatten(0, 1)).view_as(masks)
    error = _mean_square(y - f[:, 1], held)
    return PatchState(units, spread, y, held, masks, smooth=f, f=f, f_before=f, error=error)


def step(problem: Problem, state: PatchState, progress: float, ties: str) -> PatchState:
    """``progress`` rises to 1 at the last step."""
    z = problem.analyze(torch.add(state.f, state.f - state.f_before, alpha=_MOMENTUM))
    energy = _expected_energy(z, problem, ties)
    threshold = _FIRST * (_LAST / _FIRST) ** progress * state.error[..., None] + _TINY
    g = problem.synthesize(z * energy / (energy + threshold))
    f = torch.addcmul(g, state.masks, state.y[:, None] - g, value=_RELAXATION)
    error = torch.minimum(state.error, _mean_square(state.y - f[:, 1], state.held))
    return state._replace(f=f, f_before=state.f, error=error)


def finish(problem: Problem, state: PatchState) -> Estimate:
    change = state.f - state.smooth
    share = _trusted_share(state.held * (state.y - state.smooth[:, 1]), state.held * change[:, 1])
    full, trial = torch.addcmul(state.smooth, share[..., None], change).unbind(1)
    f = state.units.restored(state.spread * torch.lerp(full, state.y, problem.mask), problem)
    # The fill keeps every sample, so only the held-out ones can tell its error.
    error = relative_norm(state.held * (state.y - trial), state.held * state.y)
    return Estimate(f=f, c=None, g=f, error=torch.where(state.held.any(1), error, 1))


def _mean_square(x: Tensor, mask: Tensor) -> Tensor:
    return observed_mean(mask * x.square(), mask)


def _held_out(mask: Tensor) -> Tensor:
    """Some of the observed nodes, the same in every call. The first is never among them."""
    return mask * (mask.long().cumsum(1) * _GOLDEN % 2**16 < _HELD_SHARE * 2**16)


def _expected_energy(z: Tensor, problem: Problem, ties: str) -> Tensor:
    """Each coefficient's variance, judged by the modes next to it, and by its band in all the patches."""
    basis, pooled = problem.basis, pooled_ties(problem, ties)
    assert isinstance(basis, InPatches)
    energy = pooled.pool(z.square()) if pooled else z.square()
    ranks = torch.arange(basis.patch_size, dtype=z.dtype, device=z.device)
    window = (-0.5 * ((ranks - ranks[:, None]) / _LEAKAGE).square()).exp()
    window = window * (window > 0.01)  # products with subnormal numbers are slow
    nearby = (energy.unflatten(-1, (-1, basis.patch_size)) @ (window / window.sum(0))).flatten(-2)

    frequencies = (
        problem.structure.frequencies / problem.structure.frequencies.mean().clamp_min(1e-30)
    ).sqrt()
    bands = (_BANDS * (frequencies / 1.5).clamp_max(1)).round().long()
    counts = z.new_zeros(_BANDS + 1).index_add(0, bands, torch.ones_like(frequencies))
    envelope = z.new_zeros(*z.shape[:-1], _BANDS + 1).index_add(-1, bands, energy) / counts.clamp_min(1)
    expected = torch.add(nearby, envelope.index_select(-1, bands), alpha=_ENVELOPE_SHARE)
    return pooled.pool(expected) if pooled else expected


def _trusted_share(error: Tensor, change: Tensor) -> Tensor:
    """The share of ``change`` that best removes ``error``, or none if their agreement could be chance."""
    products = error * change
    agreement = total(products)
    evidence = agreement / (total(products.square()) + _TINY**2).sqrt()
    size = total(change.square()) + _TINY
    best = agreement / size
    # One standard error less: the full fill has more samples than the trial, and less to gain.
    doubt = (total((products - best * change.square()).square()) + _TINY**2).sqrt() / size
    return (best - doubt).clamp(0, 1) * ((evidence - _DOUBTFUL) / (_SURE - _DOUBTFUL)).clamp(0, 1)
