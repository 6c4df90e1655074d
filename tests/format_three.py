"""Models with every part that format version 3 adds. Run this file to write their fixtures."""

from pathlib import Path

import torch
from safetensors.torch import save_file

import torch_imatgi as ti
from release_pins import NODES, graph, signals, table

FOLDER = Path(__file__).parent / "fixtures" / "format-v3"
MODELS = {
    "centred": lambda: ti.LearnedIMATGI(graph(), 3),
    "lowest": lambda: ti.IMATGI(ti.GraphFourier(graph(), num_modes=6, mass=torch.linspace(1, 2, NODES))),
    "matrix": lambda: ti.LearnedIMATGI(ti.MatrixBasis(ti.GraphFourier(graph()).eigenvectors[:, :8]), 2),
    "wavelets": lambda: ti.IMATGI(ti.GraphWavelets(graph(), 2), shrink="garrote", time_dim=0),
}


def deep():
    """With a history of its network, in time."""
    return ti.DeepIMATGI(graph(), window=4, layers=1, width=4)


def deep_results(model):
    rows = torch.tensor(table().to_numpy(), dtype=torch.float32)[:12, :, None]
    return torch.stack([model(rows).detach(), *model.interval(rows)])


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    torch.manual_seed(0)
    outputs = {"signals": signals()}
    for name, build in MODELS.items():
        model = build().requires_grad_(False)
        for weight in model.parameters():
            weight += 0.05 * torch.randn_like(weight)
        ti.save(model, FOLDER / f"{name}.safetensors")
        state = {key: tensor.contiguous().clone() for key, tensor in model.state_dict().items()}
        save_file(state, FOLDER / f"{name}.state.safetensors")
        outputs[name] = model(outputs["signals"]).contiguous()
    ti.fit(model := deep(), table().to_numpy()[..., None], steps=20)
    ti.save(model, FOLDER / "deep.safetensors")
    save_file({k: v.contiguous() for k, v in model.state_dict().items()}, FOLDER / "deep.state.safetensors")
    outputs["deep"] = deep_results(model).contiguous()
    save_file(outputs, FOLDER / "outputs.safetensors")
