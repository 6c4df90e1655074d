"""AutoIMATGI on any signal, on other graphs, under noise, past its knee, and against its peers' speed."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
import pygsp
import spgl1
import torch
from sklearn.linear_model import orthogonal_mp
from torch import Tensor

sys.path.append(str(Path(__file__).parents[1] / "paper"))  # for the paper's signals

import any_signals
import sparse_signals as protocol
import torch_imatgi as ti
from measuring import (
    best_times,
    floor,
    print_header,
    print_row,
    run_parts,
)
from sensor_data import add_data
from sparse_signals import draw, geometric_graph, snr
from torch_imatgi.solvers.auto.state import AutoState
from torch_imatgi.solvers.base import Estimate, Problem

P = 0.55
LAPLACIANS = ("normalized", "combinatorial")


class EnvelopeAlone(ti.AutoIMATGI):
    """With the thresholds switched off."""

    def iterate(self, problem: Problem, state: AutoState) -> tuple[AutoState, None]:
        return state, None

    def finish(self, problem: Problem, state: AutoState) -> Estimate:
        f = state.units.restored(state.fallback.f, problem)
        return Estimate(f, None, f)


def score(solver: Callable, truth: np.ndarray, samples: np.ndarray, masks: np.ndarray) -> float:
    return any_signals.median_snr(truth, solver(torch.tensor(samples), torch.tensor(masks)), masks)


def kinds() -> None:
    scene = any_signals.Scene(1000, np.random.default_rng(0))
    basis = ti.GraphFourier(scene.graph)
    print_header("Median SNR, dB", "IMATGI", "Best of L, L², L³", "Envelope alone", "AutoIMATGI")
    for kind in any_signals.KINDS:
        case = any_signals.draw(scene, kind, 32, 0.5)
        plain, alone, ours = (score(each(basis), *case) for each in (ti.IMATGI, EnvelopeAlone, ti.AutoIMATGI))
        print_row(
            kind, *(f"{x:.1f}" for x in (plain, any_signals.best_power(scene.graph, *case), alone, ours))
        )


def snapshots(data: Path) -> None:
    rng, shares = np.random.default_rng(0), (0.1, 0.5, 0.9)
    print_header("dB over the best of L, L², L³: normalized / combinatorial", *(f"p = {p}" for p in shares))

    def compare(name: str, graph: np.ndarray, draw_at: Callable) -> None:
        solvers, cells = [ti.AutoIMATGI(ti.GraphFourier(graph, each)) for each in LAPLACIANS], []
        for case in map(draw_at, shares):
            rival = any_signals.best_power(graph, *case)
            cells.append(" / ".join(f"{score(solver, *case) - rival:+.1f}" for solver in solvers))
        print_row(name, *cells)

    for name, (table, graph) in any_signals.snapshots(data).items():
        compare(name, graph, partial(any_signals.draw_rows, table, 200, rng=rng))
    for nodes in (30, 300):
        scene = any_signals.Scene(nodes, rng)
        table = any_signals.draw(scene, "Sharp fronts", 200, 1)[0]
        compare(
            f"Sharp fronts, {nodes} nodes", scene.graph, partial(any_signals.draw_rows, table, 200, rng=rng)
        )


def claims() -> None:
    generator, in_time = torch.Generator().manual_seed(0), ti.TimeVertexFourier(geometric_graph(40, 1), 12)
    cases = {
        "Geometric": (ti.GraphFourier(geometric_graph(1000, 1)), 0.15),
        "Geometric, combinatorial": (ti.GraphFourier(geometric_graph(300, 1), "combinatorial"), 0.03),
        "Tree": (ti.GraphFourier(nx.random_labeled_tree(200, seed=1)), 0.05),
        "Grid": (ti.GraphFourier(nx.grid_2d_graph(16, 16)), 0.1),
        "In time": (in_time, 0.04),
        "In time, dead sensors": (in_time, 0.04),
    }
    print_header("Of 300 signals", "Above 40 dB on the hidden nodes", "`recovered`", "Falsely")
    for name, (basis, sparsity) in cases.items():
        draws = torch.rand(3, 300, *basis.coefficient_shape, generator=generator)
        signals = basis.synthesize(torch.special.ndtri(draws[0].clamp_min(1e-6)) * (draws[1] < sparsity))
        masks = (draws[2] < 0.65) & (draws[2, :, :1] > 0.1 if "dead" in name else True)
        result = ti.AutoIMATGI(basis).solve(signals, masks)
        right = snr((signals * ~masks).flatten(1), (result.values * ~masks).flatten(1)) > 40
        print_row(name, *(int(each.sum()) for each in (right, result.recovered, result.recovered & ~right)))


def generality() -> None:
    graphs = {
        "Geometric": geometric_graph(),
        "Erdős–Rényi": nx.erdos_renyi_graph(1000, 0.01, seed=0),
        "Grid, 32 × 32": nx.grid_2d_graph(32, 32),
        "Community": pygsp.graphs.Community(1000, seed=0),
        "Minnesota roads": pygsp.graphs.Minnesota(),
    }
    print_header("Knee, %: AutoIMATGI / basis pursuit", *protocol.KINDS)
    for name, graph in graphs.items():
        basis = ti.GraphFourier(graph)
        fills = ti.AutoIMATGI(basis), partial(protocol.basis_pursuit, basis)
        knees = [[protocol.knee([(basis, fill)], P, 40, kind) for fill in fills] for kind in protocol.KINDS]
        print_row(name, *(f"{ours} / {theirs}" for ours, theirs in knees))


def robustness() -> None:
    print_header("Measure", "Graph 0", "Graph 1", "Graph 2")
    columns = [_robustness(ti.GraphFourier(geometric_graph(seed=seed))) for seed in range(3)]
    for name in columns[0]:
        print_row(name, *(column[name] for column in columns))


def _robustness(basis: ti.GraphFourier) -> dict[str, str]:
    model = ti.AutoIMATGI(basis, keep_observed=False)
    signals, masks = draw(basis, 1024, 150, P)
    found = {
        "Signals above 60 dB at k = 150": f"{(snr(signals, model(signals, masks)) > 60).double().mean():.1%}"
    }
    signals, masks = draw(basis, 100, 100, P)
    for level in (20, 40):
        samples = protocol.with_noise(signals, level)
        gain = snr(signals, model(samples, masks)) - snr(
            signals, protocol.oracle(basis, signals, samples, masks, 100)
        )
        found[f"Noise at {level} dB, k = 100: dB over least squares on the true support"] = (
            f"{gain.mean():+.1f}"
        )
    for k in (300, 500, 1000):
        signals, masks = draw(basis, 200, k, P)
        errors = [
            (fill(signals, masks) - signals)[~masks].square().mean()
            for fill in (model, protocol.observed_mean)
        ]
        found[f"k = {k}: squared error over the observed mean's"] = f"{errors[0] / errors[1]:.3f}"
    return found


def speed() -> None:
    basis = ti.GraphFourier(geometric_graph())
    signals, masks = draw(basis, 1024, 150, P)
    few = signals[:15], masks[:15]
    steps = next(
        n for n in range(1, 21) if snr(signals, ti.AutoIMATGI(basis, n)(signals, masks)).median() >= 60
    )
    pursuit_steps = next(
        n
        for n in range(20, 600, 2)
        if snr(signals, protocol.basis_pursuit(basis, signals, masks, n)).median() >= 60
    )
    runs = {
        "pursuit": partial(protocol.basis_pursuit, basis, signals, masks, pursuit_steps),
        "floor": floor(1024, 1000, 20),
        "default": partial(ti.AutoIMATGI(basis), signals, masks),
        "ours": partial(ti.AutoIMATGI(basis, steps), signals, masks),
    }
    settings = {}
    for name, candidates in _peer_settings().items():
        fills = {label: partial(_one_by_one, solve, basis, *few) for label, solve in candidates.items()}
        enough = {label: fill for label, fill in fills.items() if snr(few[0], fill()).median() >= 60}
        times = best_times(enough, rounds=1)
        settings[name] = min(times, key=times.__getitem__)
        runs[name] = enough[settings[name]]
    settings["spgl1 at its defaults"] = "float64"
    runs["spgl1 at its defaults"] = partial(_one_by_one, _plain_spgl1, basis, *few)
    best = best_times(runs, rounds=5)
    ours = best["ours"] / len(signals)
    print_header("To a median of 60 dB", "ms a signal", "× ours")
    print_row(f"AutoIMATGI, {steps} steps and the final fit", f"{1e3 * ours:.2f}", 1)
    theirs = best["pursuit"] / len(signals)
    print_row(
        f"Basis pursuit in a batch, {pursuit_steps} steps", f"{1e3 * theirs:.2f}", f"{theirs / ours:.1f}"
    )
    for name, setting in settings.items():
        theirs = best[name] / len(few[0])
        print_row(f"{name}, {setting}", f"{1e3 * theirs:.1f}", f"{theirs / ours:.0f}")
    print(
        f"\nTwenty steps and the final fit: {best['default'] / best['floor']:.2f} × the floor of twenty steps"
    )


def _peer_settings() -> dict[str, dict[str, Callable]]:
    """The fastest of these that reaches 60 dB is the one timed."""

    def pursuit(rows: np.ndarray, y: np.ndarray, **options: object) -> np.ndarray:
        norms = np.linalg.norm(rows, axis=0)
        return orthogonal_mp(np.asfortranarray(rows / norms), y, copy_X=False, **options) / norms

    def spg(rows: np.ndarray, y: np.ndarray, tolerance: float) -> np.ndarray:
        return spgl1.spg_bp(rows, y, opt_tol=tolerance, bp_tol=tolerance)[0]

    def in_float64(solve: Callable) -> Callable:
        return lambda rows, y: solve(rows.astype(float), y.astype(float))

    peers = {
        "Matching pursuit": {
            f"precompute={gram}": partial(pursuit, tol=1e-4, precompute=gram) for gram in (False, True)
        },
        "spgl1": {
            f"tolerance {tol:g}": partial(spg, tolerance=tol) for tol in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4)
        },
    }
    return {
        name: {f"{label}, float32": solve for label, solve in settings.items()}
        | {f"{label}, float64": in_float64(solve) for label, solve in settings.items()}
        for name, settings in peers.items()
    }


def _plain_spgl1(rows: np.ndarray, y: np.ndarray) -> np.ndarray:
    return spgl1.spg_bp(rows.astype(float), y.astype(float))[0]


def _one_by_one(solve: Callable, basis: ti.GraphFourier, signals: Tensor, masks: Tensor) -> Tensor:
    u = np.ascontiguousarray(basis.eigenvectors.numpy())
    pairs = zip(signals.numpy(), masks.numpy(), strict=True)
    filled = np.stack([solve(u[mask], signal[mask]) for signal, mask in pairs]).astype(u.dtype) @ u.T
    return torch.from_numpy(np.where(masks, signals, filled))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data(parser)
    run_parts(parser, kinds, snapshots, claims, generality, robustness, speed)


if __name__ == "__main__":
    main()
