"""Where an iteration starts: a signal's offset, its first guess, and the values that are trusted most."""

import torch
from torch import Tensor

from ..bases.abilities import HasFirstGuess
from ..bases.products import is_plain_cpu
from ..bases.signals import observed_mean, per_signal, total
from .problem import Problem

_DOMINANT = 16  # standard deviations
_ROUNDING = 1e-5


def dominant_mean(problem: Problem) -> Tensor | None:
    """The observed mean where it dwarfs the spread, as in kelvin, and zero elsewhere; None if all are zero.

    A smaller mean may belong to a sparse signal, and so may one that lies along the basis's level.
    """
    y, level, mean = problem.y.detach(), problem.level, observed_mean(problem.y, problem.mask)
    if problem.weighted:
        energy = total(y * observed_values(problem).detach())
    else:
        energy = per_signal(torch.linalg.vector_norm, y).square()
    about_mean = energy - mean.detach() * total(y)
    dwarfs = about_mean <= energy / _DOMINANT**2
    if is_plain_cpu(problem.y) and not dwarfs.any():
        return None
    about_level = energy - total(y * level).square() / total(problem.mask * level.square()).clamp_min(1e-30)
    return mean * (dwarfs & (about_mean <= about_level + _ROUNDING * energy))


def observed_values(problem: Problem) -> Tensor:
    """Without their weights, and zero where unknown."""
    return problem.y / torch.where(problem.mask > 0, problem.mask, 1) if problem.weighted else problem.y


def most_trusted(problem: Problem) -> Problem:
    """The problem of the values with at least half of their signal's largest weight, taken as sure."""
    if not problem.weighted:
        return problem
    weights = problem.mask
    mask = ((weights > 0) & (weights >= per_signal(torch.amax, weights) / 2)).to(weights.dtype)
    return problem._replace(y=observed_values(problem) * mask, mask=mask, weighted=False)


def first_guess(problem: Problem) -> Tensor:
    """For centred signals: the basis's own guess, or else zeros."""
    if not isinstance(problem.basis, HasFirstGuess):
        return problem.y
    trusted = most_trusted(problem)
    guess = problem.basis.first_guess(trusted.y, trusted.mask)
    return guess + problem.residual(guess) if problem.weighted else guess
