"""What only some bases can do. A solver asks for one of these, and never for a kind of basis."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any

from scipy import sparse
from torch import Tensor


class HasModes(ABC):
    """Its transform over the nodes is set by one tensor, which a solver may correct or round."""

    @property
    @abstractmethod
    def modes(self) -> Tensor:
        """One mode a row."""

    @abstractmethod
    def analyze_nodes(self, x: Tensor, modes: Tensor) -> Tensor: ...

    @abstractmethod
    def synthesize_nodes(self, c: Tensor, modes: Tensor) -> Tensor: ...


class HasFirstGuess(ABC):
    """It knows which values are next to which, and so a better start than zeros."""

    @abstractmethod
    def first_guess(self, y: Tensor, mask: Tensor) -> Tensor:
        """A cheap fill of the centred signals ``y``, which are zero where the 0/1 ``mask`` is."""


class InTime(HasFirstGuess):
    """A signal is (window, N), and is transformed over time after the nodes."""

    @property
    @abstractmethod
    def window(self) -> int: ...

    @abstractmethod
    def analyze_time(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def synthesize_time(self, spectra: Tensor) -> Tensor: ...

    @abstractmethod
    def energy_in_time(self, per_step: Tensor) -> Tensor:
        """For each frequency in time, the mean over the steps, weighed by its mode's energy at each."""


class LocalFrame(HasFirstGuess):
    """Its modes overlap and are local. No signal is exactly sparse in them, so thresholds refine a guess."""

    @abstractmethod
    def threshold_shape(self) -> Tensor:
        """A default threshold for each coefficient, relative to the signal's spread."""

    @abstractmethod
    def frequency_ranks(self) -> Tensor:
        """Each coefficient's place from smooth to rough, on a scale that any graph shares."""


class InPatches(LocalFrame):
    """Its coefficients run patch by patch, each from smooth to rough."""

    @property
    @abstractmethod
    def patch_size(self) -> int: ...

    @abstractmethod
    def sparse_laplacian(self) -> Tensor:
        """D − W as a sparse tensor, up to a factor on each component."""


class HasEdges(ABC):
    @abstractmethod
    def adjacency(self) -> sparse.csr_array:
        """The graph's weights; from a normalized basis, only up to a factor on each component."""


class AnyGraphs:
    """It is not the basis of one graph, so a solver keeps no weight for any of its nodes or modes."""


class InStacks(AnyGraphs, ABC):
    """It holds several graphs, which a solver takes one stack at a time."""

    sizes: tuple[int, ...]

    @abstractmethod
    def layout(self, signals: int, kind_of: Callable[[Any], Hashable] | None = None) -> Any:
        """The stacks for that many signals a graph. Graphs of different kinds never share a stack."""


def window_of(basis: Any) -> int | None:
    return basis.window if isinstance(basis, InTime) else None


def signal_shape(basis: Any) -> tuple[int, ...]:
    window = window_of(basis)
    return (basis.num_nodes,) if window is None else (window, basis.num_nodes)
