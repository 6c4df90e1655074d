"""How AutoIMATGI ends: with an exact fit where the support was found, and a cautious one where not."""

import torch
from torch import Tensor

from ..bases.base import Basis
from .base import State, per_signal

_REWEIGHTINGS = 12
_TINY = 1e-14


def settle(state: State, basis: Basis, localized: Tensor, refit_steps: int) -> State:
    y, mask, count = state["y"], state["mask"], state["count"]
    support = (0.5 - state["spike"].detach()).sign().clamp_min(0)
    start, support = state["x"] * support, torch.maximum(support, _barely_observed(state))
    c, g = _refit(basis, start, support / state["q"], y, mask, refit_steps)
    if localized.shape[0]:
        c, g = _untangle(basis._modes, localized, c, g, state)
        sizes = c.detach().index_select(1, localized).square()
        kept = (sizes - 1e-4 * state["variance"].detach()).sign().clamp_min(0)
        support = support.index_copy(1, localized, kept)
    r = torch.addcmul(y, mask, g, value=-1)
    # Generalized cross-validation, with margins because the support was chosen on the same samples.
    spare = (0.9 - (per_signal(torch.sum, support) + 2) / count).clamp_min(0)
    rival = torch.minimum(state["error"], 0.1 * state["variance"])
    exact = mean_square(r, count) < spare.square() * (0.25 * rival + 1e-11)
    g = torch.where(exact, g, _cautious(state, basis))
    c, r = torch.where(exact, c, state["x"]), torch.where(exact, r, state["r"])
    return state | {"c": c, "g": g, "f": g, "r": r, "exact": exact}


def mean_square(r: Tensor, count: Tensor) -> Tensor:
    return per_signal(torch.sum, r.square()) / count + _TINY


def _barely_observed(state: State) -> Tensor:
    """Up to 2% of the modes. Their neighbours can mimic them on the samples, so shrinkage misjudges them."""
    shares = state["q"].flatten(1)
    limit = shares.topk(shares.shape[1] // 50 + 1, largest=False, sorted=False).values.amax(1)
    return (torch.minimum(limit.view_as(state["p"]), 0.6 * state["p"]) - state["q"]).sign().clamp_min(0)


def _untangle(modes: Tensor, localized: Tensor, c: Tensor, g: Tensor, state: State) -> tuple[Tensor, Tensor]:
    """Refit the modes that sit on a few nodes, as sparsely as possible, by reweighted least squares.

    On the samples such modes can mimic one another exactly, or so nearly that no iteration parts them.
    """
    rows, mask, old = modes.index_select(0, localized), state["mask"], c.index_select(1, localized)
    r, size = torch.addcmul(state["y"], mask, g, value=-1), localized.shape[0]
    gram = (mask @ (rows[:, None] * rows).flatten(0, 1).mT).unflatten(1, (size, size))
    target = gram @ old[..., None] + (r @ rows.mT)[..., None]
    energy = c.square().mean(1, keepdim=True) + _TINY
    misfit, least = mean_square(r, state["count"]) / energy, torch.finfo(c.dtype).eps ** 0.87
    weights = torch.ones_like(old)
    for step in range(_REWEIGHTINGS):
        ridge = (least + misfit * 0.1**step).expand_as(old).diag_embed()
        new = weights * torch.linalg.solve_ex(gram * weights[:, None] + ridge, target)[0][..., 0]
        # First towards the least ℓ1 norm, which has no false minimum, and then more sharply.
        weights = (new.square() / energy + 1e-8).pow(0.5 if step < _REWEIGHTINGS / 2 else 0.85)
    return c.index_copy(1, localized, new), g + (new - old) @ rows


def _refit(
    basis: Basis, c: Tensor, preconditioner: Tensor, y: Tensor, mask: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Least squares by conjugate gradients, moving ``c`` only where ``preconditioner`` is not zero."""
    modes = basis._modes
    g = basis._synthesize(c, modes)
    direction, previous = torch.zeros_like(c), c.new_ones(())
    for _ in range(steps):
        gradient = basis._analyze(torch.addcmul(y, mask, g, value=-1), modes)
        scaled = gradient * preconditioner
        size = per_signal(torch.sum, gradient * scaled)
        direction, previous = torch.addcmul(scaled, direction, size / (previous + _TINY)), size
        change = basis._synthesize(direction, modes)
        length = size / (per_signal(torch.sum, mask * change.square()) + _TINY)
        c, g = torch.addcmul(c, length, direction), torch.addcmul(g, length, change)
    return c, g


def _cautious(state: State, basis: Basis) -> Tensor:
    """The last estimate as far as it can be trusted; else the first, as far as it beats the mean.

    The first step predicts each sample without using it, so its residual is honest. Later ones overfit
    once the slope, which counts the degrees of freedom used, nears the observed share, though not
    tenfold.
    """
    mask, mean, count = state["mask"], state["mean"], state["count"]
    centred, first = torch.addcmul(state["y"], mask, mean, value=-1), state["first g"] - mean
    agreement = per_signal(torch.sum, centred * first)
    size = per_signal(torch.sum, mask * first.square()) + _TINY
    by_chance = 4 * (per_signal(torch.sum, (centred * first).square()) + _TINY).sqrt()
    weight = ((agreement - by_chance) / size).clamp(0, 1)
    first_error = mean_square(torch.addcmul(centred, mask * weight, first, value=-1), count)
    progress = state["error"] / first_error
    honest = _ramp(state["slope"] / state["p"], 0.6, 0.8) * _ramp(progress, 0.5, 0.8)
    trust = torch.maximum(honest, _ramp(progress, 0.04, 0.12))
    return torch.lerp(torch.addcmul(mean, weight, first), basis._synthesize(state["x"], basis._modes), trust)


def _ramp(x: Tensor, full: float, none: float) -> Tensor:
    return ((none - x) / (none - full)).clamp(0, 1)
