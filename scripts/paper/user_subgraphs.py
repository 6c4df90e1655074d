"""One graph a user: the items that user rated or is asked about, joined by their similarity."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from torch_imatgi.baselines.spectrum import analyze, pass_band, reached, synthesize
from torch_imatgi.bases.derived.structure import Span, Structure
from torch_imatgi.bases.stored import StoredModes

NEIGHBOURS = 30
# float32 cannot tell apart eigenvalues closer than this.
_TIE = 1e-5


class Subgraphs(StoredModes):
    """Graphs of one size, (B, n, n), as a basis that transforms each of B signals on its own graph."""

    def __init__(self, similarity: Tensor, mask: Tensor) -> None:
        strongest = similarity.topk(min(NEIGHBOURS, similarity.shape[-1]))
        weights = torch.zeros_like(similarity).scatter(-1, strongest.indices, strongest.values)
        weights = torch.maximum(weights, weights.mT)
        degrees = weights.sum(-1)
        scale = torch.where(degrees > 0, degrees, 1).rsqrt()
        eigenvalues, vectors = _eigh(scale[:, None] * (degrees.diag_embed() - weights) * scale[..., None])
        eigenvalues = torch.where(eigenvalues < _TIE, 0, eigenvalues)
        starts_anew = eigenvalues.diff(prepend=eigenvalues[:, :1] - 1) > _TIE
        eigenspaces = starts_anew.flatten().cumsum(0).view_as(mask)
        buffers = {"eigenvalues": eigenvalues, "_modes": vectors.mT.contiguous(), "_eigenspaces": eigenspaces}
        self._keep({"laplacian": "normalized"}, buffers, mask.device)
        self.weights, self.mask, self.reached = weights, mask, reached(mask, self.modes, eigenvalues)

    @cached_property
    def band(self) -> Tensor:
        return pass_band(self.mask, self.modes, self.eigenvalues)

    def analyze_nodes(self, x: Tensor, modes: Tensor) -> Tensor:
        return analyze(x, modes)

    def synthesize_nodes(self, c: Tensor, modes: Tensor) -> Tensor:
        return synthesize(c, modes)

    def _described(self) -> Structure:
        level = torch.ones_like(self.eigenvalues)
        return Structure(
            self, Span.ORTHONORMAL, frequencies=self.eigenvalues, labels=self.groups, level=level
        )


def item_similarity(train: pd.DataFrame, count: int) -> Tensor:
    """The cosine of each two items' ratings, over the users who rated both; negative ones are dropped."""

    def by_item(values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, (train.item, train.user)), shape=(count, train.user.max() + 1))

    ratings = train.rating.to_numpy()
    norms = (by_item(ratings**2) @ by_item(np.ones_like(ratings)).T).sqrt()
    norms = norms.multiply(norms.T)
    norms.data = 1 / norms.data
    cosines = (by_item(ratings) @ by_item(ratings).T).multiply(norms).maximum(0)
    return torch.from_numpy(cosines.astype(np.float32).toarray()).fill_diagonal_(0)


def subgraphs(train: pd.DataFrame, pairs: pd.DataFrame) -> Iterator[tuple[Tensor, Subgraphs]]:
    """Yield the graphs of the users in ``pairs``, and each node's row in ``train`` followed by ``pairs``.

    Users are batched by size. Padding would change IMATGI's share of observed nodes, and so its thresholds.
    """
    users, items = (np.concatenate([train[column], pairs[column]]) for column in ("user", "item"))
    similarity = item_similarity(train, items.max() + 1)
    sizes = np.where(np.isin(users, pairs.user), np.bincount(users)[users], 0)
    order = np.lexsort((items, users, sizes))
    for size in np.unique(sizes[sizes > 0]).tolist():
        alike = torch.from_numpy(order[sizes[order] == size]).view(-1, size)
        # A solver cuts larger batches into chunks, which would part the signals from their graphs.
        for rows in alike.split(max(min(256, 2**20 // size**2), 1)):
            nodes = torch.from_numpy(items)[rows]
            yield rows, Subgraphs(similarity[nodes[..., None], nodes[:, None]], (rows < len(train)).float())


def _eigh(laplacians: Tensor) -> tuple[Tensor, Tensor]:
    try:
        return torch.linalg.eigh(laplacians)
    except torch.linalg.LinAlgError:  # float32 can fail to converge on heavily repeated eigenvalues
        eigenvalues, vectors = torch.linalg.eigh(laplacians.double())
        return eigenvalues.float(), vectors.float()
