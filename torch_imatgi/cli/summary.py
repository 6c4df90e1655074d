"""What ``imatgi fill`` reports."""

from typing import Any

import pandas as pd

from ..checks import listed
from ..imputer.estimator import GraphImputer
from ..imputer.methods import METHODS


def summarize(frame: pd.DataFrame, imputer: GraphImputer) -> dict[str, Any]:
    missing = frame.isna().to_numpy()
    return {
        "version": 1,
        "rows": len(frame),
        "columns": frame.shape[1],
        "filled_cells": int(missing.sum()),
        "empty_rows": int(missing.all(axis=1).sum()),
        "empty_columns": list(frame.columns[missing.all(axis=0)]),
        "method": imputer.method_,
        "weights": imputer.weights_,
        "uses_time": imputer.time_,
        "hidden_cells": imputer._hidden_cells,
        "validation_mae": imputer.scores_,
    }


def as_text(summary: dict[str, Any], saved: bool) -> str:
    rows, columns, weights, scores = (
        summary[key] for key in ("rows", "columns", "weights", "validation_mae")
    )
    filled = summary["filled_cells"]
    lines = [f"Filled {filled:,} of {rows:,} × {columns:,} cells ({filled / (rows * columns):.1%})."]
    if summary["empty_rows"]:
        lines.append(f"Rows with no value at all, now filled: {summary['empty_rows']:,}.")
    if summary["empty_columns"] and rows > 1:
        lines.append(f"Columns with no value at all, now filled: {listed(summary['empty_columns'])}.")
    parts = [
        f"{weight:.0%} " * (len(weights) > 1) + METHODS[name].description for name, weight in weights.items()
    ]
    lines.append(
        f"Method: {' + '.join(parts)}; row order is {'used' if summary['uses_time'] else 'not used'}."
    )
    if not scores:
        return "\n".join(
            [
                *lines,
                "Nothing was validated, as "
                + ("the model has no scores." if saved else "too few cells are known."),
            ]
        )
    source = " of the table it was fitted on" if saved else ""
    lines.append(f"Mean absolute error on {summary['hidden_cells']:,} hidden cells{source}:")
    used, best = "blend" if len(weights) > 1 else summary["method"], next(iter(scores))
    for name, error in scores.items():
        description = METHODS[name].description if name in METHODS else "the blend"
        lines.append(f"  {description:38}{error:10.4g}{'  (used)' * (name == used)}")
    if best != used and scores[best] < 0.99 * scores[used]:
        lines.append(
            f"The method used loses to {METHODS[best].description}; leave out --method to get the best."
            if not saved and used != "auto-imatgi"
            else f"The method used loses to {METHODS[best].description} on those cells."
        )
    elif (
        used in METHODS
        and METHODS[used].is_baseline
        and not all(METHODS[name].is_baseline for name in scores)
    ):
        lines.append("A simple baseline won, so it was used in place of the solvers.")
    return "\n".join(lines)
