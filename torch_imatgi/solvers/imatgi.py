"""The iterative method with adaptive thresholding for graph interpolation."""

import math
from typing import Any

import torch
from torch import Tensor

from ..bases.abilities import LocalFrame
from ..bases.base import Basis, Device
from ..bases.derived.structure import Span, structure_of
from ..bases.matrix import is_square_matrix
from ..bases.precision import has_native_bfloat16
from ..bases.signals import observed_mean
from ..bases.stored import modes_of
from ..checks import as_defined, one_of, positive
from .base import Estimate, Problem, Solver
from .fast.in_place import can_work_in_place, iterate_in_place
from .fast.lone import is_lone_signal, iterate_lone_signal
from .fast.shared_mask import iterate_shared_mask, sharing_pays
from .shrink import TIES, Shrink, checked_rule
from .starts import dominant_mean, first_guess
from .table_one import IMATGIState, refreshes, scaled_threshold, table_one, table_one_in_bfloat16

_DECAY_PER_SHARE = 0.5


class IMATGI(Solver[IMATGIState]):
    """Fill sparse signals on a graph, by keeping their large coefficients under a falling threshold.

    This is the paper's algorithm. Use it for signals that are made of few modes; for smooth or noisy ones, or
    if you do not know, use :class:`AutoIMATGI`. Centre real data first, since under the normalized Laplacian
    an offset spreads over all the modes. With its default thresholds, it takes out only a mean that dwarfs
    the signal's spread.

    With S the mask and U the modes, it starts from f₁ = Sf. Step k computes t(k) = β·exp(−αk), g = U·T(Uᵀf)
    and f ← (I − λS)·g + λ·Sf, where T zeroes the coefficients below t(k).

    Args:
        basis: A basis, or a graph to build a :class:`GraphFourier` from. With None, each call gives one as
            ``basis=``.
        iterations: The number of steps, or the most allowed if ``tol`` is given.
        alpha: α, how fast the threshold falls. By default it follows from ``iterations`` and the share of the
            signal that is observed.
        beta: β, the threshold before it falls, in the signal's units. By default it follows from the signal's
            observed values.
        relaxation: λ, how strongly the observed values are put back, above 0 and below 2. By default it is
            one over the observed share, at most 1.8; on patches or wavelets with no ``beta``, it is 1.
        tol: Stop each signal once its misfit on the observed nodes is this small, relative to their values.
            By default every step is taken.
        shrink: T: ``"hard"``, ``"soft"``, ``"garrote"``, or a function or module that takes (coefficients,
            threshold) and returns new coefficients. Both have a row for each signal, and are in its units.
        ties: ``"together"`` treats tied modes as one, so that the order of the nodes does not matter.
            ``"elementwise"`` treats each coefficient alone.
        precision: ``"full"``, or ``"mixed"`` to run most products in bfloat16 on hardware that has it.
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
        >>> basis = ti.GraphFourier(ti.knn_graph(torch.rand(100, 2)))
        >>> signal = 3 * basis.eigenvectors[:, 2] + 2 * basis.eigenvectors[:, 7]  # two modes of the 100
        >>> mask = torch.rand(100) < 0.7
        >>> filled = ti.IMATGI(basis, iterations=50)(signal * mask, mask)
        >>> torch.allclose(filled, signal, atol=1e-3)
        True

    References:
        Boloursaz Mashhadi, Fallah and Marvasti, "Interpolation of Sparse Graph Signals by Sequential Adaptive
        Thresholds", Table I.
    """

    takes_any_basis = takes_thresholds = True
    option_names = (
        *Solver.option_names,
        "time_dim",
        "alpha",
        "beta",
        "relaxation",
        "shrink",
        "ties",
        "precision",
    )

    def __init__(
        self,
        basis: Any,
        iterations: int = 20,
        alpha: float | None = None,
        beta: float | None = None,
        relaxation: float | None = None,
        tol: float | None = None,
        *,
        shrink: str | Shrink = "hard",
        ties: str = "together",
        precision: str = "full",
        node_dim: int = -1,
        time_dim: int | None = None,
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
            basis,
            iterations,
            tol,
            node_dim=node_dim,
            time_dim=time_dim,
            keep_observed=keep_observed,
            dtype=dtype,
            device=device,
        )
        self.shrink = checked_rule(shrink)

    def offset(self, problem: Problem) -> Tensor | None:
        """Thresholds that the caller chose apply to the signal as it is."""
        return dominant_mean(problem) if self.beta is None and problem.thresholds is None else None

    def weighed(self, problem: Problem) -> Problem:
        """S holds the weights, so a doubted value is put back only in part."""
        return problem

    def start(self, problem: Problem) -> IMATGIState:
        y, mask, share = problem.y, problem.mask, problem.padding.mean(problem.mask)
        # λ = 1/p makes up for the hidden nodes on average, but must stay clear of 2, where it diverges.
        f, relaxation = y, share.clamp_min(0.5).reciprocal().clamp_max(1.8)
        if self.beta is not None:
            beta = scaled_threshold(problem, self.beta)
        elif isinstance(problem.basis, LocalFrame):
            (f, beta), relaxation = _smooth_start(problem, problem.basis), torch.ones_like(share)
        else:
            beta = _above_the_noise(problem, share)
        if self.relaxation is not None:
            relaxation = torch.full_like(relaxation, self.relaxation)
        if self.alpha is None:
            # More samples shrink the error faster; more steps allow a gentler, safer descent.
            alpha = _DECAY_PER_SHARE * math.sqrt(20 / self.iterations) * share
        else:
            alpha = torch.full_like(relaxation, self.alpha)
        return IMATGIState(
            f=f,
            c=y.new_zeros(()).expand(y.shape[0], *problem.structure.coefficient_shape),
            g=y.new_zeros(()).expand_as(y),
            threshold=beta,
            decay=(-alpha).exp(),
            relaxation=relaxation,
            relaxed_samples=relaxation * y,
            kept_share=1 - relaxation * mask,
        )

    def step(self, problem: Problem, state: IMATGIState, k: int) -> IMATGIState:
        if problem.modes is None or problem.modes.dtype != torch.bfloat16:
            return table_one(problem, state, k, self.shrink, self.ties)
        return table_one_in_bfloat16(problem, state, k, self.shrink, self.ties, refreshes(k, self.iterations))

    def finish(self, problem: Problem, state: IMATGIState) -> Estimate:
        return Estimate(state.f, state.c, state.g)

    def iterate(self, problem: Problem, state: IMATGIState) -> tuple[IMATGIState, Tensor | None]:
        if not self._is_as_printed(problem):
            return super().iterate(problem, state)
        if self.tol is None and is_lone_signal(problem.y, problem.modes):
            c, g = iterate_lone_signal(problem, state, self.iterations, self.ties)
        elif self.tol is None and sharing_pays(problem, self.iterations):
            c, g = iterate_shared_mask(problem, state, self.iterations, self.ties)
        elif can_work_in_place(problem):
            return iterate_in_place(
                problem, state, self.iterations, self.ties, self.tol, self.remaining_error
            )
        else:
            return super().iterate(problem, state)
        return state._replace(f=torch.addcmul(state.relaxed_samples, state.kept_share, g), c=c, g=g), None

    def working_modes(self, basis: Basis, values: Tensor) -> Tensor | None:
        modes = modes_of(basis)
        if modes is None or self.precision != "mixed" or modes.dtype != torch.float32:
            return modes
        is_lone = is_square_matrix(basis) and is_lone_signal(values, modes)
        suits = structure_of(basis).span == Span.ORTHONORMAL and has_native_bfloat16(basis.device)
        return modes.bfloat16() if suits and not is_lone else modes

    def to_record(self) -> dict[str, Any]:
        if not isinstance(self.shrink, str):
            raise TypeError(
                "cannot save a shrink rule of your own, since a file holds no code; use state_dict()"
            )
        return super().to_record()

    def _is_as_printed(self, problem: Problem) -> bool:
        """Whether nothing of the caller's is in the loop, so that a faster path gives the same result."""
        if torch.compiler.is_compiling() or problem.weighted or problem.thresholds is not None:
            return False
        return self.shrink == "hard" and as_defined(self, _LOOP) and is_square_matrix(problem.basis)


_LOOP = {name: getattr(IMATGI, name) for name in ("start", "step")}


def _above_the_noise(problem: Problem, share: Tensor) -> Tensor:
    """The paper's Lemma 1 gives the noise that sampling adds to a coefficient; β starts well above it."""
    beta = 4.5 * ((1 - share) * problem.padding.mean(problem.y.square())).detach().sqrt()
    sizes = problem.structure.noise_sizes
    return beta if sizes is None else beta * sizes


def _smooth_start(problem: Problem, frame: LocalFrame) -> tuple[Tensor, Tensor]:
    """f and β. A smooth guess leaves far less noise than zeros do, and needs no over-relaxation."""
    mean = observed_mean(problem.y, problem.mask)
    centred = problem._replace(y=problem.residual(mean))
    spread = observed_mean(centred.y.square(), problem.mask).detach().sqrt()
    return mean + first_guess(centred), 1.5 * frame.threshold_shape() * spread


def _checked_relaxation(relaxation: float) -> float:
    if positive("relaxation", relaxation) >= 2:
        raise ValueError(
            f"relaxation={relaxation} diverges: with a fixed mask, each step multiplies the error on the "
            "observed nodes by 1 − relaxation (the paper's bound 2/p holds only for the mean over masks); "
            "use a value below 2"
        )
    return float(relaxation)
