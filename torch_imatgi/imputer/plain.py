"""Filling each row with plain IMATGI, and scoring that on hidden cells."""

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from ..solvers.imatgi import IMATGI


def fill_and_score(
    table: np.ndarray, graph: sparse.csr_array, device: torch.device, seed: int
) -> tuple[np.ndarray, dict[str, float]]:
    solver = IMATGI(graph, device=device)

    def imatgi(values: np.ndarray) -> np.ndarray:
        centre = column_mean(values)
        filled = solver(torch.from_numpy(values - centre).to(device)).cpu().numpy()
        return filled + centre

    def column_mean(values: np.ndarray) -> np.ndarray:
        means = pd.DataFrame(values).mean().fillna(np.nanmean(values)).to_numpy()
        return np.broadcast_to(means, values.shape)

    def linear(values: np.ndarray) -> np.ndarray:
        filled = pd.DataFrame(values).interpolate(limit_direction="both").to_numpy()
        return np.where(np.isnan(filled), column_mean(values), filled)

    hidden = ~np.isnan(table) & (np.random.default_rng(seed).random(table.shape) < 0.1)
    shown = np.where(hidden, np.nan, table)
    methods = {"imatgi": imatgi, "linear": linear, "mean": column_mean}
    scores = {name: float(np.abs(fill(shown) - table)[hidden].mean()) for name, fill in methods.items()}
    return imatgi(table), scores
