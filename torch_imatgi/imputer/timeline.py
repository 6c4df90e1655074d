"""Putting a table's rows on an even grid in time."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# Rows further apart than this many steps tell nothing more about each other.
LONGEST_GAP = 96
_MOST_ADDED_CELLS = 200_000_000


def has_timestamps(table: Any) -> bool:
    return isinstance(getattr(table, "index", None), pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)


class Timeline(NamedTuple):
    """``places[i]`` is the step of row i on the grid; None if the rows already are the grid."""

    places: np.ndarray | None
    length: int

    @classmethod
    def of(cls, table: Any) -> "Timeline":
        """Timestamps in the index are sorted and their gaps opened; other rows count as evenly spaced."""
        if not has_timestamps(table) or len(table) < 2:
            return cls(None, len(table))
        index = table.index.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table.index
        if index.hasnans or index.has_duplicates:
            fault = "a missing timestamp" if index.hasnans else f"{index[index.duplicated()][0]} twice"
            raise ValueError(f"the index has {fault}; give each row its own, or pass time=False")
        ticks = (index - index[0]).to_numpy().view(np.int64)
        order = np.argsort(ticks)
        gaps = np.diff(ticks[order])
        # The lower median, so that the step is one that occurs. Rounding absorbs jitter and uneven months.
        step = np.quantile(gaps, 0.5, method="lower")
        steps = np.clip(np.rint(gaps / step), 1, LONGEST_GAP).astype(np.int64)
        places = np.empty(len(index), np.int64)
        places[order] = np.concatenate([[0], np.cumsum(steps)])
        return cls(None if (places == np.arange(len(index))).all() else places, int(places.max()) + 1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        if self.places is None:
            return values
        if (self.length - len(values)) * values.shape[1] > _MOST_ADDED_CELLS:
            raise ValueError(
                f"the {len(values):,} timestamps spread over {self.length:,} even steps, too many to hold; "
                "resample the table, or fill it without time"
            )
        grid = np.full((self.length, values.shape[1]), np.nan)
        grid[self.places] = values
        return grid

    def gather(self, grid: np.ndarray) -> np.ndarray:
        return grid if self.places is None else grid[self.places]

    def stretches(self, values: np.ndarray) -> list[np.ndarray]:
        """The rows on the grid, cut wherever they lie further apart than matters."""
        if self.places is None:
            return [values]
        grid, steps = self.spread(values), np.sort(self.places)
        parts = np.split(steps, np.flatnonzero(np.diff(steps) >= LONGEST_GAP) + 1)
        return [grid[part[0] : part[-1] + 1] for part in parts]
