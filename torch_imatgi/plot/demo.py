"""The demo's picture: truth, samples, reconstruction and spectrum."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure


def draw_demo(
    points: np.ndarray,
    edges: np.ndarray,
    truth: np.ndarray,
    mask: np.ndarray,
    filled: np.ndarray,
    spectrum: np.ndarray,
    found: np.ndarray,
    *,
    title: str,
) -> Figure:
    figure = Figure(figsize=(10, 5.8), layout="constrained")
    axes = figure.subplot_mosaic("ABC;DDD", height_ratios=(3, 1.8))
    limit = np.quantile(np.abs(truth), 0.97)
    everywhere, (x, y) = np.ones_like(mask), points.T
    panels = {
        "A": ("Truth", truth, everywhere),
        "B": (f"Samples: {mask.mean():.0%} of the nodes", truth, mask),
        "C": (title, filled, everywhere),
    }
    for key, (name, values, shown) in panels.items():
        panel = axes[key]
        panel.add_collection(LineCollection(list(points[edges.T]), colors="0.85", linewidths=0.4, zorder=0))
        panel.scatter(x[~shown], y[~shown], s=7, marker="x", color="0.45", linewidths=0.5)
        panel.scatter(x[shown], y[shown], c=values[shown], s=26, cmap="coolwarm", vmin=-limit, vmax=limit)
        panel.set(title=name, aspect="equal")
        panel.set_axis_off()
    panel, support = axes["D"], np.flatnonzero(spectrum)
    panel.vlines(np.arange(len(found)), 0, found, color="C0", linewidths=1.2, label="recovered")
    panel.plot(support, spectrum[support], "o", color="C3", fillstyle="none", markersize=5, label="true")
    panel.axhline(0, color="0.7", linewidth=0.5)
    panel.set(title="Spectrum", xlabel="Mode, by rising graph frequency", ylabel="Coefficient")
    panel.legend(frameon=False)
    return figure
