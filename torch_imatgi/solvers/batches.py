"""Running a solver on a batch of different graphs, one stack of them at a time."""

import math
from collections.abc import Callable, Hashable

from torch import Tensor

from ..bases.abilities import InStacks
from ..bases.base import Basis
from ..bases.derived.coverage import Traits
from .chunks import in_chunks
from .inputs import Inputs

# Takes a stack, and flat values, masks and any thresholds. Each result has a row for each signal.
Run = Callable[[Basis, Tensor, Tensor, Tensor | None], list[Tensor]]

_LEAST_SIGNALS = 16  # on each graph at once: with fewer, a product waits for its matrix


def in_stacks(
    run: Run,
    basis: InStacks,
    inputs: Inputs,
    *,
    kind_of: Callable[[Traits], Hashable],
    most: Callable[[Basis], int],
) -> list[Tensor]:
    """Results for values (..., nodes). Diagnostics run over the graphs in place of the nodes."""
    values, mask, thresholds, _ = inputs
    batch, count = values.shape[:-1], math.prod(values.shape[:-1])
    layout = basis.layout(count, kind_of)
    given = values.reshape(count, -1).index_select(1, layout.nodes)
    observed = ~given.isnan() if mask is None else mask.reshape(count, -1).index_select(1, layout.nodes)
    thresholds = None if thresholds is None else thresholds.reshape(count, -1)
    parts = zip(layout.stacks, layout.split(given), layout.split(observed * layout.present), strict=True)
    results = [_on_stack(run, stack, part, seen, thresholds, most(stack)) for stack, part, seen in parts]
    return [layout.join(each).view(*batch, -1) for each in zip(*results, strict=True)]


def _on_stack(
    run: Run, stack: Basis, given: Tensor, observed: Tensor, thresholds: Tensor | None, most: int
) -> list[Tensor]:
    count, graphs, _ = given.shape

    def run_rows(rows: slice) -> list[Tensor]:
        signals, seen = (x[rows].flatten(0, 1).contiguous() for x in (given, observed))
        schedules = (
            None if thresholds is None else thresholds[rows, None].expand(-1, graphs, -1).flatten(0, 1)
        )
        return [each.unflatten(0, (-1, graphs)) for each in run(stack, signals, seen, schedules)]

    return in_chunks(run_rows, count, max(most // graphs, _LEAST_SIGNALS))
