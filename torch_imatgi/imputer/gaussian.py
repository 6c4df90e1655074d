"""Filling a row by regression on its known cells: the conditional mean of a Gaussian."""

import numpy as np
import torch
from torch import Tensor

from .setting import Fitted, Setting

MAX_COLUMNS = 500
_ROUNDS = 8
_MOST_ROWS = 4096


def learn_gaussian(values: np.ndarray, setting: Setting) -> Fitted:
    """Expectation maximization, with a ridge that fades as rows outnumber columns."""
    rows = torch.from_numpy(setting.scaling.apply(values[:: -(-len(values) // _MOST_ROWS)])).double()
    rows = rows[~rows.isnan().all(1)]
    mean = rows.nanmean(0).nan_to_num()
    variance = (rows - mean).square().nanmean(0).nan_to_num(1.0) + 1e-6
    covariance, count = variance.diag(), rows.shape[1]
    for _ in range(_ROUNDS if len(rows) else 0):
        filled, doubt = _conditional(rows - mean, covariance.inverse())
        shift = filled.mean(0)
        mean, filled = mean + shift, filled - shift
        covariance = (filled.T @ filled + doubt) / len(rows)
        unexplained = 1 / (covariance + (0.05 * count / len(rows) * variance).diag()).inverse().diagonal()
        covariance += (2 * count / len(rows) * unexplained + 1e-8 * variance).diag()
    # In the layout that a saved copy has, so that both round alike.
    return {"mean": mean.numpy(), "precision": covariance.inverse().contiguous().numpy()}


def fill_gaussian(fitted: Fitted, values: np.ndarray, setting: Setting) -> np.ndarray:
    centred = torch.from_numpy(setting.scaling.apply(values) - fitted["mean"])
    filled, _ = _conditional(centred, torch.from_numpy(fitted["precision"]))
    return setting.scaling.undo(filled.numpy() + fitted["mean"])


def _conditional(rows: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """The rows filled, and the sum of their conditional covariances."""
    missing, filled, doubt = rows.isnan(), rows.nan_to_num(), precision.new_zeros(precision.shape)
    counts, pulls = missing.sum(1), -filled @ precision
    for count in counts[counts > 0].unique().tolist():
        for group in (counts == count).nonzero().split(max(2**20 // count**2, 1)):
            holes = missing[group[:, 0]].nonzero()[:, 1].view(-1, count)
            pairs = holes[:, :, None] * len(precision) + holes[:, None, :]
            covariances = precision.take(pairs).inverse()
            filled[group, holes] = (covariances @ pulls[group, holes, None])[..., 0]
            doubt.view(-1).index_add_(0, pairs.flatten(), covariances.flatten())
    return filled, doubt
