"""Which modes stand out from the background: a mixture of four Gaussians that each signal fits for itself.

A coefficient is background alone, or background plus a part that is near +centre, near −centre, or far
out. Weighing the first against the rest is a soft threshold, which falls as the background does.
Tensors here are (signals, 4, modes), with 1 in place of a dimension that they do not vary along.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...bases.derived.padding import Padding

# For each of the four: its first share, centre and spread, and then which of them mirror one another.
PARTS = [
    [1.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0],
    [0.5, 0.97, 0.06, 0.0, 0.5, 0.5, 0.0],
    [0.5, -0.97, 0.06, 0.0, 0.5, 0.5, 0.0],
    [0.04, 0.0, 4.0, 0.0, 0.0, 0.0, 1.0],
]
# As a share of the squared centre. Needle-thin bumps could fit any noise.
_LEAST_SPREAD = 0.01
# Added to each count, so that no part dies out.
_PSEUDO_COUNT = 0.3
_RELAXATION = 1.8  # EM moves the shares too slowly while the parts overlap
_TINY = 1e-12
# For each of the four: what `refit` adds to its five sums, and its largest spread. The first has none.
LIMITS = [[_PSEUDO_COUNT, 0.0, _TINY, _TINY, _TINY, widest] for widest in (0.0, 1e30, 1e30, 1e30)]


class Mixture(NamedTuple):
    log_shares: Tensor
    centres: Tensor
    spreads: Tensor  # the variance beyond the background's


class Posterior(NamedTuple):
    """Each part's probability at each mode, and the derivatives of −log density that it contributes."""

    weights: Tensor
    variances: Tensor
    own_slopes: Tensor  # before weighing
    slopes: Tensor
    precisions: Tensor


def first_mixture(parts: Tensor, variance: Tensor, share: Tensor) -> Mixture:
    """A guess for coefficients of mean square ``variance``, of which a ``share`` stand out."""
    shares, centres, spreads, is_first = parts[:, :4, None].unbind(1)
    size = variance / share
    return Mixture((shares * (is_first - share).abs()).log(), centres * size.sqrt(), spreads * size)


def without_sign(prior: Mixture, signless: Tensor | None) -> Mixture:
    """Where ``signless`` is 1, as on an eigenspace, the two bumps merge into one as wide as both."""
    if signless is None:
        return prior
    removed = prior.centres * signless
    return Mixture(prior.log_shares, prior.centres - removed, torch.addcmul(prior.spreads, removed, removed))


def posterior(
    z: Tensor, variances: Tensor, prior: Mixture, groups: Tensor | None, padding: Padding
) -> Posterior:
    """Modes with the same entry in ``groups`` share their evidence, and so pass or fail together."""
    distances = z - prior.centres
    slopes = distances / variances
    misfits = torch.addcmul(variances.log(), distances, slopes)
    if groups is not None:
        groups = groups.expand_as(misfits)
        misfits = misfits.scatter_reduce(2, groups, misfits, "sum", include_self=False).gather(2, groups)
    weights = padding.cleared(torch.add(prior.log_shares, misfits, alpha=-0.5).softmax(1))
    return Posterior(weights, variances, slopes, weights * slopes, weights / variances)


def information(found: Posterior) -> Tensor:
    """About each variance. The gradient of a division would cube the variance, and overflow in float32."""
    return found.precisions * found.variances.reciprocal()


def curvatures(found: Posterior) -> Tensor:
    return torch.addcmul(found.precisions, found.slopes, found.own_slopes, value=-1)


def refit(
    prior: Mixture, found: Posterior, curvatures: Tensor, information: Tensor, parts: Tensor, limits: Tensor
) -> Mixture:
    """One step of Fisher scoring, which moves further than EM while the background is large."""
    terms = found.weights, found.slopes, found.precisions, curvatures, information
    if information.is_cpu:  # which waits for copies, where an accelerator waits for launches
        sums = torch.stack([term.sum(2) for term in terms], 2)
    else:
        sums = torch.stack(terms, 2).sum(3)
    mirrored = torch.baddbmm(limits[:, :5], parts[:, 3:].expand(sums.shape[0], -1, -1), sums)
    counts, slope, precision, curvature, information = mirrored.split(1, dim=2)
    shift = (sums[..., 1:2] - slope) / precision  # the mirrored part only, so that signs play no role
    centres = prior.centres + shift
    widened = torch.addcmul(
        torch.addcdiv(prior.spreads, curvature, information, value=-1), shift, shift, value=-1
    )
    least = torch.addcmul(0.3 * prior.spreads, centres, centres, value=_LEAST_SPREAD)
    spreads = widened.clamp(least, limits[:, 5:])
    return Mixture(torch.lerp(prior.log_shares, counts.log(), _RELAXATION), centres, spreads)
