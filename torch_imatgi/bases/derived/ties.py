"""Tied modes, which span one eigenspace and so must pass or fail a threshold together."""

import torch
from torch import Tensor

from ..cached import Derived


class Ties(Derived):
    """Built from a label for each mode; for a stack, (graphs, modes), with no label in two graphs."""

    multiplicity: Tensor  # the size of each mode's eigenspace
    places: Tensor  # of the tied modes, among the flattened labels
    spaces: Tensor  # the eigenspace of each of those, counted from 0
    sizes: Tensor  # and its size

    def __init__(self, labels: Tensor, dtype: torch.dtype) -> None:
        super().__init__()
        _, spaces, sizes = labels.flatten().unique(return_inverse=True, return_counts=True)
        places, multiplicity = (sizes[spaces] > 1).nonzero()[:, 0], sizes[spaces].to(dtype)
        self.count = len(places)
        self.derive(
            multiplicity=multiplicity.view_as(labels),
            places=places,
            spaces=spaces[places].unique(return_inverse=True)[1],
            sizes=multiplicity[places],
        )

    def pool(self, per_mode: Tensor) -> Tensor:
        """Replace each entry by the mean over its eigenspace, which no choice of eigenvectors changes."""
        if not self.count:
            return per_mode
        stacked = self.multiplicity.dim() > 1
        flat = per_mode.reshape(-1, self.multiplicity.numel()) if stacked else per_mode
        shares = flat.index_select(-1, self.places) / self.sizes
        means = torch.zeros_like(shares).index_add(-1, self.spaces, shares)
        pooled = flat.index_copy(-1, self.places, means.index_select(-1, self.spaces))
        return pooled.view_as(per_mode) if stacked else pooled

    def leaders(self) -> Tensor:
        """For each mode, the position in its own graph of the first mode in its eigenspace."""
        order = torch.arange(self.multiplicity.numel(), device=self.places.device)
        if self.count:
            first = self.places.scatter_reduce(0, self.spaces, self.places, "amin", include_self=False)
            order[self.places] = first[self.spaces]
        return order.view_as(self.multiplicity) % max(self.multiplicity.shape[-1], 1)

    def by_size(self) -> tuple[Tensor, list[int], list[int]]:
        """The tied modes, eigenspace by eigenspace from the smallest; the sizes; the modes of each."""
        sizes = self.sizes.long()
        distinct, counts = sizes.unique(return_counts=True)
        order = (sizes * self.count + self.spaces).argsort(stable=True)
        return self.places[order], distinct.tolist(), counts.tolist()
