"""Filling a row from the training rows most like it."""

import numpy as np
import torch

from .setting import Fitted, Setting

_MOST_ROWS = 4096
_NEIGHBOURS = 24


def learn_nearest(values: np.ndarray, setting: Setting) -> Fitted:
    useful = np.flatnonzero(~np.isnan(values).all(axis=1))
    chosen = np.linspace(0, len(useful) - 1, min(len(useful), _MOST_ROWS)).astype(int)
    return {"rows": setting.scaling.apply(values[useful[chosen]])}


def fill_nearest(fitted: Fitted, values: np.ndarray, setting: Setting) -> np.ndarray:
    centres = torch.from_numpy(setting.scaling.apply(setting.means))
    rows, scaled = (
        torch.from_numpy(part) - centres for part in (fitted["rows"], setting.scaling.apply(values))
    )
    theirs, rows = (~rows.isnan()).float(), rows.nan_to_num()
    terms = torch.cat([theirs, -2 * rows, rows.square()], dim=1)
    k = min(_NEIGHBOURS, len(rows))
    # In place: small results kept between large temporaries would fragment the heap.
    for target in scaled.split(max(2**20 // max(len(rows), k * rows.shape[1]), 1)):
        ours, part = (~target.isnan()).float(), target.nan_to_num()
        # Rows that share few columns look alike by chance, so each pair starts with one typical misfit.
        misfits = torch.cat([part.square(), part, ours], dim=1) @ terms.T
        distances, nearest = ((misfits + 2) / (ours @ theirs.T + 1)).topk(k, largest=False)
        has = theirs[nearest]
        # A cell goes by its rank among the rows that have it.
        weights = has * (distances[:, :1] / distances)[..., None] ** 2 / (has.cumsum(1) + 1)
        target.copy_((weights * rows[nearest]).sum(1) / (weights.sum(1) + 1e-12))
    return setting.scaling.undo((scaled + centres).numpy())
