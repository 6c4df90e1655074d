"""The picture of a learned schedule."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .curves import FrequencyCurves

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@torch.no_grad()
def draw_schedule(
    log_thresholds: Tensor, relaxation: Tensor, momentum: Tensor, curves: FrequencyCurves
) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    layers = len(log_thresholds)

    def by_knot(table: Tensor) -> Tensor:
        """On a basis in time, the mean over the frequencies in time."""
        return table.reshape(layers, -1, table.shape[-1]).mean(1).cpu()

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    steps, *maps = figure.subplots(1, 3)
    steps.plot(range(2, layers + 1), relaxation.cpu(), marker="o", label="relaxation")
    steps.plot(range(2, layers + 1), momentum.cpu(), marker="o", label="momentum")
    steps.set(title="Putting back", xlabel="Layer")
    steps.xaxis.set_major_locator(MaxNLocator(integer=True))
    steps.legend(frameon=False)
    tables = {
        "Threshold": ((by_knot(curves.log_shapes) + log_thresholds.cpu()[:, None]).exp(), "log"),
        "Gain": (by_knot(curves.gains + curves.floors), "linear"),
    }
    for panel, (title, (table, norm)) in zip(maps, tables.items(), strict=True):
        image = panel.imshow(table.numpy(), aspect="auto", norm=norm, extent=(0, 1, layers + 0.5, 0.5))
        panel.set(title=title, xlabel="Graph frequency", ylabel="Layer")
        panel.set_xticks([0, 1], ["low", "high"])
        panel.yaxis.set_major_locator(MaxNLocator(integer=True))
        figure.colorbar(image)
    return figure
