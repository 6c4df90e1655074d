"""The lowest modes of a sparse Laplacian, without ever splitting a group of tied ones."""

import inspect
import math

import numpy as np
import torch
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ..checks import whole_number
from .laplacian import TIE, Spectrum, decompose
from .spectral_filters import Filter, density, factors_cheaply, inverse, polynomial

# Modes times nodes: as many numbers as the whole basis of 15,000 nodes holds.
MAX_ENTRIES = 15_000**2
_BYTES_PER_ENTRY = 32
# A dense decomposition is the faster one up to this many nodes, or from this share of the modes.
_DENSE_NODES, _DENSE_SHARE = 400, 1 / 6
# Past this ratio of its diagonal entries, rounding at a matrix's top eigenvalue blurs its lowest.
_GRADED = 1e5
# ARPACK draws a new vector when it runs out of directions. Older SciPy has no way to seed that.
_TAKES_RNG = "rng" in inspect.signature(eigsh).parameters


def lowest_modes(laplacian: sparse.csr_array, count: int, *, max_entries: int = MAX_ENTRIES) -> Spectrum:
    """The lowest ``count`` modes as :func:`decompose` gives them, and any more that tie with the last.

    Ties between components count too, so every component's zero mode is there. A ``count`` above the number
    of nodes gives all modes. More than ``max_entries`` of modes times nodes are refused.
    """
    matrix = sparse.csr_array(laplacian, dtype=np.float64, copy=True)
    matrix.eliminate_zeros()
    size = matrix.shape[0]
    count = min(whole_number("num_modes", count), size)
    pieces, piece = connected_components(matrix, directed=False)

    def check_room(modes: int, cause: str, remedy: str) -> None:
        if modes * size > max_entries:
            raise ValueError(
                f"{cause}: {modes:,} modes of {size:,} nodes need about "
                f"{_BYTES_PER_ENTRY * modes * size / 1e9:,.1f} GB, and the limit is {max_entries // size:,} "
                f"modes; {remedy}, or use GraphWavelets or PatchFourier, which keep no modes of the whole"
            )

    def check_tie(below: int, tied: int) -> None:
        cause = f"some {tied:,} modes are tied after the lowest {below:,}, and tied modes are kept together"
        check_room(below + tied, cause, f"set num_modes to {max(below, 1):,} or less")

    check_room(count, "num_modes is too large", "lower it")
    check_room(pieces, "each component and each isolated node has a zero mode", "join them or leave some out")
    # Neighbours that are close in memory make the products faster.
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True) if size > _DENSE_NODES else np.arange(size)
    order = order[np.argsort(piece[order], kind="stable")]
    matrix, ends = matrix[order][:, order], np.bincount(piece).cumsum()
    spans = [slice(start, end) for start, end in zip([0, *ends[:-1]], ends, strict=True)]
    parts = [_Component(matrix[span, span], max(count - pieces, 0) + 1, max_entries) for span in spans]
    while True:
        values, labels, kept, limit = _choose(parts, count)
        part = min(parts, key=lambda each: each.floor)
        if part.floor > limit or part.floor == math.inf:
            break
        # Every mode below the lowest floor is known, so all the copies at that floor will be needed.
        check_tie(int((values < part.floor - part.floor_slack).sum()), part.copies)
        part.search(limit)
    below = int((values < 2 * values[kept[-1]] - limit).sum())
    check_tie(below, len(kept) - below)

    modes, row = np.zeros((len(kept), size)), np.full(len(values), -1)
    row[kept] = np.arange(len(kept))
    each_mode = ((order[span], mode) for span, part in zip(spans, parts, strict=True) for mode in part.modes)
    for place, (nodes, mode) in zip(row, each_mode, strict=True):
        if place >= 0:
            modes[place, nodes] = mode if mode.max() >= -mode.min() else -mode
    labels = np.unique(labels[kept], return_inverse=True)[1]
    return Spectrum(*(torch.from_numpy(array) for array in (values[kept], modes, labels)))


class _Component:
    """The modes found so far of one connected component, in ascending order.

    Lanczos sees one direction of each eigenspace, so it can miss copies of an eigenvalue, but not the lowest
    eigenvalue itself. So each search sets the known modes aside, and the lowest value that it then finds is
    a ``floor`` below which nothing is missing. About ``copies`` modes, or more, lie at the floor.
    """

    def __init__(self, matrix: sparse.csr_array, count: int, max_entries: int) -> None:
        self.matrix, self.size, self.max_entries = matrix, matrix.shape[0], max_entries
        self.count = min(count, self.size)
        self.values, self.slack, self.modes = np.empty(0), np.empty(0), np.empty((0, self.size))
        self.floor, self.floor_slack, self.copies = 0.0, 0.0, 1
        if self._better_dense(self.count):
            self._decompose()
            return
        self.rng = np.random.default_rng(0)
        self.sketch, self.latest = density(matrix, self.rng), np.empty(0)
        self.top = self.sketch.values[-1]
        self.factored = inverse(matrix, self.count, factor=True) if factors_cheaply(matrix) else None

    def labels(self) -> np.ndarray:
        starts = np.diff(self.values) > np.maximum(self.slack[1:], self.slack[:-1])
        return np.r_[0, starts.cumsum()][: len(self.values)].astype(np.int64)

    def search(self, limit: float) -> None:
        """Find more of the modes up to ``limit``, or raise the floor above it."""
        known = len(self.values)
        # One mode is enough to confirm the first search. While more turn out to be missing, ask for double.
        missed = int((self.latest <= limit).sum()) if known > len(self.latest) else 0
        wanted = max(self.count - known, self.copies - self._at_floor(self.values).sum(), 2 * missed, 1)
        sketch = self.sketch
        crowds = np.flatnonzero(sketch.exact & (sketch.counts * self.size > self.max_entries))
        if crowds.size:
            # Lanczos would be slow to wade into a tie that is too large to keep, so stop at its edge.
            wanted = min(wanted, max(int(sketch.counts[: crowds[0]].sum()) - known, 0) + 1)
        if self._better_dense(known + wanted) or known + wanted >= self.size:
            self._decompose()
            return
        start = self.rng.standard_normal(self.size)
        values, modes = self._lanczos(int(wanted), start)
        slack, lowest = self._slack(modes), values.argmin()
        self.latest, self.floor, self.floor_slack = values, values[lowest], slack[lowest]
        # The start has about unit energy in each copy, all of which goes to the copies that were found.
        energy = np.square(modes @ start)[self._at_floor(values)].sum() + self._at_floor(self.values).sum()
        energy = max(energy, sketch.counts[sketch.exact & self._at_floor(sketch.values)].sum())
        # Four standard deviations less, so that bad luck refuses no tie that would fit.
        self.copies = max(int(energy - 4 * math.sqrt(2 * energy)), 1)
        values, slack = np.r_[self.values, values], np.r_[self.slack, slack]
        order = np.argsort(values, kind="stable")
        self.values, self.slack = values[order].clip(0), slack[order]
        self.values[0] = 0
        self.modes = np.concatenate([self.modes, modes])[order]

    def _at_floor(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values - self.floor) <= self.floor_slack

    def _better_dense(self, count: int) -> bool:
        fits = self.size**2 <= self.max_entries
        return self.size <= _DENSE_NODES or (fits and count >= _DENSE_SHARE * self.size)

    def _decompose(self) -> None:
        diagonal = self.matrix.diagonal()
        if diagonal.max() > _GRADED * diagonal.min():
            # With the largest rows first, the QR algorithm keeps the small eigenvalues' digits.
            order = np.argsort(-diagonal, kind="stable")
            values, vectors = linalg.eigh(self.matrix[order][:, order].toarray(), driver="ev")
            values, modes = np.r_[0, values[1:].clip(0)], vectors[order.argsort()].T
        else:
            values, modes, _ = (each.numpy() for each in decompose(self.matrix))
        self.values, self.top, self.floor = values, values[-1], math.inf
        self.slack = self._slack(modes)
        labels = self.labels()
        end = np.searchsorted(labels, labels[self.count - 1], side="right")
        self.values, self.slack, self.modes = values[:end], self.slack[:end], modes[:end].copy()

    def _slack(self, modes: np.ndarray) -> np.ndarray:
        """How near another eigenvalue must be to tie with each mode's.

        One node of tiny mass makes the top eigenvalue huge, but does not blur the modes that hardly touch it.
        """
        return TIE * np.minimum(self.top, 10 * np.einsum("mn,mn,n->m", modes, modes, self.matrix.diagonal()))

    def _filter(self, count: int) -> Filter:
        count = min(count, self.size - 1)
        found = self.factored or polynomial(self.matrix, count, self.sketch)
        return found or inverse(self.matrix, count, factor=False)

    def _lanczos(self, wanted: int, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Up to ``wanted`` new modes, of which the lowest is the lowest that was not known."""
        chosen = self._filter(len(self.values) + wanted)

        def unknown(vector: np.ndarray) -> np.ndarray:
            return vector - (self.modes @ vector) @ self.modes

        operator = LinearOperator(self.matrix.shape, lambda x: unknown(chosen.apply(unknown(x))), dtype=float)
        options = {"which": "LA", "v0": unknown(start), "tol": 1e-12} | (
            {"rng": self.rng} if _TAKES_RNG else {}
        )
        while True:
            try:
                gains, vectors = eigsh(operator, wanted, ncv=min(wanted * 3 // 2 + 30, self.size), **options)
                break
            except ArpackError:
                # Many equal eigenvalues can leave it no way to restart, which asking for fewer avoids.
                if wanted == 1:
                    raise
                wanted //= 2
        values = chosen.eigenvalues(gains, vectors.T)
        return values[~np.isnan(values)], vectors.T[~np.isnan(values)]


def _choose(parts: list[_Component], count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """All known eigenvalues, their labels, which to keep in order, and the largest value that would tie."""
    values = np.concatenate([part.values for part in parts])
    slack = np.concatenate([part.slack for part in parts])
    firsts = np.cumsum([0] + [len(part.values) for part in parts[:-1]])
    labels = np.concatenate([first + part.labels() for first, part in zip(firsts, parts, strict=True)])
    order = np.argsort(values, kind="stable")
    if len(order) < count:
        return values, labels, order, math.inf
    places, last = np.arange(len(order)), np.zeros(len(order), np.int64)
    np.maximum.at(last, labels[order], places)
    # A cut must fall in a gap, and after the last mode of every eigenspace that has begun.
    gaps = np.r_[np.diff(values[order]) > np.minimum(slack[order][1:], slack[order][:-1]), True]
    cuts = gaps & (np.maximum.accumulate(last[labels[order]]) == places)
    kept = order[: count + cuts[count - 1 :].argmax()]
    return values, labels, kept, float(values[kept[-1]] + slack[kept[-1]])
