"""The graph Fourier bases of a batch of different graphs."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ...checks import one_of
from ...graphs.laplacian import LAPLACIANS
from ..abilities import InStacks
from ..base import Basis, Device, working_dtype
from ..cached import lasting_tensors
from ..derived.coverage import Traits
from ..derived.structure import Span, structure_of
from ..fourier import MAX_NODES, GraphFourier
from ..stored import StoredBasis
from .buckets import buckets
from .geometric import adjacencies, device_of, is_geometric, stored_spectra
from .spectra import Spectra
from .stack import Stack


class Layout(NamedTuple):
    """A batch cut into stacks, and where each node and each graph is found in them."""

    stacks: list[Stack]
    nodes: Tensor  # the node at each place of the stacks, laid end to end; padding repeats a node
    present: Tensor  # False at the padding
    node_places: Tensor
    graph_places: Tensor

    def split(self, x: Tensor) -> list[Tensor]:
        """Cut (signals, places) into a (signals, graphs, width) for each stack."""
        shapes = [stack.modes.shape[:2] for stack in self.stacks]
        parts = x.split([shape.numel() for shape in shapes], 1)
        return [part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True)]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """Undo ``split``. Parts of shape (signals, graphs) give an entry for each graph."""
        places = self.node_places if parts[0].dim() == 3 else self.graph_places
        return torch.cat([part.flatten(1) for part in parts], 1).index_select(1, places)


class BatchFourier(StoredBasis, InStacks):
    """The bases of several graphs, whose nodes are laid end to end as in a PyG ``Batch``.

    Use it when the graphs change from batch to batch. A solver that is called with this as ``basis=`` gives
    each graph what it would get alone. Graphs of about the same size are padded and solved together.

    Args:
        graphs: A list of graphs in any form that :class:`GraphFourier` takes, or of such bases; or a PyG
            ``Batch``. Only what is neither a basis nor prepared by :class:`AddFourierBasis` is decomposed.
        laplacian: ``"normalized"`` or ``"combinatorial"``. By default it is that of the graphs which are
            already decomposed, or else ``"normalized"``.
        symmetrize: Whether to accept directed graphs, giving both directions of an edge the larger weight.
        max_nodes: A single graph with more nodes than this is refused rather than decomposed.
        dtype: The floating-point type to keep the modes in. By default it is that of the first graph which is
            already decomposed, or else torch's.
        device: Where to keep the modes. By default it is where the first decomposed graph is, or else the
            first PyG graph, or else torch's default device.

    Attributes:
        sizes: A tuple of each graph's number of nodes.
        eigenvalues: The frequencies. Like the nodes and the coefficients, they run graph by graph.

    Example:
        Each hole is filled from its own graph alone.

        >>> import torch, torch_imatgi as ti
        >>> basis = ti.BatchFourier([1 - torch.eye(3), 1 - torch.eye(4)])  # two fully joined graphs
        >>> values = torch.tensor([2, 2, torch.nan, 50, torch.nan, 50, 50])
        >>> ti.AutoIMATGI(None)(values, basis=basis).round()
        tensor([ 2.,  2.,  2., 50., 50., 50., 50.])
    """

    _modes: Tensor
    _summary: Tensor
    _last_layout: tuple[list[list[int]], Layout] | None

    def __init__(
        self,
        graphs: Any,
        laplacian: str | None = None,
        *,
        symmetrize: bool = False,
        max_nodes: int = MAX_NODES,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        graphs = _listed(graphs)
        parts = [_naming(position, graphs, _decomposed, graph) for position, graph in enumerate(graphs)]
        ready = [part for part in parts if part is not None]
        laplacian = _common_laplacian(ready, laplacian)
        dtype = working_dtype(dtype or (ready[0].modes.dtype if ready else None))
        if device is None:
            found = [part.modes.device for part in ready[:1]] or map(device_of, filter(is_geometric, graphs))
            device = next(iter(found), torch.get_default_device())

        def decompose(graph: Any) -> list[Spectra]:
            options: dict[str, Any] = {"symmetrize": symmetrize, "max_nodes": max_nodes, "dtype": dtype}
            each = adjacencies(graph, symmetrize) if is_geometric(graph) else [graph]
            return [Spectra.of(GraphFourier(one, laplacian, device="cpu", **options)) for one in each]

        every: list[Spectra] = []
        for position, (graph, part) in enumerate(zip(graphs, parts, strict=True)):
            every += _naming(position, graphs, decompose, graph) if part is None else [part]
        spectra = Spectra.join(every, dtype, torch.device(device))
        buffers = dict(zip(_BUFFERS, spectra, strict=True))
        self._keep({"num_nodes": len(spectra.eigenvalues), "laplacian": laplacian}, buffers, device)

    def layout(self, signals: int, kind_of: Callable[[Traits], Hashable] | None = None) -> Layout:
        kinds = [kind_of and kind_of(member) for member in self._members]
        groups = buckets(self.sizes, kinds, signals, self._modes.is_cpu)
        last = self._last_layout
        if last is None or last[0] != groups:
            last = self._last_layout = groups, self._laid_out(groups)
        return last[1]

    def _analyze(self, x: Tensor) -> Tensor:
        return self._transformed(x, Stack.analyze_nodes)

    def _synthesize(self, c: Tensor) -> Tensor:
        return self._transformed(c, Stack.synthesize_nodes)

    def extra_repr(self) -> str:
        return f"num_graphs={len(self.sizes)}, {super().extra_repr()}"

    def _transformed(self, x: Tensor, transform: Callable[[Stack, Tensor, Tensor], Tensor]) -> Tensor:
        if not x.numel():
            return x
        flat = x.reshape(-1, self.num_nodes)
        layout = self.layout(len(flat))
        parts = layout.split(torch.where(layout.present, flat.index_select(1, layout.nodes), 0))
        results = [transform(each, part, each.modes) for each, part in zip(layout.stacks, parts, strict=True)]
        return layout.join(results).view(x.shape)

    @lasting_tensors()
    def _laid_out(self, groups: list[list[int]]) -> Layout:
        sizes = np.array(self.sizes)
        starts, matrices = sizes.cumsum() - sizes, self._modes.split((sizes**2).tolist())
        offsets = [np.arange(sizes[group].max()) for group in groups]
        real = [offset < sizes[group, None] for group, offset in zip(groups, offsets, strict=True)]
        nodes = np.concatenate(
            [
                (starts[group, None] + offset * flags).ravel()
                for group, offset, flags in zip(groups, offsets, real, strict=True)
            ]
        )
        present, node_places = np.concatenate([flags.ravel() for flags in real]), np.empty(sizes.sum(), int)
        node_places[nodes[present]] = np.flatnonzero(present)
        indices = nodes, present, node_places, np.concatenate(groups).argsort()
        layout = Layout([], *(torch.as_tensor(each, device=self.device) for each in indices))
        per_node = [getattr(self, name).index_select(0, layout.nodes) for name in _BUFFERS[1:-1]]
        pieces = [each.split([flags.size for flags in real]) for each in (layout.present, *per_node)]
        for group, flags, *flat in zip(groups, real, *pieces, strict=True):
            in_graph, eigenvalues, leaders, level, localized = (each.view(flags.shape) for each in flat)
            modes = _padded([matrices[graph] for graph in group], sizes[group].tolist())
            padded = Spectra(modes, eigenvalues, leaders, level, localized, summary=self._summary[:0])
            layout.stacks.append(Stack(padded, in_graph, [self._members[graph] for graph in group]))
        return layout

    def _derive(self) -> None:
        """Solvers work on the stacks, which have structures of their own."""
        self._members = [Traits(*row[:3]) for row in self._summary.tolist()]
        self.sizes = tuple(member.nodes for member in self._members)
        self._num_nodes = sum(self.sizes)
        self._last_layout = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._last_layout = None
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_last_layout": None}


# In the order of the fields of Spectra.
_BUFFERS = ("_modes", "eigenvalues", "_leaders", "_level", "is_localized", "_summary")


def _padded(matrices: list[Tensor], sizes: list[int]) -> Tensor:
    width = max(sizes)
    if len(sizes) == 1:
        return matrices[0].view(1, width, width)
    padded = matrices[0].new_zeros(len(sizes), width, width)
    for place, (matrix, size) in enumerate(zip(matrices, sizes, strict=True)):
        padded.as_strided((size, size), (width, 1), place * width**2).copy_(matrix.view(size, size))
    return padded


def _listed(graphs: Any) -> list[Any]:
    if not hasattr(graphs, "indices") and is_geometric(graphs):  # a PyG data set passes on such attributes
        return [graphs]
    is_one = getattr(graphs, "ndim", None) == 2 or hasattr(graphs, "is_multigraph") or isinstance(graphs, str)
    if is_one or not (isinstance(graphs, Iterable) or hasattr(graphs, "__getitem__")):
        raise TypeError(
            f"BatchFourier takes a list of graphs or a PyG Batch, not a {type(graphs).__name__}; "
            "put a single graph in a list"
        )
    return list(graphs)


def _decomposed(graph: Any) -> Spectra | None:
    if not isinstance(graph, Basis):
        return stored_spectra(graph) if is_geometric(graph) else None
    if not isinstance(graph, GraphFourier) or structure_of(graph).span != Span.ORTHONORMAL:
        raise TypeError(
            f"a {type(graph).__name__} cannot join a batch; pass the graph or a GraphFourier with all its "
            "modes and no mass"
        )
    return Spectra.of(graph)


def _naming(position: int, graphs: list[Any], read: Callable[[Any], Any], graph: Any) -> Any:
    """Say which of many graphs an error is about."""
    try:
        return read(graph)
    except (TypeError, ValueError) as error:
        if len(graphs) == 1:
            raise
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"graph {position} of the list: {error}") from error


def _common_laplacian(ready: list[Spectra], asked: str | None) -> str:
    used = {LAPLACIANS[kind] for part in ready for kind in part.summary[:, 3].tolist()}
    if asked is not None:
        used.add(one_of("laplacian", asked, LAPLACIANS))
    if len(used) > 1:
        raise ValueError(
            "the normalized and the combinatorial Laplacian cannot share a batch; give the same "
            "laplacian= wherever its graphs are decomposed, and to BatchFourier"
        )
    return used.pop() if used else LAPLACIANS[0]
