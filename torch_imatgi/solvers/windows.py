"""Filling a series of any length through overlapping windows."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# Takes windows (..., window, N). Its results are all fills, or a fill, its coefficients and diagnostics.
Run = Callable[[Tensor, Tensor | None], list[Tensor]]

_OVERLAPS = 4


def is_one_window(values: Tensor, shape: tuple[int, ...], diagnose: bool) -> bool:
    """Whether each signal has the ``shape`` of its basis already.

    Asking that of a dynamic length would fix it in the graph, and the windows give the same fill.
    """
    return len(shape) == 1 or ((diagnose or not _is_dynamic(values)) and values.shape[-2] == shape[0])


def in_windows(
    run: Run, values: Tensor, mask: Tensor | None, *, window: int, most: int, keep: bool, diagnose: bool
) -> list[Tensor]:
    """Blend the windows of ``values``, (..., T, N), under a Hann taper, about ``most`` at a time."""
    length = values.shape[-2]
    if length == 0:
        raise ValueError("the series has no time step; give it at least one")
    stride = max(window // _OVERLAPS, 1)
    last = torch.sym_max(length - window, 0)
    count = (last + stride - 1) // stride + 1
    # A size that may be 1 gets a graph of its own, so a lone window is then filled twice.
    starts = torch.arange(torch.sym_max(count, 2) if _is_dynamic(values) else count, device=values.device)
    times = _window_times((starts * stride).clamp_max(last), window, length)
    parts, spans = [times], [slice(None)]
    if not torch.compiler.is_compiling():  # a compiled graph keeps its sizes symbolic
        step = max(most // max(math.prod(values.shape[:-2]), 1), 1)
        parts = list(times.split(step))
        spans = [slice(row, row + step * window) for row in range(0, length, step * window)]
    sums: list[Tensor] = []
    totals, details = None, []
    for part in parts:
        given = values[..., part, :]  # index_select would first copy the whole of a strided series
        observed = ~given.isnan() if mask is None else mask[..., part, :]
        results = run(given, observed)
        fills, detail = (results[:1], results[1:]) if diagnose else (results, [])
        # A window with no value counts for next to nothing, unless no other covers the row.
        taper = _taper(window, fills[0])[:, None]
        weights = (
            torch.where(observed.flatten(-2).bool().any(-1), taper.new_ones(()), 1e-3)[..., None, None]
            * taper
        )
        if totals is None:  # in float32 at least, as a sum of half-precision fills may overflow
            sums = [each.new_zeros(values.shape, dtype=taper.dtype) for each in fills]
            totals = weights.new_zeros(*values.shape[:-1], 1)
        totals.index_add_(-2, part.flatten(), weights.flatten(-3, -2))
        for filled, windows in zip(sums, fills, strict=True):
            filled.index_add_(-2, part.flatten(), (windows * weights).flatten(-3, -2))
        details.append(detail)
    assert totals is not None
    blends = [
        (each / totals if each.requires_grad else each.div_(totals)).to(fills[0].dtype) for each in sums
    ]
    for filled in blends if keep else ():  # the observed values exactly, which the blend has rounded
        for rows in spans:
            span = (..., rows, slice(None))
            sure = ~values[span].isnan() if mask is None else mask[span] == 1
            filled[span] = torch.where(sure, values[span], filled[span])
    return [*blends, *_worst(details, values.dim() - 2, count)]


def _is_dynamic(values: Tensor) -> bool:
    """Whether a graph is being made for series of any length."""
    if not torch.compiler.is_compiling():
        return False
    from torch.fx.experimental.symbolic_shapes import has_static_value  # which is slow to import

    return not has_static_value(values.shape[-2])


def _taper(window: int, like: Tensor) -> Tensor:
    """A Hann window without its two zeros."""
    dtype = torch.promote_types(like.dtype, torch.float32)
    steps = torch.arange(1, window + 1, dtype=dtype, device=like.device)
    return (steps * (math.pi / (window + 1))).sin().square()


def _window_times(starts: Tensor, window: int, length: int) -> Tensor:
    """One row of time steps a window. A short series is mirrored, as the cosine transform assumes."""
    period = starts.new_full((), 2 * length)
    folded = (starts[:, None] + torch.arange(window, device=starts.device)) % period
    return torch.minimum(folded, period - 1 - folded)


def _worst(details: list[list[Tensor]], dim: int, count: int) -> list[Tensor]:
    """Every window's coefficients, and the diagnostics of each series' worst window."""
    if not details[0]:
        return []
    joined = [torch.cat(parts, dim).narrow(dim, 0, count) for parts in zip(*details, strict=True)]
    coefficients, steps, residual, converged, recovered = joined
    return [coefficients, steps.amax(dim), residual.amax(dim), converged.all(dim), recovered.all(dim)]
