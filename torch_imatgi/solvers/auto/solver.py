"""IMATGI that sets its own thresholds, against a smooth background that it fits to each signal."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ...bases.abilities import InPatches, InTime
from ...bases.base import Basis, Device
from ...bases.derived.coverage import Traits, coverage_of
from ...bases.derived.structure import Span, structure_of
from ...bases.products import is_plain_cpu
from ...bases.signals import relative_norm, total
from ...checks import one_of
from ...graphs.conjugate_gradients import FLOORS, dot
from ..base import Estimate, Problem, Solver
from ..running import Wanted
from ..shrink import TIES, pooled_ties
from . import mixture, patchwise
from .certificate import is_determined
from .kriging import Kriged, krige
from .offsets import first_offset, reviewed
from .patchwise import PatchState
from .rows import energy_of, rows
from .settling import Settled, held_steady, settle
from .state import AutoState, Background, Fallback, Sampling
from .units import Units, excess_offset

_LEAST_SHARE = 1e-4
_FIRST_SPARSITY = 0.45  # the modes that are first expected to stand out, for each sample
_ONSAGER = 0.97  # a little short of the full correction, which overshoots on a finite graph
_EXCESS = 0.5  # the envelope counts as background where it exceeds this share of its harmonic mean
_RELAXATION = 1.5  # the mixture has adapted to the old background, so a plain scoring step falls short
_STALL = 5.0
_USE, _BY_CHANCE = 3.0, 3.0  # in standard errors
_STEPS = (0.05, 0.5)  # half the least and the largest share of a move that is made
_RUNAWAY = 300.0  # at this many times the samples' energy, the residual may rise no more
_ROUNDING = 1.8  # this power of the dtype's resolution is the least mean square that is taken for real
_OFFSET_REVIEW = 5  # the step at which it happens
# The steps that refit the mixture, and the background. More would cost operations.
_MIXTURE_FITS, _BACKGROUND_FITS = (1, 3, 7, 11, 15, 19), (7, 11, 15, 19)
# With fewer nodes, an exact fit is too easily a coincidence of the numbering.
_LEAST_NODES_FOR_SECOND_RUN = 100
_FEW_MODES = 24
_TINY = 1e-14


class Path(NamedTuple):
    """The choices that depend on the graph."""

    signless: bool  # so many modes are tied that a refit of single modes would depend on the numbering
    runs_twice: bool  # then a copy of the batch takes the tied modes singly
    has_localized: bool


class AutoIMATGI(Solver[AutoState | PatchState]):
    """Fill any signal on a graph, with nothing to tune or train.

    Use it unless you have reason to choose another solver. It takes a signal to be a smooth background plus a
    few modes that stand out, and finds out from the observed values how much there is of each.

    The background comes from kriging, under an envelope that is fitted to each signal. Each step then
    computes z = c + Uᵀr / q, with c the coefficients, U the modes, r the misfit on the observed nodes and q
    each mode's observed share, and shrinks z under a threshold that falls with r. This is orthogonal
    approximate message passing. Where it predicts left-out values no better than kriging did, the kriged fill
    is returned. On a :class:`PatchFourier` the envelope is a polynomial in the Laplacian, and hidden cells
    judge the thresholds.

    Args:
        basis: A basis, or a graph to build a :class:`GraphFourier` from. With None, each call gives one as
            ``basis=``.
        iterations: The number of steps, or the most allowed if ``tol`` is given. The work on the background
            grows with it, and is left out below 5.
        tol: Stop each signal once its misfit on the observed nodes is this small, relative to their values
            less their mean. By default every step is taken.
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
        A signal that rises smoothly from 20 to 30 across a square is filled to within 0.5 on average.

        >>> import torch, torch_imatgi as ti
        >>> _ = torch.manual_seed(0)
        >>> points, mask = torch.rand(100, 2), torch.rand(100) < 0.7
        >>> signal = 20 + 10 * points[:, 0]
        >>> filled = ti.AutoIMATGI(ti.knn_graph(points))(signal * mask, mask)
        >>> (filled - signal)[~mask].abs().mean() < 0.5
        tensor(True)

    References:
        Ma and Ping, "Orthogonal AMP", IEEE Access 5, 2017.
    """

    takes_any_basis = True
    option_names = (*Solver.option_names, "time_dim", "ties")
    _parts: Tensor
    _limits: Tensor
    _steps: Tensor
    _floors: Tensor
    _tiny: Tensor

    def __init__(
        self,
        basis: Any,
        iterations: int = 20,
        *,
        tol: float | None = None,
        ties: str = "together",
        node_dim: int = -1,
        time_dim: int | None = None,
        keep_observed: bool = True,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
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
        # Buffers, so that a call uploads nothing. Through float32, so that a cast model equals a loaded one.
        constants = {"_parts": mixture.PARTS, "_limits": mixture.LIMITS, "_steps": _STEPS, "_floors": FLOORS}
        for name, constant in (*constants.items(), ("_tiny", _TINY)):
            self.register_buffer(
                name,
                torch.tensor(constant, dtype=torch.float32).to(self.basis.device, self.basis.dtype),
                False,
            )

    def prepare_basis(self, basis: Basis) -> None:
        span = structure_of(basis).span
        if span in (Span.ORTHONORMAL, Span.WEIGHTED):
            coverage_of(basis)
        elif not isinstance(basis, InPatches):
            raise TypeError(
                f"AutoIMATGI needs one orthonormal mode for each node, but this {type(basis).__name__} is "
                f"{span.value}; use IMATGI or LearnedIMATGI, which take any basis"
            )

    def path_for(self, traits: Traits) -> Path:
        signless = self.ties == "together" and traits.tied > traits.nodes / 100
        return Path(signless, signless and traits.nodes >= _LEAST_NODES_FOR_SECOND_RUN, traits.localized > 0)

    def offset(self, problem: Problem) -> Tensor | None:
        """Only ahead of a cast, which would round the detail away. ``start`` centres each signal anyway."""
        return None if problem.y.dtype == problem.basis.dtype else excess_offset(problem)

    def start(self, problem: Problem) -> AutoState | PatchState:
        if isinstance(problem.basis, InPatches):
            return patchwise.start(problem)
        basis, pooled, padding = problem.basis, pooled_ties(problem, self.ties), problem.padding
        coverage, count = coverage_of(basis), total(problem.mask).clamp_min(1)
        units = Units.of(problem, count)
        problem, y = units.posed(problem), units.y
        shares = coverage.observed_shares(basis, problem.mask).clamp(_LEAST_SHARE, 1.0)
        even_shares = pooled.pool(shares) if pooled else shares
        least = rows(count * torch.finfo(count.dtype).eps ** _ROUNDING)
        spread = energy_of(y, least)
        offset, g, error = first_offset(problem, units, count, spread, least, self._tiny)
        if self.iterations < 5:
            fallback, excess = Fallback(torch.zeros_like(y), y, spread), torch.zeros_like(y)
        else:
            rounds = min(self.iterations // 5 - 1, 8)
            kriged = krige(problem, even_shares, rounds, self._floors)
            g, fallback, excess = _first_fill(problem, kriged, g, error, count, spread, least)
        c, residual = problem.analyze(g - offset.constant), problem.residual(g)
        energy = energy_of(residual, least)
        shapes = torch.cat([rows(count.reciprocal().expand_as(y)), rows(excess / energy)], dim=1)
        sizes = (1 - self._parts[:2, 3]).expand(y.shape[0], 1, 2)  # no white noise, and the whole excess
        sparsity = count / padding.size * _FIRST_SPARSITY
        prior = mixture.first_mixture(self._parts, rows(energy / count), rows(sparsity))
        groups = signless = None
        if pooled:
            groups = rows(padding.per_signal(coverage.leaders).expand(y.shape))
            signless = rows(padding.per_signal(pooled.multiplicity).log().sign().expand(y.shape))
            if self._runs_twice(basis):
                # A signal may be sparse in these very eigenvectors: a copy of the batch takes them singly.
                groups = torch.cat([groups, torch.arange(groups.shape[2], device=y.device).expand_as(groups)])
                signless = torch.cat([signless, torch.zeros_like(signless)])
                merged = mixture.without_sign(prior, signless.new_ones(()))
                prior = mixture.Mixture(*map(torch.cat, zip(merged, prior, strict=True)))
                even_shares = torch.cat([even_shares, shares])
                units, fallback, offset, spread, least = _twice((units, fallback, offset, spread, least))
                c, residual, energy, shapes, sizes, count = _twice(
                    (c, residual, energy, shapes, sizes, count)
                )
        sampling = Sampling.of(even_shares, count, coverage, padding.for_signals(count.shape[0]))
        return AutoState(
            units=units,
            sampling=sampling,
            fallback=fallback,
            offset=offset,
            c=c,
            residual=residual,
            spread=spread,
            least_energy=least,
            least_step=self._steps[0].expand_as(energy),
            energy=energy,
            last_energy=energy,
            background=Background.of(shapes, shapes.square(), sizes, rows(sampling.odds)),
            prior=prior,
            prior_by_mode=mixture.without_sign(prior, signless),
            groups=groups,
            signless=signless,
        )

    def _threshold(self, problem: Problem, state: AutoState) -> tuple[Tensor, mixture.Posterior]:
        """Put the samples back, and weigh each coefficient against the background."""
        z = torch.addcmul(state.c, problem.analyze(state.residual), state.sampling.gain)
        variances = torch.addcmul(state.prior_by_mode.spreads, rows(state.energy), state.background.variances)
        return z, mixture.posterior(rows(z), variances, state.prior_by_mode, state.groups, problem.padding)

    def step(self, problem: Problem, state: AutoState | PatchState, k: int) -> AutoState | PatchState:
        if isinstance(state, PatchState):
            return patchwise.step(problem, state, k / self.iterations, self.ties)
        problem, sampling, energy = state.units.posed(problem), state.sampling, state.energy
        z, found = self._threshold(problem, state)
        # By Tweedie's formula, z less its noise variance times the score is the posterior mean.
        curvatures = mixture.curvatures(found)
        score, curvature = found.slopes.sum(1).view_as(z), curvatures.sum(1).view_as(z)
        # The Onsager correction lengthens that step until c no longer depends on each sample's own value.
        divisor = dot(sampling.leverage, torch.addcmul(curvature, score, score), self._tiny).abs()
        few = problem.padding.size < _FEW_MODES  # over so few it can be near zero by chance
        if isinstance(few, Tensor) or few:
            divisor = torch.addcdiv(divisor, few * sampling.hidden_share, energy, value=0.15)
        move = torch.addcdiv(z - state.c, sampling.moving_odds * score, divisor, value=-_ONSAGER)
        # Modes on few nodes overshoot. At twice the best distance the residual is as large as before.
        change = problem.mask * problem.synthesize(move)
        best = dot(state.residual, change) / dot(change, change, self._tiny)
        best = best.clamp(state.least_step, self._steps[1])
        c = torch.addcmul(state.c, best, move, value=2)
        residual = torch.addcmul(state.residual, best, change, value=-2)
        if not is_plain_cpu(residual) or state.offset.is_shifted.any():  # otherwise the trend is zero
            residual = state.offset.trend.removed_from(residual)
        if k in _MIXTURE_FITS or (k > 20 and k % 3 == 0):
            state = self._refit(state, found, curvatures, curvature, k)
        if k == _OFFSET_REVIEW:
            offset, c = reviewed(problem, state.offset, c, z, energy * state.background.variances.view_as(z))
            state = state._replace(offset=offset)
        return state._replace(
            c=c, residual=residual, energy=energy_of(residual, state.least_energy), last_energy=energy
        )

    def _refit(
        self, state: AutoState, found: mixture.Posterior, curvatures: Tensor, curvature: Tensor, k: int
    ) -> AutoState:
        information = mixture.information(found)
        prior = mixture.refit(state.prior, found, curvatures, information, self._parts, self._limits)
        by_mode, background = mixture.without_sign(prior, state.signless), state.background
        if k in _BACKGROUND_FITS or k > 20:
            background = _refit_background(state, curvature, information, self._tiny)
        # A step that raises the residual may get out of a stall, but must not do so without end.
        least_step = torch.addcdiv(self._steps[0], state.energy, state.spread, value=-_STEPS[0] / _RUNAWAY)
        return state._replace(
            prior=prior, prior_by_mode=by_mode, background=background, least_step=least_step
        )

    def iterate(
        self, problem: Problem, state: AutoState | PatchState
    ) -> tuple[AutoState | PatchState, Tensor | None]:
        state, steps = super().iterate(self._for_every_run(problem), state)
        return state, None if steps is None else steps[: problem.y.shape[0]]

    def states(self, problem: Problem, state: AutoState | PatchState) -> Iterator[AutoState | PatchState]:
        return super().states(self._for_every_run(problem), state)

    def remaining_error(self, problem: Problem, state: AutoState | PatchState) -> Tensor:
        if isinstance(state, PatchState):
            return super().remaining_error(problem, state)
        return relative_norm(state.residual, state.units.y)

    def finish(self, problem: Problem, state: AutoState | PatchState) -> Estimate:
        if isinstance(state, PatchState):
            return patchwise.finish(problem, state)
        settled, state = self._settle(problem, state)
        f = state.units.restored(settled.f, problem)
        error = (settled.energy / state.spread).sqrt() * state.units.reach.sign()  # equal samples leave none
        return Estimate(f=f, c=None, g=f, error=error.detach().flatten())

    def _settle(self, problem: Problem, state: AutoState) -> tuple[Settled, AutoState]:
        """The answer in the signals' own units, and the state without any second run."""
        runs = state.units.posed(self._for_every_run(problem))
        path = self.path_for(coverage_of(problem.basis).traits)
        # The ending costs in proportion to the steps asked for. Localized modes make it converge slowly.
        steps = min(self.iterations + 3, max(self.iterations // 3, 12 if path.has_localized else 10))
        signed = self.iterations >= 10 and not path.signless
        reweightings = signed * min(max(self.iterations // 3, 6), 16)
        settled = settle(runs, state, *self._threshold(runs, state), steps, reweightings, self._floors)
        if path.runs_twice:  # an exact answer is right under any numbering
            state, first, alone = _of_run(state, 0), _of_run(settled, 0), _of_run(settled, 1)
            better = alone.exact & (alone.energy < first.energy)
            f, energy = torch.where(better, alone.f, first.f), torch.where(better, alone.energy, first.energy)
            settled = Settled(f, energy, better | first.exact, first.trust)
        if isinstance(problem.basis, InTime):
            settled = held_steady(state.units.posed(problem), settled, state)
        return settled, state

    def predict(self, problem: Problem) -> Tensor:
        """The fill, and at each sample what the others predict there."""
        state = self.iterate(problem, self.start(problem))[0]
        if isinstance(state, PatchState):
            return self.finish(problem, state).g
        (f, _, exact, trust), state = self._settle(problem, state)
        left_out = state.units.y - torch.lerp(state.fallback.errors, state.residual, trust)
        return state.units.restored(torch.lerp(f, left_out, problem.mask * ~exact), problem)

    def is_determined(self, problem: Problem, g: Tensor, c: Tensor) -> Tensor | bool:
        """Never on patches: with more coefficients than nodes, no fit proves the hidden values right."""
        return False if isinstance(problem.basis, InPatches) else is_determined(problem, g, c, self.tol)

    def _run(
        self, values: Any, mask: Any, basis: Basis | None, weights: Any, thresholds: Any, wanted: Wanted
    ) -> list[Tensor]:
        run = super()._run
        if isinstance(self.basis if basis is None else basis, InPatches):
            if torch.compiler.is_compiling():
                run = torch.compiler.disable(run)  # the compiler cannot trace sparse tensors
            elif torch._C._are_functorch_transforms_active():
                raise RuntimeError("on patches AutoIMATGI takes no vmap; pass the whole batch in one call")
        return run(values, mask, basis, weights, thresholds, wanted)

    def chunk_rows(self, basis: Basis) -> int:
        """The mixture holds four numbers for each coefficient, and on a CPU they should stay in cache."""
        has_cache = basis.device.type == "cpu" and not isinstance(basis, InPatches)
        return max(super().chunk_rows(basis) // (3 if has_cache else 1), 1)

    def _runs_twice(self, basis: Basis) -> bool:
        return not isinstance(basis, InPatches) and self.path_for(coverage_of(basis).traits).runs_twice

    def _for_every_run(self, problem: Problem) -> Problem:
        return problem.map_rows(_twice) if self._runs_twice(problem.basis) else problem


def _first_fill(
    problem: Problem, kriged: Kriged, g: Tensor, error: Tensor, count: Tensor, spread: Tensor, least: Tensor
) -> tuple[Tensor, Fallback, Tensor]:
    """A fill that predicts each sample from the others; the fallback; and the envelope's excess.

    Without kriging the fill would be ``g``, whose squared error is ``error``.
    """
    f, left_out, precision, unit = kriged
    guess, standard_error = problem.mask * left_out, count.rsqrt()
    agreement, size = dot(problem.y, guess), energy_of(guess, least)
    # Keep the kriged fill unless the samples speak against it; build on it only if they speak for it.
    luck = (size * spread).sqrt()
    kept = (torch.addcmul(agreement, luck, standard_error, value=_BY_CHANCE) / size).clamp(0, 1)
    errors = torch.addcmul(problem.y, kept, guess, value=-1)
    fallback = Fallback(kept * f, errors, energy_of(errors, least))
    unexplained = torch.add(fallback.energy / error, standard_error, alpha=_USE)
    used = torch.rsub(unexplained, 10, alpha=10).clamp(0, 1)
    usual = problem.padding.mean(precision).reciprocal()
    excess = used * unit * torch.sub(precision.reciprocal(), usual, alpha=_EXCESS).clamp_min(0)
    return torch.lerp(g, left_out, used), fallback, excess


def _refit_background(state: AutoState, curvature: Tensor, information: Tensor, tiny: Tensor) -> Background:
    """One step of Fisher scoring on the sizes of its two shapes."""
    shapes, squares, sizes, _ = state.background
    slope = rows(curvature) @ shapes.mT
    weight = torch.baddbmm(tiny, information.sum(1, keepdim=True) * rows(state.energy), squares.mT)
    sizes = torch.addcdiv(sizes, slope, weight, value=-_RELAXATION).clamp_min(0)
    # While the residual still falls, what looks like background is modes that are yet to stand out.
    sizes = sizes * rows(state.energy / state.last_energy).clamp_max(1) ** _STALL
    return Background.of(shapes, squares, sizes, rows(state.sampling.odds))


def _twice(tree: Any) -> Any:
    return tree_map_only(Tensor, lambda x: torch.cat([x, x]), tree)


def _of_run(tree: Any, run: int) -> Any:
    return tree_map_only(Tensor, lambda x: x.unflatten(0, (2, -1))[run], tree)
