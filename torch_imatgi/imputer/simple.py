"""Methods that learn nothing: column means, lines in time and smoothness on the graph."""

import numpy as np
import torch

from ..baselines.harmonic import Harmonic
from ..bases.time_vertex import interpolate_in_time
from .setting import Fitted, Setting


def fill_mean(fitted: Fitted, values: np.ndarray, setting: Setting) -> np.ndarray:
    return np.where(np.isnan(values), setting.means, values)


def fill_linear(fitted: Fitted, values: np.ndarray, setting: Setting) -> np.ndarray:
    known = torch.from_numpy(~np.isnan(values))
    return interpolate_in_time(torch.from_numpy(fill_mean(fitted, values, setting)), known).numpy()


def fill_harmonic(fitted: Fitted, values: np.ndarray, setting: Setting) -> np.ndarray:
    """Smooth each column's distance from its mean."""
    scaled = setting.scaling.apply(values)
    centres = setting.scaling.apply(setting.means) * setting.has_history
    return setting.scaling.undo(smooth(scaled - centres, setting) + centres)


def smooth(values: np.ndarray, setting: Setting) -> np.ndarray:
    signals = torch.from_numpy(values)
    return Harmonic(setting.adjacency, tol=1e-4, dtype=signals.dtype)(signals).numpy()
