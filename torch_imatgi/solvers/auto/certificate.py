"""Whether the samples pin a sparse fit down, so that its hidden values must be right too."""

import torch
from torch import Tensor

from ...bases.derived.coverage import coverage_of
from ...bases.signals import observed_mean, per_signal, total
from ...graphs.conjugate_gradients import Solution, conjugate_gradients, dot
from ..base import Problem
from .units import mass_roots, orthonormal

_ALLOWED_ERROR = 1e-2  # on the hidden nodes, relative to the signal's spread: 40 dB
_NEGLIGIBLE = 1e-3
_MARGIN = 0.1
_STEPS, _PROBES = 20, 3
_ALIKE = 1e-4  # a smaller share than this is lost in the probes' own error


@torch.no_grad()
def is_determined(problem: Problem, g: Tensor, c: Tensor, tol: float | None) -> Tensor:
    """True if no mode could be wrong by much without showing in the residual of g, whose coefficients are c.

    A mode could be if it is wholly hidden, or if the modes of the fit can mimic it on the samples.
    """
    if (roots := mass_roots(problem)) is not None:
        problem, g = orthonormal(problem._replace(y=problem.y * roots)), g * roots
        c = problem.analyze(g)
    basis, mask, coverage = problem.basis, problem.mask, coverage_of(problem.basis)
    allowed = max(_ALLOWED_ERROR, tol or 0)
    mean = observed_mean(problem.y, mask) if roots is None else roots * observed_mean(problem.y / roots, mask)
    centred, residual = problem.residual(mean), problem.residual(g)
    rounding = torch.finfo(mask.dtype).eps ** 2 * dot(problem.y, problem.y) + 1e-30
    spread = dot(centred, centred) + rounding / _NEGLIGIBLE**2
    # The least share of a mode that must show on the samples for this misfit to bound its error.
    needed = ((dot(residual, residual) + rounding) / (spread * (allowed * _MARGIN) ** 2)).clamp(_ALIKE, 1)
    support = (c.square() > _NEGLIGIBLE**2 * spread / total(mask).clamp_min(1)).to(c.dtype)
    weights = support / coverage.observed_shares(basis, mask).clamp_min(_ALIKE)

    def fit(samples: Tensor) -> Solution:
        return conjugate_gradients(
            lambda change: mask * problem.synthesize(change),
            mask * samples,
            adjoint=problem.analyze,
            steps=_STEPS,
            preconditioner=weights,
        )

    # The support must be found again from its samples, whatever its coefficients are.
    # One pattern alone too often has next to nothing along a single direction that is lost.
    patterns = _noise(c, problem.padding.size, 2 + _PROBES)
    missed = [fit(problem.synthesize(support * each)).x - support * each for each in patterns[:2]]
    identifiable = torch.maximum(*(dot(each, each) for each in missed)) < allowed
    # Along a direction of the support that barely shows, many negligible modes can make up for a large error.
    left = problem.residual(problem.synthesize(support * c))
    misfit = dot(left, left) + rounding
    rest = fit(left * misfit.rsqrt()).x
    identifiable = identifiable & (dot(rest, rest) * misfit < spread * allowed**2 / 4)
    # What the support leaves of white noise has, along any other mode, the share that it cannot mimic.
    visible = sum(problem.analyze(fit(noise).residual).square() for noise in patterns[2:]) / _PROBES
    distinct = per_signal(torch.amin, problem.padding.cleared(support + visible, fill=1)) >= needed
    return (identifiable & distinct).flatten() & coverage.shows_every_eigenspace(basis, mask, needed)


def _noise(like: Tensor, size: int | Tensor, count: int) -> Tensor:
    """Patterns of unit variance that pass for white noise, and draw on no generator."""
    places = torch.arange(like.shape[1:].numel(), device=like.device).view(1, *like.shape[1:])
    steps = torch.stack([places + pattern * size for pattern in range(count)])
    phases = (steps * steps % 32749 * 7919 + steps * 104729) % 32749
    return 2**0.5 * phases.to(like.dtype).sin()
