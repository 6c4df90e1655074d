"""IMATGI that sets its own thresholds, against a smooth background that it fits to each signal."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ...bases.abilities import InPatches
from ...bases.base import Basis, Device
from ...bases.derived.coverage import Traits, coverage_of
from ...bases.derived.structure import Span, structure_of
from ...bases.signals import relative_norm, total
from ...checks import one_of
from ...graphs.conjugate_gradients import dot
from ..base import Estimate, Problem, Solver
from ..running import Wanted
from ..shrink import TIES, pooled_ties
from . import mixture
from .certificate import is_determined
from .kriging import krige
from .patchwise import Patchwise
from .settling import settle
from .state import AutoState, Background, Fallback, Sampling

_LEAST_SHARE = 1e-4
_FIRST_SPARSITY = 0.45  # the modes that are first expected to stand out, for each sample
_ONSAGER = 0.97  # a little short of the full correction, which overshoots on a finite graph
_EXCESS = 0.5  # the envelope counts as background where it exceeds this share of its harmonic mean
_RELAXATION = 1.5  # the mixture has adapted to the old background, so a plain scoring step falls short
_STALL = 5.0
_USE, _BY_CHANCE = 3.0, 3.0  # in standard errors
_LEAST_DAMPING = 0.1
# The step that reviews the offset, and the log-likelihood a mode by which it must beat having none.
_OFFSET_REVIEW, _OFFSET_MARGIN = 5, 0.02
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


class AutoIMATGI(Solver[AutoState]):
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
        for name, constant in ("_parts", mixture.PARTS), ("_tiny", _TINY):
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

    def start(self, problem: Problem) -> AutoState:
        basis, pooled, padding = problem.basis, pooled_ties(problem, self.ties), problem.padding
        shares, count = (
            coverage_of(basis).observed_shares(basis, problem.mask).clamp(_LEAST_SHARE, 1.0),
            total(problem.mask).clamp_min(1),
        )
        even_shares = pooled.pool(shares) if pooled else shares
        g, c, offset, fallback, excess = self._first_fill(problem, even_shares, count)
        y, residual = problem.y, problem.residual(g)
        energy = dot(residual, residual, self._tiny)
        shapes = torch.cat([_rows(count.reciprocal().expand_as(y)), _rows(excess / energy)], dim=1)
        sizes = (1 - self._parts[:2, 3]).expand(y.shape[0], 1, 2)  # no white noise, and the whole excess
        sparsity = count / padding.size * _FIRST_SPARSITY
        prior = mixture.first_mixture(self._parts, _rows(energy / count), _rows(sparsity))
        groups = signless = None
        if pooled:
            groups = _rows(padding.per_signal(coverage_of(basis).leaders).expand(y.shape))
            signless = _rows(padding.per_signal(pooled.multiplicity).log().sign().expand(y.shape))
            if self._runs_twice(basis):
                # A signal may be sparse in these very eigenvectors: a copy of the batch takes them singly.
                groups = torch.cat([groups, torch.arange(groups.shape[2], device=y.device).expand_as(groups)])
                signless = torch.cat([signless, torch.zeros_like(signless)])
                merged = mixture.without_sign(prior, signless.new_ones(()))
                prior = mixture.Mixture(*map(torch.cat, zip(merged, prior, strict=True)))
                even_shares = torch.cat([even_shares, shares])
                fallback, offset, c, residual, energy, shapes, sizes, count = _twice(
                    (fallback, offset, c, residual, energy, shapes, sizes, count)
                )
        sampling = Sampling.of(even_shares, count, coverage_of(basis), padding.for_signals(count.shape[0]))
        return AutoState(
            sampling=sampling,
            fallback=fallback,
            offset=offset,
            c=c,
            residual=residual,
            energy=energy,
            last_energy=energy,
            background=Background.of(shapes, sizes, _rows(sampling.odds)),
            prior=prior,
            prior_by_mode=mixture.without_sign(prior, signless),
            groups=groups,
            signless=signless,
        )

    def _first_fill(
        self, problem: Problem, shares: Tensor, count: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Fallback, Tensor]:
        """A fill that predicts each sample from the others, as g = Uc + offset; the fallback; the excess."""
        y, mask, level = problem.y, problem.mask, problem.level
        mean, standard_error = total(y) / count, count.rsqrt()
        centred = problem.residual(mean)
        spread = dot(centred, centred, self._tiny)

        # An offset along the level keeps a sparse signal sparse. The mean must fit clearly better.
        seen = mask * level
        along = dot(y, seen) / dot(seen, seen, self._tiny)
        off_level = torch.addcmul(y, along, seen, value=-1)
        level_spread = dot(off_level, off_level, self._tiny)
        plain = spread < torch.addcmul(level_spread, level_spread, standard_error, value=-_BY_CHANCE)
        g, offset = torch.where(plain, mean, along * level), plain * mean
        if self.iterations < 5:
            c = along * ~plain * problem.analyze(level)
            return g, c, offset, Fallback(mean, spread), torch.zeros_like(y)

        f, left_out, variances = krige(problem, shares, rounds=min(self.iterations // 5 - 1, 8))
        guess = left_out - mean
        agreement, size = dot(centred, guess), dot(mask * guess, guess, self._tiny)
        # Keep the kriged fill unless the samples speak against it; build on it only if they speak for it.
        luck = (size * spread).sqrt()
        kept = (torch.addcmul(agreement, luck, standard_error, value=_BY_CHANCE) / size).clamp(0, 1)
        errors = torch.addcmul(centred, mask * kept, guess, value=-1)
        fallback = Fallback(torch.lerp(mean, f, kept), dot(errors, errors, self._tiny))
        unexplained = torch.add(
            fallback.energy / torch.where(plain, spread, level_spread), standard_error, alpha=_USE
        )
        used = torch.rsub(unexplained, 10, alpha=10).clamp(0, 1)
        usual = problem.padding.mean(variances.reciprocal()).reciprocal()
        excess = used * torch.sub(variances, usual, alpha=_EXCESS).clamp_min(0)
        g = torch.lerp(g, left_out, used)
        return g, problem.analyze(g - offset), offset, fallback, excess

    def _threshold(self, problem: Problem, state: AutoState) -> tuple[Tensor, mixture.Posterior]:
        """Put the samples back, and weigh each coefficient against the background."""
        z = torch.addcmul(state.c, problem.analyze(state.residual), state.sampling.gain)
        variances = torch.addcmul(
            state.prior_by_mode.spreads, _rows(state.energy), state.background.variances
        )
        return z, mixture.posterior(_rows(z), variances, state.prior_by_mode, state.groups, problem.padding)

    def step(self, problem: Problem, state: AutoState, k: int) -> AutoState:
        sampling, energy = state.sampling, state.energy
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
        best = (dot(state.residual, change) / dot(change, change, self._tiny)).clamp(_LEAST_DAMPING / 2, 0.5)
        c = torch.addcmul(state.c, best, move, value=2)
        residual = torch.addcmul(state.residual, best, change, value=-2)
        if k in _MIXTURE_FITS or (k > 20 and k % 3 == 0):
            information = found.precisions / found.variances
            prior = mixture.refit(state.prior, found, curvatures, information, self._parts)
            state = state._replace(prior=prior, prior_by_mode=mixture.without_sign(prior, state.signless))
            if (k in _BACKGROUND_FITS and self.iterations >= 5) or k > 20:
                state = state._replace(background=self._refit_background(state, curvature, information))
        state = state._replace(
            c=c, residual=residual, energy=dot(residual, residual, self._tiny), last_energy=energy
        )
        return self._review_offset(problem, state, z) if k == _OFFSET_REVIEW else state

    def _review_offset(self, problem: Problem, state: AutoState, z: Tensor) -> AutoState:
        """Put the offset back where taking it out has spread it over modes that would be zero."""
        level = problem.level
        constant, along_level = problem.analyze(torch.cat([torch.ones_like(level), level])).chunk(2)
        without = torch.addcmul(z, state.offset, constant - along_level)
        # Which is the sparser, by their likelihood under a Cauchy law that is narrower than the noise.
        noise = state.last_energy * state.background.variances.view_as(z)
        ratios = torch.addcmul(noise, without, without, value=5) / torch.addcmul(noise, z, z, value=5)
        returned = state.offset * (problem.padding.mean(ratios.log()) < _OFFSET_MARGIN)
        return state._replace(c=torch.addcmul(state.c, returned, constant), offset=state.offset - returned)

    def _refit_background(self, state: AutoState, curvature: Tensor, information: Tensor) -> Background:
        """One step of Fisher scoring on the sizes of its two shapes."""
        shapes, sizes, _ = state.background
        slope = _rows(curvature / state.energy) @ shapes.mT
        weight = torch.baddbmm(self._tiny, information.sum(1, keepdim=True), shapes.square().mT)
        sizes = torch.addcdiv(sizes, slope, weight, value=-_RELAXATION).clamp_min(0)
        # While the residual still falls, what looks like background is modes that are yet to stand out.
        sizes = sizes * _rows(state.energy / state.last_energy).clamp_max(1) ** _STALL
        return Background.of(shapes, sizes, _rows(state.sampling.odds))

    def iterate(self, problem: Problem, state: AutoState) -> tuple[AutoState, Tensor | None]:
        state, steps = super().iterate(self._for_every_run(problem), state)
        return state, None if steps is None else steps[: problem.y.shape[0]]

    def states(self, problem: Problem, state: AutoState) -> Iterator[AutoState]:
        return super().states(self._for_every_run(problem), state)

    def remaining_error(self, problem: Problem, state: AutoState) -> Tensor:
        return relative_norm(state.residual, problem.y)

    def finish(self, problem: Problem, state: AutoState) -> Estimate:
        basis, runs = problem.basis, self._for_every_run(problem)
        path = self.path_for(coverage_of(basis).traits)
        # The ending costs in proportion to the steps asked for. Localized modes make it converge slowly.
        steps = min(self.iterations + 3, max(self.iterations // 3, 12 if path.has_localized else 10))
        signed = self.iterations >= 10 and not path.signless
        reweightings = signed * min(max(self.iterations // 3, 6), 16)
        f, energy, exact = settle(runs, state, *self._threshold(runs, state), steps, reweightings)
        if self._runs_twice(basis):  # an exact answer is right under any numbering
            (f, f_alone), (energy, energy_alone) = (x.unflatten(0, (2, -1)).unbind() for x in (f, energy))
            better = exact.unflatten(0, (2, -1))[1] & (energy_alone < energy)
            f, energy = torch.where(better, f_alone, f), torch.where(better, energy_alone, energy)
        return Estimate(f=f, c=None, g=f, error=relative_norm(energy.sqrt(), problem.y))

    def is_determined(self, problem: Problem, g: Tensor, c: Tensor) -> Tensor:
        return is_determined(problem, g, c, self.tol)

    def _run(
        self, values: Any, mask: Any, basis: Basis | None, weights: Any, thresholds: Any, wanted: Wanted
    ) -> list[Tensor]:
        chosen = self._chosen(basis)
        if not isinstance(chosen, InPatches) or thresholds is not None:
            return super()._run(values, mask, basis, weights, thresholds, wanted)
        solver = Patchwise(chosen, self.iterations, self.tol, self.ties, self.node_dim, self.keep_observed)
        # The compiler cannot trace sparse tensors.
        run = torch.compiler.disable(solver._run) if torch.compiler.is_compiling() else solver._run
        return run(values, mask, None, weights, None, wanted)

    def chunk_rows(self, basis: Basis) -> int:
        """The mixture holds four numbers for each coefficient, and on a CPU they should stay in cache."""
        return max(super().chunk_rows(basis) // (3 if basis.device.type == "cpu" else 1), 1)

    def _runs_twice(self, basis: Basis) -> bool:
        return self.path_for(coverage_of(basis).traits).runs_twice

    def _for_every_run(self, problem: Problem) -> Problem:
        return problem.map_rows(_twice) if self._runs_twice(problem.basis) else problem


def _rows(x: Tensor) -> Tensor:
    return x.flatten(1)[:, None]


def _twice(tree: Any) -> Any:
    return tree_map_only(Tensor, lambda x: torch.cat([x, x]), tree)
