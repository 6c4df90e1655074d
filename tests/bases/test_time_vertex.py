import numpy as np
import pytest
import scipy.fft
import torch
from torch.testing import assert_close

import torch_imatgi as ti
from sparse_signals import geometric_graph
from torch_imatgi.bases.derived.coverage import coverage_of
from torch_imatgi.bases.time_vertex import interpolate_in_time

GRAPH = geometric_graph(12)


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("window", [1, 2, 7, 48])
@pytest.mark.parametrize("laplacian", ["combinatorial", "normalized"])
@pytest.mark.usefixtures("float64")
def test_it_is_scipys_dct_of_the_graph_transform(window, laplacian, device):
    basis = ti.TimeVertexFourier(GRAPH, window, laplacian=laplacian, dtype=torch.float64, device=device)
    in_space, x = ti.GraphFourier(GRAPH, laplacian, dtype=torch.float64), noise(2, 3, window, 12)
    coefficients = basis.analyze(x.to(device))
    expected = scipy.fft.dct(in_space.analyze(x).numpy(), axis=-2, norm="ortho")
    np.testing.assert_allclose(coefficients.cpu(), expected, atol=1e-12)
    assert_close(basis.synthesize(coefficients).cpu(), x)
    assert_close(basis.eigenvalues.cpu(), in_space.eigenvalues)


@pytest.mark.usefixtures("float64")
def test_it_is_the_kronecker_product(device):
    basis = ti.TimeVertexFourier(GRAPH, 5, dtype=torch.float64, device=device)
    cosines = torch.tensor(scipy.fft.dct(np.eye(5), axis=0, norm="ortho"), device=device)
    matrix, x = torch.kron(cosines.contiguous(), basis.eigenvectors.T.contiguous()), noise(5, 12).to(device)
    mask = (x > 0).double()
    assert_close(basis.analyze(x).flatten(), matrix @ x.flatten())
    assert_close(basis.synthesize(x).flatten(), matrix.T @ x.flatten())
    assert_close(coverage_of(basis).observed_shares(basis, mask).flatten(), matrix.square() @ mask.flatten())


def test_the_product_is_never_stored():
    basis = ti.TimeVertexFourier(GRAPH, 48)
    assert max(buffer.numel() for buffer in basis.buffers(recurse=False)) == 48**2
    assert sum(buffer.numel() for buffer in basis.buffers()) < (48 * 12) ** 2 / 10


def test_a_constant_is_one_coefficient():
    sizes = ti.TimeVertexFourier(GRAPH, 6, dtype=torch.float64).analyze(torch.ones(6, 12)).abs()
    assert (sizes > 1e-10).nonzero().tolist() == [[0, 0]]


def test_a_large_float32_batch_makes_the_round_trip(device):
    basis, x = (
        ti.TimeVertexFourier(geometric_graph(100), device=device),
        noise(16, 48, 100).float().to(device),
    )
    with torch.autocast(device):
        assert_close(basis.bfloat16().synthesize(basis.analyze(x)), x)


@pytest.mark.usefixtures("float64")
def test_interpolation_in_time_matches_numpy(device):
    y, observed = noise(20, 30), noise(20, 30, seed=1) > 0.5
    observed[7] = True
    now = np.arange(20)
    expected = [np.interp(now, now[m], x[m]) for x, m in zip(y.T.numpy(), observed.T.numpy(), strict=True)]
    np.testing.assert_allclose(interpolate_in_time(y.to(device), observed.to(device)).T.cpu(), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_it_comes_back_from_a_file(dtype, tmp_path, monkeypatch):
    basis = ti.TimeVertexFourier(GRAPH, np.int64(6), laplacian="normalized", dtype=dtype)
    ti.save(basis, tmp_path / "basis.safetensors")
    monkeypatch.delattr(torch.linalg, "eigh")
    loaded = ti.load(tmp_path / "basis.safetensors")
    assert repr(loaded) == "TimeVertexFourier(num_nodes=12, window=6, laplacian='normalized')"
    assert_close(loaded.analyze(noise(6, 12)), basis.analyze(noise(6, 12)), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("option", "value"),
    [("window", 0), ("window", 2.5), ("window", 10**6), ("laplacian", "signless"), ("max_nodes", 5)],
)
def test_wrong_options_are_named(option, value):
    with pytest.raises(ValueError, match=option):
        ti.TimeVertexFourier(GRAPH, **{option: value})


@pytest.mark.parametrize("shape", [(12,), (5, 12), (12, 6)], ids=str)
def test_a_wrong_shape_is_explained(shape):
    with pytest.raises(ValueError, match=r"\(\.\.\., 6, 12\)"):
        ti.TimeVertexFourier(GRAPH, 6).analyze(torch.ones(shape))
