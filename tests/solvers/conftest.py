import socket

import pytest
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode

import torch_imatgi as ti
from sparse_signals import draw, geometric_graph


def with_learned_basis(basis, **options):
    return ti.LearnedIMATGI(basis, learn_basis=True, **options)


# Each is called as factory(basis_or_graph, iterations=..., **options).
SOLVERS = [ti.IMATGI, ti.AutoIMATGI, ti.LearnedIMATGI, with_learned_basis]


@pytest.fixture(params=SOLVERS, ids=lambda factory: factory.__name__)
def make(request):
    """Build each solver in turn; two calls with the same arguments give the same solver."""

    def build(basis, iterations=5, **options):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            return request.param(basis, iterations=iterations, **options)

    return build


@pytest.fixture
def basis():
    """Forty nodes in float64, so that rounding moves no coefficient across a threshold."""
    return ti.GraphFourier(geometric_graph(40), dtype=torch.float64)


@pytest.fixture
def problem(basis):
    """Six nearly sparse signals and their masks: no solver is exact on them, so every step shows."""
    signals, mask = draw(basis, 6, k=4, p=0.7)
    noise = torch.randn(signals.shape, dtype=signals.dtype, generator=torch.Generator().manual_seed(1))
    return signals + 0.02 * noise, mask


@pytest.fixture
def adjacency():
    """Graphs by name. All but the first have repeated eigenvalues."""
    path = torch.ones(3).diag(1) + torch.ones(3).diag(-1)
    ring, star, one_edge = torch.eye(8).roll(1, 0), torch.zeros(9, 9), torch.zeros(10, 10)
    star[0, 1:] = one_edge[0, 1] = 1
    return {
        "geometric": geometric_graph(12),
        "ring": ring + ring.T,
        "grid": torch.kron(path, torch.eye(4)) + torch.kron(torch.eye(4), path),
        "star": star + star.T,
        "one edge": one_edge + one_edge.T,
        "isolated node": torch.block_diag(ring + ring.T, torch.zeros(1, 1)),
        "no edge": torch.zeros(5, 5),
        "one node": torch.zeros(1, 1),
    }


@pytest.fixture
def watch():
    """``with watch(callback):`` calls ``callback(operator, arguments, result)`` after each operation."""

    class Watch(TorchDispatchMode):
        def __init__(self, callback):
            super().__init__()
            self.callback = callback

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.callback(func, args, result)
            return result

    return Watch


@pytest.fixture
def process_group(tmp_path, monkeypatch):
    if not (dist.is_available() and dist.is_gloo_available()):
        pytest.skip("this build of torch has no gloo")
    for _, name in socket.if_nameindex():
        if name in ("lo", "lo0"):  # gloo would otherwise listen on whatever the host name resolves to
            monkeypatch.setenv("GLOO_SOCKET_IFNAME", name)
    dist.init_process_group("gloo", store=dist.FileStore(str(tmp_path / "store"), 1), rank=0, world_size=1)
    yield
    dist.destroy_process_group()
