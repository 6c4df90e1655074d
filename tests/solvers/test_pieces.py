"""The pieces of the iteration that a user may bring, and inputs that were once misread without a word."""

import copy
import math
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import TensorDataset

import torch_imatgi as ti
from sparse_signals import geometric_graph

DOUBLE = {"dtype": torch.float64}
RULES = {
    "hard": lambda c, t: np.where(abs(c) > t, c, 0),
    "soft": lambda c, t: np.sign(c) * np.maximum(abs(c) - t, 0),
    "garrote": lambda c, t: np.where(abs(c) > t, c - t**2 / c, 0),
}
SCHEDULE = torch.tensor([0.9, 0.5, 0.6, 0.2, 0.05], **DOUBLE)
QUICK = {"steps": 4, "check_every": 2, "batch_size": 8}


def noise(*shape, seed=0):
    return torch.randn(shape, **DOUBLE, generator=torch.Generator().manual_seed(seed))


def holed(*shape):
    return noise(*shape), noise(*shape, seed=1) > -0.5


def smooth(basis, count):
    return noise(count, 4) @ basis.eigenvectors[:, :4].T


def table_one(basis, values, mask, thresholds, rule, relaxation=1.3):
    """Each step's estimate. ``thresholds`` is (steps,), or (signals, steps)."""
    u, s = basis.eigenvectors.numpy(), mask.double().numpy()
    f = samples = s * values.numpy()
    for t in np.asarray(thresholds).T:
        g = rule(f @ u, np.asarray(t)[..., None]) @ u.T
        f = (1 - relaxation * s) * g + relaxation * samples
        yield torch.from_numpy(f)


def printed(basis, iterations=5, **options):
    return ti.IMATGI(basis, iterations, relaxation=1.3, keep_observed=False, **options)


def assert_same_weights(one, other):
    assert_close(list(one.parameters()), list(other.parameters()))


@pytest.fixture(scope="module")
def in_time():
    return ti.TimeVertexFourier(geometric_graph(12), window=8, **DOUBLE)


@pytest.fixture(scope="module")
def graphs():
    return [ti.GraphFourier(geometric_graph(count), **DOUBLE) for count in (12, 40, 14)]


@pytest.fixture(params=[ti.IMATGI, ti.AutoIMATGI, ti.LearnedIMATGI])
def solver(request):
    return request.param


class ScaledSoft(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_factor = nn.Parameter(torch.tensor(-1, **DOUBLE))

    def reset_parameters(self):
        nn.init.constant_(self.log_factor, -1)

    def forward(self, c, threshold):
        return c.sign() * (c.abs() - self.log_factor.exp() * threshold).relu()


# Rules


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("unit", [1, 3e4])
def test_each_rule_is_table_one(basis, problem, rule, unit):
    values, mask = problem[0] * unit, problem[1]
    *_, last = table_one(basis, values, mask, unit * 1.5 * np.exp(-0.6 * np.arange(1, 6)), RULES[rule])
    assert_close(printed(basis, alpha=0.6, beta=1.5 * unit, shrink=rule)(values, mask), last)


def test_a_function_works_in_the_signals_units(basis, problem):
    def capped(c, t):
        return (c * (abs(c) > t)).clip(-300, 300)

    values, mask = 1000 * problem[0], problem[1]
    *_, last = table_one(basis, values, mask, 1500 * np.exp(-0.6 * np.arange(1, 6)), capped)
    assert_close(printed(basis, alpha=0.6, beta=1500, shrink=capped)(values, mask), last)


def test_a_module_trains_and_resets(basis):
    model, signals = ti.IMATGI(basis, 5, shrink=ScaledSoft()), smooth(basis, 60)
    history = ti.fit(model, signals, steps=15, check_every=5, learning_rate=0.2, validation=signals)
    assert history.validation_loss[-1] < 0.6 * history.validation_loss[0]
    assert model.state_dict()["shrink.log_factor"] > -0.5
    model.reset_parameters()
    assert model.shrink.log_factor == -1


@pytest.mark.parametrize("rule", [*RULES, ScaledSoft()], ids=[*RULES, "module"])
def test_tied_modes_shrink_together(adjacency, rule):
    graph, (values, mask), order = adjacency["ring"], holed(6, 8), torch.tensor([3, 0, 6, 1, 7, 2, 5, 4])

    def change(ties):
        options = {"beta": 0.6, "shrink": rule, "ties": ties, **DOUBLE}
        renumbered = ti.IMATGI(graph[order][:, order], 5, **options)(values[:, order], mask[:, order])
        return (renumbered - ti.IMATGI(graph, 5, **options)(values, mask)[:, order]).abs().max()

    assert change("together") < 1e-9
    assert change("elementwise") > 1e-3


@pytest.mark.parametrize("rule", ["firm", 3, None, ScaledSoft], ids=str)
def test_a_bad_rule_is_refused(basis, rule):
    with pytest.raises(ValueError, match=r"shrink must be one of.*garrote"):
        ti.IMATGI(basis, shrink=rule)


@pytest.mark.parametrize("rule", [lambda c, t: c[..., :1], lambda c, t: None], ids=["shape", "nothing"])
def test_a_rule_must_return_coefficients(basis, problem, rule):
    with pytest.raises(ValueError, match="shrink must return"):
        ti.IMATGI(basis, shrink=rule)(*problem)


def test_only_a_named_rule_is_saved(basis, problem, tmp_path):
    model, path = ti.IMATGI(basis, 5, shrink="garrote"), tmp_path / "model.safetensors"
    ti.save(model, path)
    assert ti.load(path)(*problem).equal(model(*problem))
    with pytest.raises(TypeError, match="state_dict"):
        ti.save(ti.IMATGI(basis, shrink=ScaledSoft()), path)


# Thresholds


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("each", [False, True], ids=["shared", "per signal"])
def test_thresholds_are_table_one(basis, problem, rule, each):
    thresholds = SCHEDULE * noise(6, 5).exp() if each else SCHEDULE
    for unit, offset in (1, 0), (1e-7, 0), (3e4, 0), (1, 500):
        values, mask = (problem[0] + offset) * unit, problem[1]
        steps = list(table_one(basis, values, mask, thresholds * unit, RULES[rule]))
        model, close = printed(basis, shrink=rule), {"rtol": 1e-7, "atol": 1e-9 * unit}
        assert_close(model(values, mask, thresholds=thresholds * unit), steps[-1], **close)
        assert_close(list(model.each_step(values, mask, thresholds=thresholds * unit)), steps, **close)


def test_thresholds_in_any_form(basis, problem):
    model = ti.IMATGI(basis, 5, shrink="soft")
    for given in SCHEDULE.tolist(), SCHEDULE.numpy(), SCHEDULE.float(), SCHEDULE[None]:
        assert_close(model(*problem, thresholds=given), model(*problem, thresholds=SCHEDULE))


def test_several_schedules_for_one_signal(basis, problem):
    model, schedules, one = ti.IMATGI(basis, 5), SCHEDULE * noise(3, 1).exp(), [each[0] for each in problem]
    assert_close(
        model(*one, thresholds=schedules), torch.stack([model(*one, thresholds=t) for t in schedules])
    )


@pytest.mark.parametrize("rule", ["soft", "garrote"])
def test_gradients_reach_thresholds(basis, problem, rule):
    model, (values, mask) = ti.IMATGI(basis, 5, shrink=rule), problem
    inputs = values.clone().requires_grad_(), (SCHEDULE * noise(6, 5).exp()).requires_grad_()
    assert torch.autograd.gradcheck(lambda x, t: model(x, mask, thresholds=t), inputs, fast_mode=True)


@pytest.mark.parametrize("rule", ["soft", "garrote"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_extreme_thresholds_have_finite_gradients(basis, problem, rule, dtype):
    values, mask = problem[0].to(dtype).clone(), problem[1]
    values[0], values[1] = 0, 3
    thresholds = torch.tensor([math.inf, 1e30, 1, 0, 1e-30], dtype=dtype, requires_grad=True)
    filled = ti.IMATGI(basis, 5, shrink=rule, dtype=dtype)(
        values.requires_grad_(), mask, thresholds=thresholds
    )
    for each in filled, *torch.autograd.grad(filled.sum(), [values, thresholds]):
        assert each.isfinite().all()


def test_thresholds_stay_with_their_signal_under_tol(basis, problem):
    model, thresholds = ti.IMATGI(basis, 12, tol=0.15), noise(6, 1).exp() * 0.7 ** torch.arange(12)
    together = model.solve(*problem, thresholds=thresholds)
    assert len(together.steps.unique()) > 2
    for row, (values, mask) in enumerate(zip(*problem, strict=True)):
        alone = model.solve(values, mask, thresholds=thresholds[row])
        assert_close(tuple(alone), tuple(each[row] for each in together))


def test_thresholds_and_weights_in_chunks(basis, problem, monkeypatch):
    model, given = ti.IMATGI(basis, 5), {"thresholds": noise(6, 5).exp(), "weights": noise(6, 40).sigmoid()}
    whole = list(model.each_step(*problem, **given))
    monkeypatch.setattr(model, "chunk_rows", lambda basis: 4)
    assert_close(list(model.each_step(*problem, **given)), whole)
    assert_close(model(*problem, **given), whole[-1])


@pytest.mark.parametrize("length", [3, 8, 10, 21])
def test_thresholds_in_windows(in_time, length):
    model, (values, mask), thresholds = ti.IMATGI(in_time, 5), holed(2, length, 12), noise(2, 5).exp()
    alone = [model(values[row], mask[row], thresholds=thresholds[row]) for row in range(2)]
    assert_close(model(values, mask, thresholds=thresholds), torch.stack(alone))
    assert not alone[0].allclose(model(values[0], mask[0], thresholds=thresholds[1]))


@pytest.mark.parametrize("tol", [None, 0.3])
def test_thresholds_on_a_batch_of_graphs(graphs, tol):
    (values, mask), thresholds, sizes = holed(3, 66), SCHEDULE * noise(3, 5).exp(), [12, 40, 14]
    model = ti.IMATGI(None, 5, tol=tol, shrink="soft", **DOUBLE)
    parts = zip(values.split(sizes, 1), mask.split(sizes, 1), graphs, strict=True)
    alone = [model(x, seen, basis=graph, thresholds=thresholds) for x, seen, graph in parts]
    assert_close(
        model(values, mask, basis=ti.BatchFourier(graphs), thresholds=thresholds), torch.cat(alone, 1)
    )


@pytest.mark.parametrize("node_dim", [0, 1])
def test_thresholds_with_node_dim(basis, node_dim):
    (values, mask), thresholds = holed(2, 3, 40), noise(2, 3, 5).exp()
    moved = values.movedim(-1, node_dim), mask.movedim(-1, node_dim)
    filled = ti.IMATGI(basis, 5, node_dim=node_dim)(*moved, thresholds=thresholds)
    assert_close(filled.movedim(node_dim, -1), ti.IMATGI(basis, 5)(values, mask, thresholds=thresholds))


@pytest.mark.parametrize("shape", [(), (4,), (5, 6), (4, 5), (6, 1)], ids=str)
def test_thresholds_of_the_wrong_shape(basis, problem, shape):
    with pytest.raises(ValueError, match=r"\(5,\).*\(6, 5\)"):
        ti.IMATGI(basis, 5)(*problem, thresholds=torch.ones(shape))


def test_other_bad_thresholds(basis, problem):
    for bad in -1, math.nan:
        with pytest.raises(ValueError, match="negative or NaN"):
            ti.IMATGI(basis, 2)(*problem, thresholds=[1, bad])
    for other in ti.AutoIMATGI, ti.LearnedIMATGI:
        with pytest.raises(TypeError, match="give them to IMATGI"):
            other(basis, 5)(*problem, thresholds=SCHEDULE)


# Weights


@pytest.fixture(params=["graph", "windows", "graphs", "patches"])
def layout(request, basis, in_time, graphs):
    """A basis, and signals with their mask."""
    if request.param == "windows":
        return in_time, *holed(2, 13, 12)
    if request.param == "graphs":
        return ti.BatchFourier(graphs), *holed(3, 66)
    patches = request.param == "patches"
    return ti.PatchFourier(geometric_graph(40), patch_size=24, **DOUBLE) if patches else basis, *holed(3, 40)


def test_weights_of_0_and_1_are_a_mask(solver, layout):
    basis, values, mask = layout
    model, holes = solver(basis, 4), values.masked_fill(~mask, math.nan)
    expected = model(values, mask)
    assert_close(model(holes, weights=mask.double()), expected)
    assert_close(model(values, weights=mask), expected)
    assert_close(model(values, mask, weights=torch.ones_like(values)), expected)
    assert_close(model(holes, weights=1), expected)


def test_weights_are_the_s_of_table_one(basis, problem):
    values, weights = problem[0], noise(6, 40).sigmoid() * problem[1]
    *_, last = table_one(basis, values, weights, SCHEDULE, RULES["soft"])
    assert_close(printed(basis, shrink="soft")(values, weights=weights, thresholds=SCHEDULE), last)


def test_doubted_outliers_do_little_harm(solver, basis):
    truth, mask = smooth(basis, 20), holed(20, 40)[1]
    wrong = mask & (noise(20, 40, seed=2) > 1.3)
    model, values = solver(basis), truth + 3 * wrong
    trusting, doubting = model(values, mask), model(values, mask, weights=torch.where(wrong, 0.01, 1))
    for cells in ~mask, wrong:
        assert (doubting - truth)[cells].norm() < 0.5 * (trusting - truth)[cells].norm()
    assert doubting[mask & ~wrong].equal(values[mask & ~wrong])


def test_a_constant_stays_under_any_weights(solver, layout):
    basis, values, mask = layout
    constant = torch.full_like(values, 290)
    assert_close(solver(basis, 4)(constant, mask, weights=values.sigmoid()), constant)


def test_gradients_reach_weights(basis, problem):
    values, mask = problem
    model, weights = ti.IMATGI(basis, 3, beta=1, shrink="soft"), noise(6, 40).sigmoid().requires_grad_()
    assert torch.autograd.gradcheck(lambda w: model(values, mask, weights=w), weights, fast_mode=True)
    model = ti.LearnedIMATGI(basis, 3)
    assert torch.autograd.gradcheck(lambda w: model(values, mask, weights=w), weights, fast_mode=True)


def test_gradients_of_weights_are_finite_at_holes(solver, basis, problem):
    values, mask = problem
    weights = noise(6, 40).clamp(0, 1).index_fill(0, torch.tensor(0), 0).requires_grad_()
    filled = solver(basis, 4)(values.masked_fill(~mask, math.nan), weights=weights)
    (gradient,) = torch.autograd.grad(filled.square().sum(), weights)
    assert gradient.isfinite().all() and gradient.any() and not gradient[~mask].any()


@pytest.mark.parametrize("bad", [-0.1, 1.5, math.nan, math.inf])
def test_a_bad_weight_is_named(basis, bad):
    weights = torch.ones(3, 40)
    weights[1, 7] = bad
    with pytest.raises(ValueError, match=r"\[1, 7\].*from 0 to 1"):
        ti.IMATGI(basis)(noise(3, 40), weights=weights)


def test_weights_in_the_wrong_shape_or_place(basis):
    with pytest.raises(ValueError, match="weights of shape"):
        ti.IMATGI(basis)(noise(3, 40), weights=torch.ones(3))
    with pytest.raises(TypeError, match="weights="):
        ti.IMATGI(basis)(noise(3, 40), torch.ones(3, 40))


# Steps


@pytest.mark.parametrize("tol", [None, 0.4])
def test_the_last_step_is_the_call(solver, layout, tol):
    basis, values, mask = layout
    model = solver(basis, 5, tol=tol)
    steps = list(model.each_step(values, mask))
    assert len(steps) == 5
    assert_close(steps[-1], model(values, mask))
    assert all(each[mask].equal(values[mask]) for each in steps)


def test_the_steps_draw_nearer(solver, basis, problem):
    errors = [(filled - problem[0]).norm() for filled in solver(basis).each_step(*problem)]
    assert errors[-1] < 0.7 * errors[0]


def test_a_signal_that_met_tol_stays(basis, problem):
    model = ti.IMATGI(basis, tol=0.15)
    steps, result = torch.stack(list(model.each_step(*problem))), model.solve(*problem)
    assert result.steps.max() < 20
    for row, taken in enumerate(result.steps.tolist()):
        assert_close(steps[taken - 1 :, row], result.values[row].expand(21 - taken, -1))
        assert not steps[taken - 2, row].allclose(result.values[row])


def test_a_loss_on_an_early_step_trains_only_the_layers_before(basis, problem):
    model = ti.LearnedIMATGI(basis, 4)
    list(model.each_step(*problem))[1].square().sum().backward()
    assert (model.log_thresholds.grad != 0).tolist() == [True, True, False, False]


def test_the_steps_of_an_empty_batch(solver, layout):
    basis, values, mask = layout
    assert [each.shape for each in solver(basis, 3).each_step(values[:0], mask[:0])] == [values[:0].shape] * 3


# Layouts


@pytest.mark.parametrize("dims", [(1, 2), (-3, -2), (2, 1), (0, 3), (3, 0)], ids=str)
@pytest.mark.parametrize("length", [8, 11])
def test_time_and_nodes_anywhere(solver, in_time, dims, length):
    values, mask = holed(2, 3, length, 12)
    expected = solver(in_time, 3).solve(values, mask)
    model = solver(in_time, 3, time_dim=dims[0], node_dim=dims[1])
    moved = [each.movedim((2, 3), dims) for each in (values, mask)]
    result = model.solve(*moved)
    for filled in model(*moved), result.values, list(model.each_step(*moved))[-1]:
        assert_close(filled.movedim(dims, (2, 3)), expected.values)
    assert_close(
        result.coefficients.movedim(dims, (2, 3)) if length == 8 else result.coefficients, expected[1]
    )
    assert_close(result[2:], expected[2:])


def test_time_dim_without_a_basis_in_time(solver, basis):
    values, mask = holed(2, 3, 40, 2)
    assert_close(
        solver(basis, 3, node_dim=2, time_dim=1)(values, mask), solver(basis, 3, node_dim=2)(values, mask)
    )


def test_an_empty_time_step_is_filled_from_its_neighbours(in_time):
    values = (10 + torch.sin(torch.arange(24)[:, None] / 5 + noise(12) / 10))[None, :, :, None]
    mask = (torch.arange(24) != 10).view(1, 24, 1, 1)
    assert_close(ti.LearnedIMATGI(in_time, node_dim=2, time_dim=1)(values, mask), values, rtol=0, atol=0.3)


@pytest.mark.parametrize(
    ("shape", "node_dim"), [((1, 24, 12, 1), 2), ((2, 24, 12, 9), -2), ((24, 12, 2), 1)], ids=str
)
def test_channels_taken_for_time_are_warned_of(in_time, shape, node_dim):
    with pytest.warns(UserWarning, match="time_dim=-3"):
        ti.IMATGI(in_time, 1, node_dim=node_dim)(*holed(*shape))


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((30, 8, 12), {}),
        ((30, 3, 12), {}),
        ((30, 12, 8), {"node_dim": 1}),
        ((1, 24, 12, 1), {"node_dim": 2, "time_dim": 3}),
    ],
    ids=str,
)
def test_plain_layouts_are_not_warned_of(in_time, shape, options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ti.IMATGI(in_time, 1, **options)(*holed(*shape))


@pytest.mark.parametrize("time_dim", [2, -2, 4, -5])
def test_a_bad_time_dim(in_time, time_dim):
    with pytest.raises(ValueError, match="two different dimensions"):
        ti.IMATGI(in_time, node_dim=2, time_dim=time_dim)(noise(2, 8, 12, 3))


@pytest.mark.parametrize("masked", [False, True])
def test_fit_with_channels_last(in_time, masked, tmp_path):
    values, mask = holed(4, 2, 20, 12)
    plain, last = ti.LearnedIMATGI(in_time, 2), ti.LearnedIMATGI(in_time, 2, node_dim=2, time_dim=1)
    moved = values.movedim(1, -1), mask.movedim(1, -1)
    ti.fit(plain, (values, mask) if masked else values, validation=0, **QUICK)
    ti.fit(last, moved if masked else moved[0], validation=0, **QUICK)
    assert_same_weights(last, plain)
    ti.save(last, tmp_path / "model.safetensors")
    assert_close(ti.load(tmp_path / "model.safetensors")(*moved), plain(values, mask).movedim(1, -1))


@pytest.mark.parametrize("learn_basis", [False, True])
def test_reset_parameters_gives_a_new_model(basis, in_time, learn_basis):
    for each in basis, in_time:
        model = ti.LearnedIMATGI(each, 3, learn_basis)
        fresh, weights = copy.deepcopy(model.state_dict()), list(model.parameters())
        for weight in weights:
            weight.data += 0.3
        model.reset_parameters()
        assert_close(model.state_dict(), fresh)
        assert all(old is new for old, new in zip(weights, model.parameters(), strict=True))


# Overrides


@pytest.fixture(params=["1", "8", "2000", "shared mask"])
def batch(request):
    """Each of these has a fast path of its own."""
    values, mask = holed(2000 if request.param == "shared mask" else int(request.param), 40)
    return values, mask[0] if request.param == "shared mask" else mask


@pytest.mark.parametrize("how", ["subclass", "instance", "class"])
@torch.no_grad()
def test_a_replaced_step_is_called(solver, basis, batch, how, monkeypatch):
    calls, original, expected = [], solver.step, solver(basis, 4)(*batch)

    def step(self, problem, state, k):
        calls.append(k)
        return original(self, problem, state, k)

    model = (type("Mine", (solver,), {"step": step}) if how == "subclass" else solver)(basis, 4)
    if how == "instance":
        model.step = step.__get__(model)
    elif how == "class":
        monkeypatch.setattr(solver, "step", step)
    assert_close(model(*batch), expected)
    assert set(calls) == {1, 2, 3, 4}


@pytest.mark.parametrize("name", ["analyze", "synthesize"])
@pytest.mark.parametrize("how", ["subclass", "instance"])
@torch.no_grad()
def test_a_replaced_transform_is_called(solver, batch, name, how):
    calls, graph = [], geometric_graph(40)

    def transform(self, x):
        calls.append(x.shape)
        return getattr(ti.GraphFourier, name)(self, x)

    kind = type("Mine", (ti.GraphFourier,), {name: transform}) if how == "subclass" else ti.GraphFourier
    model = solver(kind(graph, **DOUBLE), 4)
    expected = solver(graph, 4, **DOUBLE)(*batch)
    if how == "instance":
        setattr(model.basis, name, transform.__get__(model.basis))
    calls.clear()
    assert_close(model(*batch), expected)
    assert len(calls) >= 4


def test_a_replaced_step_is_called_on_any_basis(solver, layout):
    calls, (basis, values, mask) = [], layout

    class Mine(solver):
        def step(self, problem, state, k):
            calls.append(k)
            return super().step(problem, state, k)

    Mine(basis, 3)(values, mask)
    assert set(calls) == {1, 2, 3}


# Inputs


def test_a_masked_array_marks_the_holes(solver, basis, problem):
    (values, mask), model, second = problem, solver(basis, 3), noise(40) > -1
    masked = np.ma.masked_equal(values.masked_fill(~mask, -999).numpy(), -999)
    assert_close(model(masked), model(values, mask))
    assert_close(model(list(masked)), model(values, mask))
    assert_close(model(masked, second), model(values, mask & second))
    assert_close(model(masked, weights=second.double()), model(values, mask & second))
    assert_close(model(masked.astype(int)), model(values.long(), mask))
    masked[:, ~second.numpy()] = math.nan
    assert_close(model(masked), model(values, mask & second))


@pytest.mark.parametrize("count", [1, 2, 40])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("name", ["mask", "weights"])
def test_a_mask_without_the_channels_is_refused_for_any_batch(basis, count, channels, name):
    model, values, mask = ti.IMATGI(basis, 2, node_dim=1), noise(count, 40, channels), holed(count, 40)[1]
    with pytest.raises(ValueError, match=r"\[\.\.\., None\]"):
        model(values, **{name: mask})
    assert_close(model(values, **{name: mask[..., None]}), model(values, mask[..., None].expand_as(values)))
    assert_close(model(values, **{name: mask[0]}), model(values, mask[0, :, None].expand_as(values)))


@pytest.mark.parametrize("name", ["alpha", "beta", "relaxation", "tol"])
def test_an_option_that_requires_grad_is_refused(basis, name):
    for given in nn.Parameter(torch.tensor(0.5)), torch.tensor(0.5, requires_grad=True).exp():
        with pytest.raises((TypeError, ValueError), match=f"{name}.*(grad|train|learn)"):
            ti.IMATGI(basis, **{name: given})


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("spread", [300, 30_000])
def test_float16_near_its_limit(solver, layout, sign, spread):
    basis, values, mask = layout
    model, values = (
        solver(basis, 4, dtype=torch.float32),
        (sign * (65_500 + spread * values.clamp(-2, 0))).half(),
    )
    result = model.solve(values, mask)
    assert result.values.dtype == torch.float16 and result.values[mask].equal(values[mask])
    assert result.values.isfinite().all() and result.coefficients.isfinite().all()


@pytest.mark.parametrize("form", ["tuple", "list", "dataset", "pairs", "arrays", "masked array"])
def test_fit_uses_a_mask_as_one(basis, form):
    values, mask = smooth(basis, 20), holed(20, 40)[1]
    junk = values.masked_fill(~mask, -999)
    data = {
        "tuple": (junk, mask),
        "list": [junk, mask],
        "dataset": TensorDataset(junk, mask),
        "pairs": list(zip(junk, mask, strict=True)),
        "arrays": (junk.numpy(), mask.numpy()),
        "masked array": np.ma.array(junk.numpy(), mask=~mask.numpy()),
    }[form]
    model, expected = ti.LearnedIMATGI(basis, 2), ti.LearnedIMATGI(basis, 2)
    ti.fit(model, data, validation=0, **QUICK)
    ti.fit(expected, values.masked_fill(~mask, math.nan), validation=0, **QUICK)
    assert_same_weights(model, expected)


def test_fit_refuses_labels_in_place_of_a_mask(basis):
    with pytest.raises(ValueError, match="mask"):
        ti.fit(ti.LearnedIMATGI(basis, 2), TensorDataset(smooth(basis, 20), torch.arange(20)), **QUICK)


@pytest.mark.parametrize("level", [0, 5])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_snr_trains_beside_flat_signals(basis, level, dtype):
    signals = smooth(basis, 40)
    signals[::3] = level
    model = ti.LearnedIMATGI(basis, 2, dtype=dtype)
    history = ti.fit(model, signals, loss="snr", steps=10, check_every=5, validation=signals)
    assert history.validation_loss[-1] < history.validation_loss[0] < math.inf


def test_a_trained_model_fills_alike_in_any_unit(basis, problem):
    celsius, (values, mask) = 10 + 5 * smooth(basis, 40), problem
    model, other = ti.LearnedIMATGI(basis, 3), ti.LearnedIMATGI(basis, 3)
    ti.fit(model, celsius, validation=0, **QUICK)
    ti.fit(other, celsius + 273.15, validation=0, **QUICK)
    for factor, offset in (1, 273.15), (1.8, 32), (1e-3, -1e3):
        for each in model, other:
            assert_close(
                (each(factor * values + offset, mask) - offset) / factor,
                model(values, mask),
                rtol=0,
                atol=1e-5,
            )


def test_auto_is_as_good_beside_a_large_offset(basis, problem):
    model, (values, mask) = ti.AutoIMATGI(basis), problem
    errors = [(model(values + offset, mask) - offset - values).norm() for offset in (0, 1e5)]
    assert errors[1] < 1.1 * errors[0]
