"""Conjugate gradients, for a batch of independent linear systems."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# Both are divided by. The curvature's is the larger, so that a solved system stops moving.
FLOORS = (1e-20, 1e-14)


class Solution(NamedTuple):
    x: Tensor
    residual: Tensor  # b − Ax
    steps: Tensor | None  # with a tol, those that each system took
    error: Tensor | None  # with a tol, the preconditioned residual relative to the first


def dot(a: Tensor, b: Tensor, least: Tensor | None = None) -> Tensor:
    """The inner product of each row, over all further dimensions, which are kept; plus ``least``."""
    if a.is_cpu:
        sums = (a * b).sum(tuple(range(1, a.dim())), keepdim=True)
        return sums if least is None else sums + least
    # Slower arithmetic, but a single launch, which is what an accelerator waits for.
    rows, columns = a.flatten(1)[:, None], b.flatten(1)[..., None]
    sums = rows @ columns if least is None else torch.baddbmm(least, rows, columns)
    return sums.view(a.shape[0], *[1] * (a.dim() - 1))


def conjugate_gradients(
    product: Callable[[Tensor], Tensor],
    b: Tensor,
    *,
    steps: int,
    tol: float | None = None,
    preconditioner: Tensor | Callable[[Tensor], Tensor] | None = None,
    adjoint: Callable[[Tensor], Tensor] | None = None,
    dim: int | None = None,
    floors: Tensor | None = None,
) -> Solution:
    """Solve Ax = b from x = 0, where ``product(x)`` is Ax and A is symmetric positive semidefinite.

    Without ``tol``, all ``steps`` run, differentiably and with no wait for the device; b should be of
    about unit size. With it, each system stops once its error is that small, and no gradient passes.

    Args:
        preconditioner: A diagonal close to A⁻¹, or the product with such a matrix. x stays in its range.
        adjoint: The product with Aᵀ. Given this, A may be any matrix, and x minimizes ‖b − Ax‖ (CGLS).
        dim: The dimension that each system runs along; by default all but the first.
        floors: ``FLOORS`` on the device, which saves making them. They count only without ``tol``.
    """

    precondition = preconditioner.mul if isinstance(preconditioner, Tensor) else preconditioner

    if floors is None or tol is not None:
        least_energy, least_curvature = (b.new_full((), least * (tol is None)) for least in FLOORS)
    else:
        least_energy, least_curvature = floors.unbind()

    def inner(u: Tensor, v: Tensor, least: Tensor = least_energy) -> Tensor:
        return dot(u, v, least) if dim is None else (u * v).sum(dim, keepdim=True) + least

    def descent(residual: Tensor) -> tuple[Tensor, Tensor]:
        gradient = residual if adjoint is None else adjoint(residual)
        scaled = gradient if precondition is None else precondition(gradient)
        return scaled, inner(gradient, scaled)

    def ratio(above: Tensor, below: Tensor, going: Tensor | None) -> Tensor:
        return above / below if going is None else torch.where(going, above / below, 0)

    add = torch.addcmul if tol is None else Tensor.addcmul_  # in place is faster, but not differentiable
    (direction, energy), residual = descent(b), b if tol is None else b.clone()
    x = torch.zeros_like(direction) if tol is not None or steps < 1 else direction
    taken, error, going = None, None, None
    if tol is not None:
        first = inner(direction, direction).sqrt()
        error, first = first.sign(), first.clamp_min(torch.finfo(b.dtype).tiny)
        taken = torch.zeros_like(first, dtype=torch.int64)
    for step in range(1, steps + 1):
        if error is not None and tol is not None and not (going := error > tol).any():
            break
        image = product(direction)
        curvature = inner(image, direction if adjoint is None else image, least_curvature)
        if going is not None:
            going &= (curvature > 0) & (energy > 0)
        # These differ by rounding alone, but past convergence the energy would make the steps diverge.
        slope = energy if adjoint is None else inner(residual, image)
        length = ratio(slope, curvature, going)
        x = length * direction if tol is None and step == 1 else add(x, length, direction)
        residual = add(residual, length, image, value=-1)
        if tol is None and step == steps:
            break
        previous, (scaled, energy) = energy, descent(residual)
        direction = torch.addcmul(scaled, ratio(energy, previous, going), direction)
        if taken is not None and going is not None:
            error = inner(scaled, scaled).sqrt() / first
            taken += going
    return Solution(x, residual, taken, error)
