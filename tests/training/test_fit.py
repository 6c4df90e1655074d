import io
import math
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torch_imatgi as ti
from torch_imatgi.training.loop import Trainer

NODES = 24
GRAPH = ti.knn_graph(np.random.default_rng(0).random((NODES, 2)), k=5)
BASIS = ti.GraphFourier(GRAPH)
QUICK = {"steps": 6, "check_every": 3, "batch_size": 8}


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def smooth(count, seed=0):
    return torch.randn(count, 5, generator=seeded(seed)) @ BASIS.eigenvectors[:, :5].T


def waves(length):
    return torch.sin(torch.arange(length)[:, None] / 2 + 4 * smooth(1)) + 0.1 * smooth(length)


def holed(signals, share=0.2, seed=1):
    return signals.masked_fill(torch.rand(signals.shape, generator=seeded(seed)) < share, torch.nan)


def model(window=None, **options):
    basis = ti.TimeVertexFourier(GRAPH, window) if window else ti.GraphFourier(GRAPH)
    return ti.LearnedIMATGI(basis, 3, **options)


def weights(solver):
    return torch.cat([weight.detach().flatten() for weight in solver.parameters()])


def trained(signals, solver=None, **options):
    solver = solver or model()
    ti.fit(solver, signals, **QUICK | options)
    return weights(solver)


def error(solver, truth):
    return (solver(holed(truth, 0.3, seed=9)) - truth).abs().mean().item()


@pytest.mark.parametrize(
    ("missing", "options"),
    [(0, {"loss": "l1"}), (0, {"loss": "mse"}), (0, {"loss": "snr"}), (0.2, {}), (0.2, {"holes": "random"})],
)
def test_training_helps_on_fresh_signals(missing, options, device):
    solver, fresh = model(device=device), smooth(100, seed=5)
    ti.fit(solver, holed(smooth(200), missing), steps=40, **options)
    assert error(solver.cpu(), fresh) < 0.7 * error(model(), fresh)


@pytest.mark.parametrize("holes", ["random", "blocks", "nodes", "borrowed", ["blocks", "borrowed"]])
def test_every_pattern_trains_on_series(holes):
    history = ti.fit(model(8), holed(waves(200)), holes=holes, steps=15, batch_size=8)
    assert history.validation_loss[-1] < history.validation_loss[0]


def test_holes_that_all_signals_share_are_not_borrowed():
    signals = smooth(100).index_fill(1, torch.arange(6), torch.nan)
    assert torch.equal(trained(signals), trained(signals, holes="random"))
    with pytest.raises(ValueError, match="all have the same"):
        trained(signals, holes="borrowed")


def test_holes_that_differ_are_borrowed():
    assert torch.equal(trained(holed(smooth(100))), trained(holed(smooth(100)), holes="borrowed"))


def test_the_history_has_every_check_and_the_last_step():
    history = ti.fit(model(), smooth(50), steps=7, check_every=3)
    assert history.steps == [0, 3, 6, 7]
    assert len(history.train_loss) == len(history.validation_loss) == 4
    assert history.best_step == history.steps[np.argmin(history.validation_loss)]
    history = ti.fit(model(), smooth(50), steps=7, check_every=3, validation=0, patience=1)
    assert history.validation_loss == [] and history.best_step == 7


def test_the_seed_alone_fixes_the_result():
    state = torch.get_rng_state()
    first = trained(smooth(50), seed=3)
    assert torch.equal(torch.get_rng_state(), state)
    torch.rand(1)
    assert torch.equal(first, trained(smooth(50), seed=3))
    assert not torch.equal(first, trained(smooth(50), seed=4))


@pytest.fixture
def at_checks(monkeypatch):
    """The weights at each check, by step."""
    seen, check = {}, Trainer._check

    def watched(trainer, loss):
        seen[trainer.step] = weights(trainer.model)
        check(trainer, loss)

    monkeypatch.setattr(Trainer, "_check", watched)
    return seen


def test_early_stopping_restores_the_best_weights(at_checks):
    solver, noisy = model(learn_basis=True), smooth(43) + 0.1 * torch.randn(43, NODES, generator=seeded(2))
    history = ti.fit(solver, noisy[:3], validation=noisy[3:], steps=300, check_every=2, patience=3)
    assert 0 < history.best_step == history.steps[-4] < history.steps[-1] < 300
    assert torch.equal(weights(solver), at_checks[history.best_step])
    assert not torch.equal(weights(solver), at_checks[history.steps[-1]])


def test_a_level_loss_uses_up_the_patience():
    assert ti.fit(model(), torch.zeros(40, NODES), steps=50, check_every=1, patience=2).steps == [0, 1, 2]


@pytest.mark.parametrize("validation", [0.1, 0])
@pytest.mark.parametrize("checks_before", [2, 3])
def test_a_nan_loss_is_an_error_that_keeps_good_weights(validation, checks_before, at_checks):
    options = {"steps": 16, "check_every": 4, "validation": validation}
    sound = ti.fit(model(), smooth(100), **options).validation_loss[:checks_before]
    good = 4 * (np.argmin(sound) if validation else checks_before - 1)
    at_checks.clear()
    solver = model()
    solver.register_forward_hook(lambda _, __, out: out * math.nan if len(at_checks) > checks_before else out)
    with pytest.raises(FloatingPointError, match=r"NaN.*Lower the learning rate") as raised:
        ti.fit(solver, smooth(100), **options)
    assert good and f"weights from step {good}." in str(raised.value)
    assert torch.equal(weights(solver), at_checks[good])


def test_a_wild_learning_rate_leaves_a_usable_model():
    solver = model()
    with pytest.raises(FloatingPointError):
        ti.fit(solver, smooth(50), learning_rate=1e6, steps=20, check_every=1, validation=0)
    assert solver(holed(smooth(5))).isfinite().all()


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(False, None, False), (True, None, True), (False, True, True), (True, False, False)],
)
def test_the_progress_bar(terminal, progress, shown, monkeypatch, capsys):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    trained(smooth(30), progress=progress)
    assert "Training" in stream.getvalue() if shown else stream.getvalue() == ""
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("loss", ["l1", "mse", "snr"])
@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_the_scale_of_the_data_does_not_matter(loss, scale):
    scaled, plain = trained(smooth(50) * scale, loss=loss), trained(smooth(50), loss=loss)
    assert_close(scaled, plain, atol=1e-3, rtol=0)


def test_every_form_of_the_same_signals_trains_alike():
    signals = holed(smooth(60))
    expected, before = trained(signals), signals.clone()
    forms = [signals.numpy(), signals.double(), signals.tolist(), pd.DataFrame(signals.numpy())]
    for form in [*forms, signals.view(6, 10, NODES), list(signals), list(signals.split(25))]:
        assert torch.equal(trained(form), expected)
    assert_close(signals, before, equal_nan=True, atol=0, rtol=0)


@pytest.mark.parametrize("node_dim", [0, 1, 2, -3])
def test_nodes_on_another_axis(node_dim):
    signals = smooth(60).view(6, 10, NODES)
    assert_close(trained(signals.movedim(-1, node_dim), model(node_dim=node_dim)), trained(signals))


def test_series_with_nodes_first():
    assert_close(trained(waves(40).T, model(8, node_dim=0)), trained(waves(40), model(8)))


def test_a_list_of_series_is_like_a_batch_of_them():
    series = waves(90).view(3, 30, NODES)
    assert torch.equal(trained(list(series), model(8)), trained(series, model(8)))


@pytest.mark.parametrize(
    ("window", "signals"),
    [(None, smooth(1)[0]), (None, holed(smooth(1))), (8, waves(5)), (8, [waves(3), waves(30)])],
)
def test_very_little_data_still_trains(window, signals):
    history = ti.fit(model(window), signals, **QUICK)
    assert min(history.train_loss) > 0 and len(set(history.validation_loss)) == 3


def test_frozen_weights_and_the_cached_basis_stay():
    solver = model(learn_basis=True)
    solver.momentum.requires_grad_(False)
    with torch.no_grad():
        trained(smooth(50), solver, validation=0)
    assert solver.correction.any() and not solver.momentum.any()
    assert torch.equal(solver.basis.eigenvectors, BASIS.eigenvectors)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signals": torch.ones(5, 7)}, r"24 nodes.*\(5, 7\)"),
        ({"signals": torch.ones(0, NODES)}, "empty"),
        ({"signals": []}, "24 nodes"),
        ({"signals": torch.full((5, NODES), torch.nan)}, "nothing to learn"),
        ({"signals": torch.full((5, NODES), torch.inf)}, "infinite"),
        ({"signals": "table.csv"}, "real numbers"),
        ({"signals": [[1.0, 2.0], [3.0]]}, "real numbers"),
        ({"signals": torch.ones(5, NODES) * 1j}, "real numbers"),
        ({"holes": "block"}, "'blocks'"),
        ({"holes": []}, "holes must be"),
        ({"holes": None}, "holes must be"),
        ({"holes": "borrowed"}, "no holes to borrow"),
        ({"hide": 1}, "below 1"),
        ({"hide": 0}, "hide must be"),
        ({"loss": "l2"}, "'mse'"),
        ({"steps": 0}, "steps must be"),
        ({"batch_size": 2.5}, "batch_size must be"),
        ({"learning_rate": math.nan}, "learning_rate must be"),
        ({"validation": 0.9}, "at most 0.5"),
        ({"validation": -0.1}, "validation must be"),
        ({"patience": 0}, "patience must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ti.fit(model(), **{"signals": smooth(30)} | options)


def test_a_solver_without_weights_is_refused():
    with pytest.raises(TypeError, match="IMATGI has nothing"):
        ti.fit(ti.IMATGI(BASIS), smooth(30))


def test_masked_cells_of_a_numpy_array_are_unknown():
    signals = holed(smooth(60))
    masked = np.ma.array(signals.nan_to_num(-999).numpy(), mask=signals.isnan().numpy())
    assert torch.equal(trained(masked), trained(signals))
