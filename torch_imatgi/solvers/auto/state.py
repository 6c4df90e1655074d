"""What AutoIMATGI carries from step to step. Every tensor has one row a signal."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...bases.derived.coverage import Coverage
from ...bases.derived.padding import Padding
from ...bases.signals import total
from .mixture import Mixture
from .offsets import Offset
from .units import Units

_LARGEST_LOCAL_GAIN = 5.0
_HIDDEN = 1e-3  # a mode with a smaller share on the samples


class Sampling(NamedTuple):
    """What the mask does to each mode."""

    shares: Tensor  # q: the share of the mode's energy that lies on the observed nodes
    gain: Tensor  # about 1/q, which makes up for the hidden nodes
    odds: Tensor  # (1/q − 1) / count: times the residual's energy, the noise that sampling adds (Lemma 1)
    moving_odds: Tensor  # the same, but zero for a hidden mode, which could diverge unseen by the residual
    leverage: Tensor  # (1 − q) / Σq / count: the mode's weight in the Onsager correction
    hidden_share: Tensor  # 1 − p
    samples: Tensor  # how many

    @classmethod
    def of(cls, shares: Tensor, count: Tensor, coverage: Coverage, padding: Padding) -> "Sampling":
        gain = shares.reciprocal()
        odds = (gain - 0.999) / count  # a wholly observed mode keeps a little noise, to divide by
        if coverage.traits.localized:  # these overlap on the samples, so their full steps add up and diverge
            gain = torch.where(
                padding.per_signal(coverage.is_localized), gain.clamp_max(_LARGEST_LOCAL_GAIN), gain
            )
        hidden_share = 1.001 - padding.mean(shares)
        leverage = odds * shares / total(padding.cleared(shares))
        return cls(shares, gain, odds, odds * (shares > _HIDDEN), leverage, hidden_share, count)


class Background(NamedTuple):
    """The variance of a coefficient that does not stand out, for each unit of the residual's energy."""

    shapes: Tensor  # (signals, 2, modes): white noise, and the envelope's excess over it
    squares: Tensor  # of the shapes
    sizes: Tensor  # (signals, 1, 2): how much there is of each
    variances: Tensor  # their sum, with the noise of sampling

    @classmethod
    def of(cls, shapes: Tensor, squares: Tensor, sizes: Tensor, odds: Tensor) -> "Background":
        return cls(shapes, squares, sizes, torch.baddbmm(odds, sizes, shapes))


class Fallback(NamedTuple):
    """The fill to use where no mode stands out."""

    f: Tensor
    errors: Tensor  # on the samples, each predicted from the others
    energy: Tensor  # of those


class AutoState(NamedTuple):
    units: Units  # of all that follows
    sampling: Sampling
    fallback: Fallback
    offset: Offset
    c: Tensor  # predicts each sample without using it
    residual: Tensor  # of c, which is therefore about the error on the hidden nodes
    spread: Tensor  # the samples' sum of squares
    least_energy: Tensor  # what rounding alone could leave, and so is added to each sum of squares
    least_step: Tensor  # half the share of a move that is made even if it raises the residual
    energy: Tensor  # the residual's sum of squares
    last_energy: Tensor  # and that of a step before
    background: Background
    prior: Mixture
    prior_by_mode: Mixture  # as it applies where modes are tied
    groups: Tensor | None  # equal for modes that pass or fail together
    signless: Tensor | None  # 1 at those modes
