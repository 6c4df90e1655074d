"""IMATGI unrolled into layers whose schedule is learned."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..bases.abilities import AnyGraphs, InTime, LocalFrame, window_of
from ..bases.base import Basis, Device, like
from ..bases.signals import observed_mean, relative_norm, total
from ..bases.stored import modes_of, same_basis
from ..checks import one_of
from .base import Estimate, Problem, Solver
from .curves import FrequencyCurves, Placement, unbind_curves
from .schedule_plot import draw_schedule
from .shrink import TIES
from .starts import dominant_mean, first_guess

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Under one learning rate, the basis moves this much slower than the schedule.
_BASIS_PACE = 0.3
_TINY = 1e-14
# Untrained: the first and the last threshold, in standard deviations, and the relaxation.
_SCHEDULE, _SCHEDULE_IN_TIME, _SCHEDULE_IN_A_FRAME = (2.0, 0.15, 1.6), (2.0, 0.15, 1.0), (0.7, 0.08, 1.2)
_LEARNED_BASIS = "a learned basis cannot move to another graph; train with learn_basis=False to use basis="


class LearnedState(NamedTuple):
    y: Tensor  # the samples, standardized: (y − offset·level) / spread
    num_samples: Tensor
    offset: Tensor
    spread: Tensor
    f: Tensor  # the last layer's input
    f_before: Tensor  # the input of the layer before, for the momentum
    c: Tensor  # the last layer's coefficients
    g: Tensor  # and its output
    tilt: Tensor  # how much of ``uneven`` is in c
    uneven: (
        Tensor | None
    )  # the coefficients of level − 1, which taking out the mean leaves in a sparse signal
    placement: Placement | None  # of the curves on the problem's modes, unless those are the solver's own


class LearnedIMATGI(Solver[LearnedState]):
    """Fill signals on a graph with thresholds that are learned from examples.

    Use it when you have many signals of one kind to train on with :func:`fit`, or as a layer that trains with
    the rest of a model. Untrained, it is :class:`IMATGI` with smooth thresholds.

    With S the mask, y the observed values and U the modes, each layer shrinks z = Uᵀf to c = z·(floor +
    gain·z² / (z² + t²)). It then puts back the observed values: f ← g + λ·S(y − g) + μ·(f − f_before), with g
    = Uc. The threshold t, the gain and the floor are curves over frequency, and t is relative to the signal's
    own size. On another graph than the solver's own, a mode gets the curves' values at its frequency, taken
    relative to the graph's mean positive one.

    Args:
        basis: A basis, or a graph to build a :class:`GraphFourier` from. With None, each call gives one as
            ``basis=``. Then ``load_state_dict`` takes the weights of a solver that was trained on any graph.
        iterations: The number of layers, each with its own weights.
        learn_basis: Whether to learn a correction to the modes too, which ties the solver to its graph. The
            basis itself stays as it is.
        checkpoint: Whether to recompute each layer in the backward pass, which saves most of the memory.
        centre: Take each signal's observed mean out first, and add it back at the end. Turn this off
            if so few nodes are observed that their mean would drown the rest.
        tol: Stop each signal once its misfit on the observed nodes is this small, relative to their values.
            By default every step is taken.
        ties: ``"together"`` treats tied modes as one, so that the order of the nodes does not matter.
            ``"elementwise"`` treats each coefficient alone.
        node_dim: The dimension of the values that runs over the nodes. Use 0 for PyG's (nodes, features).
        time_dim: The dimension that runs over time, for a basis in time. By default it is the last one other
            than ``node_dim``.
        keep_observed: Whether the observed values come back unchanged. If False, the method's own estimate is
            returned at those nodes too.
        dtype: The floating-point type to work in. By default it is that of the basis, or torch's for a graph.
        device: Where to work. By default it is where the basis is, or torch's default device for a graph.

    Returns:
        A module. Call it on ``values``, of shape (..., N) for N nodes, and a boolean ``mask`` that is True
        where they are observed; with no mask, NaN marks the holes. It returns the filled values in the same
        shape. See :meth:`~torch_imatgi.IMATGI.forward` and :meth:`~torch_imatgi.IMATGI.solve`.

    Example:
        >>> import torch, torch_imatgi as ti
        >>> _ = torch.manual_seed(0)
        >>> basis = ti.GraphFourier(ti.knn_graph(torch.rand(30, 2)))
        >>> signals = torch.randn(120, 4) @ basis.eigenvectors[:, :4].T
        >>> train, test, mask = signals[:100], signals[100:], torch.rand(20, 30) < 0.7
        >>> model = ti.LearnedIMATGI(basis, iterations=3)
        >>> before = (model(test * mask, mask) - test).norm()
        >>> history = ti.fit(model, train, steps=20)
        >>> (model(test * mask, mask) - test).norm() < before
        tensor(True)
    """

    takes_any_basis = True
    option_names = (*Solver.option_names, "time_dim", "learn_basis", "checkpoint", "ties", "centre")
    centres_on_mean: Tensor

    def __init__(
        self,
        basis: Any,
        iterations: int = 10,
        learn_basis: bool = False,
        *,
        checkpoint: bool = False,
        centre: bool = True,
        tol: float | None = None,
        ties: str = "together",
        node_dim: int = -1,
        time_dim: int | None = None,
        keep_observed: bool = True,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self.learn_basis, self.checkpoint, self.centre = bool(learn_basis), bool(checkpoint), bool(centre)
        self.ties = one_of("ties", ties, TIES)
        super().__init__(
            basis,
            iterations,
            tol,
            node_dim=node_dim,
            time_dim=time_dim,
            keep_observed=keep_observed,
            dtype=dtype,
            device=device,
        )
        layers, one_graph, modes = (
            self.iterations,
            not isinstance(self.basis, AnyGraphs),
            modes_of(self.basis),
        )
        if learn_basis and not one_graph:
            raise ValueError(
                "a learned basis belongs to one graph; give that graph, or set learn_basis=False"
            )
        if learn_basis and modes is None:
            raise ValueError(
                f"learn_basis corrects a matrix of modes, which this {type(self.basis).__name__} does not "
                "hold; give the modes to MatrixBasis, or give your own basis parameters of its own"
            )
        self.register_buffer("centres_on_mean", torch.tensor(True, device=self.basis.device))
        self._centres_on_mean = True

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(shape, **like(self.basis)))

        self.log_thresholds = parameter(layers)
        self.adaptation, self.relaxation, self.momentum, self.log_caution = map(parameter, [layers - 1] * 4)
        self.curves = FrequencyCurves(self.basis, layers, smooth=not learn_basis)
        self.log_context = parameter(layers, 2) if isinstance(self.basis, InTime) else None
        self.correction = parameter(*modes.shape) if learn_basis and modes is not None else None
        self._fill_parameters()

    def reset_parameters(self) -> None:
        self._fill_parameters()
        super().reset_parameters()
        self.keep_centring(on_mean=True)

    def keep_centring(self, on_mean: bool) -> None:
        """Weights stored in format 1 or 2 were trained on signals that were centred along the level alone."""
        self._centres_on_mean = on_mean
        self.centres_on_mean.fill_(on_mean)

    @torch.no_grad()
    def _fill_parameters(self) -> None:
        in_time, in_frame = isinstance(self.basis, InTime), isinstance(self.basis, LocalFrame)
        first, last, relaxation = (
            _SCHEDULE_IN_TIME if in_time else _SCHEDULE_IN_A_FRAME if in_frame else _SCHEDULE
        )
        starts = {"relaxation": relaxation, "log_caution": -3.0, "log_context": -3.0}
        for name, weight in self.named_parameters(recurse=False):
            weight.fill_(starts.get(name, 0.0))
        falling = torch.linspace(
            math.log(first), math.log(last), self.iterations, dtype=torch.float64, device="cpu"
        )
        self.log_thresholds.copy_(falling.to(self.log_thresholds.dtype))

    def plot_schedule(self) -> "Figure":
        """Draw what each layer has learned.

        The first panel shows how the observed values are put back: the relaxation λ and the momentum μ. The
        other two show the threshold and the gain, by layer and frequency.

        Returns:
            A Matplotlib ``Figure``. Call its ``savefig`` to write it to a file.

        Example:
            >>> import torch, torch_imatgi as ti
            >>> figure = ti.LearnedIMATGI(ti.knn_graph(torch.arange(20.0)), iterations=3).plot_schedule()
            >>> [panel.get_title() for panel in figure.axes[:3]]
            ['Putting back', 'Threshold', 'Gain']
        """
        return draw_schedule(self.log_thresholds, self.relaxation, self.momentum, self.curves)

    def check_transfer(self, basis: Basis) -> None:
        if self.correction is not None and not same_basis(self.basis, basis):
            raise ValueError(_LEARNED_BASIS)
        own, other = window_of(self.basis), window_of(basis)
        if own is None and other is not None:
            raise ValueError(
                "these weights have no curves in time, so they cannot work on a basis in time; pass a basis "
                "without time, or build the solver on a TimeVertexFourier"
            )
        if own != other:
            raise ValueError(
                f"these weights need {own} steps in time; pass TimeVertexFourier(graph, window={own})"
            )

    def offset(self, problem: Problem) -> Tensor | None:
        if not self.centre:
            return None
        return observed_mean(problem.y, problem.mask) if self._centres_on_mean else dominant_mean(problem)

    def weighed(self, problem: Problem) -> Problem:
        """S holds the weights, so a doubted value is put back only in part."""
        return problem

    def start(self, problem: Problem) -> LearnedState:
        y, mask, basis, level = problem.y, problem.mask, problem.basis, problem.level
        count, uneven = total(mask).clamp_min(1), None
        offset = tilt = torch.zeros_like(count)
        if self.centre and not self._centres_on_mean:
            offset = total(y * level) / (total(mask * level.square()) + _TINY)
            y = torch.addcmul(y, offset, mask * level, value=-1)
        elif self.centre and not problem.structure.level_is_constant:
            uneven = problem.analyze(level - 1).expand(y.shape[0], *problem.structure.coefficient_shape)
        spread = (total(y.square()) / count + _TINY).sqrt()
        y = y / spread
        f = first_guess(problem._replace(y=y))  # the first layer reads none of f_before, c and g
        placement = None if self._is_own(basis) else self.curves.place(basis, self.basis)
        return LearnedState(y, count, offset, spread, f, f, f, f, tilt, uneven, placement)

    def step(self, problem: Problem, state: LearnedState, k: int) -> LearnedState:
        layer = partial(self._layer, problem, state, k - 1)
        # The transforms of torch.func cannot recompute, so under them each layer is kept.
        if self.checkpoint and torch.is_grad_enabled() and not torch._C._are_functorch_transforms_active():
            f, c, g, tilt = checkpoint(layer, use_reentrant=False, preserve_rng_state=False)
        else:
            f, c, g, tilt = layer()
        return state._replace(f=f, f_before=state.f if k > 1 else torch.zeros_like(f), c=c, g=g, tilt=tilt)

    def finish(self, problem: Problem, state: LearnedState) -> Estimate:
        c, g = state.spread * state.c, state.spread * state.g
        if self.centre and not self._centres_on_mean:
            level = problem.padding.cleared(problem.level)
            c, g = c + state.offset * problem.basis.analyze(level), torch.addcmul(g, state.offset, level)
        return Estimate(f=g, c=c, g=g)

    def remaining_error(self, problem: Problem, state: LearnedState) -> Tensor:
        return relative_norm(problem._replace(y=state.y).residual(state.g), state.y)

    def working_modes(self, basis: Basis, values: Tensor) -> Tensor | None:
        modes = modes_of(basis)
        if self.correction is None or modes is None:
            return modes
        return torch.add(modes, self.correction, alpha=_BASIS_PACE / math.sqrt(modes.shape[-1]))

    def to_record(self) -> dict[str, Any]:
        record = super().to_record() | {"centres_on_mean": self._centres_on_mean}
        return (
            record | {"scale": self.curves.scale(self.basis)} if isinstance(self.basis, AnyGraphs) else record
        )

    def prepare_for(self, record: dict[str, Any]) -> None:
        self.keep_centring(on_mean=record.get("centres_on_mean", False))
        if "scale" in record:
            frequencies, places = record["scale"]
            self.curves.adopt(frequencies, places, knots=record["weights"]["curves.gains"].shape[-1])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Without one graph of its own, take the curves of any solver, and leave that solver's graph."""
        state_dict.pop(f"{prefix}level", None)  # formats 1 and 2 hold a copy of the basis's
        if f"{prefix}log_thresholds" in state_dict:
            on_mean = state_dict.setdefault(f"{prefix}centres_on_mean", torch.tensor(False, device="cpu"))
            self._centres_on_mean = on_mean.is_meta or bool(on_mean)
        if isinstance(self.basis, AnyGraphs) and f"{prefix}curves.lower" in state_dict:
            if f"{prefix}correction" in state_dict:
                raise ValueError(_LEARNED_BASIS)
            if f"{prefix}log_context" in state_dict:
                raise ValueError(
                    "weights in time need their own graph; load them into a solver on its TimeVertexFourier, "
                    "and call that with basis="
                )
            if f"{prefix}basis.eigenvalues" not in state_dict:
                raise ValueError(
                    "weights from a basis of your own need it; load them there, and call with basis="
                )
            unbind_curves(state_dict, f"{prefix}curves.", state_dict[f"{prefix}basis.eigenvalues"])
            for key in [key for key in state_dict if key.startswith(f"{prefix}basis.")]:
                del state_dict[key]
            state_dict.update(self.basis.state_dict(prefix=f"{prefix}basis."))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _is_own(self, basis: Basis) -> bool:
        """Only weights for single nodes or modes tell a copy of the solver's basis from another graph."""
        if self.correction is None and self.log_context is None:
            return basis is self.basis
        return same_basis(self.basis, basis)

    def _layer(self, problem: Problem, state: LearnedState, k: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        f, log_threshold, tilt, uneven = state.f, self.log_thresholds[k], state.tilt, state.uneven
        if k:
            f, log_misfit = self._put_back(state, problem.mask, k - 1)
            log_threshold = log_threshold + self.adaptation[k - 1] * log_misfit
        z = problem.analyze(f)
        z = z if uneven is None else torch.addcmul(z, tilt, uneven, value=-1)
        energy, per_signal = self._energy(z, problem, k), problem.padding.per_signal
        log_shape, gain, floor = self.curves(k, state.placement)
        passing = energy / torch.addcmul(energy, (2 * log_threshold).exp(), per_signal((2 * log_shape).exp()))
        kept = torch.addcmul(per_signal(floor), per_signal(gain), passing)
        if uneven is None:
            c = z * kept
        else:  # one more mode, which is fitted to the coefficients that do not pass, and never shrunk
            below = torch.addcmul(uneven, passing, uneven, value=-1)
            change = total(below * z) / (total(below * uneven) + 1e-5 * state.num_samples)
            tilt = tilt + change
            c = torch.addcmul(torch.addcmul(z, change, uneven, value=-1) * kept, tilt, uneven)
        return f, c, self._synthesize(problem, c, k, state.placement), tilt

    def _synthesize(self, problem: Problem, c: Tensor, k: int, placement: Placement | None) -> Tensor:
        basis: Any = problem.basis
        if window_of(basis) is None:
            return problem.synthesize(c)
        if problem.modes is None:
            spectra = basis.analyze_time(basis.synthesize(c))
        else:
            spectra = basis.synthesize_nodes(c, problem.modes)
        return basis.synthesize_time(self.curves.shrink_nodes(spectra, k, placement))

    def _put_back(self, state: LearnedState, mask: Tensor, k: int) -> tuple[Tensor, Tensor]:
        r = torch.addcmul(state.y, mask, state.g, value=-1)
        square = r.square()
        log_misfit = 0.5 * (total(square) / state.num_samples + 1e-10).log()
        # An outlying sample is put back only in part.
        r = r * torch.addcmul(r.new_ones(()), square, self.log_caution[k].exp()).rsqrt()
        f = torch.addcmul(state.g, self.relaxation[k], r)
        return torch.addcmul(f, self.momentum[k], state.f - state.f_before), log_misfit

    def _energy(self, z: Tensor, problem: Problem, k: int) -> Tensor:
        energy = problem.ties.pool(z.square()) if self.ties == "together" else z.square()
        if self.log_context is None:
            return energy
        # A coefficient is more credible where others of its frequency in time, or of its mode, are large.
        of_frequency, of_mode = self.log_context[k].exp()
        fast = energy[..., energy.shape[-2] // 6 :, :]
        return energy + of_frequency * energy.mean(-1, keepdim=True) + of_mode * fast.mean(-2, keepdim=True)
