"""IMATGI unrolled into layers whose schedule is learned."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..bases.base import Device
from ..bases.products import product
from ..bases.time_vertex import TimeVertexFourier
from ..checks import one_of
from .base import Solver, State, per_signal
from .curves import FrequencyCurves
from .schedule_plot import draw_schedule
from .shrink import TIES, pools_ties

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Under one learning rate, the basis moves this much slower than the schedule.
_BASIS_PACE = 0.3
_TINY = 1e-14


class LearnedIMATGI(Solver):
    """IMATGI with a smooth shrink rule, and a schedule that trains by backpropagation.

    Layer k shrinks z = Uᵀf to c = z·(floor + gain·e / (e + t²)), e being z², then puts back the
    samples: f ← g + λ·S(y − g) + μ·(f − f_before), with g = Uc. Threshold t, gain and floor are curves
    over frequency, and t is relative to the signal's own size.

    Args:
        basis: A basis, or a graph to build a :class:`GraphFourier` from.
        iterations: The number of layers.
        learn_basis: Also learn a correction to the eigenvectors; the cached ones stay as they are.
        checkpoint: Recompute each layer in the backward pass, which saves most of the memory.
        tol, ties, node_dim, keep_observed: As for :class:`IMATGI`.
    """

    level: Tensor

    def __init__(
        self,
        basis: Any,
        iterations: int = 10,
        learn_basis: bool = False,
        *,
        checkpoint: bool = False,
        tol: float | None = None,
        ties: str = "together",
        node_dim: int = -1,
        keep_observed: bool = True,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self.learn_basis, self.checkpoint = bool(learn_basis), bool(checkpoint)
        self.ties = one_of("ties", ties, TIES)
        super().__init__(
            basis, iterations, tol, node_dim=node_dim, keep_observed=keep_observed, dtype=dtype, device=device
        )
        modes, layers, in_time = self.basis._modes, self.iterations, len(self.basis._signal_shape) > 1
        self.register_buffer("level", self.basis._level())

        def parameter(value: float, *shape: int) -> nn.Parameter:
            return nn.Parameter(modes.new_full(shape, value))

        first, last, relaxation = self.basis._schedule
        schedule = torch.linspace(math.log(first), math.log(last), layers, dtype=torch.float64)
        self.log_thresholds = nn.Parameter(schedule.to(modes))
        self.adaptation = parameter(0.0, layers - 1)
        self.relaxation = parameter(relaxation, layers - 1)
        self.momentum = parameter(0.0, layers - 1)
        self.log_caution = parameter(-3.0, layers - 1)
        self.curves = FrequencyCurves(self.basis, layers, smooth=not learn_basis)
        self.log_context = parameter(-3.0, layers, 2) if in_time else None
        self.correction = parameter(0.0, *modes.shape) if learn_basis else None

    def plot_schedule(self) -> "Figure":
        """Return a Matplotlib figure of each layer's threshold, relaxation, momentum and gains."""
        return draw_schedule(self.log_thresholds, self.relaxation, self.momentum, self.curves)

    def _step(self, state: State, step: int, modes: Tensor) -> State:
        if self.checkpoint and torch.is_grad_enabled():
            return checkpoint(
                self._layer, state, step - 1, modes, use_reentrant=False, preserve_rng_state=False
            )
        return self._layer(state, step - 1, modes)

    def _layer(self, state: State, k: int, modes: Tensor) -> State:
        f, log_threshold = state["start"], self.log_thresholds[k]
        if k:
            f, log_misfit = self._put_back(state, k - 1)
            log_threshold = log_threshold + self.adaptation[k - 1] * log_misfit
        z = self.basis._analyze(f, modes)
        energy = self._energy(z, k)
        log_shape, gain, floor = self.curves(k)
        noise = torch.addcmul(energy, (2 * log_threshold).exp(), (2 * log_shape).exp())
        c = z * torch.addcmul(floor, gain, energy / noise)
        before = state["start"] if k else torch.zeros_like(f)
        return {"before": before, "start": f, "c": c, "g": self._synthesize(c, k, modes)}

    def _synthesize(self, c: Tensor, k: int, modes: Tensor) -> Tensor:
        if not isinstance(self.basis, TimeVertexFourier):
            return self.basis._synthesize(c, modes)
        # Halfway back, each node has its own spectrum in time. A node's own noise is easier to see there.
        spectra = product(c, modes)
        log_threshold, cut = self.curves.of_nodes(k)
        damping = torch.addcmul(c.new_ones(()), spectra.square(), (-2 * log_threshold).exp())
        return self.basis._from_spectra(torch.addcmul(spectra, cut, spectra / damping, value=-1))

    def _put_back(self, state: State, k: int) -> tuple[Tensor, Tensor]:
        r = (state["y"] - state["g"]) * state["mask"]
        square = r.square()
        log_misfit = 0.5 * (per_signal(torch.sum, square) / state["count"] + 1e-10).log()
        # An outlying sample is put back only in part.
        r = r * torch.addcmul(r.new_ones(()), square, self.log_caution[k].exp()).rsqrt()
        f = torch.addcmul(state["g"], self.relaxation[k], r)
        return torch.addcmul(f, self.momentum[k], state["start"] - state["before"]), log_misfit

    def _energy(self, z: Tensor, k: int) -> Tensor:
        energy = z.square()
        if pools_ties(self.basis, self.ties):
            energy = self.basis._pool(energy)
        if self.log_context is None:
            return energy
        # A coefficient is more credible where others of its graph mode, or of its rhythm, are large.
        of_rhythm, of_mode = self.log_context[k].exp()
        fast = energy[..., energy.shape[-2] // 6 :, :]
        return energy + of_rhythm * energy.mean(-1, keepdim=True) + of_mode * fast.mean(-2, keepdim=True)

    def _start(self, y: Tensor, mask: Tensor, scale: Tensor, modes: Tensor) -> State:
        count, seen = per_signal(torch.sum, mask).clamp_min(1), mask * self.level
        offset = per_signal(torch.sum, y * self.level) / (per_signal(torch.sum, seen * self.level) + _TINY)
        centred = torch.addcmul(y, offset, seen, value=-1)
        size = (per_signal(torch.sum, centred.square()) / count + _TINY).sqrt()
        centred = centred / size
        start = self.basis._first_guess(centred, mask)
        return {"samples": y, "y": centred, "count": count, "offset": offset, "size": size, "start": start}

    def _finish(self, state: State, modes: Tensor) -> State:
        g = torch.addcmul(state["offset"] * self.level, state["size"], state["g"])
        level = self.basis._analyze(self.level.expand(1, *self.basis._signal_shape), self.basis._modes)
        c = torch.addcmul(state["offset"] * level, state["size"], state["c"])
        return {"y": state["samples"], "c": c, "g": g, "f": g}

    def _working_modes(self, signals: Tensor) -> Tensor:
        modes = self.basis._modes
        if self.correction is None:
            return modes
        return torch.add(modes, self.correction, alpha=_BASIS_PACE / math.sqrt(modes.shape[-1]))

    def _options(self) -> dict[str, Any]:
        return super()._options() | {
            name: getattr(self, name) for name in ("learn_basis", "checkpoint", "ties")
        }
