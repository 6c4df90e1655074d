import io
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
import torch
from torch.func import functional_call
from torch.testing import assert_close

import torch_imatgi as ti
from measuring import peak_bytes
from sparse_signals import draw, geometric_graph, observed_mean, snr
from torch_imatgi.bases.abilities import signal_shape

# Two layers with learn_basis=True on a 5-ring, window 4, float64, after ti.fit on noise. Never write it
# again: it stands for the files that users hold.
VERSION_1 = Path(__file__).parents[1] / "fixtures" / "learned-v1.safetensors"


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def build(graph, window, iterations=3, dtype=torch.float64, **options):
    """A solver with every weight off its initial value, at which some terms vanish."""
    basis = (
        ti.TimeVertexFourier(graph, window, dtype=dtype) if window else ti.GraphFourier(graph, dtype=dtype)
    )
    model = ti.LearnedIMATGI(basis, iterations, **{"learn_basis": True} | options)
    for seed, weight in enumerate(model.parameters()):
        weight.data += 0.1 * noise(*weight.shape, seed=seed)
    return model


def inputs_for(model, count=3):
    shape = (count, *signal_shape(model.basis))
    values, mask = 3 + noise(*shape), noise(*shape, seed=1) > -0.5
    return values.to(model.basis.eigenvalues), mask.to(model.basis.eigenvalues.device)


def gradients(model, values, mask):
    values = values.clone().requires_grad_()
    return torch.autograd.grad(model(values, mask).square().sum(), [values, *model.parameters()])


@pytest.fixture(params=[None, 7], ids=["graph", "time"])
def window(request):
    return request.param


def reference(model, y, mask):
    """The layers for one signal, in NumPy. Without time, a signal is a window of one row."""
    w = {name: weight.detach().cpu().numpy() for name, weight in model.named_parameters()}
    eigenvalues, u = model.basis.eigenvalues.cpu().numpy(), model.basis.eigenvectors.cpu().numpy()
    shape, timed, y, mask = y.shape, y.ndim == 2, np.atleast_2d(y), np.atleast_2d(mask)
    length, nodes = y.shape
    still = u[:, eigenvalues == 0]
    level = np.broadcast_to(still @ still.T @ np.ones(nodes), y.shape)
    u = u + 0.3 / np.sqrt(nodes) * w.get("correction", np.zeros_like(u)).T
    ranks = np.unique(eigenvalues.round(8), return_inverse=True)[1]

    def spread(knots, places):
        return np.interp(places / places.max(), np.linspace(0, 1, len(knots)), knots)

    def curve(knots):
        over_graph = np.apply_along_axis(
            spread, -1, knots, ranks if model.learn_basis else np.log1p(ranks / 32)
        )
        return over_time(over_graph) if timed else over_graph

    def over_time(knots):
        return np.apply_along_axis(spread, 0, knots, np.log1p(np.arange(length) / 3))

    def lines(series, known):
        return np.interp(np.arange(length), np.flatnonzero(known), series[known])

    offset = y[mask].mean()
    centred = np.where(mask, y - offset, 0)
    uneven, tilt = scipy.fft.dct((level - 1) @ u, axis=0, norm="ortho"), 0
    size = np.sqrt(np.mean(centred[mask] ** 2))
    f = centred = centred / size
    if timed:
        counts = mask.sum(1)
        rows = lines(centred.sum(1) / np.maximum(counts, 1), counts > nodes / 4)
        f = np.stack([rows + lines(centred[:, n] - rows, mask[:, n]) for n in range(nodes)], 1)

    before, threshold = 0, np.exp(w["log_thresholds"][0])
    for k in range(model.iterations):
        z = scipy.fft.dct(f @ u, axis=0, norm="ortho") - tilt * uneven
        e = z**2
        if model.ties == "together":
            e = np.stack([e[:, ranks == rank].mean(1) for rank in ranks], 1)
        if timed:
            of_rhythm, of_mode = np.exp(w["log_context"][k])
            e = e + of_rhythm * e.mean(1, keepdims=True) + of_mode * e[length // 6 :].mean(0)
        t = threshold * np.exp(curve(w["curves.log_shapes"][k]))
        below = t**2 / (e + t**2)
        change = (below * uneven * z).sum() / ((below * uneven**2).sum() + 1e-5 * mask.sum())
        tilt += change
        kept = curve(w["curves.floors"][k]) + curve(w["curves.gains"][k]) * (1 - below)
        c = (z - change * uneven) * kept + tilt * uneven
        spectra = c @ u.T
        if timed:
            t = np.exp(over_time(w["curves.node_log_shapes"][k]) + w["curves.node_log_thresholds"][k])
            spectra *= 1 - over_time(w["curves.node_cuts"][k]) / (1 + (spectra / t) ** 2)
        g = scipy.fft.idct(spectra, axis=0, norm="ortho")
        if k + 1 < model.iterations:
            r = np.where(mask, centred - g, 0)
            misfit = np.sqrt(np.mean(r[mask] ** 2))
            threshold = np.exp(w["log_thresholds"][k + 1]) * misfit ** w["adaptation"][k]
            r = r / np.sqrt(1 + np.exp(w["log_caution"][k]) * r**2)
            before, f = f, g + w["relaxation"][k] * r + w["momentum"][k] * (f - before)
    return np.where(mask, y, offset + size * g).reshape(shape)


def assert_matches_reference(model):
    values, mask = inputs_for(model)
    expected = [
        reference(model, *pair) for pair in zip(values.cpu().numpy(), mask.cpu().numpy(), strict=True)
    ]
    np.testing.assert_allclose(model(values, mask).detach().cpu(), expected, atol=1e-8)


@pytest.mark.parametrize("learn_basis", [False, True])
@pytest.mark.parametrize(
    ("name", "ties"), [("geometric", "together"), ("grid", "together"), ("grid", "elementwise")]
)
@pytest.mark.usefixtures("float64")
def test_the_layers_match_a_numpy_reference(adjacency, name, ties, window, learn_basis, device):
    assert_matches_reference(build(adjacency[name], window, 4, learn_basis=learn_basis, ties=ties).to(device))


@pytest.mark.parametrize("kind", ["sparse", "smooth"])
def test_untrained_it_is_well_ahead_of_the_observed_mean(kind, device):
    basis = ti.GraphFourier(geometric_graph(200), "combinatorial")
    signals, mask = draw(basis, 32, k=10, p=0.6, kind="gaussian")
    if kind == "smooth":
        signals = 20 + basis.synthesize(noise(32, 200) * (-2 * basis.eigenvalues).exp())
    filled = ti.LearnedIMATGI(basis, device=device)(signals.to(device), mask.to(device)).cpu()
    assert (snr(signals, filled) - snr(signals, observed_mean(signals, mask))).median() > 10


@pytest.mark.parametrize("scale", [1e-12, -3.0, 1e12])
def test_trained_weights_serve_any_scale(adjacency, window, scale, device):
    model = build(adjacency["geometric"], window, dtype=torch.float32).to(device)
    values, mask = inputs_for(model)
    assert_close(model(scale * values, mask) / scale, model(values, mask), rtol=0, atol=1e-4)


@pytest.mark.usefixtures("float64")
def test_an_offset_passes_through_on_the_combinatorial_laplacian(adjacency, device):
    model = build(adjacency["geometric"], 7).to(device)
    values, mask = inputs_for(model)
    assert_close(model(values + 280, mask) - 280, model(values, mask), rtol=0, atol=1e-6)


@pytest.mark.usefixtures("float64")
def test_every_parameter_gets_a_gradient_from_the_start(adjacency, window, device):
    model = ti.LearnedIMATGI(build(adjacency["geometric"], window).basis, 4, learn_basis=True, device=device)
    _, *found = gradients(model, *inputs_for(model))
    for (name, _), gradient in zip(model.named_parameters(), found, strict=True):
        assert gradient.abs().min() > 0, name
        assert gradient.isfinite().all(), name


@pytest.mark.parametrize("signal", ["constant", "zero", "hidden", "observed"])
def test_degenerate_signals_give_finite_gradients(adjacency, window, signal):
    model = build(adjacency["isolated node"], window, dtype=torch.float32)
    values, mask = inputs_for(model)
    if signal in ("constant", "zero"):
        values[0] = float(signal == "constant")
    else:
        mask[0] = signal == "observed"
    assert all(gradient.isfinite().all() for gradient in gradients(model, values, mask))


@pytest.mark.parametrize("window", [None, 3], ids=["graph", "time"])
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.usefixtures("float64")
def test_gradcheck_on_inputs_and_parameters(window, tied, device):
    model = build(torch.ones(4, 4) if tied else geometric_graph(4), window).to(device)
    values, mask = inputs_for(model, 2)
    names, weights = zip(*model.named_parameters(), strict=True)

    def fill(values, *weights):
        return functional_call(model, dict(zip(names, weights, strict=True)), (values, mask))

    assert torch.autograd.gradcheck(fill, (values.requires_grad_(), *weights), nondet_tol=1e-12)


@pytest.mark.usefixtures("float64")
def test_training_lowers_the_error_and_leaves_the_cached_basis_alone(adjacency, window, device):
    model = build(adjacency["geometric"], window).to(device)
    values, mask = inputs_for(model)
    buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}
    correction, optimizer, losses = model.correction.clone(), torch.optim.AdamW(model.parameters(), 0.02), []
    for _ in range(20):
        optimizer.zero_grad()
        losses.append((model(values, mask) - values).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.7 * losses[0]
    assert not torch.equal(model.correction, correction)
    assert_close(dict(model.named_buffers()), buffers, rtol=0, atol=0)


@pytest.mark.parametrize("tol", [None, 1e-3])
@pytest.mark.usefixtures("float64")
def test_checkpointing_gives_the_same_gradients(adjacency, window, tol, device):
    plain, lean = (
        build(adjacency["grid"], window, checkpoint=on, tol=tol).to(device) for on in (False, True)
    )
    assert_close(gradients(lean, *inputs_for(lean)), gradients(plain, *inputs_for(plain)))


def test_checkpointing_keeps_full_precision_when_backward_runs_under_autocast(adjacency, window):
    plain, lean = (
        build(adjacency["grid"], window, dtype=torch.float32, checkpoint=on) for on in (False, True)
    )
    inputs = inputs_for(plain)
    with torch.autocast("cpu"):
        found, expected = gradients(lean, *inputs), gradients(plain, *inputs)
    assert_close(found, expected)


def test_checkpointing_holds_less_memory(window):
    def peak(checkpoint):
        model = build(geometric_graph(40), window, 10, checkpoint=checkpoint)
        inputs = inputs_for(model, 64)
        return peak_bytes(lambda: gradients(model, *inputs))

    assert peak(True) < 0.7 * peak(False)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_trained_weights_come_back_exactly(adjacency, window, dtype, tmp_path, monkeypatch):
    model = build(adjacency["grid"], window, dtype=dtype, checkpoint=True, ties="elementwise")
    ti.fit(model, inputs_for(model, 8)[0], steps=3, validation=0, progress=False)
    ti.save(model, tmp_path / "model.safetensors")
    monkeypatch.delattr(torch.linalg, "eigh")
    loaded = ti.load(tmp_path / "model.safetensors")
    assert repr(loaded) == repr(model)
    assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert torch.equal(loaded(*inputs_for(model)), model(*inputs_for(model)))


def test_a_cast_before_saving_moves_no_knot(tmp_path):
    """Lone edges, with gaps between their eigenvalues at the very limit of counting as distinct."""
    weights = 1 + 1.0001e-6 * torch.arange(30, dtype=torch.float64)
    graph = torch.block_diag(*(weight * (1 - torch.eye(2, dtype=torch.float64)) for weight in weights))
    model = ti.LearnedIMATGI(ti.GraphFourier(graph, "combinatorial", dtype=torch.float64)).float()
    ti.save(model, tmp_path / "model.safetensors")
    assert_close(ti.load(tmp_path / "model.safetensors").state_dict(), model.state_dict())


def test_format_version_1_still_loads():
    model = ti.load(VERSION_1)
    assert (model.basis.window, model.basis.num_nodes, model.iterations) == (4, 5, 2)
    assert model.correction.all()
    assert model.curves.floors.all()
    assert_matches_reference(model)


@pytest.mark.parametrize("iterations", [1, 4])
@pytest.mark.usefixtures("float64")
def test_the_plot_shows_the_schedule(adjacency, window, iterations, device):
    model = build(adjacency["geometric"], window, iterations).to(device)
    model.curves.log_shapes.data.zero_()
    figure = model.plot_schedule()
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    steps, thresholds, gains = figure.axes[:3]
    drawn = {line.get_label(): list(line.get_ydata()) for line in steps.lines}
    assert drawn == {"relaxation": model.relaxation.tolist(), "momentum": model.momentum.tolist()}
    np.testing.assert_allclose(thresholds.images[0].get_array()[:, 0], model.log_thresholds.exp().tolist())
    assert len(gains.images[0].get_array()) == iterations


def test_untrained_its_falling_thresholds_recover_sparse_signals():
    basis = ti.GraphFourier(geometric_graph(200))
    signals, mask = draw(basis, 32, k=20, p=0.7)
    ours = snr(signals, ti.LearnedIMATGI(basis)(signals, mask).detach()).median()
    assert ours > 45


def test_without_centring_a_node_out_of_reach_stays_at_zero(tmp_path):
    graph = torch.block_diag(1 - torch.eye(3), 1 - torch.eye(3))
    values = torch.tensor([5.0, 7.0, *[torch.nan] * 4])
    ti.save(ti.LearnedIMATGI(graph, centre=False), tmp_path / "model")
    torch.testing.assert_close(ti.LearnedIMATGI(graph)(values)[3:], torch.full((3,), 6.0), atol=0.01, rtol=0)
    torch.testing.assert_close(ti.load(tmp_path / "model")(values)[3:], torch.zeros(3), atol=0.01, rtol=0)
