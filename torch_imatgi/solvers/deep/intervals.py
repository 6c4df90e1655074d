"""How far off each fill may be: a size for its error, and the multiple of that which covers a given share."""

import torch
from torch import Tensor

from ...bases.cached import CachedModule
from .context import Context
from .edges import Edges
from .start import Start

FURTHER_CLUES = 18  # beside two for each hidden channel, and the circumstances
LEVELS = 200  # the steps in which quantiles are kept
_PRIOR_VALUES = 150  # a signal's own errors count as much as the stored ones once it has this many
_WIDEST = 3.0


def clues(context: Context, h: Tensor, f: Tensor, start: Start, signed: bool) -> Tensor:
    """What the logarithm of an error's size is linear in. Signs count only if ``signed``."""
    edges, seen = start.edges, (1 - start.hidden).expand_as(f)
    surprise = start.signals[..., 1].abs() * seen
    sizes = torch.stack([h.square().mean(-1), (f - start.f).square(), surprise, seen], -1)
    near = edges.neighbour_mean(sizes)
    overall = edges.total(surprise) / edges.total(seen).clamp_min(1)
    levels = torch.stack(
        [f, start.signals[..., 0], edges.total(f) / edges.total(torch.ones_like(f)) + 0 * f], -1
    )
    parts = [
        (torch.cat([h.square(), sizes[..., :2], near, edges.neighbour_mean(near)], -1) + 1e-3).log(),
        (overall[..., None] + 1e-2).log(),
        levels.asinh() * signed,
        levels.abs().log1p(),
        context.on_nodes.clamp(-8, 8),
        start.circumstances,
        torch.ones_like(h[..., :1]),
    ]
    return torch.cat([each.expand(*h.shape[:-1], -1) for each in parts], -1)


class Calibration(CachedModule):
    """Until it is fitted, all errors have the size of the signal's unit, and follow Laplace's law."""

    weights: Tensor
    range: Tensor  # of the logarithms of the sizes that were seen
    quantiles: Tensor  # of the errors over their sizes, at 0, 1 / LEVELS, and so on, short of 1
    trust: Tensor  # how much of the layers' change to the first guess is kept
    fitted: Tensor

    def __init__(self, inputs: int) -> None:
        super().__init__()
        for name, size in ("weights", inputs), ("range", 2), ("quantiles", LEVELS):
            self.register_buffer(name, torch.empty(size))
        self.register_buffer("trust", torch.ones(()))
        self.register_buffer("fitted", torch.tensor(False))
        self.reset()

    def reset(self) -> None:
        for buffer in self.weights, self.range, self.fitted:
            buffer.zero_()
        self.trust.fill_(1)
        self.quantiles.copy_(-(1 - torch.arange(LEVELS) / LEVELS).log())

    def sizes(self, given: Tensor) -> Tensor:
        return (given @ self.weights).clamp(*self.range).exp()

    def fit(self, seen: tuple[Tensor, Tensor], held_out: tuple[Tensor, Tensor]) -> None:
        """Each pair is clues and absolute errors. The first fits the sizes; the second judges them."""
        given, errors = (each.cpu().double() for each in seen)
        logs = (errors + 0.1 * errors.median() + 1e-9).log()
        gram = given.mT @ given + 1e-3 * len(given) * torch.eye(given.shape[1], dtype=given.dtype)
        weights = torch.linalg.solve(gram, given.mT @ logs)
        predicted = given @ weights
        self.weights.copy_(weights.to(self.weights.dtype))
        self.range.copy_(torch.stack([predicted.min(), predicted.max() + _WIDEST]).to(self.range.dtype))
        ratios = (held_out[1] / self.sizes(held_out[0])).sort().values
        places = (torch.arange(LEVELS, device=ratios.device) * (len(ratios) + 1) // LEVELS).clamp_max(
            len(ratios) - 1
        )
        self.quantiles.copy_(ratios[places])
        self.fitted.fill_(True)

    def multiple(self, coverage: float) -> Tensor:
        """Past the last level, the tail is taken to fall off as Laplace's does."""
        lower = min(int(coverage * LEVELS), LEVELS - 2)
        start, end, here = (
            -torch.tensor([1 - lower / LEVELS, 1 - (lower + 1) / LEVELS, 1 - coverage]).log()
        ).tolist()
        return torch.lerp(self.quantiles[lower], self.quantiles[lower + 1], (here - start) / (end - start))


def own_multiple(stored: Tensor, ratios: Tensor, tested: Tensor, coverage: float, edges: Edges) -> Tensor:
    """Move the ``stored`` multiple towards the one that covers each signal's own ``tested`` values."""
    count = edges.total(tested)
    low, high = (stored.clamp_min(1e-6).log().expand_as(count) + step for step in (-12, 12))
    for _ in range(16):  # a quantile by bisection, which a batch of graphs can do together
        middle = (low + high) / 2
        enough = edges.total(tested * (ratios <= middle.exp())) >= coverage * count
        low, high = torch.where(enough, low, middle), torch.where(enough, middle, high)
    trust = count * (1 - coverage) / (count * (1 - coverage) + 0.1 * _PRIOR_VALUES)
    return torch.lerp(stored.expand_as(high), high.exp(), trust)
