"""A basis on the items: mixtures of the item graph's lowest modes, plus a correction from the ratings.

It is fitted by variational Bayes, in which every amount of shrinkage comes from the data. A user's
coefficients are expected to follow the graph spectrum of which items they rated at all.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from ..progress import progress
from .ratings import times, with_values

_SWEEPS = 20
_RIDGE = 150
# A user's own noise level counts for half once it rests on this many ratings.
_NOISE_DAMPING = 10


class ItemBasis(NamedTuple):
    """A rating is expected at ``offsets[item] + modes[item] @ c``; c has unit variance about its mean."""

    offsets: Tensor
    modes: Tensor
    doubts: Tensor  # the variance of each entry of the modes
    traits: Tensor  # what rating an item tells about a user: its popularity, then the graph's modes
    mixing: Tensor  # from a user's features to the mean of c
    noise: Tensor

    def to(self, device: torch.device) -> "ItemBasis":
        return ItemBasis(*(part.to(device) for part in self))


def user_features(rated: sparse.csr_array, traits: Tensor) -> Tensor:
    counts = traits.new_tensor(np.diff(rated.indptr))[:, None]
    sums = times(rated, traits)
    own = [torch.ones_like(counts), counts.log1p(), sums[:, :1] / counts.clamp_min(1)]
    return torch.cat([*own, sums[:, 1:] / (counts + 1).sqrt()], dim=1)


class _Side:
    """The posterior of the users' or the items' vectors: a bias, then the factors."""

    def __init__(self, features: Tensor, variances: Tensor) -> None:
        centred = features - features.mean(0)
        sizes = centred.square().mean(0).sqrt()
        # The constant and the two counts are barely penalized; the modes share one scale.
        scales = torch.cat(
            [3 / (sizes[:3] + 1e-3), (1 / (sizes[3:].square().mean().sqrt() + 1e-6)).expand(len(sizes) - 3)]
        )
        self.standardizer = scales.diag()
        self.standardizer[0] = -features.mean(0) * scales
        self.standardizer[0, 0] = 100
        self.features = features @ self.standardizer
        self.gram = self.features.T @ self.features + _RIDGE * torch.eye(len(sizes)).to(features)
        self.weights, self.prior = features.new_zeros(len(sizes), len(variances)), variances.diag()
        self.means = features.new_zeros(len(features), len(variances))
        self.covariances = features.new_zeros(1, len(variances), len(variances))

    def moments(self) -> tuple[Tensor, Tensor]:
        """Of (bias, 1, factors), which multiplies the other side's (1, bias, factors)."""
        first, order = pad(self.means, (1, 0), value=1), [1, 0, *range(2, self.means.shape[1] + 1)]
        second = torch.baddbmm(pad(self.covariances, (1, 0, 1, 0)), first[:, :, None], first[:, None])
        return first[:, order], second[:, order][:, :, order]

    def update(self, gram: Tensor, pull: Tensor) -> None:
        precision = self.prior.inverse()
        self.covariances = torch.linalg.inv(gram[:, 1:, 1:] + precision)
        target = pull[:, 1:] - gram[:, 1:, 0] + self.features @ self.weights @ precision
        self.means = (self.covariances @ target[..., None])[..., 0]
        self.weights = torch.linalg.solve(self.gram, self.features.T @ self.means)
        spread = self.means - self.features @ self.weights
        self.prior = spread.T @ spread / len(spread) + self.covariances.mean(0)
        self.prior = (self.prior + self.prior.T) / 2 + 1e-5 * torch.eye(len(self.prior)).to(gram)


def learn_basis(ratings: sparse.csr_array, graph_modes: Tensor, rank: int, seed: int) -> ItemBasis:
    """``ratings`` have mean 0 and variance 1."""
    rated, by_item = with_values(ratings, 1), ratings.T.tocsr()
    raters = with_values(by_item, 1)
    counts, popularity = (
        graph_modes.new_tensor(np.diff(side.indptr))[:, None] for side in (ratings, by_item)
    )
    traits = torch.cat([popularity.log1p(), graph_modes], dim=1)
    users = _Side(user_features(rated, traits), graph_modes.new_tensor([0.2] + [1.0] * rank))
    of_raters = user_features(raters, counts.log1p())
    items = _Side(torch.cat([of_raters, graph_modes], dim=1), graph_modes.new_tensor([0.1] + [0.03] * rank))
    generator = torch.Generator().manual_seed(seed)
    items.means[:, 1:] = 0.1 * torch.randn(len(traits), rank, generator=generator, dtype=torch.float32)
    energy, trust = (
        times(with_values(ratings, ratings.data**2), torch.ones_like(popularity)),
        torch.full_like(counts, 1.5),
    )
    order = [1, 0, *range(2, rank + 2)]
    for _ in progress(range(_SWEEPS), "Learning the basis", delay=1):
        first, second = items.moments()
        gram, pull = times(rated, second), times(ratings, first)
        users.update(gram * trust[..., None], pull * trust)
        first, second = users.moments()
        explained = 2 * (first[:, order] * pull).sum(1) - (second * gram[:, order][:, :, order]).sum((1, 2))
        misfit = (energy - explained[:, None]).clamp_min(0)
        noise = misfit.sum() / ratings.nnz + 1e-3
        trust = (counts + _NOISE_DAMPING) / (misfit + _NOISE_DAMPING * noise)
        items.update(times(raters, second * trust[..., None]), times(by_item, first * trust))

    # Turn the factors so that a user's coefficients are independent, and the modes orthogonal.
    modes, root = pad(items.means[:, 1:], (1, 0), value=1), torch.linalg.cholesky(users.prior)
    turn = root @ torch.linalg.eigh((modes @ root).T @ (popularity * modes @ root))[1].flip(1)
    doubts = ((items.covariances[:, 1:, 1:] @ turn[1:]) * turn[1:]).sum(1)
    mixing = users.standardizer @ users.weights @ turn.inverse().T
    return ItemBasis(items.means[:, 0].clone(), modes @ turn, doubts, traits, mixing, noise)
