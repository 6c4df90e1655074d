"""What DeepIMATGI is measured against: PyG's networks in its place, and the classical fills of a network."""

import time

import pandas as pd
import torch
from torch import Tensor, nn
from torch_geometric.nn import GATv2Conv, SAGEConv

import torch_imatgi as ti
from torch_imatgi.solvers.deep.start import CIRCUMSTANCES, SIGNALS, Start


class GraphNetwork(ti.DeepIMATGI):
    """Four layers of 48, given the same first guess, inputs, pieces and optimizer."""

    def __init__(self, kind: str, channels: int, features: int) -> None:
        super().__init__(channels=channels, features=features)
        self.requires_grad_(False)
        self.kind, self.first = kind, nn.Linear((SIGNALS + CIRCUMSTANCES + 1) * channels + features, 48)
        self.convolutions = nn.ModuleList(
            SAGEConv(48, 48) if kind == "sage" else GATv2Conv(48, 12, 4, edge_dim=1) for _ in range(4)
        )
        self.last = nn.Linear(48, channels)
        nn.init.zeros_(self.last.weight), nn.init.zeros_(self.last.bias)

    def _fills(self, start: Start) -> list[Tensor]:
        f, edges = start.f, start.edges
        level = (
            f
            if self.units.values.numel()
            else f / (edges.total(f.square()) / edges.total(0 * f + 1) + 1e-9).sqrt()
        )
        inputs = [level, start.signals, start.circumstances.expand(*f.shape, -1), start.features]
        h = self.first(torch.cat([each.flatten(1) for each in inputs], 1))
        graph = [torch.cat([edges.ends, edges.ends.flip(1)]).T]
        graph += [(edges.weights.repeat(2)[:, None] + 0.02).log()] if self.kind == "gat" else []
        for convolution in self.convolutions:
            h = h + nn.functional.silu(convolution(h, *graph))
        return [f + start.hidden * self.last(h).view_as(f)]


def classical_fills(history: Tensor, holed: Tensor, seconds: float) -> dict[str, Tensor]:
    """For rows (T, N) with NaN at the holes."""
    mean = history.nanmean(0)
    spread = (history - mean).square().nanmean(0).sqrt()
    past, z = (history - mean) / spread, (holed - mean) / spread
    cut = int(0.8 * len(past))
    trial = past[cut:][-600:]
    hidden = torch.rand(trial.shape, generator=torch.Generator().manual_seed(0)) < 0.3

    def error(ridge: float) -> Tensor:
        filled = _gaussian(_covariance(past[:cut], ridge), trial.masked_fill(hidden, torch.nan))
        return ((filled - trial) * spread)[hidden].abs().nanmean()

    ridge = min((0.001, 0.002, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16), key=error)
    fills = {
        "mean": torch.zeros_like(z),
        "lines": torch.tensor(
            pd.DataFrame(z.numpy()).interpolate(limit_direction="both").fillna(0).to_numpy()
        ),
        "gaussian": _gaussian(_covariance(past, ridge), z),
        "perceptron": _perceptron(past, z, seconds),
    }
    return {name: mean + spread * each for name, each in fills.items()}


def _gaussian(covariance: Tensor, z: Tensor) -> Tensor:
    fills = []
    for rows in z.split(256):
        seen = rows.isfinite().float()
        system = covariance * seen[:, None] * seen[..., None] + torch.diag_embed(1 - seen)
        fills.append(
            torch.cholesky_solve(rows.nan_to_num()[..., None], torch.linalg.cholesky(system))[..., 0]
        )
    return torch.cat(fills) @ covariance


def _covariance(z: Tensor, ridge: float) -> Tensor:
    filled = z.nan_to_num()
    for _ in range(3):
        covariance = torch.lerp(filled.T @ filled / len(z), torch.eye(z.shape[1]), ridge)
        filled = _gaussian(covariance, z) if z.isnan().any() else z
    return covariance


def _perceptron(past: Tensor, z: Tensor, seconds: float) -> Tensor:
    """One hidden layer of 512, with the weights that did best on the last tenth of the history."""
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(2 * z.shape[1], 512), nn.SiLU(), nn.Linear(512, z.shape[1]))
    optimizer, cut = torch.optim.AdamW(net.parameters(), weight_decay=0.05), int(0.9 * len(past))

    def fill(rows: Tensor) -> Tensor:
        return net(torch.cat([rows.nan_to_num(), rows.isnan().float()], 1))

    def error(rows: Tensor, hidden: Tensor) -> Tensor:
        return (
            (fill(rows.masked_fill(hidden, torch.nan)) - rows.nan_to_num())[hidden & rows.isfinite()]
            .abs()
            .mean()
        )

    held, began, results = torch.rand_like(past[cut:]) < 0.3, time.monotonic(), []
    while (done := (time.monotonic() - began) / seconds) < 1:
        optimizer.param_groups[0]["lr"] = 3e-3 * (1 - done)
        for _ in range(100):
            rows = past[torch.randint(cut, (64,))]
            optimizer.zero_grad()
            error(rows, torch.rand_like(rows) < 0.3).backward()
            optimizer.step()
        with torch.no_grad():
            results = [min([*results, (float(error(past[cut:], held)), fill(z))], key=lambda each: each[0])]
    return results[0][1]
