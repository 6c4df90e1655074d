"""The learned solver: each layer fits a user's coefficients to their ratings, under learned thresholds."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from ..graphs.convert import row_of_each
from ..progress import progress
from .basis import ItemBasis, user_features
from .item_graph import ItemGraphs
from .ratings import times, with_values

_LAYERS = 2
_HIDDEN = 12
_STEPS = 120
_PAIRS_AT_ONCE = 2**15


class Evidence(NamedTuple):
    """All that the layers need of some users' ratings. A user rates few items, so it is kept in the basis."""

    gram: Tensor
    pull: Tensor
    energy: Tensor
    doubts: Tensor
    expected: Tensor
    summary: Tensor  # the count, mean and spread of the ratings


class Pairs(NamedTuple):
    users: Tensor  # rows of the evidence
    items: Tensor
    # For each graph, the user's weighted sum over the item's neighbours and its weight; then a bias.
    nearby: Tensor


class RatingSolver(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.log_thresholds = nn.Parameter(torch.zeros(_LAYERS, 1))
        self.log_shape = nn.Parameter(torch.zeros(4))
        self.log_damping = nn.Parameter(torch.tensor([10.0, 10.0, 0.7, 0.2]).log())
        self.gains = nn.Parameter(torch.tensor([1.0, 1.0, 0.5, 0.1]))
        generator = torch.Generator().manual_seed(0)
        self.inner = nn.Parameter(0.4 * torch.randn(11, _HIDDEN, generator=generator, dtype=torch.float32))
        self.outer = nn.Parameter(torch.zeros(_HIDDEN))
        self.float()  # as the basis is, whatever torch's default type

    def coefficients(self, evidence: Evidence, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Each user's coefficients, and the noise on their ratings."""
        gram, pull, energy, doubts, expected, summary = evidence
        count, size = summary[:, :1], gram.shape[-1]
        shape = nn.functional.interpolate(
            self.log_shape[None, None], size, mode="linear", align_corners=True
        )[0]
        damping, expected, doubts = (
            self.log_damping.exp(),
            self.gains[0] * expected,
            self.gains[1].abs() * doubts,
        )
        own_noise, breadth = noise.expand_as(count), 1.0
        for log_threshold in self.log_thresholds:
            threshold = (log_threshold + shape).exp() * own_noise / breadth
            inverse = torch.linalg.inv(gram + (threshold + doubts).diag_embed())
            c = (inverse @ (pull + threshold * expected)[..., None])[..., 0]
            # The next layer trusts a steady rater more, and shrinks a user of strong tastes less.
            freedom = (inverse * gram).sum((1, 2))[:, None]
            misfit = (
                energy + (c * ((gram @ c[..., None])[..., 0] - 2 * pull)).sum(1, keepdim=True)
            ).clamp_min(0)
            own_noise = (misfit + damping[0] * noise) / ((count - freedom).clamp_min(0) + damping[0])
            breadth = ((c - expected).square().sum(1, keepdim=True) + damping[1]) / (freedom + damping[1])
        return c, own_noise

    def forward(self, basis: ItemBasis, evidence: Evidence, pairs: Pairs) -> Tensor:
        c, noise = self.coefficients(evidence, basis.noise)
        offsets, (count, mean, spread) = basis.offsets[pairs.items], evidence.summary[pairs.users].T
        smooth = offsets + (basis.modes[pairs.items] * c[pairs.users]).sum(1)
        # The graph's higher frequencies, which the basis lacks, come from the item's neighbours.
        local = pairs.nearby[:, 0] / (pairs.nearby[:, 1] + self.log_damping[2].exp())
        alike = pairs.nearby[:, 2] / (pairs.nearby[:, 3] + self.log_damping[3].exp())
        dissent = offsets + pairs.nearby[:, 4] + alike - smooth
        # Ratings bunch up against the ends of their scale, and each user spans it differently.
        clues = [
            smooth,
            smooth - mean,
            offsets,
            local,
            dissent,
            spread - 1,
            noise[pairs.users, 0].sqrt() - 0.8,
        ]
        clues += [count.log1p() / 2 - 1.5, basis.traits[pairs.items, 0] / 2 - 1.5, (smooth - mean) * spread]
        bend = (
            nn.functional.silu(torch.stack([*clues, torch.ones_like(mean)], dim=1) @ self.inner) @ self.outer
        )
        return smooth + self.gains[2] * local + self.gains[3] * dissent + 0.3 * bend


def gather(
    basis: ItemBasis, graphs: ItemGraphs, ratings: sparse.csr_array, users: np.ndarray, items: np.ndarray
) -> tuple[Evidence, Pairs]:
    """For predicting ``items`` for the ``users``, rows of ``ratings``."""
    present, users = np.unique(users, return_inverse=True)
    ratings = ratings[present]
    used, columns = np.unique(ratings.indices, return_inverse=True)
    narrow = sparse.csr_array((ratings.data, columns, ratings.indptr), (len(present), len(used)))
    modes, ones = basis.modes[used], basis.modes.new_ones(len(used), 1)
    rated, gaps = with_values(narrow, 1), ratings.data - basis.offsets.cpu().numpy()[ratings.indices]
    count, total, squares, energy = (
        times(with_values(narrow, x), ones) for x in (1, narrow.data, narrow.data**2, gaps**2)
    )
    mean = total / (count + 1)
    evidence = Evidence(
        gram=times(rated, modes[:, :, None] * modes[:, None]),
        pull=times(with_values(narrow, gaps), modes),
        energy=energy,
        doubts=times(rated, basis.doubts[used]),
        expected=user_features(rated, basis.traits[used]) @ basis.mixing,
        summary=torch.cat(
            [count, mean, ((squares + 1) / (count + 1) - mean.square()).clamp_min(0).sqrt()], dim=1
        ),
    )
    with torch.no_grad():
        c = RatingSolver().to(modes.device).coefficients(evidence, basis.noise)[0]
    residuals = gaps - (modes[columns] * c[row_of_each(ratings)]).sum(1).cpu().numpy()
    usual = np.bincount(row_of_each(ratings), gaps, len(present)) / (np.diff(ratings.indptr) + 5)
    surprises = gaps - usual[row_of_each(ratings)]
    nearby = np.column_stack(
        [
            _nearby(graphs.audience.power(2), with_values(ratings, residuals), users, items),
            _nearby(graphs.taste, with_values(ratings, surprises), users, items),
            usual[users].astype(np.float32),
        ]
    )
    return evidence, Pairs(*(torch.tensor(part, device=modes.device) for part in (users, items, nearby)))


def _nearby(
    graph: sparse.csr_array, residuals: sparse.csr_array, users: np.ndarray, items: np.ndarray
) -> np.ndarray:
    keys = row_of_each(residuals) * residuals.shape[1] + residuals.indices
    sums = np.zeros((len(users), 2), np.float32)
    for start in range(0, len(users) if len(keys) else 0, _PAIRS_AT_ONCE):
        part = slice(start, start + _PAIRS_AT_ONCE)
        edges = graph[items[part]]
        pair = row_of_each(edges)
        wanted = users[part][pair] * residuals.shape[1] + edges.indices
        found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        weights = edges.data * (keys[found] == wanted)
        for column, terms in enumerate([weights * residuals.data[found], weights]):
            sums[part, column] = np.bincount(pair, terms, edges.shape[0])
    return sums


@torch.enable_grad()
def train(solver: RatingSolver, basis: ItemBasis, evidence: Evidence, pairs: Pairs, targets: Tensor) -> None:
    """A pull towards the starting weights, which are sensible, keeps few ratings from misleading them."""
    start = [weight.detach().clone() for weight in solver.parameters()]
    optimizer = torch.optim.Adam(solver.parameters(), 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)
    for _ in progress(range(_STEPS), "Training", delay=1):
        optimizer.zero_grad()
        drift = sum(
            (weight - first).square().sum() for weight, first in zip(solver.parameters(), start, strict=True)
        )
        ((solver(basis, evidence, pairs) - targets).square().sum() + 2 * drift).backward()
        optimizer.step()
        schedule.step()
