"""ti.fit on DeepIMATGI: what it learns, from which forms of data, and its intervals."""

import itertools

import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch_geometric.data import Batch, Data

import torch_imatgi as ti
from torch_imatgi.training import fitting, loop
from torch_imatgi.training.deep import history
from torch_imatgi.training.deep.holes import SceneHoles
from torch_imatgi.training.deep.scenes import read_scenes, set_aside
from torch_imatgi.training.orthogonal import OrthogonalMomentum

SMALL = {"layers": 2, "width": 12}
RING = nx.cycle_graph(16)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def on_points(signal, nodes):
    edges = ti.knn_graph(points := torch.rand(nodes, 2), 6)
    return Data(x=signal(points), edge_index=edges.indices(), edge_weight=edges.values().float())


def error(model, truth, mask, **given):
    with torch.no_grad():
        return (model(truth, mask, **given) - truth)[~mask.expand_as(truth)].abs().mean()


def correlated(rows):
    """Rows of a known Gaussian law, in which every node has its own level and spread."""
    generator = torch.Generator().manual_seed(1)
    mixing = torch.cat([torch.randn(3, 16, generator=generator), 0.3 * torch.eye(16)]) * torch.logspace(
        0, 1, 16
    )
    level = 1000 + 100 * torch.randn(16, generator=generator)
    return (level + torch.randn(rows, 19) @ mixing)[..., None], level, mixing.T @ mixing


def test_on_one_network_it_starts_from_the_conditional_mean_and_covers_what_it_says():
    values, level, covariance = correlated(2400)
    train, test, mask = values[:2000].clone(), values[2000:], torch.rand(400, 16, 1) < 0.7
    train[torch.rand_like(train) < 0.1] = torch.nan
    ti.fit(model := ti.DeepIMATGI(RING, **SMALL), train, steps=2)
    best = torch.stack(
        [
            level + covariance[:, seen] @ torch.linalg.solve(covariance[seen][:, seen], (row - level)[seen])
            for row, seen in zip(test[..., 0], mask[..., 0], strict=True)
        ]
    )
    assert error(model, test, mask) < 1.05 * (best[..., None] - test)[~mask].abs().mean()
    for coverage in 0.5, 0.9:
        lower, upper = model.interval(test, mask, coverage)
        assert abs(((lower <= test) & (test <= upper))[~mask].float().mean() - coverage) < 0.04
        assert lower[mask].equal(test[mask]) and upper[mask].equal(test[mask])


def test_a_training_row_gets_its_first_guess_from_other_rows():
    values, model = correlated(50)[0], ti.DeepIMATGI(RING, **SMALL)
    folds = history.study(model, read_scenes(model, values), torch.Generator())
    assert sorted(row for fold in folds for row in fold.rows) == list(range(50))
    for fold in folds:
        assert_close(fold.known.level, values[[row not in fold.rows for row in range(50)]].mean(0))
    assert_close(model.network.level, values.mean(0))


def test_a_network_too_large_for_a_covariance_still_learns_each_nodes_level(monkeypatch):
    monkeypatch.setattr(history, "MOST_JOINT_VALUES", 8)
    values, mask, model = correlated(200)[0], torch.rand(200, 16, 1) < 0.7, ti.DeepIMATGI(RING, **SMALL)
    before = error(model, values, mask)
    ti.fit(model, values, steps=2)
    assert not model.network.precision.numel() and error(model, values, mask) < before / 5


def test_a_dead_node_and_a_constant_one_get_sensible_fills():
    values = 20 + torch.randn(100, 1, 1) + 0.1 * torch.randn(100, 16, 1)
    values[:, 3], values[:, 9] = torch.nan, 7
    ti.fit(model := ti.DeepIMATGI(RING, **SMALL), values, steps=2)
    filled = model(values.index_fill(1, torch.tensor(9), torch.nan)).detach()
    assert (filled[:, 3] - values[:, 2]).abs().mean() < 0.7 and (filled[:, 9] - 7).abs().max() < 0.1


@pytest.mark.filterwarnings("ignore:no data is set aside")
@pytest.mark.parametrize("rows", [3, 60])
def test_signals_that_are_sparse_in_the_modes_are_recovered_whatever_the_layers_learn(rows):
    graph = ti.knn_graph(torch.rand(400, 2))
    values = ti.GraphFourier(graph).synthesize(torch.randn(80, 400) * (torch.rand(80, 400) < 0.05))[..., None]
    ti.fit(model := ti.DeepIMATGI(graph, **SMALL), values[:rows], steps=2)
    model.unrolled.out.data.normal_()
    errors = model(values[60:], torch.rand(20, 400, 1) < 0.7) - values[60:]
    assert errors.abs().amax(1).median() < 1e-3


def steps_of(points):
    return (points @ torch.randn(2, 3) + 0.3 * torch.randn(3) > 0).float() @ torch.randn(3, 1)


def test_thresholds_learn_sharp_fronts_better_than_linear_layers_and_carry_to_a_new_graph():
    train, test = (
        [on_points(steps_of, 300) for _ in range(20)],
        Batch.from_data_list([on_points(steps_of, 400) for _ in range(8)]),
    )
    mask, errors = torch.rand(3200, 1) < 0.5, {}
    for thresholds in True, False:
        model = ti.DeepIMATGI(**SMALL, thresholds=thresholds)
        errors["untrained"] = error(model, test.x, mask, graph=test)
        ti.fit(model, train, steps=200, batch_size=2, loss="l1", learning_rate=0.02)
        errors[thresholds] = error(model, test.x, mask, graph=test)
    assert errors[True] < 0.8 * errors["untrained"] and errors[True] < 0.95 * errors[False]


def test_one_channel_fills_another():
    data = on_points(lambda points: torch.randn(len(points), 1) * torch.tensor([1, -30.0]), 1500)
    model, mask = ti.DeepIMATGI(channels=2, layers=1, width=4), torch.ones(1500, 2, dtype=torch.bool)
    mask[::3, 1] = False
    before, holed = error(model, data.x, mask, graph=data), data.clone()
    holed.x[::7, 0] = torch.nan
    ti.fit(model, [holed], steps=100, batch_size=1, learning_rate=0.03)
    assert error(model, data.x, mask, graph=data) < 0.6 * before


def test_features_tell_the_values_on_graphs_too_small_to_show_their_own_level():
    def molecule():
        data = on_points(lambda points: points[:, :1], 5)
        data.features = 1e4 * torch.randn(5, 2)
        data.x = 300 + data.features[:, :1] / 1e3
        return data

    ti.fit(
        model := ti.DeepIMATGI(features=2, layers=1, width=4),
        [molecule() for _ in range(60)],
        steps=60,
        batch_size=30,
    )
    test = Batch.from_data_list([molecule() for _ in range(20)])
    assert error(model, test.x, torch.rand(100, 1) < 0.3, graph=test) < 2.5  # the values spread by 10


def test_a_signal_corrects_its_own_intervals():
    ti.fit(model := ti.DeepIMATGI(layers=1, width=4), [on_points(steps_of, 300) for _ in range(20)], steps=2)
    noisy, mask = on_points(lambda points: torch.randn(len(points), 1), 10_000), torch.rand(10_000, 1) < 0.6
    lower, upper = model.interval(noisy.x, mask, graph=noisy)
    assert 0.86 < ((lower <= noisy.x) & (noisy.x <= upper))[~mask].float().mean() < 0.94


def test_intervals_warn_unless_calibrated_on_data_set_aside():
    model, values = ti.DeepIMATGI(RING, **SMALL), torch.randn(2, 16, 1)
    with pytest.warns(UserWarning, match="not calibrated"):
        model.interval(values)
    with pytest.warns(UserWarning, match="calibrated on the training data"):
        ti.fit(model, values, steps=1)
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.interval(values, coverage=90)


@pytest.mark.parametrize(("graphs", "rows", "nodes"), [(30, 1, 10), (1, 50, 10), (2, 1, 500), (3, 1, 10)])
def test_what_is_set_aside_is_not_trained_on(graphs, rows, nodes):
    numbered = torch.arange(float(graphs * rows * nodes)).view(graphs, rows, nodes, 1)
    data = [on_points(lambda _, x=x: x, nodes).update({"num_nodes": nodes}) for x in numbered]
    kept, spared = (
        {value for each in part for value in each.values[:, each.rows].flatten().tolist()}
        for part in set_aside(read_scenes(ti.DeepIMATGI(), data), 0.1, 1, torch.Generator())
    )
    assert (
        not kept & spared
        and len(kept | spared) == numbered.numel()
        and 0.05 < len(spared) / numbered.numel() < 0.35
    )


@pytest.mark.parametrize("in_time", [False, True])
@pytest.mark.parametrize("pattern", ["auto", "random", "blocks", "nodes"])
def test_holes_hide_the_share_asked_for(pattern, in_time):
    edges, none = (
        read_scenes(ti.DeepIMATGI(), on_points(steps_of, 400))[0].edges,
        torch.zeros(400, 100, 2).bool(),
    )
    hidden = SceneHoles([pattern], (0.3, 0.3), in_time).draw(none.shape, edges, none, torch.Generator())
    assert abs(hidden.float().mean() - 0.3) < 0.05


@pytest.mark.filterwarnings("ignore:no data is set aside")
@pytest.mark.parametrize("window", [None, 6])
def test_every_form_of_data_trains(window):
    values, edges = correlated(40)[0], torch.tensor(list(RING.to_directed().edges)).T
    as_graphs = [
        Data(x=each, edge_index=edges, num_nodes=16)
        for each in (values.split([3, 12, 25]) if window else values)
    ]
    forms = [
        values,
        values.numpy(),
        list(values.split(20)),
        (values, torch.rand_like(values) < 0.8),
        as_graphs,
    ]
    for graph, data in [*((RING, form) for form in forms), (None, as_graphs), (None, as_graphs[1])]:
        model = ti.DeepIMATGI(graph, window=window, layers=1, width=4)
        assert np.isfinite(ti.fit(model, data, steps=2, batch_size=2).train_loss).all()


def test_the_seed_fixes_the_run_and_the_global_generator_is_left_alone():
    values, state = correlated(40)[0], ti.DeepIMATGI(RING, **SMALL).state_dict()

    def losses(seed):
        (model := ti.DeepIMATGI(RING, **SMALL)).load_state_dict(state)
        before = torch.get_rng_state()
        found = ti.fit(model, values, steps=3, batch_size=4, seed=seed).train_loss
        assert torch.get_rng_state().equal(before)
        return found

    assert losses(1) == losses(1) != losses(2)


@pytest.mark.filterwarnings("ignore:on the validation")
@pytest.mark.parametrize(
    "build", [lambda: ti.DeepIMATGI(RING, layers=1, width=4), lambda: ti.LearnedIMATGI(RING, 2, node_dim=-2)]
)
def test_the_clock_ends_a_run_and_sets_its_rate(build, monkeypatch):
    rates, step, ticks = [], torch.optim.Adam.step, itertools.count()
    clock = type("Clock", (), {"monotonic": lambda: len(rates) + 0 * next(ticks)})  # a step takes a second
    for module in loop, fitting:
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(
        torch.optim.Adam, "step", lambda self: (rates.append(self.param_groups[0]["lr"]), step(self))
    )
    assert ti.fit(build(), correlated(40)[0], seconds=20, batch_size=2, learning_rate=0.01).steps[-1] == 20
    assert max(rates) > 0.009 and rates[-1] < 0.0005


def test_orthogonal_steps_have_even_singular_values():
    weight = torch.nn.Parameter(torch.zeros(3, 20, 12))
    weight.grad = torch.randn(3, 20, 12) * torch.logspace(0, 1.5, 12)
    (optimizer := OrthogonalMomentum([weight])).param_groups[0]["lr"] = 1 / (0.5 * 20**0.5)
    optimizer.step()
    left, _, right = torch.linalg.svd(weight.grad, full_matrices=False)
    assert torch.linalg.matrix_norm(weight + left @ right, 2).max() < 0.35


@pytest.mark.parametrize(
    ("graph", "data", "words"),
    [
        (None, torch.ones(5, 16, 1), "PyG Data.*or build it with a graph"),
        (RING, torch.ones(5, 16), r"values\[\.\.\., None\]"),
        (RING, torch.full((5, 16, 1), torch.nan), "two known values"),
        (RING, torch.full((5, 16, 1), torch.inf), "infinite"),
        (RING, [on_points(steps_of, 16)], "another graph"),
        (None, [on_points(steps_of, 9), Data(edge_index=torch.zeros(2, 0).long())], "item 1.*no x"),
    ],
)
def test_wrong_data_is_explained(graph, data, words):
    with pytest.raises(ValueError, match=words):
        ti.fit(ti.DeepIMATGI(graph), data, steps=1)


def test_learned_imatgi_names_the_deep_model_where_each_nodes_mean_is_as_good():
    with pytest.warns(UserWarning, match="each node's mean.*DeepIMATGI"):
        ti.fit(ti.LearnedIMATGI(RING, 2), correlated(100)[0][..., 0], steps=2)
