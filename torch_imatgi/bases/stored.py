"""What this package's bases share: checked transforms, and buffers that are saved whole."""

from abc import abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from ..checks import as_defined
from ..devices import require_dtype
from .abilities import HasModes, InTime, signal_shape
from .base import Basis, Device, like
from .cached import lasting_tensors
from .derived.structure import Structure, probed
from .precision import full_precision


class StoredBasis(Basis):
    """A basis that is its ``_settings`` and its buffers, so that loading one computes nothing again."""

    eigenvalues: Tensor
    _eigenspaces: Tensor  # equal labels mark tied modes

    @lasting_tensors()
    def _keep(self, settings: dict[str, Any], buffers: dict[str, Tensor], device: Device) -> None:
        """Takes the place of ``Basis.__init__``."""
        Basis.__init__(
            self, settings["num_nodes"] if "num_nodes" in settings else buffers["_modes"].shape[-1]
        )
        self._settings = settings
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor.clone() if tensor.is_inference() else tensor)
        self._like = self._like.new_empty(0, device=self.device, dtype=self.dtype)
        self._derive()
        require_dtype(self.dtype, device := torch.get_default_device() if device is None else device)
        self.to(device)

    def _derive(self) -> None:
        """Compute again whatever follows from the buffers."""
        self._modules.pop("_structure", None)
        with full_precision(self.device):
            self._structure = self._described()

    def _described(self) -> Structure:
        return probed(self)

    @abstractmethod
    def _analyze(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def _synthesize(self, c: Tensor) -> Tensor: ...

    def analyze(self, x: Tensor) -> Tensor:
        with full_precision(self.device):
            return self._analyze(self._checked(x, signal_shape(self)))

    def synthesize(self, c: Tensor) -> Tensor:
        with full_precision(self.device):
            return self._synthesize(self._checked(c, self.coefficient_shape))

    @property
    def coefficient_shape(self) -> tuple[int, ...]:
        return (*signal_shape(self)[:-1], self.eigenvalues.shape[-1])

    @property
    def frequencies(self) -> Tensor:  # type: ignore[override]
        return self.eigenvalues

    @property
    def groups(self) -> Tensor | None:  # type: ignore[override]
        return self._buffers.get("_eigenspaces")

    @property
    def laplacian(self) -> str:
        """Which Laplacian the modes belong to, ``"normalized"`` or ``"combinatorial"``.

        Example:
            >>> import torch, torch_imatgi as ti
            >>> ti.GraphFourier(1 - torch.eye(3)).laplacian  # a triangle
            'normalized'
        """
        return self._settings["laplacian"]

    def to_record(self) -> dict[str, Any]:
        return {"settings": self._settings, "buffers": dict(self.state_dict())}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        basis = cls.__new__(cls)
        basis._keep(record["settings"], record["buffers"], "cpu")
        basis.synthesize(
            basis.analyze(torch.zeros(signal_shape(basis), **like(basis)))
        )  # fails if parts misfit
        return basis

    def extra_repr(self) -> str:
        settings = {"num_nodes": self.num_nodes, **self._settings}
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())

    def _typical(self) -> Tensor:
        return self.eigenvalues

    @lasting_tensors()
    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._derive()

    def _checked(self, values: Any, shape: tuple[int, ...]) -> Tensor:
        values = values if isinstance(values, Tensor) else torch.tensor(values, device=self.device)
        if tuple(values.shape[-len(shape) :]) != shape:
            raise ValueError(
                f"expected shape (..., {', '.join(map(str, shape))}), got {tuple(values.shape)}; "
                "put the nodes in the last dimension"
            )
        return values.to(self.dtype)


class StoredModes(StoredBasis, HasModes):
    _modes: Tensor

    @property
    def modes(self) -> Tensor:
        """One mode a row."""
        return self._modes

    def _analyze(self, x: Tensor) -> Tensor:
        return analyze_with(self, x, self._modes)

    def _synthesize(self, c: Tensor) -> Tensor:
        return synthesize_with(self, c, self._modes)


_TRANSFORMS = {"analyze": StoredBasis.analyze, "synthesize": StoredBasis.synthesize}


def modes_of(basis: Basis) -> Tensor | None:
    """The modes that say all that the transforms do. There are none if a subclass has replaced those."""
    return basis.modes if isinstance(basis, HasModes) and as_defined(basis, _TRANSFORMS) else None


def analyze_with(basis: Any, x: Tensor, modes: Tensor | None) -> Tensor:
    if modes is None:
        return basis.analyze(x)
    spectra = basis.analyze_nodes(x, modes)
    return basis.analyze_time(spectra) if isinstance(basis, InTime) else spectra


def synthesize_with(basis: Any, c: Tensor, modes: Tensor | None) -> Tensor:
    if modes is None:
        return basis.synthesize(c)
    spectra = basis.synthesize_nodes(c, modes)
    return basis.synthesize_time(spectra) if isinstance(basis, InTime) else spectra


def same_basis(one: Basis, other: Basis) -> bool:
    """Whether ``other`` is ``one`` or a copy of it."""
    if not (isinstance(one, StoredModes) and isinstance(other, StoredModes)):
        return other is one
    return other is one or (other._settings == one._settings and other.modes.equal(one.modes))
