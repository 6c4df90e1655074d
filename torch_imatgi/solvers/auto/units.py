"""Each signal's own units, so that the fill follows any shift and scale of the values."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...bases.signals import observed_mean, per_signal, total
from ..base import Problem

FAR = 16.0  # a mean this many times the largest distance from it can only be an offset


class Units(NamedTuple):
    y: Tensor  # the samples less their mean, the largest of size 1; or all zero, if they are equal
    mean: Tensor
    reach: Tensor  # the largest distance from the mean

    @classmethod
    def of(cls, problem: Problem, count: Tensor) -> "Units":
        rough = total(problem.y) / count
        # A second pass makes the mean of equal values exact, so that no rounding error passes for a signal.
        mean = torch.addcdiv(rough, total(problem.residual(rough)), count)
        centred, roots = problem.residual(mean), mass_roots(problem)
        centred = centred if roots is None else centred * roots
        reach = per_signal(torch.amax, centred.detach().abs())
        return cls(centred / reach.clamp_min(torch.finfo(reach.dtype).eps ** 2), mean, reach)

    def posed(self, problem: Problem) -> Problem:
        """The problem in these units, on modes that are orthonormal."""
        return orthonormal(problem._replace(y=self.y))

    def restored(self, x: Tensor, problem: Problem) -> Tensor:
        """Back in the units of ``problem``. Equal samples give their value, and their mean's gradient."""
        roots = mass_roots(problem)
        return torch.addcmul(self.mean, self.reach, x if roots is None else x / roots)


class _UnderMass(Problem):
    """Its signals are x times √mass, and so are its modes."""

    def analyze(self, x: Tensor) -> Tensor:
        assert self.basis.mass is not None
        return super().analyze(x * self.basis.mass.to(x).rsqrt())

    def synthesize(self, c: Tensor) -> Tensor:
        assert self.basis.mass is not None
        return super().synthesize(c) * self.basis.mass.to(c).sqrt()


def orthonormal(problem: Problem) -> Problem:
    return problem if problem.basis.mass is None else _UnderMass(*problem)


def mass_roots(problem: Problem) -> Tensor | None:
    """The square roots of the nodes' masses, of about unit size."""
    mass = problem.basis.mass
    return None if mass is None else (mass / mass.mean()).sqrt().to(problem.mask)


def excess_offset(problem: Problem) -> Tensor:
    """As much of the mean as can be taken out with the rest still plainly an offset."""
    mean = observed_mean(problem.y, problem.mask).detach()
    limit = 1.25 * FAR * per_signal(torch.amax, problem.residual(mean).detach().abs())
    return mean - mean.clamp(-limit, limit)
