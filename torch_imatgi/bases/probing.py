"""Finding out what a basis does by applying it."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .base import Basis, like

_MOST_VALUES = 2**22  # transformed at once
_MOST_IMPULSES, _PROBES = 4096, 64


def white_noise(basis: Basis, *shape: int, seed: int = 0) -> Tensor:
    """The same in every call, and drawn without torch's global generator."""
    noise = torch.randn(
        shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float32, device="cpu"
    )
    return noise.to(**like(basis))


def impulse_responses(basis: Basis) -> Iterator[Tensor]:
    """The rows of the matrix that ``analyze`` multiplies by, a few nodes at a time."""
    nodes = torch.arange(basis.num_nodes, device=basis.device)
    for some in nodes.split(max(_MOST_VALUES // len(nodes), 1)):
        yield basis.analyze((some[:, None] == nodes).to(basis.dtype))


def coefficient_sizes(basis: Basis) -> Tensor:
    """Each coefficient's root mean square on unit white noise; for a large basis, an estimate."""
    if basis.num_nodes <= _MOST_IMPULSES:
        squares = [rows.square().sum(0) for rows in impulse_responses(basis)]
        return torch.stack(squares).sum(0).sqrt()
    signs = (white_noise(basis, 1, basis.num_nodes, seed=seed).sign() for seed in range(_PROBES))
    return (sum(basis.analyze(each)[0].square() for each in signs) / _PROBES).sqrt()  # type: ignore[union-attr]


def adjoint_error(basis: Basis, x: Tensor, c: Tensor) -> float:
    """How far ⟨analyze(x), c⟩ is from ⟨x, synthesize(c)⟩ under the masses, against their usual size."""
    weighted = x if basis.mass is None else x * basis.mass.to(x)
    left, right = (basis.analyze(x) * c).flatten(1), (weighted * basis.synthesize(c)).flatten(1)
    return float((left.sum(1) - right.sum(1)).norm() / (left.norm() + right.norm()).clamp_min(1e-30))


def is_adjoint(basis: Basis, x: Tensor, c: Tensor) -> bool:
    return adjoint_error(basis, x, c) < 1e-3
