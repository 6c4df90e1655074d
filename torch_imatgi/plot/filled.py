"""A table's holes, and a few of its filled series with their intervals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

_SERIES = 3
_SHOWN_STEPS = 240
_MOST_PIXELS = 1000
_MOST_NAMES = 10


def draw_filled(frame: pd.DataFrame, *results: np.ndarray, coverage: float) -> Figure:
    """``results`` are the filled table and, if it has intervals, their lower and upper ends."""
    order = frame.index.argsort()
    holes, stack = frame.isna().to_numpy()[order], [result[order] for result in results]
    missing, along, titles = holes, frame.index[order], [f"Column {name}" for name in frame.columns]
    across = len(frame) < min(4, frame.shape[1])  # too short for a series, so rows are drawn instead
    if across:
        missing, stack = holes.T, [result.T for result in stack]
        along, titles = pd.RangeIndex(len(missing)), [f"Row {row}" for row in range(len(frame))]
    chosen = _most_holed(missing)
    figure = Figure(figsize=(10, 2.4 + 1.9 * len(chosen)), layout="constrained")
    top, *panels = figure.subplots(1 + len(chosen), height_ratios=[1.1] + [1] * len(chosen))
    _draw_holes(top, holes, frame.columns, across)
    for panel, column in zip(panels, chosen, strict=True):
        span = _most_telling(missing[:, column])
        series = [result[span, column] for result in stack]
        draw = _draw_nodes if across else _draw_series
        draw(panel, along[span].to_numpy(), missing[span, column], series, f"{coverage:.0%} interval")
        panel.set_title(titles[column], loc="left", fontsize=10, parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
        if isinstance(along, pd.DatetimeIndex):
            panel.xaxis.set_major_formatter(ConciseDateFormatter(panel.xaxis.get_major_locator()))
        elif across:
            _name_columns(panel.xaxis, frame.columns)
        else:
            panel.locator_params("x", integer=True)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _draw_series(panel: Axes, x: np.ndarray, gaps: np.ndarray, series: list[np.ndarray], band: str) -> None:
    filled, *ends = series
    size = 3 if len(x) > 60 else 8
    panel.plot(x, np.where(gaps, np.nan, filled), ".-C0", lw=1.2, ms=size, label="observed", zorder=3)
    panel.plot(x, filled, ".-C1", lw=1, ms=size + 1, markevery=gaps.tolist(), label="filled")
    if ends:
        panel.fill_between(x, ends[0], ends[1], color="C1", alpha=0.25, lw=0, label=band)


def _draw_nodes(panel: Axes, x: np.ndarray, gaps: np.ndarray, series: list[np.ndarray], band: str) -> None:
    """No line joins them, since the order of the columns means nothing."""
    filled, *ends = series
    panel.plot(x[~gaps], filled[~gaps], "oC0", ms=4, label="observed")
    panel.plot(x[gaps], filled[gaps], "oC1", ms=4, label="filled")
    if ends:
        panel.vlines(x[gaps], ends[0][gaps], ends[1][gaps], color="C1", alpha=0.3, lw=3, label=band)


def _name_columns(axis: Axis, names: pd.Index) -> None:
    ticks = range(0, len(names), -(-len(names) // _MOST_NAMES))
    axis.set_ticks(ticks, [str(names[tick])[:16] for tick in ticks], fontsize=8, parse_math=False)


def _most_holed(missing: np.ndarray) -> np.ndarray:
    """The series with most holes among those that have something to compare the fill with."""
    counts = missing.sum(axis=0)
    merit = np.where(counts < 0.8 * len(missing), counts, 0.5)
    chosen = np.argsort(-merit, kind="stable")[:_SERIES]
    return chosen[counts[chosen] > 0] if counts.any() else chosen


def _draw_holes(panel: Axes, missing: np.ndarray, names: pd.Index, across: bool) -> None:
    shares = missing.astype(np.float32)
    for axis, size in enumerate(missing.shape):
        starts = np.arange(0, size, -(-size // _MOST_PIXELS))
        sizes = np.expand_dims(np.diff(starts, append=size), 1 - axis)
        shares = np.add.reduceat(shares, starts, axis) / sizes
    height, width = missing.shape if across else missing.shape[::-1]
    extent = (-0.5, width - 0.5, height - 0.5, -0.5)
    image = shares if across else shares.T
    panel.imshow(image, "Oranges", aspect="auto", interpolation="nearest", vmin=0, vmax=1.6, extent=extent)
    panel.set_title(f"Holes: {missing.mean():.1%} of the cells", loc="left", fontsize=10)
    rows, columns = (panel.yaxis, panel.xaxis) if across else (panel.xaxis, panel.yaxis)
    rows.set_label_text("Row")
    rows.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _name_columns(columns, names)


def _most_telling(missing: np.ndarray) -> slice:
    """The stretch whose share of holes is nearest to a third."""
    width = min(_SHOWN_STEPS, len(missing))
    totals = np.concatenate([[0], np.cumsum(missing)])
    start = int(np.abs(totals[width:] - totals[:-width] - width / 3).argmin())
    return slice(start, start + width)
