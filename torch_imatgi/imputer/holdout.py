"""Choosing the rows to learn from, and the cells to validate on."""

import numpy as np

_MOST_CELLS = 1_500_000
_STRETCHES = 8
_SHARE = 0.08
# Small tables give up more, to have enough cells to compare methods on.
_WANTED_CELLS, _LARGEST_SHARE = 2500, 0.15


def bounded_sample(values: np.ndarray) -> np.ndarray:
    """The table or, of a long one, evenly spread stretches; so fitting takes bounded time and memory."""
    rows = max(_MOST_CELLS // values.shape[1], 1)
    if len(values) <= rows:
        return values
    stretches = min(_STRETCHES, -(-rows // 128))
    span = rows // stretches
    starts = list(np.linspace(0, len(values) - span, stretches).astype(int))
    seen = np.any([~np.isnan(values[start : start + span]).all(axis=0) for start in starts], axis=0)
    # A sensor that ran only between the stretches gets one of its own.
    for column in np.flatnonzero(~seen & ~np.isnan(np.fmax.reduce(values))):
        if not seen[column] and len(starts) < stretches + _STRETCHES:
            starts.append(min(np.isnan(values[:, column]).argmin(), len(values) - span))
            seen |= ~np.isnan(values[starts[-1] : starts[-1] + span]).all(axis=0)
    return values[np.unique(np.add.outer(starts, np.arange(span)))]


def hide_like_holes(missing: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Known cells to hide: copies of some of the real holes, moved to other rows."""
    known = ~missing
    wanted = int(np.clip(_WANTED_CELLS, _SHARE * known.sum(), _LARGEST_SHARE * known.sum()))
    hidden = np.zeros_like(missing)
    holes = missing & known.any(axis=0)
    for _ in range(6 if len(missing) >= 8 else 0):
        lacking = wanted - hidden.sum()
        moved = np.roll(holes, rng.integers(len(holes) // 8, len(holes) - len(holes) // 8), axis=0)
        if lacking <= wanted / 8 or not (usable := (moved & known & ~hidden).sum()):
            break
        hidden |= known & thinned(moved, lacking / usable, rng)
    if hidden.sum() < wanted / 2:  # too few holes to copy
        spare = np.flatnonzero(known & ~hidden)
        hidden.flat[rng.choice(spare, wanted - hidden.sum(), replace=False)] = True
    # A column with few values keeps them, unless all are like that, as in a single row.
    counts = known.sum(axis=0)
    if np.median(counts) >= 8:
        hidden[:, hidden.sum(axis=0) > counts / 2] = False
    return hidden


def thinned(holes: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Keep about ``share`` of the outages, each whole; those that strike most nodes at once count as one."""
    begins = holes & ~np.vstack([np.zeros_like(holes[:1]), holes[:-1]])
    general = holes.mean(axis=1, keepdims=True) > 0.5 + holes.mean() / 2
    draws = np.where(general, rng.random((len(holes), 1), np.float32), rng.random(holes.shape, np.float32))
    began = np.maximum.accumulate(np.where(begins, np.arange(len(holes), dtype=np.int32)[:, None], 0))
    return holes & (np.take_along_axis(draws, began, axis=0) < share)
