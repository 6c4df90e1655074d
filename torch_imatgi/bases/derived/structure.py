"""What every solver needs to know of a basis beyond its two transforms."""

import math
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from ..abilities import signal_shape
from ..base import Basis, like
from ..cached import Derived, lasting_tensors
from ..precision import full_precision
from ..probing import coefficient_sizes, is_adjoint, white_noise
from .padding import Padding
from .ties import Ties

_ZERO_FREQUENCY = 1e-6  # as a share of the largest: float32's rounding of an eigenvalue


class Span(Enum):
    ORTHONORMAL = "an orthonormal basis"
    WEIGHTED = "a basis that is orthonormal under node masses"
    PARTIAL = "a partial basis"
    FRAME = "a frame"


class Structure(Derived):
    """Its buffers follow the basis from device to device, and are not stored."""

    frequencies: Tensor
    level: Tensor  # the part of a constant at frequency zero: an offset along it leaks into no other mode
    noise_sizes: Tensor | None  # each coefficient's response to unit white noise, unless all are 1

    def __init__(
        self,
        basis: Basis,
        span: Span,
        *,
        frequencies: Tensor,
        labels: Tensor | None,
        level: Tensor,
        noise_sizes: Tensor | None = None,
        padding: Padding | None = None,
    ) -> None:
        super().__init__()
        self.span, self.signal_shape = span, signal_shape(basis)
        self.coefficient_shape = (*self.signal_shape[:-1], frequencies.shape[-1])
        self.padding = padding or Padding(math.prod(self.signal_shape))
        alone = torch.arange(frequencies.shape[-1], device=frequencies.device)
        self.ties = Ties(alone if labels is None else labels, frequencies.dtype)
        if noise_sizes is not None:
            noise_sizes = self.ties.pool(noise_sizes.square()).sqrt().clamp_min(1e-6 * noise_sizes.max())
        self.level_is_constant = level.is_meta or bool(((level - 1).abs() < 1e-4).all())
        self.derive(frequencies=frequencies.clone(), level=level, noise_sizes=noise_sizes)

    def frequency_ranks(self) -> Tensor:
        """Each mode's place among the distinct frequencies, counted from 0."""
        ascending, order = self.frequencies.float().sort(stable=True)  # so that a cast changes no rank
        ranks = (ascending.diff(prepend=ascending[:1]) > _ZERO_FREQUENCY * ascending[-1]).cumsum(0)
        return ranks[order.argsort()]


def structure_of(basis: Basis) -> Structure:
    """A basis of the user's own is probed the first time."""
    if "_structure" not in basis._modules:
        (torch.compiler.disable(_attach) if torch.compiler.is_compiling() else _attach)(basis)
    return basis._modules["_structure"]  # type: ignore[return-value]


def _attach(basis: Basis) -> None:
    _probe_again(basis)
    basis.register_load_state_dict_post_hook(_probe_again)


def _probe_again(basis: Any, *_: Any) -> None:
    basis._modules.pop("_structure", None)
    basis._structure = probed(basis)


@lasting_tensors()
@torch.no_grad()
def probed(basis: Basis) -> Structure:
    """Find the structure from the transforms themselves."""
    with full_precision(basis.device):
        ones = torch.ones(1, basis.num_nodes, **like(basis))
        constant = basis.analyze(ones)
        if constant.dim() != 2 or not constant.is_floating_point() or not constant.shape[1]:
            raise ValueError(
                f"{type(basis).__name__}.analyze must give one row of real coefficients for each signal, but "
                f"turned shape {tuple(ones.shape)} into {tuple(constant.shape)} of {constant.dtype}; flatten "
                "them, and give a complex one as two"
            )
        count = constant.shape[1]
        frequencies, labels = checked_frequencies(basis.frequencies, count).to(ones), basis.groups
        if labels is not None and labels.shape != (count,):
            raise ValueError(
                f"groups has shape {tuple(labels.shape)}; give one for each of {count} coefficients"
            )
        level = basis.synthesize(constant * (frequencies == 0))
        if level.shape != ones.shape:
            raise ValueError(
                f"{type(basis).__name__}.synthesize turned shape {tuple(constant.shape)} into "
                f"{tuple(level.shape)}, not {tuple(ones.shape)}; ti.testing.check_basis says more"
            )
        noise = white_noise(basis, 2, basis.num_nodes)
        is_isometry = basis.mass is None and is_adjoint(basis, noise, white_noise(basis, 2, count, seed=1))
        if count != basis.num_nodes:
            span = Span.PARTIAL if count < basis.num_nodes else Span.FRAME
        else:
            span = Span.ORTHONORMAL if is_isometry else Span.FRAME if basis.mass is None else Span.WEIGHTED
        # Nothing is read from modes that train, or a trained model would differ from its loaded copy.
        fixed = next(basis.parameters(), None) is None
        return Structure(
            basis,
            span,
            frequencies=frequencies,
            labels=None if labels is None else labels.to(basis.device),
            level=level[0] if fixed and (level > 1e-3).all() else ones[0],  # solvers divide by it
            noise_sizes=coefficient_sizes(basis)
            if fixed and (span == Span.FRAME or not is_isometry)
            else None,
        )


def checked_frequencies(given: Any, count: int) -> Tensor:
    """With exact zeros. If none are given, those of a path's first ``count`` modes."""
    if given is None:
        return 1 - torch.cos(math.pi / count * torch.arange(count, dtype=torch.float64, device="cpu"))
    frequencies = torch.as_tensor(given, device="cpu").detach().double()
    if frequencies.shape != (count,):
        raise ValueError(
            f"frequencies has shape {tuple(frequencies.shape)}; give one for each of {count} coefficients"
        )
    rounding = _ZERO_FREQUENCY * frequencies.abs().max()
    if not frequencies.isfinite().all() or frequencies.min() < -10 * rounding:
        raise ValueError("frequencies must be finite and not negative; give 0 for the smoothest mode")
    return torch.where(frequencies > rounding, frequencies, 0)
