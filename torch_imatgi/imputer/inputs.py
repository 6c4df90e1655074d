"""What scikit-learn's validation of a table misses, or words badly."""

from typing import Any

import numpy as np
import pandas as pd


def with_nan_holes(table: Any) -> Any:
    """Masked cells and ``pd.NA`` become NaN; a column that is not numbers is named."""
    if np.ma.isMaskedArray(table):
        return np.where(np.ma.getmaskarray(table), np.nan, table.data)
    if not isinstance(table, pd.DataFrame):
        return table
    doubtful = [place for place, dtype in enumerate(table.dtypes) if dtype.kind in "OMm"]
    table = table.copy(deep=False) if doubtful else table
    for place in doubtful:
        table.isetitem(place, _as_numbers(table.iloc[:, place]))
    return table


def _as_numbers(column: pd.Series) -> np.ndarray:
    try:
        return column.astype(object).to_numpy(na_value=np.nan).astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            f"column {column.name!r} holds more than numbers; drop it, or make it the index"
        ) from None


def refuse_infinity(values: np.ndarray) -> None:
    if np.isinf([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)]).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise ValueError(f"row {row}, column {column} holds infinity; mark a missing value with NaN")


def column_ids(table: Any) -> list[str]:
    """A frame's labels as text, numeric ones too; none if they only count the columns."""
    if not isinstance(table, pd.DataFrame) or list(table.columns) == list(range(table.shape[1])):
        return []
    return [str(label) for label in table.columns]
