"""Checks to run on pieces of your own."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .bases.abilities import InPatches, signal_shape
from .bases.base import Basis, converted
from .bases.derived.structure import checked_frequencies
from .bases.precision import full_precision
from .bases.probing import adjoint_error, white_noise
from .devices import has_float64

__all__ = ["check_basis"]

_TOLERANCE = 1e-3  # relative; enough for modes that were found in float32


class BasisError(AssertionError, ValueError):
    """Test runners show it as a failed check, and programs can catch it as a bad value."""

    def __init__(self, name: str, finding: str) -> None:
        super().__init__(f"the basis fails the check of {name}: {finding}")


def check_basis(basis: Basis) -> None:
    """Check that a basis has every property that the solvers rely on.

    It applies the transforms to a few random signals, and changes nothing. In turn it checks: their shapes
    and dtype; that they leave their input alone; that signals in a batch do not affect one another;
    linearity; the optional ``frequencies``, ``groups`` and ``mass``; the round trip; that each is the
    other's transpose; gradients; and that the basis follows ``.to()``.

    Args:
        basis: The basis to check.

    Raises:
        AssertionError: Naming the first property that fails, and the remedy. It is also a ``ValueError``.

    Example:
        >>> import torch, torch_imatgi as ti
        >>> class Doubling(ti.Basis):
        ...     def analyze(self, x):
        ...         return 2 * x
        ...     synthesize = analyze
        >>> try:
        ...     ti.testing.check_basis(Doubling(5))
        ... except AssertionError as error:
        ...     print(str(error).split(":")[0])
        the basis fails the check of the round trip
    """
    if not isinstance(basis, Basis):
        raise TypeError(f"check_basis takes an instance of a subclass of Basis, not a {type(basis).__name__}")
    with torch.inference_mode(False), torch.no_grad(), full_precision(basis.device):
        x = white_noise(basis, 6, *signal_shape(basis))
        shape = _applied(basis.analyze, x, "analyze").shape[1:]
        if len(shape) != x.dim() - 1 or not shape.numel():
            raise BasisError("shapes", f"analyze turned {tuple(x.shape)} into {(6, *shape)}; return (..., M)")
        c = white_noise(basis, 6, *shape, seed=1)
        _check_transform(basis.analyze, x, shape, "analyze")
        _check_transform(basis.synthesize, c, x.shape[1:], "synthesize")
        _check_options(basis, shape[-1])
        _check_pair(basis, x, c)
        _check_gradient(basis.analyze, x, c, "analyze")
        _check_gradient(basis.synthesize, c, x, "synthesize")
        _check_conversion(basis, x)


def _applied(transform: Callable[[Tensor], Any], given: Tensor, name: str) -> Tensor:
    try:
        result = transform(given.clone())
    except (RuntimeError, IndexError, TypeError, ValueError) as error:
        raise BasisError(
            "shapes and dtype",
            f"{name} failed on shape {tuple(given.shape)} of {given.dtype} ({error}); work along the last "
            "dimension, whatever comes before it, and keep your tensors with register_buffer",
        ) from error
    if not isinstance(result, Tensor) or (result.dtype, result.device) != (given.dtype, given.device):
        got = f"{result.dtype} on {result.device}" if isinstance(result, Tensor) else type(result).__name__
        raise BasisError("dtype", f"{name} gave {got}; return a real tensor like its input, of {given.dtype}")
    if not result.isfinite().all():
        raise BasisError("finite results", f"{name} gave NaN or infinity; look for a division by zero")
    return result


def _check_transform(transform: Callable[[Tensor], Any], given: Tensor, shape: torch.Size, name: str) -> None:
    def apply(x: Tensor) -> Tensor:
        result, expected = _applied(transform, x, name), x.shape[: x.dim() - given.dim() + 1] + shape
        if result.shape != expected:
            raise BasisError(
                "shapes",
                f"{name} turned {tuple(x.shape)} into {tuple(result.shape)}, not {tuple(expected)}; "
                "keep every batch dimension",
            )
        return result

    result, spare = apply(given), given.clone()
    if _distance(transform(spare), result) > _TOLERANCE:
        raise BasisError("repeatability", f"{name} gave two results for one input; draw nothing at random")
    if not spare.equal(given):
        raise BasisError("its input", f"{name} changed its argument in place; work on a copy")
    alone, nested = (
        torch.stack([apply(row) for row in given]),
        apply(given.unflatten(0, (2, 3))).flatten(0, 1),
    )
    if max(_distance(alone, result), _distance(nested, result)) > _TOLERANCE:
        raise BasisError(
            "batches",
            f"{name} gives a signal another result in a batch than alone; work along the last dimension",
        )
    for size in 0.01, 100:
        if (
            _distance(apply(size * (given[:3] - 2 * given[3:])), size * (result[:3] - 2 * result[3:]))
            > _TOLERANCE
        ):
            raise BasisError("linearity", f"{name} is not linear; move whatever is not into a shrink rule")


def _check_options(basis: Basis, count: int) -> None:
    try:
        checked_frequencies(basis.frequencies, count)
    except ValueError as error:
        raise BasisError("frequencies", str(error)) from None
    if (groups := basis.groups) is not None and (groups.shape != (count,) or groups.is_floating_point()):
        raise BasisError("groups", f"give one whole number for each of the {count} coefficients")
    if (mass := basis.mass) is not None and (mass.shape != (basis.num_nodes,) or not (mass > 0).all()):
        raise BasisError("mass", f"give one number above 0 for each of the {basis.num_nodes} nodes")


def _check_pair(basis: Basis, x: Tensor, c: Tensor) -> None:
    if c.numel() >= x.numel():
        what, error = "synthesize(analyze(x)) is not x", _distance(basis.synthesize(basis.analyze(x)), x)
    else:
        what, error = "analyze(synthesize(c)) is not c", _distance(basis.analyze(basis.synthesize(c)), c)
    if error > _TOLERANCE:
        raise BasisError(
            "the round trip",
            f"{what}, but off by {error:.2g} of its size; make one the inverse of the other, with modes "
            "that are orthonormal or a tight frame",
        )
    # Patches are blended by weights of their own, and bring their own thresholds.
    if not isinstance(basis, InPatches) and adjoint_error(basis, x, c) > _TOLERANCE:
        raise BasisError(
            "the transpose",
            "synthesize is not the transpose (adjoint) of analyze, so the coefficients do not keep a "
            "signal's energy; make the modes orthonormal or a tight frame, or pass their mass=",
        )


@torch.enable_grad()
def _check_gradient(transform: Callable[[Tensor], Tensor], given: Tensor, other: Tensor, name: str) -> None:
    """Of a linear function, the gradient times the input is the function itself."""
    given, remedy = given.clone().requires_grad_(), "use torch's operations, with no detach and no NumPy"
    try:
        terms = (transform(given) * other).flatten(1)
        products = torch.autograd.grad(terms.sum(), given)[0] * given
    except RuntimeError as error:
        raise BasisError("gradients", f"no gradient passes through {name}; {remedy}") from error
    if (products.flatten(1).sum(1) - terms.sum(1)).norm() > _TOLERANCE * (terms.norm() + products.norm()):
        raise BasisError("gradients", f"the gradient of {name} is wrong; {remedy}")


def _check_conversion(basis: Basis, x: Tensor) -> None:
    """A tensor that is not registered stays behind, in a cast as in a move to a GPU."""
    other = torch.float32 if basis.dtype == torch.float64 or not has_float64(basis.device) else torch.float64
    try:
        cast = converted(copy.deepcopy(basis), other, None)
        error = _distance(
            cast.synthesize(cast.analyze(x.to(other))).to(x), basis.synthesize(basis.analyze(x))
        )
    except (RuntimeError, TypeError):
        error = 1
    if error > _TOLERANCE:
        raise BasisError(
            "moving with .to()",
            f"a copy that was cast to {other} does not work; keep every tensor with register_buffer, and "
            "make new ones like the input",
        )


def _distance(found: Tensor, expected: Tensor) -> float:
    return float((found - expected).norm() / expected.norm().clamp_min(1e-30))
