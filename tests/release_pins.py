"""What a release stores and accepts. Run this file with that release installed to pin it:

python tests/release_pins.py tests/fixtures/release-v1
"""

import argparse
import inspect
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from safetensors.torch import save_file

import torch_imatgi as ti
from torch_imatgi.cli import main

NODES = 24
POINTS = np.random.default_rng(0).random((NODES, 2))
MODULES = {
    "imatgi": lambda graph: ti.IMATGI(graph),
    "auto": lambda graph: ti.AutoIMATGI(graph, 30, ties="elementwise"),
    "learned": lambda graph: ti.LearnedIMATGI(graph, 3, learn_basis=True),
    "learned-in-time": lambda graph: ti.LearnedIMATGI(ti.TimeVertexFourier(graph, 6), 3),
    "imatgi-on-patches": lambda graph: ti.IMATGI(ti.PatchFourier(graph, patch_size=12)),
    "learned-on-patches": lambda graph: ti.LearnedIMATGI(ti.PatchFourier(graph, patch_size=12), 2),
}
# These cannot be saved whole, so only their state dicts are pinned.
BASELINES = {
    "harmonic": lambda graph: ti.baselines.Harmonic(graph),
    "knn": lambda graph: ti.baselines.KNN(graph, k=2),
    "iwr": lambda graph: ti.baselines.IWR(graph, bandwidth=4, iterations=5),
}
IMPUTERS = ["auto", "nearest", "regression", "harmonic", "linear", "imatgi", "auto-imatgi"]


def graph():
    return ti.knn_graph(POINTS, 5)


def table():
    """Noisy skewed amounts with scattered holes, an outage, empty rows and a column with no value."""
    rng, hours = np.random.default_rng(1), np.arange(110)[:, None]
    waves = np.sin(hours / 5 + 3 * POINTS[:, 0]) + np.cos(hours / 11 + 4 * POINTS[:, 1])
    drift = 0.07 * rng.standard_normal(waves.shape).cumsum(0)
    shocks = 0.1 * rng.standard_normal((len(hours), 1)) * rng.standard_normal(NODES)
    values = np.exp(0.5 * (waves + drift) + shocks + 0.05 * rng.standard_normal(waves.shape))
    values[rng.random(values.shape) < 0.15] = np.nan
    values[30:50, 2] = values[70:73] = values[:, 7] = np.nan
    index = pd.date_range("2024-01-01", periods=len(values), freq="h")
    return pd.DataFrame(values.round(4), index, [f"s{node}" for node in range(NODES)])


def whole_signals(rng=None):
    """Eight signals of two low modes each."""
    rng, basis = rng or np.random.default_rng(2), ti.GraphFourier(graph())
    spectra = np.zeros((8, NODES))
    spectra[:, [1, 3]] = 1 + rng.random((8, 2))
    return basis.synthesize(torch.tensor(spectra))


def signals():
    """Those, with a quarter of their nodes NaN."""
    truth = whole_signals(rng := np.random.default_rng(2))
    return truth.masked_fill(torch.tensor(rng.random(truth.shape) < 0.25), torch.nan)


def filled_with_intervals(imputer):
    return np.stack([imputer.transform(table()), *imputer.interval(table())])


def signatures():
    """The parameters of every public function, class and method, as [name, kind, default]."""
    public = {name: getattr(ti, name) for name in ti.__all__ if name not in ("baselines", "testing")}
    public |= {f"baselines.{name}": getattr(ti.baselines, name) for name in ti.baselines.__all__}
    for name, owner in list(public.items()):
        for member, value in inspect.getmembers(owner) if inspect.isclass(owner) else []:
            home = getattr(getattr(value, "fget", value), "__module__", None) or ""
            if not member.startswith("_") and home.startswith(ti.__name__):
                public[f"{name}.{member}"] = value
    return {
        name: [
            [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
            for each in (inspect.signature(value).parameters.values() if callable(value) else [])
        ]
        for name, value in public.items()
    }


def flags():
    """The arguments of every command, as the parser that ``main`` builds has them."""

    def hand_over(parser, *_):
        raise StopIteration(parser)

    parse, argparse.ArgumentParser.parse_args = argparse.ArgumentParser.parse_args, hand_over
    try:
        main([])
    except StopIteration as stop:
        commands = stop.value._subparsers._group_actions[0].choices
    finally:
        argparse.ArgumentParser.parse_args = parse
    return {
        f"{command} {spelling}": {
            "takes": action.nargs,
            "default": action.default,
            "choices": action.choices and list(action.choices),
            "required": action.required,
        }
        for command, parser in commands.items()
        for action in parser._actions
        for spelling in action.option_strings or [action.metavar]
    }


def write(folder):
    torch.manual_seed(0)
    outputs = {"signals": signals()}
    for name, build in (MODULES | BASELINES).items():
        module = build(graph()).requires_grad_(False)
        for weight in module.parameters():
            weight += 0.05 * torch.randn_like(weight)
        if name in MODULES:
            ti.save(module, folder / f"{name}.safetensors")
        state = {key: tensor.contiguous().clone() for key, tensor in module.state_dict().items()}
        order = {"parameters": json.dumps([key for key, _ in module.named_parameters()])}
        save_file(state, folder / f"{name}.state.safetensors", order)
        outputs[name] = module(outputs["signals"]).contiguous()
    for method in IMPUTERS:
        imputer = ti.GraphImputer(graph(), random_state=0, method=method, steps=20).fit(table())
        ti.save(imputer, folder / f"imputer-{method}.safetensors")
        outputs[f"imputer-{method}"] = torch.tensor(filled_with_intervals(imputer)).float().contiguous()
        print(method, imputer.weights_)
    save_file(outputs, folder / "outputs.safetensors")
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in (signatures() | flags()).items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
