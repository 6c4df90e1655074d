"""Intervals by split conformal prediction, scaled by the column and by how deep in a hole a cell lies."""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import nnls

from .timeline import LONGEST_GAP

_LEVELS = np.linspace(0, 1, 1001)
# A column's own errors count for as much as the table's once it has this many.
_POOLING = 100


class Calibration(NamedTuple):
    """All in the units of the table's scaling."""

    terms: np.ndarray  # the weights of the features in a cell's expected error
    columns: np.ndarray  # each column's factor on that
    quantiles: np.ndarray  # of the errors over the expected ones

    @classmethod
    def of(cls, errors: np.ndarray, missing: np.ndarray, hidden: np.ndarray, in_time: bool) -> Self:
        """``errors`` are those at the ``hidden`` cells, which are among the ``missing``."""
        sizes, features, column = np.abs(errors), _features(missing, hidden, in_time), hidden.nonzero()[1]
        # The floor keeps every expected error above zero, and rising with depth.
        terms = np.maximum(nnls(features, sizes)[0], np.array([0.1, 0.01, 0]) * sizes.mean() + 1e-12)
        ratios, count = sizes / (features @ terms), missing.shape[1]
        sums = np.bincount(column, ratios, count) + _POOLING * (ratios.mean() + 1e-12)
        counts = np.bincount(column, minlength=count) + _POOLING
        # Each cell is judged by a factor that leaves its own error out.
        scores = ratios * (counts[column] - 1) / (sums[column] - ratios)
        levels = np.minimum(_LEVELS * (1 + 1 / len(scores)), 1)
        return cls(terms, sums / counts, np.quantile(scores, levels))

    def half_widths(self, missing: np.ndarray, in_time: bool, coverage: float) -> np.ndarray:
        widths = np.zeros(missing.shape)
        widths[missing] = _features(missing, missing, in_time) @ self.terms
        return widths * self.columns * np.interp(coverage, _LEVELS, self.quantiles)


def _features(missing: np.ndarray, cells: np.ndarray, in_time: bool) -> np.ndarray:
    depth = np.log(_depths(missing)[cells]) if in_time else np.zeros(cells.sum())
    emptiness = missing.mean(axis=1)[cells.nonzero()[0]] ** 4
    return np.column_stack([np.ones(len(depth)), depth, emptiness * (1 + depth)])


def _depths(missing: np.ndarray) -> np.ndarray:
    """The steps to the column's nearest known value."""
    now = np.arange(len(missing), dtype=np.int32)[:, None]
    since = [now - np.maximum.accumulate(np.where(m, -LONGEST_GAP, now)) for m in (missing, missing[::-1])]
    return np.clip(np.minimum(since[0], since[1][::-1]), 1, LONGEST_GAP)
