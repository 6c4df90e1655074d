"""The picture of a training run's losses."""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..training.loop import History

_LABELS = {"l1": "Mean absolute error", "mse": "Mean squared error", "snr": "Error over signal (dB)"}


def draw_losses(history: History, loss: str) -> Figure:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    panel = figure.subplots()
    panel.plot(history.steps, history.train_loss, marker=".", label="training")
    if history.validation_loss:
        panel.plot(history.steps, history.validation_loss, marker=".", label="validation")
    panel.axvline(history.best_step, color="0.5", linestyle=":", label=f"kept: step {history.best_step:,}")
    panel.set(title="Loss on hidden cells", xlabel="Step", ylabel=_LABELS[loss])
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    panel.legend()
    return figure
