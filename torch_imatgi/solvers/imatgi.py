"""The iterative method with adaptive thresholding for graph interpolation."""

import math
from typing import Any

import torch
from torch import Tensor

from ..bases.base import Device
from ..bases.precision import has_native_bfloat16
from ..checks import one_of, positive
from .base import Solver, State, per_signal
from .lone import is_lone_signal, iterate_lone_signal
from .shrink import TIES, hard_threshold

_NOISE_MULTIPLE = 4.5
_DECAY_PER_SHARE = 0.5
_LARGEST_DEFAULT_RELAXATION = 1.8
# Far below the rounding of a unit signal, yet safe to divide by and to square.
_LEAST_THRESHOLD = 1e-18
_REFRESH_EVERY = 7


class IMATGI(Solver):
    """Table I of Boloursaz Mashhadi, Fallah and Marvasti, unrolled over a batch.

    From f₁ = Sf, step k computes t(k) = β·exp(−αk), g = U·T(Uᵀf) and f ← (I − λS)·g + λ·Sf,
    where T zeroes the coefficients below t(k).

    Args:
        basis: A basis, or a graph to build a :class:`GraphFourier` from.
        iterations: The number of steps, or the most allowed if ``tol`` is given.
        alpha, beta, relaxation: α, β and λ. Each one left out comes from the signal's observed values.
        tol: Stop each signal once its relative residual on the observed nodes is this small.
        ties: ``"together"`` thresholds a repeated eigenvalue's modes as one; ``"elementwise"`` is literal.
        precision: ``"mixed"`` runs most products in bfloat16 on hardware that has it.
        node_dim: The dimension of the values that runs over the nodes.
        keep_observed: If False, return the raw iterate on the observed nodes too.
    """

    def __init__(
        self,
        basis: Any,
        iterations: int = 20,
        alpha: float | None = None,
        beta: float | None = None,
        relaxation: float | None = None,
        tol: float | None = None,
        *,
        ties: str = "together",
        precision: str = "full",
        node_dim: int = -1,
        keep_observed: bool = True,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self.alpha = None if alpha is None else positive("alpha", alpha, or_zero=True)
        self.beta = None if beta is None else positive("beta", beta, or_zero=True)
        self.relaxation = None if relaxation is None else _checked_relaxation(relaxation)
        self.ties = one_of("ties", ties, TIES)
        self.precision = one_of("precision", precision, ("full", "mixed"))
        super().__init__(
            basis, iterations, tol, node_dim=node_dim, keep_observed=keep_observed, dtype=dtype, device=device
        )

    def _step(self, state: State, step: int, modes: Tensor) -> State:
        threshold = (state["threshold"] * state["decay"]).clamp_min(_LEAST_THRESHOLD)  # t(k)
        if modes.dtype == torch.bfloat16:
            c, g = self._threshold_in_bfloat16(state, threshold, step, modes)
        else:
            c = hard_threshold(self.basis._analyze(state["f"], modes), threshold, self.basis, self.ties)
            g = self.basis._synthesize(c, modes)
        f = torch.addcmul(state["λy"], state["I − λS"], g)
        return {"threshold": threshold, "c": c, "g": g, "f": f}

    def _threshold_in_bfloat16(
        self, state: State, threshold: Tensor, step: int, modes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Transform only what changed, so that rounding errors shrink with the residual."""
        z = state["c"] + self.basis._analyze((state["f"] - state["g"]).bfloat16(), modes)
        c = hard_threshold(z, threshold, self.basis, self.ties)
        if step % _REFRESH_EVERY == 0 or step == self.iterations:
            return c, self.basis._synthesize(c, self.basis._modes)
        return c, state["g"] + self.basis._synthesize((c - state["c"]).bfloat16(), modes)

    def _start(self, y: Tensor, mask: Tensor, scale: Tensor, modes: Tensor) -> State:
        share = per_signal(torch.mean, mask)
        if self.beta is None:
            # Lemma 1 gives the noise that sampling adds to each coefficient; Remark 1 starts above it.
            beta = _NOISE_MULTIPLE * ((1 - share) * per_signal(torch.mean, y.detach().square())).sqrt()
        else:
            beta = (self.beta / scale).to(y.dtype).clamp_max(1 / _LEAST_THRESHOLD)
        if self.alpha is None:
            # More samples shrink the error faster; more steps allow a gentler, safer descent.
            alpha = _DECAY_PER_SHARE * math.sqrt(20 / self.iterations) * share
        else:
            alpha = torch.full_like(share, self.alpha)
        if self.relaxation is None:
            relaxation = share.reciprocal().clamp_max(_LARGEST_DEFAULT_RELAXATION)
        else:
            relaxation = torch.full_like(share, self.relaxation)
        nothing, first = y.new_zeros(()), y
        if self.beta is None and (shape := self.basis._threshold_shape()) is not None:
            # Such a basis refines a smooth guess, which leaves far less noise than zeros do.
            first, spread = self._smooth_start(y, mask)
            beta, relaxation = 1.5 * shape * spread, torch.full_like(share, self.relaxation or 1)
        return {
            "f": first,
            "c": nothing.expand(y.shape[0], *self.basis._coefficient_shape),
            "g": nothing.expand_as(y),
            "threshold": beta,
            "decay": (-alpha).exp(),
            "λ": relaxation,
            "λy": relaxation * y,
            "I − λS": 1 - relaxation * mask,
        }

    def _smooth_start(self, y: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        count = per_signal(torch.sum, mask).clamp_min(1)
        mean = per_signal(torch.sum, y) / count
        centred = mask * (y - mean)
        spread = (per_signal(torch.sum, centred.detach().square()) / count).sqrt()
        return mean + self.basis._first_guess(centred, mask), spread

    def _iterate(self, state: State, modes: Tensor) -> State:
        if self.tol is not None or not is_lone_signal(state["y"], self.basis):
            return super()._iterate(state, modes)
        beta, decay = state["threshold"].item(), state["decay"].item()
        thresholds = [beta * decay**step for step in range(1, self.iterations + 1)]
        return iterate_lone_signal(state, thresholds, self.basis, self.ties)

    def _working_modes(self, signals: Tensor) -> Tensor:
        modes = self.basis._modes
        mixed = self.precision == "mixed" and modes.dtype == torch.float32 and self.basis._orthonormal
        if mixed and has_native_bfloat16(modes.device) and not is_lone_signal(signals, self.basis):
            return modes.bfloat16()
        return modes

    def _options(self) -> dict[str, Any]:
        own = ("alpha", "beta", "relaxation", "ties", "precision")
        return super()._options() | {name: getattr(self, name) for name in own}


def _checked_relaxation(relaxation: float) -> float:
    if positive("relaxation", relaxation) >= 2:
        raise ValueError(
            f"relaxation={relaxation} diverges: with a fixed mask, each step multiplies the error on the "
            "observed nodes by 1 − relaxation (the paper's bound 2/p holds only for the mean over masks); "
            "use a value below 2"
        )
    return float(relaxation)
