"""The part of a shifted signal that is fitted outright and never thresholded: a constant, and the level.

Under the normalized Laplacian a constant spreads over every mode. So a signal that is sparse but for an
offset needs the two apart, and its mean does not say how much there is of each.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...graphs.conjugate_gradients import dot
from ..base import Problem
from .rows import rows
from .units import mass_roots

# The level is left out where it would fit too few samples, where it differs from a constant by rounding
# alone, or where the samples show so little of that difference that it would be a wild guess elsewhere.
_LEAST_SAMPLES, _ROUNDING, _LEAST_SHOWN = 12, 1e-6, 0.05
_TINY = 1e-14


class Trend(NamedTuple):
    shapes: Tensor  # (signals, shapes, values)
    seen: Tensor  # the same on the samples alone, where they are orthonormal; zero for a signal with no trend

    @classmethod
    def of(cls, problem: Problem, count: Tensor, wanted: Tensor) -> "Trend":
        mask, roots = problem.mask, mass_roots(problem)
        if roots is not None:  # which is what a constant has become
            shapes = rows(roots * (dot(mask * roots, mask * roots) + _TINY).rsqrt().expand_as(mask))
            return cls(shapes, shapes).only(wanted, mask)
        level = problem.level.expand_as(mask)
        uneven = torch.addcdiv(level, dot(mask, level), count, value=-1)
        squares = uneven.square()
        shown, overall = dot(mask, squares), problem.padding.mean(squares).clamp_min(_ROUNDING)
        usable = (torch.addcmul(shown, count, overall, value=-_LEAST_SHOWN) > 0) & (count >= _LEAST_SAMPLES)
        uneven = uneven * torch.where(usable, shown.rsqrt(), 0)
        shapes = torch.stack([count.rsqrt().expand_as(mask), uneven], 1).flatten(2)
        return cls(shapes, shapes).only(wanted, mask)

    def only(self, wanted: Tensor, mask: Tensor) -> "Trend":
        return Trend(self.shapes, self.shapes * rows(mask * wanted))

    def removed_from(self, misfit: Tensor) -> Tensor:
        """What it cannot fit of ``misfit``, which is zero at the hidden nodes."""
        return torch.baddbmm(rows(misfit), rows(misfit) @ self.seen.mT, self.seen, alpha=-1).view_as(misfit)

    def added_to(self, g: Tensor, y: Tensor) -> Tensor:
        """``g``, plus the trend that brings it closest to the samples ``y``."""
        return torch.baddbmm(rows(g), rows(y - g) @ self.seen.mT, self.shapes).view_as(g)
