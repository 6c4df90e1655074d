"""Whether a signal's mean is an offset, or belongs to its modes."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...graphs.conjugate_gradients import dot
from ..base import Problem
from .rows import energy_of
from .trend import Trend
from .units import FAR, Units

_BY_CHANCE = 3.0  # in standard errors
_MARGIN = 0.02  # the log-likelihood a mode by which an offset must beat having none


class Offset(NamedTuple):
    """The centred samples are modelled as Uc + ``constant`` + ``trend``."""

    constant: Tensor  # zero where the mean is an offset, and otherwise minus the mean
    withheld: Tensor  # the mean, where it is taken for an offset but may yet be put back
    is_shifted: Tensor
    trend: Trend  # taken out of the residual, and added back at the end


def first_offset(
    problem: Problem, units: Units, count: Tensor, spread: Tensor, least: Tensor, tiny: Tensor
) -> tuple[Offset, Tensor, Tensor]:
    """The offset; a fill by the mean or the level, whichever goes with it; and that fill's squared error."""
    y, level = problem.y, _level(problem)
    mean = units.mean / units.reach.clamp_min(torch.finfo(y.dtype).eps ** 2)
    # Under masses a constant is no longer one, so only the trend can fit it.
    far = mean.abs() >= (FAR if problem.basis.mass is None else 0)
    mean = mean.masked_fill(far, 0)
    # An offset along the level keeps a sparse signal sparse. The mean must fit clearly better.
    seen = problem.mask * level
    g = dot(y + mean, seen) / dot(seen, seen, tiny) * level - mean
    error = energy_of(problem.residual(g), least)
    is_shifted = far | (spread < torch.addcdiv(error, error, count.sqrt(), value=-_BY_CHANCE))
    withheld = is_shifted * mean
    offset = Offset(withheld - mean, withheld, is_shifted, Trend.of(problem, count, far))
    return offset, g.masked_fill(is_shifted, 0), torch.where(is_shifted, spread, error)


def reviewed(problem: Problem, offset: Offset, c: Tensor, z: Tensor, noise: Tensor) -> tuple[Offset, Tensor]:
    """Put the mean back into ``c`` where taking it out has spread it over modes that would be zero."""
    level = _level(problem)
    constant, along_level = problem.analyze(torch.cat([torch.ones_like(level), level])).chunk(2)
    without = torch.addcmul(z, offset.withheld, constant - along_level)
    # Which is the sparser, by their likelihood under a Cauchy law that is narrower than the noise.
    ratios = torch.addcmul(noise, without, without, value=5) / torch.addcmul(noise, z, z, value=5)
    loss = problem.padding.mean(ratios.log())
    returned = offset.withheld * (loss < _MARGIN)
    trend = offset.trend.only(offset.is_shifted & (loss >= 0), problem.mask)
    offset = offset._replace(constant=offset.constant - returned, trend=trend)
    return offset, torch.addcmul(c, returned, constant)


def _level(problem: Problem) -> Tensor:
    """The part of a constant at frequency zero. Where that is not positive, ``problem.level`` is all ones."""
    if not problem.structure.level_is_constant:
        return problem.level
    constant = problem.analyze(torch.ones_like(problem.level))
    return problem.synthesize(constant * problem.padding.per_signal(problem.structure.frequencies == 0))
