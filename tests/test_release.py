"""The two promises: programs written for a release keep working, and its files open with its results."""

import json
from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.torch import load_file

import format_three
import format_two
import release_pins as pins
import torch_imatgi as ti

FOLDER = Path(__file__).parent / "fixtures" / "release-v1"
INTERFACE = json.loads((FOLDER / "interface.json").read_text(encoding="utf-8"))
OUTPUTS = load_file(FOLDER / "outputs.safetensors")


def assert_as_released(filled, name):
    if name == "auto":  # it has no weights, and may fill better than it did
        assert (filled - pins.whole_signals()).norm() < (OUTPUTS[name] - pins.whole_signals()).norm() + 1e-4
    else:
        np.testing.assert_allclose(filled, OUTPUTS[name], atol=1e-4)


@pytest.mark.parametrize("name", pins.MODULES)
def test_a_saved_solver_gives_its_results(name):
    solver = ti.load(FOLDER / f"{name}.safetensors").requires_grad_(False)
    assert_as_released(solver(OUTPUTS["signals"]), name)


@pytest.mark.parametrize("name", pins.MODULES | pins.BASELINES)
def test_a_state_dict_loads_strictly_and_gives_its_results(name):
    module, path = (pins.MODULES | pins.BASELINES)[name](pins.graph()), FOLDER / f"{name}.state.safetensors"
    module.requires_grad_(False).load_state_dict(load_file(path))
    assert_as_released(module(OUTPUTS["signals"]), name)
    with safe_open(path, "pt") as file:  # an optimizer's stored state goes by position
        assert [key for key, _ in module.named_parameters()] == json.loads(file.metadata()["parameters"])


@pytest.mark.parametrize("method", pins.IMPUTERS)
def test_a_saved_imputer_gives_its_results_also_when_saved_again(method, tmp_path):
    imputer = ti.load(FOLDER / f"imputer-{method}.safetensors")
    ti.save(imputer, tmp_path / "again")
    for each in (imputer, ti.load(tmp_path / "again")):
        found, released = pins.filled_with_intervals(each), OUTPUTS[f"imputer-{method}"].numpy()
        if method == "auto-imatgi":  # which may fill better: nearer to what the best blend gave
            blend = OUTPUTS["imputer-auto"][0].numpy()
            assert np.abs(found[0] - blend).mean() < np.abs(released[0] - blend).mean()
        else:
            np.testing.assert_allclose(found, released, atol=2e-4)
    assert method != "auto" or len(imputer.weights_) > 2


@pytest.mark.parametrize("name", ["refined", "placed"])
def test_an_imputer_in_format_two_gives_its_results(name):
    imputer = ti.load(format_two.FOLDER / f"{name}.safetensors")
    np.testing.assert_allclose(
        format_two.results(imputer), np.load(format_two.FOLDER / f"{name}.npy"), atol=5e-3
    )
    assert (imputer._filler.blend.refiner is not None) == (name == "refined")


@pytest.mark.parametrize("name", format_three.MODELS)
def test_a_model_in_format_three_and_its_state_dict_give_their_results(name):
    outputs, rebuilt = load_file(format_three.FOLDER / "outputs.safetensors"), format_three.MODELS[name]()
    rebuilt.load_state_dict(load_file(format_three.FOLDER / f"{name}.state.safetensors"))
    for model in ti.load(format_three.FOLDER / f"{name}.safetensors"), rebuilt:
        np.testing.assert_allclose(model(outputs["signals"]).detach(), outputs[name], atol=1e-4)


def test_a_deep_model_in_format_three_and_its_state_dict_give_their_results():
    expected, rebuilt = load_file(format_three.FOLDER / "outputs.safetensors")["deep"], format_three.deep()
    rebuilt.load_state_dict(load_file(format_three.FOLDER / "deep.state.safetensors"))
    for model in ti.load(format_three.FOLDER / "deep.safetensors"), rebuilt:
        np.testing.assert_allclose(format_three.deep_results(model), expected, atol=1e-3)


def test_released_weights_keep_their_centring_when_stored_again_but_fill_kelvin_well(tmp_path):
    ti.save(ti.load(FOLDER / "learned.safetensors"), tmp_path / "again")
    again, rebuilt = ti.load(tmp_path / "again"), pins.MODULES["learned"](pins.graph())
    rebuilt.load_state_dict(again.state_dict())
    for model in again.requires_grad_(False), rebuilt.requires_grad_(False):
        assert_as_released(model(OUTPUTS["signals"]), "learned")
        assert (model(OUTPUTS["signals"] + 290) - 290 - OUTPUTS["learned"]).abs().max() < 0.2


def test_every_released_call_still_binds_with_the_same_defaults():
    now = pins.signatures()
    for name, released in INTERFACE.items():
        if " " in name:
            continue
        positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert [each for each in released if each not in now[name]] == [], name
        assert [each for each in now[name] if each not in released and each[2] is None] == [], name


def test_every_released_flag_is_still_taken():
    now = pins.flags()
    for name, released in INTERFACE.items():
        if " " in name:
            assert set(released["choices"] or []) <= set(now[name]["choices"] or []), name
            if now[name]["takes"] == "+" and not name.split()[-1].startswith("-"):
                now[name]["takes"] = released["takes"]  # one is among "one or more"
            assert now[name] | {"choices": None} == released | {"choices": None}, name
    commands = {name.split()[0] for name in INTERFACE if " " in name}  # a new one may require what it likes
    added = [name for name in now if name not in INTERFACE and name.split()[0] in commands]
    assert [name for name in added if now[name]["required"]] == []
