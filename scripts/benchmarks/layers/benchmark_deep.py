"""DeepIMATGI on real signals, beside graph networks, classical fills, and itself with no thresholds."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import torch

import torch_imatgi as ti

sys.path.insert(0, str(Path(__file__).parents[1]))
import deep_cases
from deep_rivals import GraphNetwork, classical_fills

import sensor_data
from measuring import hardware, peak_resident_bytes, print_header, print_row

WINDOW = 24


def covered(bounds: tuple[torch.Tensor, torch.Tensor], truth: torch.Tensor, hidden: torch.Tensor) -> str:
    return f"{((bounds[0] <= truth) & (truth <= bounds[1]))[hidden].float().mean():.1%}"


def on_graphs(case: str, kind: str, given: argparse.Namespace, options: dict) -> None:
    train, tests = deep_cases.on_graphs(given.data, case, given.validate)
    features = getattr(train[0], "features", None)
    sizes = {"channels": train[0].x.shape[1], "features": 0 if features is None else features.shape[1]}
    model = (
        GraphNetwork(kind, **sizes)
        if kind in ("sage", "gat")
        else ti.DeepIMATGI(**sizes, thresholds=kind == "on")
    )
    steps = ti.fit(model, train, **options).steps[-1]
    scores, coverages = [], []
    for signal in tests.values():
        seen = np.random.default_rng(1).random(signal.num_nodes) < 0.5
        mask, best = torch.from_numpy(seen)[:, None], deep_cases.smoother_error(signal, seen)
        with torch.no_grad():
            error = (model(signal.x * mask, mask, graph=signal) - signal.x).square().sum()
        scores.append(10 * np.log10(best / float(error)))
        if kind == "on":
            coverages.append(
                covered(model.interval(signal.x * mask, mask, graph=signal), signal.x, ~mask[:, 0])
            )
    each = ", ".join(f"{name} {score:.2f}" for name, score in zip(tests, scores, strict=True))
    print_row(case, kind, options["seed"], steps, f"{np.mean(scores):.2f} dB ({each})", ", ".join(coverages))


def on_network(case: str, kind: str, given: argparse.Namespace, options: dict) -> None:
    history, truth, graph = deep_cases.network(given.data, case, given.validate)
    series = case.endswith("series")
    hidden = deep_cases.hidden_cells(truth.shape, series) & truth.isfinite()
    holed, steps, coverage = truth.masked_fill(hidden, torch.nan), "", ""
    if kind == "classical":
        fills = {
            k: v[..., None]
            for k, v in classical_fills(history[..., 0], holed[..., 0], options["seconds"]).items()
        }
    elif kind == "learned":
        steps = ti.fit(model := ti.LearnedIMATGI(graph), history[..., 0], seed=options["seed"]).steps[-1]
        fills = {kind: model(holed[..., 0]).detach()[..., None]}
    else:
        model = ti.DeepIMATGI(graph, window=WINDOW if series else None, thresholds=kind == "on")
        steps = ti.fit(model, history, **options).steps[-1]
        with torch.no_grad():
            fills, coverage = {kind: model(holed)}, covered(model.interval(holed), truth, hidden)
    errors = ", ".join(f"{name} {(each - truth)[hidden].abs().mean():.3f}" for name, each in fills.items())
    print_row(case, kind, options["seed"], steps, f"MAE {errors}", coverage)


def published(case: str, kind: str, given: argparse.Namespace, options: dict) -> None:
    """AQI-36 out of sample: trained on eight months of the input, and scored on the other four."""
    table = sensor_data.aqi36(given.data)
    values, months = torch.tensor(table.to_numpy(), dtype=torch.float32)[..., None], table.index.month
    training = ~months.isin(sensor_data.TEST_MONTHS)
    runs = np.split(np.arange(len(table)), np.flatnonzero(np.diff(training)) + 1)
    model = ti.DeepIMATGI(deep_cases.network(given.data, "aqi36")[2], window=WINDOW, thresholds=kind == "on")
    steps = ti.fit(model, [values[rows] for rows in runs if training[rows[0]]], **options).steps[-1]
    with torch.no_grad():
        error = sensor_data.aqi36_error(given.data, model(values)[..., 0].numpy())
    print_row(case, kind, options["seed"], steps, f"MAE {error:.3f}", "")


def sparse(case: str, kind: str, given: argparse.Namespace, options: dict) -> None:
    """The paper's signals, with k = 150 and p = 0.55."""
    from torch_imatgi.training.synthetic import geometric_graph, sparse_signals

    graph, generator = geometric_graph(), torch.Generator().manual_seed(7)
    train, test = sparse_signals(ti.GraphFourier(graph), 2256, 150, generator)[..., None].split(2000)
    mask = torch.rand(test.shape, generator=generator) < 0.55
    if kind == "learned":
        model, options = ti.LearnedIMATGI(graph, node_dim=-2), options | {"loss": "snr", "hide": 0.45}
    else:
        model = ti.DeepIMATGI(graph, thresholds=kind == "on")
    steps = ti.fit(model, train, **options).steps[-1]
    with torch.no_grad():
        ratios = test.square().sum(1) / (model(test * mask, mask) - test).square().sum(1)
    print_row(case, kind, options["seed"], steps, f"mean SNR {10 * ratios.log10().mean():.1f} dB", "")


def million(case: str, kind: str, given: argparse.Namespace, options: dict) -> None:
    points = torch.rand(10**6, 2)
    graph, began = ti.knn_graph(points, 10), time.perf_counter()
    with torch.no_grad():
        ti.DeepIMATGI()(points[:, :1], torch.rand(10**6, 1) < 0.5, graph=graph)
    print_row(
        case, kind, "", "", f"{time.perf_counter() - began:.0f} s, {peak_resident_bytes() / 1e9:.1f} GB", ""
    )


CASES = dict.fromkeys(deep_cases.ON_GRAPHS, on_graphs) | dict.fromkeys(deep_cases.NETWORKS, on_network)
EXTRAS = {"aqi36-published": published, "sparse": sparse, "million": million}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    sensor_data.add_data(parser)
    parser.add_argument("--cases", nargs="+", choices=CASES | EXTRAS, default=list(CASES))
    models = "thresholds on or off; sage or gat, on graphs; classical or learned, on networks"
    parser.add_argument(
        "--models",
        nargs="+",
        choices=["on", "off", "sage", "gat", "classical", "learned"],
        default=["on"],
        help=models,
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--rate", type=float, help="the learning rate, if not the default")
    parser.add_argument(
        "--validate", action="store_true", help="score on signals set aside from the training ones"
    )
    given = parser.parse_args()
    print(hardware())
    print_header("Case", "Model", "Seed", "Steps", "Score", "90% intervals cover")
    for case in given.cases:
        for kind in given.models:
            for seed in given.seeds:
                torch.manual_seed(seed)
                options = {"seconds": given.seconds, "seed": seed} | (
                    {"learning_rate": given.rate} if given.rate else {}
                )
                (CASES | EXTRAS)[case](case, kind, given, options)
