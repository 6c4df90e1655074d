"""Bases that a user brings, the check for them, and the bases that are built on the same contract."""

import copy
import math

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy import sparse
from torch import nn
from torch.testing import assert_close

import torch_imatgi as ti
from torch_imatgi.testing import check_basis

N = 20
DOUBLE = {"dtype": torch.float64}


def noise(*shape, seed=0):
    return torch.randn(shape, **DOUBLE, generator=torch.Generator().manual_seed(seed))


def random_graph(count, seed=0):
    points = noise(count, 2, seed=seed)
    distances = (points[:, None] - points).norm(dim=-1).fill_diagonal_(math.inf)
    near = distances <= distances.kthvalue(5, keepdim=True).values
    return ((near | near.T) / (1 + distances)).numpy()


def laplacian(graph):
    return np.diag(graph.sum(1)) - graph


GRAPH, MASS = random_graph(N), noise(N).exp()
COSINES = torch.cos(math.pi / N * (torch.arange(N, **DOUBLE)[:, None] + 0.5) * torch.arange(N))
COSINES /= COSINES.norm(dim=0)
FRAME = torch.stack([COSINES, COSINES.roll(1, 0)], -1).flatten(1) / 2**0.5


class Buffered(ti.Basis):
    def __init__(self, modes=COSINES, **options):
        super().__init__(len(modes), **options)
        self.register_buffer("vectors", modes.clone())

    def analyze(self, x):
        return x @ self.vectors

    def synthesize(self, c):
        return c @ self.vectors.T


class Rotated(Buffered):
    """Orthonormal whatever its parameter is."""

    def __init__(self):
        super().__init__()
        self.angles = nn.Parameter(0.01 * noise(N, N))

    def analyze(self, x):
        return super().analyze(x) @ (self.angles - self.angles.T).matrix_exp()

    def synthesize(self, c):
        return super().synthesize(c @ (self.angles.T - self.angles).matrix_exp())


class Hartley(ti.Basis):
    def analyze(self, x):
        spectrum = torch.fft.fft(x, norm="ortho")
        return spectrum.real - spectrum.imag

    synthesize = analyze


class Weighted(Buffered):
    def __init__(self):
        modes = scipy.linalg.eigh(laplacian(np.eye(N, k=1) + np.eye(N, k=-1)), np.diag(MASS))[1]
        super().__init__(torch.from_numpy(modes), mass=MASS)

    def analyze(self, x):
        return (x * self.mass) @ self.vectors


class Unregistered(Buffered):
    def __init__(self):
        ti.Basis.__init__(self, N)
        self.vectors = COSINES.float()


def altered(analyze=None, synthesize=None):
    """Each function is given the input and the right result."""

    class Altered(Buffered):
        def analyze(self, x):
            return analyze(x, super().analyze(x)) if analyze else super().analyze(x)

        def synthesize(self, c):
            return synthesize(c, super().synthesize(c)) if synthesize else super().synthesize(c)

    return Altered()


OWN = {
    "buffers": Buffered,
    "float32": lambda: Buffered(COSINES.float()),
    "parameters": Rotated,
    "no tensors": lambda: Hartley(N),
    "partial": lambda: Buffered(COSINES[:, :6]),
    "frame": lambda: Buffered(FRAME),
    "mass": Weighted,
    "options": lambda: Buffered(frequencies=list(range(N)), groups=np.arange(1, N + 1) // 2),
}
# The seed gives another basis of the same shapes.
NEW = {
    "square": lambda seed=0: ti.MatrixBasis(torch.linalg.qr(noise(N, N, seed=seed)).Q.float()),
    "partial": lambda seed=0: ti.MatrixBasis(
        COSINES[:, seed : seed + 6].float(), torch.arange(6) ** (seed + 1)
    ),
    "frame": lambda seed=0: ti.MatrixBasis(torch.linalg.qr(noise(30, N, seed=seed)).Q.T.float()),
    "wavelets": lambda seed=0: ti.GraphWavelets(GRAPH * GRAPH**seed, scales=3),
    "num_modes": lambda seed=0: ti.GraphFourier(random_graph(N, seed), num_modes=6),
    "mass": lambda seed=0: ti.GraphFourier(GRAPH, mass=MASS + seed),
    "both": lambda seed=0: ti.GraphFourier(GRAPH, num_modes=6, mass=MASS + seed),
}
OURS = NEW | {
    "normalized": lambda: ti.GraphFourier(GRAPH),
    "combinatorial": lambda: ti.GraphFourier(GRAPH, "combinatorial", **DOUBLE),
    "time": lambda: ti.TimeVertexFourier(GRAPH, window=4),
    "patches": lambda: ti.PatchFourier(GRAPH, patch_size=12),
    "batch": lambda: ti.BatchFourier([GRAPH, random_graph(7)]),
    "one node": lambda: ti.GraphFourier([[0]]),
}
WRONG = {
    "complex": ("dtype", lambda: altered(lambda x, c: torch.fft.fft(x))),
    "cast": ("dtype", lambda: altered(lambda x, c: c.float())),
    "array": ("dtype", lambda: altered(lambda x, c: c.numpy())),
    "nodes first": ("shapes and dtype", lambda: altered(lambda x, c: COSINES.T @ x)),
    "bands apart": ("shapes", lambda: altered(lambda x, c: c.unflatten(-1, (2, -1)))),
    "flattened": ("shapes", lambda: altered(lambda x, c: c.reshape(-1, N))),
    "short": ("shapes", lambda: altered(None, lambda c, x: x[..., 1:])),
    "infinite": ("finite results", lambda: altered(lambda x, c: c / torch.arange(N))),
    "random": ("repeatability", lambda: altered(lambda x, c: nn.functional.dropout(c))),
    "in place": ("its input", lambda: altered(lambda x, c: x.copy_(c))),
    "mixing": ("batches", lambda: altered(lambda x, c: c.flip(0))),
    "rectified": ("linearity", lambda: altered(lambda x, c: c.relu())),
    "shifted": ("linearity", lambda: altered(None, lambda c, x: x + 1)),
    "clipped": ("linearity", lambda: altered(lambda x, c: c.clamp(-20, 20))),
    "unscaled": ("the round trip", lambda: Buffered(2 * COSINES)),
    "unscaled part": ("the round trip", lambda: Buffered(2 * COSINES[:, :6])),
    "loose frame": ("the round trip", lambda: Buffered(noise(N, 30))),
    "oblique": ("the transpose", lambda: altered(lambda x, c: 2 * c, lambda c, x: x / 2)),
    "detached": ("gradients", lambda: altered(lambda x, c: c.detach())),
    "half detached": ("gradients", lambda: altered(None, lambda c, x: (x + x.detach()) / 2)),
    "few frequencies": ("frequencies", lambda: Buffered(frequencies=[0, 1])),
    "negative frequencies": ("frequencies", lambda: Buffered(frequencies=-torch.arange(N))),
    "few groups": ("groups", lambda: Buffered(groups=[0, 1])),
    "fractional groups": ("groups", lambda: Buffered(groups=MASS)),
    "zero mass": ("mass", lambda: Buffered(mass=torch.zeros(N))),
    "unused mass": ("the transpose", lambda: Buffered(mass=MASS)),
    "unregistered": (r"moving with \.to\(\)", Unregistered),
}


def signals(basis, count=5):
    values = 2 + noise(count, 3) @ COSINES[:, 1:4].T
    return values.to(basis.dtype), noise(count, N, seed=1) > -0.6


@pytest.mark.parametrize("name", OURS)
def test_our_bases_pass_the_check(name, device):
    check_basis(OURS[name]().to(device, torch.float32))


@pytest.mark.parametrize("name", OWN)
def test_a_right_basis_passes_and_nothing_changes(name):
    basis = OWN[name]()
    before, random_state = copy.deepcopy(basis.state_dict()), torch.get_rng_state()
    check_basis(basis)
    assert_close(basis.state_dict(), before, rtol=0, atol=0)
    assert torch.get_rng_state().equal(random_state)
    assert all(weight.grad is None for weight in basis.parameters())


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_basis_is_told_what_fails(name):
    failing, build = WRONG[name]
    with pytest.raises(AssertionError, match=f"the check of {failing}:") as caught:
        check_basis(build())
    assert isinstance(caught.value, ValueError)


def test_the_check_takes_an_instance():
    with pytest.raises(TypeError, match="an instance"):
        check_basis(Buffered)


@pytest.mark.parametrize("solver", [ti.IMATGI, ti.AutoIMATGI, ti.LearnedIMATGI])
@pytest.mark.parametrize("name", OWN)
def test_an_own_basis_fills(solver, name):
    basis = OWN[name]()
    if solver is ti.AutoIMATGI and name in ("partial", "frame"):
        with pytest.raises(TypeError, match="use IMATGI or LearnedIMATGI"):
            solver(basis)
        return
    values, mask = signals(basis, 20)
    values = values - 2
    filled = solver(basis).solve(values * mask, mask).values
    assert filled[mask].equal(values[mask])
    assert (filled - values).norm() < 0.7 * values[~mask].norm()


@pytest.mark.parametrize("solver", [ti.IMATGI, ti.AutoIMATGI, ti.LearnedIMATGI])
def test_an_own_basis_fills_as_its_matrix_does(solver):
    inputs = signals(Buffered())
    assert_close(solver(Buffered(), 5)(*inputs), solver(ti.MatrixBasis(COSINES), 5)(*inputs))


@pytest.mark.parametrize("name", OWN)
def test_fit_on_an_own_basis(name):
    model = ti.LearnedIMATGI(OWN[name](), 2)
    values, mask = signals(model.basis, 40)
    history = ti.fit(model, values, steps=6, check_every=3, learning_rate=0.01, validation=values)
    assert history.validation_loss[-1] < history.validation_loss[0]
    other = ti.LearnedIMATGI(OWN[name](), 2)
    other.load_state_dict(model.state_dict())
    assert_close(other(values, mask), model(values, mask))


@pytest.mark.parametrize("solver", [ti.IMATGI, ti.LearnedIMATGI])
def test_fit_trains_the_parameters_of_a_basis(solver):
    model = solver(Rotated(), 2)
    ti.fit(model, signals(model.basis, 40)[0], steps=3, validation=0)
    assert not model.basis.angles.allclose(Rotated().angles)


@pytest.mark.parametrize("solver", [ti.IMATGI, ti.AutoIMATGI, ti.LearnedIMATGI])
def test_a_state_dict_brings_the_modes_of_an_own_basis(solver):
    model, other = solver(Buffered(), 4), solver(Buffered(torch.linalg.qr(noise(N, N)).Q), 4)
    other.load_state_dict(model.state_dict())
    assert_close(other(*signals(model.basis)), model(*signals(model.basis)))


def test_an_own_basis_is_not_saved_in_a_file(tmp_path):
    for each in Buffered(), ti.IMATGI(Buffered()):
        with pytest.raises(TypeError, match="Buffered"):
            ti.save(each, tmp_path / "own.safetensors")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", NEW)
@pytest.mark.parametrize("solver", [ti.IMATGI, ti.LearnedIMATGI])
def test_save_load_and_state_dict(name, solver, tmp_path):
    basis, other, path = NEW[name](), solver(NEW[name](1), 3), tmp_path / "saved.safetensors"
    model, (values, mask) = solver(basis, 3), signals(basis)
    ti.save(basis, path)
    loaded = ti.load(path)
    assert repr(loaded) == repr(basis) and loaded.analyze(values).equal(basis.analyze(values))
    ti.save(model, path)
    assert ti.load(path)(values, mask).equal(model(values, mask))
    assert not other(values, mask).allclose(model(values, mask))
    other.load_state_dict(model.state_dict())
    assert_close(other(values, mask), model(values, mask))


@pytest.mark.parametrize("modes", [COSINES, COSINES[:, :6], FRAME], ids=["square", "partial", "frame"])
def test_a_matrix_basis_multiplies_by_its_modes(modes):
    x, c = noise(2, 3, N), noise(2, 3, modes.shape[1])
    for given in modes, 3 * modes, modes.numpy(), modes.tolist(), modes.to_sparse(), sparse.csr_array(modes):
        basis = ti.MatrixBasis(given, **DOUBLE)
        assert (basis.num_nodes, basis.coefficient_shape) == (N, modes.shape[1:])
        assert_close((basis.analyze(x), basis.synthesize(c)), (x @ modes, c @ modes.T))


def test_a_matrix_basis_keeps_a_copy_in_the_same_dtype():
    modes = COSINES.T.clone().T
    basis = ti.MatrixBasis(modes)
    modes.zero_()
    assert_close(basis.eigenvectors, COSINES)


@pytest.mark.parametrize("solver", [ti.IMATGI, ti.AutoIMATGI, ti.LearnedIMATGI])
def test_given_eigenvectors_fill_as_their_graph_does_in_any_order(solver):
    ring = np.roll(np.eye(N), 1, 0)
    fourier, order = ti.GraphFourier(ring + ring.T, **DOUBLE), noise(N).argsort()
    inputs = signals(fourier)
    for columns in slice(None), order:
        given = ti.MatrixBasis(fourier.eigenvectors[:, columns], fourier.eigenvalues[columns])
        assert_close(solver(given, 5)(*inputs), solver(fourier, 5)(*inputs))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ([noise(N, 6)], ValueError, r"neither orthonormal nor a tight frame.*qr"),
        ([noise(N, 30)], ValueError, r"neither orthonormal nor a tight frame.*svd"),
        ([torch.zeros(N, 3)], ValueError, "neither orthonormal"),
        ([COSINES[0]], ValueError, r"shape \(N, M\)"),
        ([COSINES[:, :0]], ValueError, r"shape \(N, M\)"),
        ([[[1, 0], [math.nan, 1]]], ValueError, r"NaN.*\[1, 0\]"),
        ([COSINES * 1j], TypeError, "complex"),
        ([nn.Parameter(COSINES)], TypeError, "learn_basis=True"),
        ([COSINES, [0, 1]], ValueError, "one for each of 20"),
        ([COSINES, -MASS], ValueError, "not negative"),
        ([COSINES, MASS * math.nan], ValueError, "finite"),
    ],
)
def test_bad_modes(arguments, error, message):
    with pytest.raises(error, match=message):
        ti.MatrixBasis(*arguments)


@pytest.mark.parametrize("scales", [1, 2, 4, 8])
def test_wavelets_are_haar_filters_and_tight(scales):
    graph = scipy.linalg.block_diag(GRAPH, 0, 1 - np.eye(2))
    degrees = np.where(graph.any(1), graph.sum(1), 1)
    frequencies, modes = np.linalg.eigh(laplacian(graph / np.maximum.outer(degrees, degrees)))
    low, bands = 1, []
    for scale in range(scales):
        angle = 2**scale * math.pi / 4 * frequencies
        low, bands = low * np.cos(angle), [low * np.sin(angle), *bands]
    dense = torch.from_numpy(np.hstack([modes * band @ modes.T for band in [low, *bands]]))
    basis, identity = ti.GraphWavelets(graph, scales, **DOUBLE), torch.eye(N + 3, **DOUBLE)
    assert_close(basis.analyze(identity), dense, rtol=0, atol=1e-10)
    assert_close(basis.synthesize(torch.eye(dense.shape[1])), dense.T, rtol=0, atol=1e-10)
    assert_close(basis.synthesize(basis.analyze(identity)), identity, rtol=0, atol=1e-10)
    single = ti.GraphWavelets(graph, scales)
    assert_close(single.synthesize(single.analyze(identity)), identity.float(), rtol=0, atol=1e-4)


@pytest.mark.parametrize("count", [0, -1, 2.5, True])
def test_bad_counts(count):
    with pytest.raises((TypeError, ValueError), match="scales"):
        ti.GraphWavelets(GRAPH, scales=count)
    with pytest.raises((TypeError, ValueError), match="num_modes"):
        ti.GraphFourier(GRAPH, num_modes=count)


def test_too_many_scales():
    with pytest.raises(ValueError, match="at most 8"):
        ti.GraphWavelets(GRAPH, scales=9)


@pytest.mark.parametrize("kind", ["normalized", "combinatorial", "mass"])
@pytest.mark.parametrize(("nodes", "count"), [(N, 1), (N, 6), (N, N - 1), (N, None), (N, 99), (700, 10)])
def test_the_lowest_modes_are_those_of_scipy(kind, nodes, count):
    graph = random_graph(nodes)
    mass = noise(nodes).exp().numpy() if kind == "mass" else np.ones(nodes)
    matrix = laplacian(graph)
    if kind == "normalized":
        matrix /= np.sqrt(np.outer(graph.sum(1), graph.sum(1)))
    last = min(count or nodes, nodes) - 1
    frequencies, modes = map(
        torch.from_numpy, scipy.linalg.eigh(matrix, np.diag(mass), subset_by_index=[0, last])
    )
    options = {"mass": mass} if kind == "mass" else {"laplacian": kind}
    basis, x = ti.GraphFourier(graph, num_modes=count, **options, **DOUBLE), noise(3, nodes)
    assert_close(basis.eigenvalues, frequencies)
    c = x * torch.from_numpy(mass) @ modes
    assert_close(basis.analyze(x).abs(), c.abs(), rtol=0, atol=1e-6)
    assert_close(basis.synthesize(basis.analyze(x)), c @ modes.T, rtol=0, atol=1e-6)


def test_tied_modes_are_not_split():
    ring = np.roll(np.eye(N), 1, 0)
    kept = [ti.GraphFourier(ring + ring.T, num_modes=count).coefficient_shape[0] for count in range(1, 6)]
    assert kept == [1, 3, 3, 5, 5]
    assert ti.GraphFourier(sparse.block_diag([GRAPH] * 3), num_modes=2).eigenvalues.tolist() == [0, 0, 0]


def test_mass_in_any_form():
    expected, matrix = ti.GraphFourier(GRAPH, mass=MASS), MASS.diag()
    for mass in MASS.tolist(), matrix, matrix.to_sparse(), sparse.diags_array(MASS.numpy()):
        assert_close(ti.GraphFourier(GRAPH, mass=mass).state_dict(), expected.state_dict())


@pytest.mark.parametrize("bad", [0, -1, math.nan, math.inf])
def test_a_bad_mass_is_named(bad):
    with pytest.raises(ValueError, match="mass of node 3"):
        ti.GraphFourier(GRAPH, mass=MASS.index_fill(0, torch.tensor(3), bad))


def test_a_mass_of_the_wrong_shape():
    with pytest.raises(ValueError, match="each of the 20 nodes"):
        ti.GraphFourier(GRAPH, mass=MASS[1:])
    with pytest.raises(ValueError, match="lump"):
        ti.GraphFourier(GRAPH, mass=GRAPH + np.eye(N))
