"""Band-limited reconstruction in which each sample speaks for the unknown nodes nearest to it."""

from typing import Any

import torch
from torch import Tensor

from ..bases.base import Basis
from ..bases.nodes import WEIGHT_TIE, NodeBasis
from ..bases.signals import relative_norm
from ..devices import float64_device
from ..solvers.base import Problem
from .bandlimited import BandLimited
from .base import Iterate
from .spectrum import by_mask, filtered

# A step of 2 / ‖PWP‖ would oscillate for ever.
_LONGEST_STEP = 1.8
# A converging misfit may rise for a while, but not by this factor.
_DIVERGING = 2.0


def local_sets(mask: Tensor, rows: Tensor, columns: Tensor, weights: Tensor) -> tuple[Tensor, int]:
    """Grow the sets outwards from the samples, a hop at a time; ``weights`` are (E,) or (B, E).

    A node follows its strongest edge to the previous hop, and is shared equally among ties, so node
    order plays no part. Return the share, (B, E), that each row takes from its column, and the hops.
    """
    taken, hops = mask > 0, 0
    shares = mask.new_zeros(len(mask), len(rows))
    while (offers := weights * (taken[:, columns] & ~taken[:, rows])).any():
        best = torch.zeros_like(mask).scatter_reduce(1, rows.expand_as(offers), offers, "amax")
        chosen = ((offers > 0) & (offers >= (1 - WEIGHT_TIE) * best[:, rows])).to(mask.dtype)
        shares += chosen / torch.zeros_like(mask).index_add(1, rows, chosen).clamp_min(1)[:, rows]
        taken, hops = taken | (best > 0), hops + 1
    return shares, hops


def carry(x: Tensor, shares: Tensor, *, sources: Tensor, targets: Tensor, hops: int) -> Tensor:
    """From columns to rows this spreads samples over their sets; the other way, it sums each set."""
    total = x
    for _ in range(hops):
        total = x.index_add(1, targets, shares * total[:, sources])
    return total


def frame_step(sizes: Tensor, mask: Tensor, modes: Tensor, band: Tensor) -> Tensor:
    """1 / (1 + γ²), (B, 1), with γ read off the weighted samples' upper frame bound, (1 + γ)²."""
    bound = torch.ones_like(sizes[:, :1])
    for rows, observed, graph_modes in by_mask(mask, modes, band, lambda modes, _: modes):
        kept = graph_modes[band[rows[0]] > 0][:, observed]
        frame = ((kept * sizes[rows[0], observed]) @ kept.mT).to(
            float64_device(kept.device)
        )  # MPS has no eigh
        bound[rows] = torch.linalg.eigvalsh(frame)[-1].clamp_min(1).to(bound)
    return torch.minimum(1 / (1 + (bound.sqrt() - 1).square()), _LONGEST_STEP / bound)


class LocalSetMethod(BandLimited):
    """Adds the edges that the sets grow along."""

    def __init__(self, basis: Any, **options: Any) -> None:
        super().__init__(basis, **options)
        self.edges = NodeBasis(basis, dtype=self.basis.dtype, device=self.basis.device)

    def chunk_rows(self, basis: Basis) -> int:
        return max(min(super().chunk_rows(basis), 2**22 // max(self.edges.columns.shape[0], 1)), 1)


class IWR(LocalSetMethod):
    """Iterative weighting reconstruction, in which a sample counts for as many nodes as lie around it.

    Like :class:`ILSR`, it suits a signal in a known *band* of low frequencies. A sample is an observed node,
    and its *local set* is the nodes that are nearer to it, in hops, than to any other sample. Each step is f
    ← f + P·W(y − f) / (1 + γ²). Here y is the observed values, W holds the size of each sample's set, P keeps
    only the modes in the band, and γ is measured from those two. All arguments but the first are given by
    keyword.

    Args:
        basis: A :class:`~torch_imatgi.GraphFourier`, or a graph to build one from.
        iterations: The number of steps, or the most allowed if ``tol`` is given. The default is 100.
        tol: Stop each signal once a step is this small, relative to its observed values.
        bandwidth: The band, as a number of modes from the lowest frequency up.
        cutoff: The band, as its highest frequency. Give this or ``bandwidth``, not both. With neither, the
            band lies below ω, where ω² is the least eigenvalue of L² on the signal's unobserved nodes.
        node_dim: The dimension of the values that runs over the nodes. Use 0 for PyG's (nodes, features).
        keep_observed: Whether the observed values come back unchanged. If False, the method's own estimate is
            returned at those nodes too.
        dtype: The floating-point type to work in. By default it is that of the basis, or torch's for a graph.
        device: Where to work. By default it is where the basis is, or torch's default device for a graph.

    Returns:
        A module. Call it on ``values``, of shape (..., N) for N nodes, and a boolean ``mask`` that is True
        where they are observed; with no mask, NaN marks the holes. It returns the filled values in the same
        shape. See :meth:`~torch_imatgi.IMATGI.forward` and :meth:`~torch_imatgi.IMATGI.solve`.

    Example:
        A slow wave along a path of eight nodes loses its values 8.3 and −2.0.

        >>> import torch, torch_imatgi as ti
        >>> basis = ti.GraphFourier(torch.diag(torch.ones(7), 1), "combinatorial", symmetrize=True)
        >>> wave = torch.tensor([9.8, torch.nan, 5.6, 2.0, torch.nan, -5.6, -8.3, -9.8])
        >>> ti.baselines.IWR(basis, bandwidth=2)(wave)[[1, 4]].round().tolist()
        [8.0, -2.0]

    References:
        The method is credited to Wang, Liu and Gu, 2015. The formulas were not checked against that paper.
    """

    def start(self, problem: Problem) -> Iterate:
        state, mask = super().start(problem), problem.mask
        rows, columns = self.edges.rows(), self.edges.columns.long()
        shares, hops = local_sets(mask, rows, columns, self.edges.weights)
        sizes = mask * carry(torch.ones_like(mask), shares, sources=rows, targets=columns, hops=hops)
        return state._replace(weights=sizes * frame_step(sizes, mask, problem.modes, state.band))

    def step(self, problem: Problem, state: Iterate, k: int) -> Iterate:
        change = filtered(state.weights * (problem.y - state.f), problem.modes, state.band)
        return state._replace(f=state.f + change, error=relative_norm(change, problem.y))


class IPR(LocalSetMethod):
    """Iterative propagating reconstruction, in which each sample's misfit is copied to the nodes around it.

    Like :class:`ILSR`, it suits a signal in a known *band* of low frequencies. A sample is an observed node,
    and its *local set* is the nodes that are nearer to it, in hops, than to any other sample. Each step is f
    ← f + P·S(y − f). Here y is the observed values, S copies each sample's misfit over its set, and P keeps
    only the modes in the band. All arguments but the first are given by keyword.

    With too wide a band the recursion diverges. So a step that would double the least misfit so far is
    dropped, and that signal's later steps are halved.

    Args:
        basis: A :class:`~torch_imatgi.GraphFourier`, or a graph to build one from.
        iterations: The number of steps, or the most allowed if ``tol`` is given. The default is 100.
        tol: Stop each signal once a step is this small, relative to its observed values.
        bandwidth: The band, as a number of modes from the lowest frequency up.
        cutoff: The band, as its highest frequency. Give this or ``bandwidth``, not both. With neither, the
            band lies below ω, where ω² is the least eigenvalue of L² on the signal's unobserved nodes.
        node_dim: The dimension of the values that runs over the nodes. Use 0 for PyG's (nodes, features).
        keep_observed: Whether the observed values come back unchanged. If False, the method's own estimate is
            returned at those nodes too.
        dtype: The floating-point type to work in. By default it is that of the basis, or torch's for a graph.
        device: Where to work. By default it is where the basis is, or torch's default device for a graph.

    Returns:
        A module. Call it on ``values``, of shape (..., N) for N nodes, and a boolean ``mask`` that is True
        where they are observed; with no mask, NaN marks the holes. It returns the filled values in the same
        shape. See :meth:`~torch_imatgi.IMATGI.forward` and :meth:`~torch_imatgi.IMATGI.solve`.

    Example:
        A slow wave along a path of eight nodes loses its values 8.3 and −2.0.

        >>> import torch, torch_imatgi as ti
        >>> basis = ti.GraphFourier(torch.diag(torch.ones(7), 1), "combinatorial", symmetrize=True)
        >>> wave = torch.tensor([9.8, torch.nan, 5.6, 2.0, torch.nan, -5.6, -8.3, -9.8])
        >>> ti.baselines.IPR(basis, bandwidth=2)(wave)[[1, 4]].round().tolist()
        [8.0, -2.0]

    References:
        The method is credited to Wang, Liu and Gu, 2015. The formulas were not checked against that paper.
    """

    def start(self, problem: Problem) -> Iterate:
        edges, ones = self.edges, problem.y.new_ones(len(problem.y))
        shares, hops = local_sets(problem.mask, edges.rows(), edges.columns.long(), edges.weights)
        return super().start(problem)._replace(weights=shares, hops=hops, step_size=ones, least_misfit=ones)

    def step(self, problem: Problem, state: Iterate, k: int) -> Iterate:
        y, mask, f = problem.y, problem.mask, state.f
        rows, columns = self.edges.rows(), self.edges.columns.long()
        spread = carry(mask * (y - f), state.weights, sources=columns, targets=rows, hops=state.hops)
        change = filtered(spread, problem.modes, state.band)
        moved = f + state.step_size[:, None] * change
        misfit = relative_norm(mask * (y - moved), y)
        diverging = misfit > _DIVERGING * state.least_misfit
        return state._replace(
            f=torch.where(diverging[:, None], f, moved),
            error=relative_norm(change, y),
            step_size=torch.where(diverging, state.step_size / 2, state.step_size),
            least_misfit=torch.minimum(misfit, state.least_misfit),
        )
