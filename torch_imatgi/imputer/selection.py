"""Fitting the methods that suit a table, and choosing among them on hidden cells."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse

from . import gaussian, nearest, spectral
from .filler import Filler, plausible_bounds
from .holdout import bounded_sample, hide_like_holes
from .intervals import Calibration
from .linking import link_by_correlation
from .methods import METHODS, choose_weights
from .setting import Fitted, Setting

_LEAST_CELLS = 5
_LEAST_CELLS_TO_TRAIN = 40
_MAX_COLUMNS_FOR_NEAREST = 20_000


@dataclass(frozen=True)
class Request:
    method: str
    time: bool | str
    steps: int | None
    seed: int
    device: torch.device
    dated: bool  # whether the rows have timestamps


class Selection(NamedTuple):
    filler: Filler
    scores: dict[str, float]  # the mean absolute error on the hidden cells
    hidden_cells: int


def select(values: np.ndarray, given: sparse.csr_array, request: Request) -> Selection:
    """``values`` are on an even grid in time; ``given`` may lack edges for some nodes, or for all."""
    sample, rng = bounded_sample(values).astype(np.float64), np.random.default_rng(request.seed)
    adjacency = link_by_correlation(sample, given, np.flatnonzero(np.diff(given.indptr) == 0))
    hidden = hide_like_holes(np.isnan(sample), rng)
    hidden &= hidden.sum() >= _LEAST_CELLS
    shown = np.where(hidden, np.nan, sample)
    setting = Setting.of(shown, adjacency)
    in_time = _uses_time(sample, request)
    fitted = {
        name: _learn_baseline(name, shown, setting) for name in _baselines(setting, shown, request, in_time)
    }

    chosen = request.method
    if chosen == "auto-imatgi" or (
        chosen == "auto" and given.nnz and 20 <= len(setting.means) <= spectral.MAX_WHOLE_NODES
    ):
        solver, recovered = spectral.learn_sparse(sample, given if given.nnz else adjacency, request.device)
        if recovered > 0 or chosen != "auto":
            fitted["auto-imatgi"] = solver
        # Recovery verifies itself, whereas hiding more cells could push the rows past its reach.
        chosen = "auto-imatgi" if recovered >= 0.9 else chosen
    if chosen == "imatgi":
        fitted[chosen] = spectral.learn_plain(setting, request.device)
    if chosen == "learned" or (chosen == "auto" and _can_train(shown, in_time)):
        training = (request.steps, request.seed, request.device)
        fitted["learned"] = spectral.train(sample, hidden, setting, in_time, *training)

    bounds = plausible_bounds(
        values, setting, column_by_column=chosen != "auto-imatgi" and setting.has_history
    )
    filler = Filler(setting, in_time, fitted, {} if chosen == "auto" else {chosen: 1.0}, bounds)
    selection = validate(filler, sample, hidden)
    return selection._replace(filler=_with_every_cell(selection.filler, sample, values))


def validate(filler: Filler, sample: np.ndarray, hidden: np.ndarray) -> Selection:
    """Score each fitted method, choose the weights if there are none yet, and calibrate the intervals."""
    if not hidden.any():
        return Selection(replace(filler, weights=filler.weights or {_safest(filler): 1.0}), {}, 0)
    shown, truth, scaling = np.where(hidden, np.nan, sample), sample[hidden], filler.setting.scaling
    fills = {name: replace(filler, weights={name: 1.0}).fill(shown)[hidden] for name in filler.fitted}
    units = scaling.scales[hidden.nonzero()[1]]
    weights = filler.weights or choose_weights({name: (fill - truth) / units for name, fill in fills.items()})
    blend = sample.copy()
    blend[hidden] = sum(weight * fills[name] for name, weight in weights.items())
    if len(weights) > 1:
        fills["blend"] = blend[hidden]
    errors = scaling.apply(blend)[hidden] - scaling.apply(sample)[hidden]
    calibration = Calibration.of(errors, np.isnan(shown), hidden, filler.in_time)
    filler = replace(filler, weights=weights, calibration=calibration)
    filler.unseen_errors = _errors_from_neighbours(sample, filler.setting) if filler.unseen.any() else None
    scores = {name: float(np.abs(fill - truth).mean()) for name, fill in fills.items()}
    return Selection(filler, dict(sorted(scores.items(), key=lambda pair: pair[1])), len(truth))


def _safest(filler: Filler) -> str:
    """The method to use unvalidated. Columns may be in different units, so their own values come first."""
    if "linear" in filler.fitted:
        return "linear"
    counts = filler.setting.counts
    return "harmonic" if "harmonic" in filler.fitted and np.median(counts[counts > 0]) <= 2 else "mean"


def _can_train(values: np.ndarray, in_time: bool) -> bool:
    """Training predicts known cells from others in their row or, in time, a few rows away."""
    rows = np.nonzero(~np.isnan(values))[0]
    return len(rows) >= _LEAST_CELLS_TO_TRAIN and bool(np.diff(rows).min() <= (8 if in_time else 0))


def _uses_time(values: np.ndarray, request: Request) -> bool:
    """Whether a known cell is clearly nearer to the one before it than to one in a random row."""
    if request.time != "auto" or request.method == "linear":
        return request.time is True or request.method == "linear"
    scaled = Setting.of(values, sparse.csr_array((0, 0))).scaling.apply(values)
    shuffled = scaled[np.random.default_rng(request.seed).permutation(len(scaled))]
    # Joining known values across holes also serves sensors that never report in adjacent rows.
    near, far = (np.abs(_steps_between_known(table)) for table in (scaled, shuffled))
    if len(near) < 10:  # too few to tell
        return request.dated and len(values) > 2
    return bool(near.mean() < far.mean() * (0.95 - 2.5 / np.sqrt(min(len(near), 2 * len(values)))))


def _steps_between_known(values: np.ndarray) -> np.ndarray:
    columns, rows = np.nonzero(~np.isnan(values.T))
    return np.diff(values[rows, columns])[np.diff(columns) == 0]


def _baselines(setting: Setting, values: np.ndarray, request: Request, in_time: bool) -> list[str]:
    columns = values.shape[1]
    thorough = request.method == "auto" and setting.has_history and columns > 1
    suitable = {
        "mean": True,
        "linear": in_time,
        "harmonic": setting.adjacency.nnz > 0,
        "nearest": thorough and columns <= _MAX_COLUMNS_FOR_NEAREST,
        "regression": thorough and columns <= gaussian.MAX_COLUMNS,
    }
    if request.method == "regression" and columns > gaussian.MAX_COLUMNS:
        raise ValueError(f"regression takes at most {gaussian.MAX_COLUMNS} columns; choose another method")
    return [name for name, suits in suitable.items() if suits or name == request.method]


def _learn_baseline(name: str, values: np.ndarray, setting: Setting) -> Fitted:
    learn = {"nearest": nearest.learn_nearest, "regression": gaussian.learn_gaussian}.get(name)
    return learn(values, setting) if learn else {}


def _with_every_cell(filler: Filler, sample: np.ndarray, values: np.ndarray) -> Filler:
    """Keep the chosen methods, and let the baselines among them learn from the hidden cells too."""
    setting = Setting.of(values, filler.setting.adjacency, filler.setting.scaling)
    fitted = {
        name: _learn_baseline(name, sample, setting) if METHODS[name].is_baseline else filler.fitted[name]
        for name in filler.weights
    }
    return replace(filler, setting=setting, fitted=fitted)


def _errors_from_neighbours(values: np.ndarray, setting: Setting) -> np.ndarray | None:
    """How far the known cells lie from their known neighbours' mean, as quantiles in scaled units."""
    known = ~np.isnan(values)
    weights = known @ setting.adjacency
    guesses = np.nan_to_num(values) @ setting.adjacency / np.where(weights > 0, weights, np.nan)
    guesses = np.where(weights > 0, guesses, np.nanmean(values))
    errors = np.abs(setting.scaling.apply(guesses) - setting.scaling.apply(values))[known]
    return np.quantile(errors, np.linspace(0, 1, 201))
