"""Running a solver on a call's inputs: stack by stack, window by window and chunk by chunk."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from ..bases.abilities import InStacks, signal_shape
from ..bases.base import Basis
from ..bases.precision import full_precision
from ..bases.products import is_plain_cpu
from ..bases.signals import per_signal, relative_norm
from .batches import in_stacks
from .chunks import flat_rows, in_chunks, mask_as, where_observed
from .inputs import Inputs
from .problem import Estimate, Problem
from .windows import in_windows, is_one_window

# The last fill alone; that, its coefficients and four diagnostics; or the fill after each step.
Wanted = Literal["fill", "diagnosis", "steps"]

# What counts as converged when no tol is given: 60 dB.
_REPORTING_TOL = 1e-3
# With about as many coefficients as samples any data can be fitted, so a small residual proves nothing.
_SPARSE_SHARE = 0.8


def run(solver: Any, basis: Basis, inputs: Inputs, wanted: Wanted) -> list[Tensor]:
    """The results, with the nodes and time back where the caller had them."""
    values, dims, stacked = inputs.values, inputs.dims, isinstance(basis, InStacks)
    with full_precision(values.device):
        on_basis = _on_graphs if stacked else _on_one_graph
        if stacked and torch.compiler.is_compiling():
            # Each batch has its own sizes, and would compile anew.
            on_basis = torch.compiler.disable(on_basis)
        results = on_basis(solver, basis, inputs, wanted)
    last = tuple(range(-len(dims), 0))
    if dims == last:
        return results
    moved = len(results) if stacked or wanted != "diagnosis" else 2
    for place, result in enumerate(results[:moved]):
        if result.dim() == values.dim():
            results[place] = result.movedim(last, dims)
        elif solver.time_dim is None:  # the coefficients of several windows
            results[place] = result.movedim(-1, values.dim() + dims[-1])
    return results


def _on_graphs(solver: Any, basis: Any, inputs: Inputs, wanted: Wanted) -> list[Tensor]:
    def on_stack(stack: Basis, given: Tensor, mask: Tensor, thresholds: Tensor | None) -> list[Tensor]:
        return _on_rows(solver, stack, solver.working_modes(stack, given), given, mask, thresholds, wanted)

    if inputs.values.numel():
        return in_stacks(on_stack, basis, inputs, kind_of=solver.path_for, most=solver.chunk_rows)
    empty = inputs.values if inputs.values.is_floating_point() else inputs.values.to(basis.dtype)
    if wanted != "diagnosis":
        return [empty.clone() for _ in range(solver.iterations if wanted == "steps" else 1)]
    residual = empty.new_zeros(*empty.shape[:-1], len(basis.sizes), dtype=basis.dtype)
    return [empty.clone(), empty.clone(), residual.long(), residual, residual.bool(), residual.bool()]


def _on_one_graph(solver: Any, basis: Basis, inputs: Inputs, wanted: Wanted) -> list[Tensor]:
    shape, modes = signal_shape(basis), solver.working_modes(basis, inputs.values)
    most = solver.chunk_rows(basis)

    def on_batch(values: Tensor, mask: Tensor | None) -> list[Tensor]:
        batch, schedules = values.shape[: -len(shape)], inputs.thresholds
        if schedules is not None and values.dim() > inputs.values.dim():  # the same for each window
            schedules = schedules.unsqueeze(-2).expand(*batch, -1)

        def on_chunk(rows: slice) -> list[Tensor]:
            given = flat_rows(values, shape, rows)
            observed = ~given.isnan() if mask is None else flat_rows(mask, shape, rows)
            thresholds = None if schedules is None else flat_rows(schedules, schedules.shape[-1:], rows)
            return _on_rows(solver, basis, modes, given, observed, thresholds, wanted)

        results = in_chunks(on_chunk, math.prod(batch), most)
        return [result.reshape(batch + result.shape[1:]) for result in results]

    diagnose = wanted == "diagnosis"
    if is_one_window(inputs.values, shape, diagnose):
        return on_batch(inputs.values, inputs.mask)
    return in_windows(
        on_batch, *inputs[:2], window=shape[0], most=most, keep=solver.keep_observed, diagnose=diagnose
    )


def _on_rows(
    solver: Any,
    basis: Basis,
    modes: Tensor | None,
    given: Tensor,
    mask: Tensor,
    thresholds: Tensor | None,
    wanted: Wanted,
) -> list[Tensor]:
    """Pose one problem in units that suit the arithmetic, solve it, and go back to the caller's."""
    dtype, weighted = basis.dtype, mask.is_floating_point()
    given, observed = given if given.is_floating_point() else given.to(dtype), mask > 0 if weighted else mask
    known = where_observed(observed, given)
    y = known.to(torch.promote_types(given.dtype, dtype))
    y = y * mask if weighted else y
    scale = _power_of_two_scale(y, torch.finfo(y.dtype).tiny)
    posed = problem = Problem(y / scale, mask_as(mask, dtype), scale, basis, modes, thresholds, weighted)
    # The offset comes out before any cast to the solver's dtype, which could round the rest away.
    offset, rescale = solver.offset(posed), scale
    if offset is not None:
        centred = posed.residual(offset)
        rescale = _power_of_two_scale(centred, torch.finfo(y.dtype).eps)
        problem = posed._replace(
            y=centred / rescale, scale=(scale * rescale).clamp_min(torch.finfo(y.dtype).tiny)
        )
    problem = problem._replace(y=problem.y.to(dtype))
    problem = solver.weighed(problem) if weighted else problem

    def restored(x: Tensor, constant: Tensor | None = None) -> Tensor:
        return (
            x
            if offset is None
            else torch.addcmul(offset if constant is None else offset * constant, x, rescale)
        )

    def fill(estimate: Estimate) -> Tensor:
        filled = _in_type_of(given, restored(estimate.f) * scale)
        if not solver.keep_observed:
            return filled
        if weighted:
            return torch.lerp(filled.to(y.dtype), known.to(y.dtype), mask.to(y.dtype)).to(given.dtype)
        return where_observed(observed, given, filled)

    if wanted == "steps":
        return [
            fill(solver.finish(problem, state)) for state in solver.states(problem, solver.start(problem))
        ]
    state, steps = solver.iterate(problem, solver.start(problem))
    estimate = solver.finish(problem, state)
    if wanted == "fill":
        return [fill(estimate)]
    c, g = problem.analyze(estimate.g) if estimate.c is None else estimate.c, estimate.g
    if offset is not None:
        c, g = restored(c, basis.analyze(posed.padding.cleared(torch.ones_like(problem.y)))), restored(g)
    whole = Estimate(estimate.f, c.to(dtype), g.to(dtype), estimate.error)
    posed = posed._replace(y=posed.y.to(dtype))
    return [
        fill(estimate),
        _in_type_of(given, c * scale, widen=True),
        *_diagnosis(solver, posed, whole, steps),
    ]


def _diagnosis(solver: Any, problem: Problem, estimate: Estimate, steps: Tensor | None) -> list[Tensor]:
    _, c, g, error = estimate
    assert c is not None
    residual, tol = relative_norm(problem.residual(g), problem.y), solver.tol
    steps = torch.full_like(residual, solver.iterations, dtype=torch.int64) if steps is None else steps
    converged = (residual if error is None else error) <= (_REPORTING_TOL if tol is None else tol)
    used = (c.abs() > _REPORTING_TOL * problem.padding.mean(c.square()).sqrt()).flatten(1).sum(1)
    sparse = used < _SPARSE_SHARE * problem.mask.flatten(1).sum(1)
    fits = residual <= max(tol or 0, _REPORTING_TOL)
    return [steps, residual, converged, fits & sparse & solver.is_determined(problem, g, c)]


def _power_of_two_scale(y: Tensor, least: float) -> Tensor:
    """Dividing by it is exact, and keeps squares in range however large or small the input is."""
    exponent = per_signal(torch.amax, y.detach().abs()).clamp_min(least).log2().floor()
    beyond = exponent == math.frexp(torch.finfo(y.dtype).max)[1]  # log2 may round up
    return (exponent - beyond.to(y.dtype)).exp2()


def _in_type_of(given: Tensor, x: Tensor, widen: bool = False) -> Tensor:
    """A fill is held inside the type's range. A coefficient may lie far beyond that of float16."""
    if widen and given.dtype == torch.float16:
        return x.float()
    largest = torch.finfo(given.dtype).max
    return (x.clamp_(-largest, largest) if is_plain_cpu(x) else x.clamp(-largest, largest)).to(given.dtype)
