"""The sparse-signal protocol of the paper's Figure 1, shared by the benchmarks and the tests."""

import numpy as np
import torch
from torch import Tensor

import torch_imatgi as ti

KINDS = ("paper", "gaussian", "power-law")


def geometric_graph(nodes: int = 1000, seed: int = 0) -> Tensor:
    return ti.knn_graph(np.random.default_rng(seed).random((nodes, 2)), k=10)


def draw(
    basis: ti.GraphFourier, count: int, k: int, p: float, seed: int = 0, kind: str = "paper"
) -> tuple[Tensor, Tensor]:
    """Return ``count`` signals with ``k`` coefficients each, and masks that observe a share ``p``."""
    generator = torch.Generator().manual_seed(seed)
    shape, dtype = (count, basis.num_nodes), basis.eigenvalues.dtype
    noise = torch.rand(shape, generator=generator, dtype=dtype)
    if kind == "paper":
        spectrum = basis.analyze(noise)
        support = spectrum.abs().topk(k).indices
        kept = spectrum.gather(1, support)
    else:
        support = noise.topk(k).indices
        kept = torch.randn((count, k), generator=generator, dtype=dtype)
        if kind == "power-law":
            kept = kept.sign() / torch.arange(1, k + 1)
    signals = basis.synthesize(torch.zeros_like(noise).scatter(1, support, kept))
    return signals, torch.rand(shape, generator=generator) < p


def snr(truth: Tensor, estimate: Tensor) -> Tensor:
    """Each signal's energy over its error's, in decibels, capped at 300."""
    truth, estimate = truth.double(), estimate.double()
    return (10 * (truth.square().sum(-1) / (truth - estimate).square().sum(-1)).log10()).clamp_max(300)
