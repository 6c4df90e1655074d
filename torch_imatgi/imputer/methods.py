"""The ways to fill a table, and a blend of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import gaussian, nearest, simple, spectral
from .setting import Fitted, Setting


class Method(NamedTuple):
    description: str
    fill: Callable[[Fitted, np.ndarray, Setting], np.ndarray]
    is_baseline: bool = True


# The keys are stored in files.
METHODS = {
    "mean": Method("column means", simple.fill_mean),
    "linear": Method("linear interpolation in time", simple.fill_linear),
    "harmonic": Method("harmonic interpolation on the graph", simple.fill_harmonic),
    "nearest": Method("nearest rows", nearest.fill_nearest),
    "regression": Method("regression on the other columns", gaussian.fill_gaussian),
    "imatgi": Method("plain IMATGI", spectral.fill_centred, is_baseline=False),
    "auto-imatgi": Method("AutoIMATGI", spectral.fill_as_given, is_baseline=False),
    "learned": Method("LearnedIMATGI", spectral.fill_scaled, is_baseline=False),
}

_LEAST_CELLS_TO_BLEND = 200
_LEAST_GAIN = 0.01
_MOST_CELLS = 50_000


def choose_weights(errors: dict[str, np.ndarray]) -> dict[str, float]:
    """The best method by mean absolute error, blended with others as far as each clearly helps."""
    errors = {name: error[:: -(-len(error) // _MOST_CELLS)] for name, error in errors.items()}
    best = min(errors, key=lambda name: np.abs(errors[name]).mean())
    weights, blend = {best: 1.0}, errors[best]
    while len(blend) >= _LEAST_CELLS_TO_BLEND and len(weights) < len(errors):
        trials = [(name, share / 20) for name in errors if name not in weights for share in range(1, 13)]
        losses = [np.abs(blend + share * (errors[name] - blend)).mean() for name, share in trials]
        if min(losses) >= (1 - _LEAST_GAIN) * np.abs(blend).mean():
            break
        name, share = trials[int(np.argmin(losses))]
        weights = {other: weight * (1 - share) for other, weight in weights.items()} | {name: share}
        blend = blend + share * (errors[name] - blend)
    return dict(sorted(weights.items(), key=lambda pair: -pair[1]))
