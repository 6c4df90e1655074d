"""Functions of a connected Laplacian whose largest eigenvalues are its lowest, for Lanczos to find."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import eigh_tridiagonal
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from .conjugate_gradients import conjugate_gradients

_STEPS = 150
# A polynomial may raise the zero mode by about e¹⁰. More would cost the other modes their digits.
_GAIN = 10
# Above this degree, conjugate gradients need fewer products than a polynomial does.
_MAX_DEGREE = 300


class Density(NamedTuple):
    """A sketch of the spectrum: about ``counts[i]`` eigenvalues lie around ``values[i]``."""

    values: np.ndarray
    counts: np.ndarray
    exact: np.ndarray  # where the value is itself an eigenvalue, and the count that of its copies


class Filter(NamedTuple):
    apply: Callable[[np.ndarray], np.ndarray]
    # The matrix's eigenvalues, from the filter's own and its eigenvectors in rows. NaN where it cannot say.
    eigenvalues: Callable[[np.ndarray, np.ndarray], np.ndarray]


def density(matrix: sparse.csr_array, rng: np.random.Generator) -> Density:
    """Lanczos quadrature: a random vector has about unit energy in each mode."""
    vector = rng.standard_normal(matrix.shape[0])
    energy = vector @ vector
    vector, before = vector / math.sqrt(energy), np.zeros_like(vector)
    diagonal, beside = [], [0.0]
    for _ in range(_STEPS):
        product = matrix @ vector - beside[-1] * before
        diagonal.append(vector @ product)
        product -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(product)))
        if beside[-1] <= 1e-12 * max(diagonal):
            break
        vector, before = product / beside[-1], vector
    values, vectors = eigh_tridiagonal(diagonal, beside[1:-1], lapack_driver="stev")
    return Density(values, energy * vectors[0] ** 2, beside[-1] * np.abs(vectors[-1]) <= 1e-10 * values[-1])


def factors_cheaply(matrix: sparse.csr_array) -> bool:
    """Whether few nodes cut the graph in two. The LU factors hold a dense block for those nodes."""
    size = matrix.shape[0]
    links, start = abs(matrix), 0
    for _ in range(2):
        hops = dijkstra(links, indices=start, unweighted=True).astype(np.int64)
        start = int(hops.argmax())
    # A tree has wide levels too, but no cycles, and so no fill.
    cycles = (matrix.nnz - size) // 2 - size + 1
    return bool(min(np.bincount(hops).max(), 2 * cycles) <= max(1500, 6 * math.sqrt(size)))


def inverse(matrix: sparse.csr_array, count: int, *, factor: bool) -> Filter:
    """s(A + s)⁻¹, which keeps the low modes accurate however far apart the rows' scales are."""
    size, diagonal = matrix.shape[0], matrix.diagonal()
    # Near the eigenvalue at ``count`` on a path, and below it on graphs that are better connected.
    shift = np.partition(diagonal, count)[count] * max((count / size) ** 2, 1e-10)
    shifted = matrix + sparse.diags_array(shift + 1e-15 * diagonal)
    if factor:
        # Minimum degree, the better order on most graphs, takes quadratic time on a hub.
        order = "MMD_AT_PLUS_A" if np.diff(matrix.indptr).max() < 10 * math.sqrt(size) else "COLAMD"
        solve = splu(shifted.tocsc(), order, 0, relax=1, options={"SymmetricMode": True}).solve
    else:
        scale = shifted.diagonal() ** -0.5
        balanced = sparse.csr_array(shifted * scale[:, None] * scale)

        def product(vector: torch.Tensor) -> torch.Tensor:
            return torch.from_numpy(balanced @ vector.numpy())

        def solve(vector: np.ndarray) -> np.ndarray:
            b = torch.from_numpy(scale * vector)
            return scale * conjugate_gradients(product, b, steps=10 * size, tol=1e-12, dim=0).x.numpy()

    return Filter(lambda vector: shift * solve(vector), lambda gains, _: shift / gains - shift)


def polynomial(matrix: sparse.csr_array, count: int, sketch: Density) -> Filter | None:
    """A Chebyshev polynomial that is above 1 on the lowest ``count`` modes; None if it would be too long."""
    # The counts are χ² draws, so the edge of the damped band needs a margin.
    beyond = np.flatnonzero(sketch.counts.cumsum() - sketch.counts >= 1.4 * count + 50)
    top = 1.01 * sketch.values[-1]
    edge = sketch.values[beyond[0] if beyond.size else -1]
    if edge < top * (_GAIN / 2 / _MAX_DEGREE) ** 2:
        return None
    # An odd degree sends any eigenvalue above ``top`` down, where it does no harm.
    degree = int(_GAIN / math.acosh((top + edge) / (top - edge))) | 1
    doubled = sparse.csr_array((top + edge) * sparse.eye_array(matrix.shape[0]) - 2 * matrix)
    doubled *= 2 / (top - edge)

    def apply(vector: np.ndarray) -> np.ndarray:
        before, now = vector, doubled @ vector / 2
        for _ in range(degree - 1):
            after = doubled @ now
            after -= before
            before, now = now, after
        return now

    def eigenvalues(gains: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return np.where(gains > 1 - 1e-6, [mode @ (matrix @ mode) for mode in modes], np.nan)

    return Filter(apply, eigenvalues)
