"""The contract between a basis and the solvers."""

import copy
from abc import ABC, abstractmethod
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..checks import one_of, whole_number
from ..devices import require_dtype
from .cached import CachedModule, lasting_tensors

Device = torch.device | str | int | None
_OPTIONAL = ("frequencies", "groups", "mass")


def working_dtype(dtype: torch.dtype | None) -> torch.dtype:
    chosen = dtype or torch.get_default_dtype()
    one_of("dtype", chosen, (torch.float32, torch.float64, torch.bfloat16, torch.float16))
    return torch.promote_types(chosen, torch.float32)


class Basis(CachedModule, ABC):
    """A linear transform between signals and their coefficients. Subclass it to bring your own.

    Write :meth:`analyze` and :meth:`synthesize`, and keep their tensors in buffers or parameters. Each
    transform is the transpose of the other, and together they make an orthonormal basis, a part of one, or a
    tight frame. The solvers work out the rest, and :func:`torch_imatgi.testing.check_basis` finds mistakes.

    Args:
        num_nodes: The number of nodes, N.
        frequencies: How rough each coefficient's mode is, from 0 up. By default the coefficients are taken
            to run from smooth to rough.
        groups: A whole number for each coefficient. Those with equal numbers pass or fail a threshold
            together, as tied modes must. By default each stands alone.
        mass: Each node's weight in the inner product under which the modes are orthonormal. By default 1.

    Example:
        Two nodes are described by their sum and their difference.

        >>> import torch, torch_imatgi as ti
        >>> class SumAndDifference(ti.Basis):
        ...     def analyze(self, x):
        ...         return torch.stack([x[..., 0] + x[..., 1], x[..., 0] - x[..., 1]], -1) / 2**0.5
        ...     synthesize = analyze
        >>> ti.LearnedIMATGI(SumAndDifference(2))(torch.tensor([4, torch.nan])).round().tolist()
        [4.0, 4.0]
    """

    frequencies: Tensor | None
    groups: Tensor | None
    mass: Tensor | None
    _like: Tensor

    def __init__(
        self, num_nodes: int, *, frequencies: Any = None, groups: Any = None, mass: Any = None
    ) -> None:
        super().__init__()
        self._num_nodes = whole_number("num_nodes", num_nodes, least=0)
        self.register_buffer("_like", torch.empty(0, dtype=working_dtype(None)), persistent=False)
        for name, given in zip(_OPTIONAL, (frequencies, groups, mass), strict=True):
            if not hasattr(type(self), name):  # a subclass may supply it as a property
                self.register_buffer(name, None if given is None else torch.as_tensor(given).detach())

    @abstractmethod
    def analyze(self, x: Tensor) -> Tensor:
        """Take signals to their coefficients. On a :class:`GraphFourier` this is Uᵀx.

        Args:
            x: Signals with no holes, of shape (..., N), or (..., window, N) on a :class:`TimeVertexFourier`.

        Returns:
            The coefficients, in the basis's dtype. Their last dimensions are ``coefficient_shape``.

        Example:
            Of two joined nodes, one mode measures the sum and the other the difference, each over √2.

            >>> import torch, torch_imatgi as ti
            >>> ti.GraphFourier([[0, 1], [1, 0]]).analyze(torch.tensor([3.0, 1.0])).square().round()
            tensor([8., 2.])
        """

    @abstractmethod
    def synthesize(self, c: Tensor) -> Tensor:
        """Take coefficients back to signals, undoing :meth:`analyze`. On a :class:`GraphFourier` this is Uc.

        Args:
            c: Coefficients, whose last dimensions are ``coefficient_shape``.

        Returns:
            The signals, in the basis's dtype. Their shape is (..., N), or (..., window, N) on a
            :class:`TimeVertexFourier`.

        Example:
            Keeping only the mode of frequency 0 smooths a signal to its mean.

            >>> import torch, torch_imatgi as ti
            >>> basis = ti.GraphFourier(1 - torch.eye(3))  # a triangle
            >>> c = basis.analyze(torch.tensor([1.0, 2.0, 6.0]))
            >>> basis.synthesize(c).round()
            tensor([1., 2., 6.])
            >>> basis.synthesize(c * (basis.eigenvalues == 0)).round()
            tensor([3., 3., 3.])
        """

    @property
    def num_nodes(self) -> int:
        """The number of nodes, N.

        Example:
            >>> import torch, torch_imatgi as ti
            >>> ti.GraphFourier(1 - torch.eye(3)).num_nodes  # a triangle
            3
        """
        return self._num_nodes

    @num_nodes.setter
    def num_nodes(self, count: int) -> None:
        self._num_nodes = count

    @property
    def coefficient_shape(self) -> tuple[int, ...]:
        """The shape of one signal's coefficients.

        Example:
            >>> import torch, torch_imatgi as ti
            >>> ti.TimeVertexFourier(1 - torch.eye(3), window=8).coefficient_shape  # a triangle
            (8, 3)
        """
        with torch.no_grad():
            return tuple(self.analyze(torch.zeros(1, self.num_nodes, **like(self))).shape[1:])

    @property
    def device(self) -> torch.device:
        """The device that the transforms work on.

        Example:
            >>> import torch, torch_imatgi as ti
            >>> ti.GraphFourier(1 - torch.eye(3)).device  # a triangle
            device(type='cpu')
        """
        return self._typical().device

    @property
    def dtype(self) -> torch.dtype:
        """The type of the transforms' results, which is never less than float32.

        Example:
            >>> import torch, torch_imatgi as ti
            >>> ti.GraphFourier(1 - torch.eye(3)).half().dtype  # a triangle
            torch.float32
        """
        return self._typical().dtype

    def extra_repr(self) -> str:
        return f"num_nodes={self.num_nodes}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"  # without what solvers have derived

    def _typical(self) -> Tensor:
        """The first of the subclass's own tensors, which tells where and in what type it works."""
        if (derived := self._modules.get("_structure")) is not None:
            return derived._buffers["level"]  # type: ignore[return-value]
        own = chain(self.named_parameters(), self.named_buffers())
        return next(
            (each for name, each in own if each.is_floating_point() and name not in ("_like", *_OPTIONAL)),
            self._like,
        )


def like(basis: Basis) -> dict[str, Any]:
    """The keywords that make a tensor for ``basis``."""
    return {"dtype": basis.dtype, "device": basis.device}


_Kind = TypeVar("_Kind", bound=Basis)


def converted(basis: _Kind, dtype: torch.dtype | None, device: Device) -> _Kind:
    """``basis`` if it has that dtype and device already, and otherwise a copy that has."""
    require_dtype(dtype or basis.dtype, basis.device if device is None else device)
    wanted = torch.empty(0, **like(basis)).to(device=device, dtype=dtype and working_dtype(dtype))
    if (wanted.dtype, wanted.device) == (basis.dtype, basis.device):
        return basis
    with lasting_tensors():
        return copy.deepcopy(basis).to(wanted)
