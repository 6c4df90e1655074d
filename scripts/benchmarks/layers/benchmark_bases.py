"""Wavelets against Fourier modes on signals that are smooth in pieces, and the cost of the lowest modes."""

import argparse
import sys
import time
from pathlib import Path

import torch

import torch_imatgi as ti

sys.path.insert(0, str(Path(__file__).parents[1]))
from measuring import (
    best_times,
    hardware,
    in_fresh_process,
    peak_resident_bytes,
    print_header,
    print_row,
    run_parts,
)


def piecewise_smooth(points: torch.Tensor) -> torch.Tensor:
    """A slow wave, and four discs that each add a step."""
    signal = 0.5 * torch.sin(3 * points @ torch.randn(2) + torch.randn(()))
    for _ in range(4):
        signal += torch.randn(()) * ((points - torch.rand(2)).norm(dim=1) < 0.1 + 0.3 * torch.rand(()))
    return signal


@torch.no_grad()
def wavelets() -> None:
    torch.manual_seed(0)
    points = torch.rand(2000, 2)
    graph, signals = ti.knn_graph(points, 8), torch.stack([piecewise_smooth(points) for _ in range(64)])
    fourier, frame = ti.GraphFourier(graph, "combinatorial"), ti.GraphWavelets(graph)
    solvers = {
        "IMATGI, Fourier": ti.IMATGI(fourier),
        "IMATGI, Fourier, soft": ti.IMATGI(fourier, shrink="soft"),
        "IMATGI, wavelets": ti.IMATGI(frame),
        "IMATGI, wavelets, soft": ti.IMATGI(frame, shrink="soft"),
        "Wavelets with no thresholds": ti.IMATGI(frame, shrink=lambda c, t: c),
        "AutoIMATGI, Fourier": ti.AutoIMATGI(fourier),
        "Harmonic interpolation": ti.baselines.Harmonic(graph),
    }
    masks = [torch.rand_like(signals) < share for share in (0.2, 0.5, 0.8)]
    times = best_times(
        {name: lambda s=each: s(signals, masks[1]) for name, each in solvers.items()}, rounds=3
    )
    print_header("Mean SNR on the hidden nodes, dB", "p = 0.2", "p = 0.5", "p = 0.8", "ms a signal")
    for name, solver in solvers.items():
        errors = [(solver(signals, mask) - signals).square().sum(1) / (~mask).sum(1) for mask in masks]
        scores = [f"{(10 * (signals.var(1) / error).log10()).mean():.1f}" for error in errors]
        print_row(name, *scores, f"{1000 * times[name] / len(signals):.1f}")


def build_lowest(nodes: int, dimensions: int) -> tuple[float, int]:
    torch.manual_seed(0)
    graph, start = ti.knn_graph(torch.rand(nodes, dimensions)), time.perf_counter()
    ti.GraphFourier(graph, num_modes=200)
    return time.perf_counter() - start, peak_resident_bytes()


def lowest(nodes: int) -> None:
    print_header(f"The lowest 200 modes of {nodes:,} points", "Seconds", "Peak GB")
    for dimensions in 2, 3:
        seconds, memory = in_fresh_process(build_lowest, nodes, dimensions)
        print_row(f"In {dimensions} dimensions", f"{seconds:.0f}", f"{memory / 1e9:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=100_000, help="for the lowest modes")
    print(hardware())
    run_parts(parser, wavelets, lowest)
