"""Every solver behaves as an ordinary layer under torch's transforms."""

import shutil

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map_only

import torch_imatgi as ti
from sparse_signals import draw


@pytest.fixture(params=["geometric", "grid"], ids=["distinct", "tied"])
def model(request, make, adjacency):
    return make(adjacency[request.param], iterations=3, dtype=torch.float64)


@pytest.fixture
def inputs(model):
    return draw(model.basis, 5, k=2, p=0.8, kind="power-law")


@pytest.fixture
def compiler():
    torch.compiler.reset()
    yield torch.compile
    torch.compiler.reset()


def with_gradient(model, values, mask):
    values = values.clone().requires_grad_()
    filled = model(values, mask)
    return filled, *torch.autograd.grad(filled.square().sum(), values)


@pytest.mark.parametrize("rows", [0, slice(2)], ids=["single", "batch"])
@pytest.mark.usefixtures("float64")
def test_gradcheck(model, inputs, rows, device):
    values, mask = (part[rows].to(device) for part in inputs)
    model.to(device)
    assert torch.autograd.gradcheck(lambda x: model(x, mask), values.requires_grad_(), nondet_tol=1e-12)


def test_gradients_reach_the_observed_values_from_the_filled_ones(model, inputs):
    values, mask = inputs
    (gradient,) = torch.autograd.grad(model(values.requires_grad_(), mask)[~mask].sum(), values)
    assert gradient[mask].any()


def test_compiles_as_one_graph(model, inputs, compiler):
    compiled = compiler(model, fullgraph=True, backend="aot_eager")
    assert_close(with_gradient(compiled, *inputs), with_gradient(model, *inputs))


@pytest.mark.skipif(not (shutil.which("g++") or shutil.which("clang++")), reason="no C++ compiler")
def test_imatgi_compiles_with_inductor(basis, problem, compiler):
    model = ti.IMATGI(basis, iterations=1, beta=0.5)
    # Probing vector instructions and precompiling headers would take most of a minute on a cold cache.
    with torch._inductor.config.patch({"cpp.vec_isa_ok": False, "cpp_cache_precompile_headers": False}):
        assert_close(compiler(model, fullgraph=True)(*problem), model(*problem))


@pytest.mark.parametrize("dynamic", [False, True], ids=["static", "dynamic"])
def test_exports(model, inputs, dynamic):
    shapes = [{0: torch.export.Dim("batch")}] * 2 if dynamic else None
    exported = torch.export.export(model, inputs, dynamic_shapes=shapes).module()
    for count in (1, 9) if dynamic else (5,):
        others = draw(model.basis, count, k=2, p=0.7, seed=1, kind="gaussian")
        assert_close(exported(*others), model(*others))


@pytest.mark.parametrize("in_dims", [(0, 0), (0, None), (None, 0)], ids=str)
@pytest.mark.usefixtures("float64")
def test_vmap(model, inputs, in_dims, device):
    inputs = [(part if dim == 0 else part[0]).to(device) for part, dim in zip(inputs, in_dims, strict=True)]
    assert_close(torch.vmap(model.to(device), in_dims)(*inputs), model(*inputs))


def test_per_signal_gradients(model, inputs):
    gradient = torch.func.grad(lambda values, mask: model(values, mask).square().sum())
    assert_close(torch.vmap(gradient)(*inputs), with_gradient(model, *inputs)[1])


def test_a_call_in_inference_mode_spoils_no_later_one(model, inputs):
    values, mask = (part[0] for part in inputs)
    with torch.inference_mode():
        first = model(values, mask)
    assert_close(model(values, mask), first)
    assert_close(with_gradient(model, values, mask)[0], first)


@pytest.mark.parametrize("rows", [0, slice(None)], ids=["single", "batch"])
def test_a_fixed_step_count_never_reads_a_value_on_the_host(model, inputs, rows):
    """Meta tensors hold no values, so any read, or any shape that depends on one, raises."""
    values, mask = (part[rows].to("meta") for part in inputs)
    model.to("meta")
    for result in (model.solve(values, mask).values, *with_gradient(model, values, mask)):
        assert result.is_meta
        assert result.shape == values.shape


class WithoutCudaRuntime(TorchFunctionMode):
    """A few tensor methods ask the CUDA runtime even for fake tensors: run those on meta twins."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func.__name__ not in ("__getitem__", "__setitem__", "__invert__", "contiguous"):
            return func(*args, **(kwargs or {}))
        (device,) = {leaf.device for leaf in tree_leaves(args) if torch.is_tensor(leaf)}
        result = func(*tree_map_only(torch.Tensor, lambda t: torch.empty_like(t, device="meta"), args))
        return None if result is None else torch.empty_like(result, device=device)


def test_fake_cuda_tensors_catch_a_device_mismatch():
    with FakeTensorMode(), WithoutCudaRuntime(), pytest.raises(RuntimeError, match="device"):
        torch.empty(3, device="cuda")[:2] + torch.empty(2)


@pytest.mark.parametrize("batch", [(), (2, 3)], ids=str)
@pytest.mark.parametrize("masked", [False, True])
def test_every_tensor_stays_on_a_fake_cuda_device(model, batch, masked, monkeypatch):
    monkeypatch.setattr(model, "chunk_rows", lambda basis: 4)
    assert_stays_on_fake_cuda(model, batch, masked)


@pytest.mark.parametrize(("length", "masked"), [(2, True), (6, False)])
def test_a_series_stays_on_a_fake_cuda_device(make, adjacency, length, masked):
    assert_stays_on_fake_cuda(make(ti.TimeVertexFourier(adjacency["grid"], 4), 2), (2, length), masked)


def assert_stays_on_fake_cuda(model, batch, masked):
    with FakeTensorMode(), WithoutCudaRuntime(), torch.no_grad():
        for module in model.modules():
            for name, tensor in module.named_buffers(recurse=False):
                setattr(module, name, torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda"))
            for name, tensor in module.named_parameters(recurse=False):
                fake = torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda")
                setattr(module, name, nn.Parameter(fake, requires_grad=False))
        values = torch.empty(*batch, model.basis.num_nodes, device="cuda")
        result = model.solve(values, values > 0 if masked else None)
    assert {part.device.type for part in result} == {"cuda"}
    assert result.values.shape == values.shape


class Outer(nn.Module):
    def __init__(self, solver):
        super().__init__()
        self.solver = solver

    def forward(self, values, mask):
        return self.solver(values, mask)


def with_gain(module):
    """Put a parameter before the solver: DistributedDataParallel refuses a module with none."""
    module.input_gain = nn.Parameter(torch.tensor(1.5, dtype=torch.float64))
    module.register_forward_pre_hook(lambda self, args: (self.input_gain * args[0], args[1]))
    return module


@pytest.mark.parametrize("nested", [False, True], ids=["alone", "nested"])
def test_two_distributed_forwards_then_one_backward(model, inputs, process_group, nested):
    module, (values, mask) = with_gain(Outer(model) if nested else model), inputs

    def gradients(layer):
        module.zero_grad()
        (layer(values, mask).square().sum() + layer(values.flip(0), mask).sum()).backward()
        return [parameter.grad.clone() for parameter in module.parameters()]

    expected = gradients(module)
    assert_close(gradients(DistributedDataParallel(module)), expected)


def test_the_basis_is_not_broadcast_at_each_step(model, inputs, process_group, monkeypatch):
    model.counter = nn.Module()
    model.counter.register_buffer("calls", torch.zeros(1))
    parallel, sent = DistributedDataParallel(with_gain(model)), []
    monkeypatch.setattr(dist, "_broadcast_coalesced", lambda group, tensors, *rest: sent.extend(tensors))
    for _ in range(2):
        parallel(*inputs).sum().backward()
    assert {id(tensor) for tensor in sent} == {id(model.counter.calls)}
