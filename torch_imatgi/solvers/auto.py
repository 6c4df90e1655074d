"""IMATGI that sets its own shrinkage, by orthogonal approximate message passing."""

from typing import Any

import torch
from torch import Tensor

from ..bases.base import Device
from ..checks import one_of
from .base import Solver, State, per_signal, relative_norm
from .mixture import Mixture, Shrunk, first_mixture, shrink
from .settling import mean_square, settle
from .shrink import TIES, pools_ties

_LEAST_SHARE = 1e-4
_LARGEST_SLOPE = 0.99
_SLOPE_DISCOUNT = 0.08
_LEAST_DAMPING = 0.1
_LARGEST_LOCAL_GAIN = 5.0
_SPIKE_DECAY = 0.55
_GAP_SHARE = 0.1
# Only an error this many times the expected one is put down to noise on the samples.
_NOISE_MARGIN = 1.4
# With fewer nodes, an exact fit is too easily a coincidence of the numbering.
_LEAST_NODES_FOR_SECOND_RUN = 100


class AutoIMATGI(Solver):
    """Sparse recovery with no parameter to tune: each signal's residual sets its shrinkage.

    With r the residual on the observed nodes and q each mode's observed share, a step computes
    z = c + Uᵀr / q, shrinks it to x under a mixture fitted to z, and sets c ← (x − d·z) / (1 − d),
    d being the mean slope of the shrinkage. A least-squares fit on the found support ends the run.

    Args:
        basis: An orthonormal basis, or a graph to build a :class:`GraphFourier` from.
        iterations: The number of steps, or the most allowed if ``tol`` is given.
        tol, ties, node_dim, keep_observed: As for :class:`IMATGI`.
    """

    def __init__(
        self,
        basis: Any,
        iterations: int = 20,
        *,
        tol: float | None = None,
        ties: str = "together",
        node_dim: int = -1,
        keep_observed: bool = True,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self.ties = one_of("ties", ties, TIES)
        super().__init__(
            basis, iterations, tol, node_dim=node_dim, keep_observed=keep_observed, dtype=dtype, device=device
        )
        if not self.basis._orthonormal:
            raise ValueError(
                f"AutoIMATGI reads the noise from the residual, which needs an orthonormal basis, and a "
                f"{type(self.basis).__name__} is redundant; use IMATGI or LearnedIMATGI on it"
            )

    def _step(self, state: State, step: int, modes: Tensor) -> State:
        z = torch.addcmul(state["c"], self.basis._analyze(state["r"], modes), state["1/q"])
        shrunk, prior = self._shrink(z, state)
        slope = (per_signal(torch.mean, shrunk.slopes * state["q"]) / state["p"]).clamp(0, _LARGEST_SLOPE)
        if step > 1:  # a slight discount helps near the knee, but the first step must stay unbiased
            slope = slope * (1 - _SLOPE_DISCOUNT * (1 - slope))
        c = torch.lerp(z, shrunk.values, 1 / (1 - slope))
        g = self.basis._synthesize(c, modes)
        r = torch.addcmul(state["y"], state["mask"], g, value=-1)
        first = {"first g": g} if step == 1 else {}
        damping = _safe_damping(state["r"], r)
        c, r = torch.lerp(state["c"], c, damping), torch.lerp(state["r"], r, damping)

        error = mean_square(r, state["count"])
        expected = (state["error"] * (1 / state["p"] - 1) + state["noise"]) * slope / (1 - slope)
        # A mode that sits on few nodes has more noise than the residual tells. Were the spike to narrow
        # as fast as the residual falls, such a mode would stay in the support and stall the signal. So
        # it lags, as far as the gap between zero and the bumps allows.
        gap = (prior.centre.abs() - 2 * prior.spread.sqrt()).clamp_min(0)
        lagging = torch.minimum(_SPIKE_DECAY * state["lagging error"], error + _GAP_SHARE * gap.square())
        return {
            **first,
            **prior._asdict(),
            "x": shrunk.values,
            "spike": shrunk.spike,
            "slope": slope,
            "c": c,
            "r": r,
            "error": error,
            "lagging error": torch.maximum(error, lagging),
            "noise": (error - _NOISE_MARGIN * expected).clamp_min(0),
        }

    def _shrink(self, z: Tensor, state: State) -> tuple[Shrunk, Mixture]:
        noise = torch.addcmul(state["noise"], state["error"], state["1/q − 1"])
        spike_noise = torch.addcmul(state["noise"], state["lagging error"], state["1/q − 1"])
        prior = Mixture(*(state[name] for name in Mixture._fields))
        if "copies" not in state:
            return shrink(z, noise, spike_noise, prior)
        size = torch.add(self.basis._pool(z.square()), noise, alpha=1e-6).sqrt()
        shrunk, prior = shrink(size, noise, spike_noise, prior, state["copies"])
        gain = shrunk.values / size
        return Shrunk(z * gain, torch.lerp(gain, shrunk.slopes, 1 / state["copies"]), shrunk.spike), prior

    def _start(self, y: Tensor, mask: Tensor, scale: Tensor, modes: Tensor) -> State:
        count = per_signal(torch.sum, mask).clamp_min(1)
        mean = per_signal(torch.sum, y) / count
        r = torch.addcmul(y, mask, mean, value=-1)
        error = mean_square(r, count)
        return {
            **_share_entries(self.basis._observed_shares(mask)),
            **first_mixture(error)._asdict(),
            "count": count,
            "mean": mean,
            "variance": error,
            "c": mean * self.basis._analyze(y.new_ones(1, *y.shape[1:]), modes),
            "r": r,
            "error": error,
            "lagging error": error,
            "noise": torch.zeros_like(error),
        }

    def _iterate(self, state: State, modes: Tensor) -> State:
        basis, localized = self.basis, self.basis._localized
        if not pools_ties(basis, self.ties):
            return self._run_to_end(state, modes, localized)
        pooled = state | _share_entries(basis._pool(state["q"]))
        pooled["copies"] = basis._multiplicity.expand_as(state["q"])
        if not basis._often_tied:
            return self._run_to_end(pooled, modes, localized)
        # An eigenspace has a size but no sign, so bumps at ±centre do not describe it.
        pooled |= first_mixture(state["error"], centred=True)._asdict()
        together = self._run_to_end(pooled, modes, localized[:0])
        if basis.num_nodes < _LEAST_NODES_FOR_SECOND_RUN:
            return together
        # A signal may be sparse in these very eigenvectors. An exact answer is right under any numbering.
        alone = self._run_to_end(state, modes, localized)
        misfits = [per_signal(torch.sum, run["r"].square()) for run in (alone, together)]
        better = alone["exact"] & (misfits[0] < misfits[1])
        return together | {name: torch.where(better, alone[name], together[name]) for name in "cfgr"}

    def _run_to_end(self, state: State, modes: Tensor, localized: Tensor) -> State:
        if localized.shape[0]:  # these overlap on the samples, so their full steps add up and diverge
            gains = state["1/q"].index_select(1, localized).clamp_max(_LARGEST_LOCAL_GAIN)
            state = state | {"1/q": state["1/q"].index_copy(1, localized, gains)}
        # The ending costs in proportion to the steps asked for.
        refit_steps = min(max(self.iterations // 2, 4), 12)
        localized = localized if self.iterations >= 10 else localized[:0]
        return settle(super()._iterate(state, modes), self.basis, localized, refit_steps)

    def _remaining_error(self, state: State) -> Tensor:
        """The residual of c is about the error on the hidden nodes, as c leaves each sample's own say out."""
        return relative_norm(state["r"], state["y"])

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"ties": self.ties}


def _share_entries(shares: Tensor) -> State:
    shares = shares.clamp(_LEAST_SHARE, 1)
    inverse = shares.reciprocal()
    # A wholly observed mode keeps a little noise, to divide by.
    return {"q": shares, "p": per_signal(torch.mean, shares), "1/q": inverse, "1/q − 1": inverse - 0.999}


def _safe_damping(old: Tensor, new: Tensor) -> Tensor:
    """The longest step that does not raise the residual, as modes on few nodes can overshoot."""
    change = old - new
    best = per_signal(torch.sum, old * change) / (per_signal(torch.sum, change.square()) + 1e-14)
    return (2 * best).clamp(_LEAST_DAMPING, 1)
