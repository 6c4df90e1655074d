"""A table's holes, and a few of its filled series with their intervals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

_SERIES = 3
_SHOWN_STEPS = 240
_MOST_PIXELS = 1000


def draw_filled(frame: pd.DataFrame, *results: np.ndarray, coverage: float) -> Figure:
    """``results`` are the filled table, and the lower and upper ends of its intervals."""
    order = frame.index.argsort()
    missing, stack = frame.isna().to_numpy()[order], [result[order] for result in results]
    along, titles = frame.index[order], [f"Column {name}" for name in frame.columns]
    if len(frame) < 4:  # too short for a series, so each row is drawn across the nodes
        missing, stack = missing.T, [result.T for result in stack]
        along, titles = (
            pd.RangeIndex(len(missing)),
            [f"Row {row + 1}, by column" for row in range(len(frame))],
        )
    counts = missing.sum(axis=0)
    chosen = np.argsort(-np.where(counts < len(missing), counts, 0), kind="stable")[:_SERIES]
    figure = Figure(figsize=(10, 2.4 + 1.9 * len(chosen)), layout="constrained")
    holes, *panels = figure.subplots(1 + len(chosen), height_ratios=[1.3] + [1] * len(chosen))
    _draw_holes(holes, frame.isna().to_numpy()[order])
    for panel, column in zip(panels, chosen, strict=True):
        span = _most_telling(missing[:, column])
        filled, lower, upper = (result[span, column] for result in stack)
        x, gaps = along[span].to_numpy(), missing[span, column]
        panel.fill_between(
            x, lower, upper, color="C1", alpha=0.25, linewidth=0, label=f"{coverage:.0%} interval"
        )
        panel.plot(
            x,
            filled,
            color="C1",
            linewidth=1,
            marker=".",
            markersize=3,
            markevery=gaps.tolist(),
            label="filled",
        )
        panel.plot(
            x,
            np.where(gaps, np.nan, filled),
            color="C0",
            linewidth=1.2,
            marker=".",
            markersize=2,
            label="observed",
        )
        panel.set_title(titles[column], loc="left", fontsize=10, parse_math=False)
        if isinstance(along, pd.DatetimeIndex):
            panel.xaxis.set_major_formatter(ConciseDateFormatter(panel.xaxis.get_major_locator()))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _draw_holes(panel: Axes, missing: np.ndarray) -> None:
    shares = missing.astype(np.float32)
    for axis, size in enumerate(missing.shape):
        starts = np.arange(0, size, -(-size // _MOST_PIXELS))
        shares = np.add.reduceat(shares, starts, axis) / np.expand_dims(
            np.diff(starts, append=size), 1 - axis
        )
    extent = (0, missing.shape[0], missing.shape[1], 0)
    panel.imshow(
        shares.T, aspect="auto", cmap="Oranges", vmin=0, vmax=1.3, interpolation="nearest", extent=extent
    )
    panel.set_title(f"Holes: {missing.mean():.1%} of the cells", loc="left", fontsize=10)
    panel.set(xlabel="Row", ylabel="Column")
    panel.locator_params(integer=True)


def _most_telling(missing: np.ndarray) -> slice:
    """The stretch whose share of holes is nearest to a third."""
    width = min(_SHOWN_STEPS, len(missing))
    totals = np.concatenate([[0], np.cumsum(missing)])
    start = int(np.abs(totals[width:] - totals[:-width] - width / 3).argmin())
    return slice(start, start + width)
