"""The calling convention that every solver shares."""

import copy
import math
from functools import partial

import pytest
import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import torch_imatgi as ti


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def with_gradients(model, values, mask):
    values = values.clone().requires_grad_()
    filled = model(values, mask)
    inputs = [values, *model.parameters()]
    return filled, *torch.autograd.grad(filled.square().sum(), inputs, materialize_grads=True)


@pytest.fixture
def model(make, basis):
    return make(basis)


@pytest.fixture
def working_memory(watch):
    """The most bytes alive at once in tensors that a call made, apart from its result."""

    def measure(model, *inputs):
        given = {StorageWeakRef(t.untyped_storage()) for t in (*inputs, *model.buffers())}
        alive, history = {}, []

        def note(operator, arguments, result):
            for storage in (t.untyped_storage() for t in tree_leaves(result) if torch.is_tensor(t)):
                alive[StorageWeakRef(storage)] = storage.nbytes()
            for key in [key for key in alive if key.expired() or key in given]:
                del alive[key]
            history.append(dict(alive))

        with torch.no_grad(), watch(note):
            output = StorageWeakRef(model(*inputs).untyped_storage())
        return max(sum(moment.values()) - moment.get(output, 0) for moment in history)

    return measure


@pytest.mark.parametrize("batch", [(), (1,), (2, 3), (1, 2, 1, 3), (0,), (2, 0)], ids=str)
@pytest.mark.usefixtures("float64")
def test_any_batch_shape(model, problem, batch, device):
    values, mask = (part.to(device) for part in problem)

    def shaped(rows):
        return rows[: math.prod(batch)].reshape(batch + rows.shape[1:])

    expected = model.to(device).solve(values, mask)
    assert_close(model(shaped(values), shaped(mask)), shaped(expected.values))
    assert_close(tuple(model.solve(shaped(values), shaped(mask))), tuple(map(shaped, expected)))


@pytest.mark.parametrize("shape", [(40,), (3, 40), (2, 1, 40), (2, 3, 1), (4, 2, 3, 40), ()], ids=str)
def test_masks_broadcast(model, problem, shape):
    values, mask = problem[0].view(2, 3, 40), noise(*shape) > -0.5
    assert_close(model(values, mask), model(*(t.clone() for t in torch.broadcast_tensors(values, mask))))


def test_nan_marks_the_missing_without_a_mask(model, problem):
    values, mask = problem
    assert torch.equal(model(values.masked_fill(~mask, math.nan)), model(values, mask))


@pytest.mark.parametrize("node_dim", [0, 1, 2, -2, -3])
@pytest.mark.parametrize("marks", ["per value", "per node", "nan"])
def test_node_dim(make, basis, problem, node_dim, marks):
    values, mask = (part.view(2, 3, 40) for part in problem)
    mask = mask[0, 0] if marks == "per node" else mask
    expected = make(basis).solve(values, mask)
    inputs = [values.masked_fill(~mask, math.nan)] if marks == "nan" else [values, mask]
    moved = [part.movedim(-1, node_dim) if part.dim() == 3 else part for part in inputs]
    result = make(basis, node_dim=node_dim).solve(*moved)
    assert_close([part.movedim(node_dim, -1) for part in result[:2]], expected[:2])
    assert_close(result[2:], expected[2:])


def test_keep_observed_changes_the_observed_nodes_only(make, basis, problem):
    values, mask = problem
    raw = make(basis, keep_observed=False)(values, mask)
    assert not torch.equal(raw[mask], values[mask])
    assert torch.equal(make(basis)(values, mask), torch.where(mask, values, raw))


@pytest.mark.parametrize("rows", [0, slice(None)], ids=["single", "batch"])
@pytest.mark.parametrize("working", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64], ids=str)
def test_observed_values_come_back_bit_for_bit(make, basis, problem, rows, working, dtype, device):
    values, mask = problem[0].to(device, dtype), problem[1].to(device)
    values[:, :2], mask[:, :2] = values.new_tensor([-0.0, torch.finfo(dtype).tiny / 2]), True
    values, mask = values[rows], mask[rows]
    before = values.clone()
    filled = make(basis, dtype=working, device=device)(values, mask)
    assert filled.dtype == dtype
    assert filled.isfinite().all()
    assert torch.equal(filled[mask].view(torch.uint8), before[mask].view(torch.uint8))
    assert torch.equal(values, before)


@pytest.mark.parametrize("change", ["huge", "inf", "nan", "zeros", "all hidden", "all observed"])
@pytest.mark.usefixtures("float64")
def test_no_signal_affects_another(model, problem, change, device):
    values, mask = (part.to(device) for part in problem)
    expected = model.to(device)(values, mask)
    if change.startswith("all"):
        mask[0] = change == "all observed"
    else:
        values[0] *= {"huge": 1e12, "inf": math.inf, "nan": math.nan, "zeros": 0}[change]
    filled = model(values, mask)
    assert torch.equal(filled[1:], expected[1:])
    assert filled[0].isfinite().all() == (change not in ("inf", "nan"))


@pytest.mark.parametrize("rows", [0, slice(None)], ids=["single", "batch"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_an_all_false_mask_gives_finite_results(model, problem, rows, dtype):
    values, mask = problem[0].to(dtype), problem[1]
    mask[0] = False
    inputs = values[rows], mask[rows]
    for part in (*model.to(dtype).solve(*inputs), *with_gradients(model, *inputs)):
        assert part.isfinite().all()


@pytest.mark.parametrize("junk", [math.nan, math.inf, -math.inf, 1e300])
@pytest.mark.usefixtures("float64")
def test_what_is_under_a_false_is_never_read(model, problem, junk, device):
    values, mask = (part.to(device) for part in problem)
    spoiled = values.masked_fill(~mask, junk)
    results = with_gradients(model.to(device), spoiled, mask)
    assert_close(results, with_gradients(model, values, mask), rtol=1e-12, atol=1e-12)
    assert not results[1][~mask].any()
    assert torch.equal(model(spoiled[0], mask[0]), model(values[0], mask[0]))


@pytest.mark.parametrize("rows", [1, 4, 5])
@pytest.mark.parametrize("strided", [False, True])
def test_chunks_give_the_same_result(model, problem, monkeypatch, rows, strided):
    if strided:
        problem = [part.view(2, 1, 3, 40).transpose(0, 2) for part in problem]

    def everything():
        with torch.no_grad():
            result = model.solve(*problem)
        return *result, *with_gradients(model, *problem)

    expected = everything()
    monkeypatch.setattr(model, "chunk_rows", lambda basis: rows)
    assert_close(everything(), expected)


@pytest.mark.parametrize("marks", ["per value", "per node", "nan"])
@pytest.mark.parametrize("layout", ["flat", "nested", "transposed", "integers"])
def test_working_memory_does_not_grow_with_the_batch(make, basis, monkeypatch, working_memory, marks, layout):
    model = make(basis, iterations=1)
    monkeypatch.setattr(model, "chunk_rows", lambda basis: 8)

    def memory(count):
        values = noise(count, 40) if layout == "flat" else noise(2, count // 2, 40)
        values = {"transposed": values.transpose(0, 1), "integers": values.long()}.get(layout, values)
        masks = {"per value": [values > 0], "per node": [noise(40) > 0], "nan": []}
        return working_memory(model, values, *masks[marks])

    assert 0 < memory(128) <= 1.02 * memory(32)


def test_a_very_large_batch_is_chunked(make, basis, working_memory):
    model, values = make(basis, iterations=1, dtype=torch.float32), noise(40).float()
    rows = model.chunk_rows(model.basis)
    small, large = (working_memory(model, values.expand(count * rows, 40)) for count in (3, 6))
    assert 0 < large <= 1.02 * small


def test_working_memory_does_not_grow_with_the_steps(make, basis, working_memory):
    inputs = noise(256, 40), noise(256, 40, seed=1) > 0
    few, many = (working_memory(make(basis, iterations=steps), *inputs) for steps in (10, 30))
    assert 0 < many <= 1.05 * few


@pytest.mark.usefixtures("float64")
def test_solve_describes_the_result(model, basis, problem, device):
    values, mask = (part.to(device) for part in problem)
    result = model.to(device).solve(values, mask)
    misfit = mask * (values - basis.synthesize(result.coefficients))
    assert torch.equal(result.values, model(values, mask))
    assert_close(result.residual, misfit.norm(dim=1) / (mask * values).norm(dim=1))
    assert result.steps.tolist() == [5] * 6
    assert result.converged.dtype == result.recovered.dtype == torch.bool
    assert not (result.recovered & (result.residual > 1e-3)).any()


@pytest.mark.parametrize("name", ["ring", "grid", "star", "one edge", "isolated node"])
@pytest.mark.parametrize("laplacian", ["normalized", "combinatorial"])
@pytest.mark.usefixtures("float64")
def test_renumbering_the_nodes_renumbers_the_output(make, adjacency, name, laplacian, device):
    graph = adjacency[name]
    values, mask = noise(8, len(graph)).to(device), noise(8, len(graph), seed=1).to(device) > -0.5
    order = noise(len(graph), seed=2).argsort()
    first, second = (
        make(ti.GraphFourier(g, laplacian, dtype=torch.float64), iterations=10, device=device)
        for g in (graph, graph[order][:, order])
    )
    expected = first(values, mask)[:, order]
    assert_close(second(values[:, order], mask[:, order]), expected)
    assert_close(second(values[0, order], mask[0, order]), expected[0])


@pytest.mark.parametrize("name", ["isolated node", "one edge", "no edge", "one node"])
@pytest.mark.parametrize("last_observed", [False, True])
@pytest.mark.parametrize("batch", [(), (3,)], ids=str)
def test_isolated_nodes_give_finite_output(make, adjacency, name, last_observed, batch):
    values = noise(*batch, len(adjacency[name])).float()
    mask = values > -0.5
    mask[..., -1] = last_observed
    filled = make(adjacency[name])(values, mask)
    assert filled.shape == values.shape
    assert filled.isfinite().all()
    assert torch.equal(filled[mask], values[mask])


@pytest.mark.parametrize("scale", [1e-12, 3.0, 1e12])
@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-3), (torch.float64, 1e-9)], ids=str)
def test_the_output_scales_with_the_input(model, problem, scale, dtype, error, device):
    values, mask = problem[0].to(device, dtype), problem[1].to(device)
    model.to(device, dtype)
    assert_close(model(scale * values, mask) / scale, model(values, mask), rtol=0, atol=error)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int64, torch.bool], ids=str)
def test_integers_are_promoted(model, problem, dtype):
    values, mask = (20 * problem[0].abs()).round().to(dtype), problem[1]
    assert_close(model(values, mask), model(values.double(), mask), rtol=0, atol=0)


@pytest.mark.parametrize("convert", [torch.Tensor.numpy, torch.Tensor.tolist])
def test_arrays_and_lists_are_accepted(model, problem, convert):
    assert_close(model(*map(convert, problem)), model(*problem))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_autocast_changes_nothing(model, problem, dtype, device):
    inputs = problem[0].to(device, torch.float32), problem[1].to(device)
    expected = model.to(device, torch.float32)(*inputs)
    with torch.autocast(device, dtype):
        assert torch.equal(model(*inputs), expected)
        assert torch.is_autocast_enabled(device)


def test_reduced_precision_products_are_suspended_and_restored(model, problem, watch, request):
    backend, seen = torch.backends.mkldnn.matmul, set()
    request.addfinalizer(partial(setattr, backend, "fp32_precision", backend.fp32_precision))
    backend.fp32_precision = "bf16"

    def note(operator, arguments, result):
        if operator.overloadpacket is torch.ops.aten.mm:
            seen.add(backend.fp32_precision)

    with watch(note):
        model.float()(*problem)
    assert seen == {"ieee"}
    assert backend.fp32_precision == "bf16"


def test_a_cast_to_bfloat16_and_back_loses_nothing(model, problem):
    expected = model.float()(*problem)
    assert torch.equal(model.bfloat16().float()(*problem), expected)


def test_copies_give_the_same_result(make, basis, problem, tmp_path):
    model = make(basis, iterations=3, keep_observed=False)
    ti.save(model, tmp_path / "model.safetensors")
    for other in (copy.deepcopy(model), ti.load(tmp_path / "model.safetensors")):
        assert torch.equal(other(*problem), model(*problem))
        assert "iterations=3" in repr(other)


@pytest.mark.parametrize(
    ("values", "mask", "error", "words"),
    [
        (torch.ones(40, 3), None, ValueError, r"40 nodes.*\(40, 3\).*node_dim"),
        (torch.ones(()), None, ValueError, "40 nodes"),
        (torch.ones(40, dtype=torch.complex64), None, TypeError, "real"),
        (torch.ones(40), torch.ones(40), TypeError, "boolean, True where observed"),
        (torch.ones(3, 40), torch.ones(2, 40) > 0, ValueError, r"\(2, 40\).*broadcast.*\(3, 40\)"),
        (torch.ones(40, device="meta"), None, ValueError, "values on meta.*solver on cpu"),
        (torch.ones(40), torch.ones(40, device="meta") > 0, ValueError, "mask on meta.*solver on cpu"),
    ],
)
def test_wrong_inputs_are_explained(model, values, mask, error, words):
    with pytest.raises(error, match=words):
        model(values, mask)


@pytest.mark.parametrize(
    ("option", "value"),
    [("iterations", 0), ("iterations", 2.5), ("node_dim", "last"), ("dtype", torch.int64)],
)
def test_wrong_options_are_named(make, basis, option, value):
    with pytest.raises(ValueError, match=option):
        make(basis, **{option: value})
