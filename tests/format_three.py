"""Models with every part that format version 3 adds. Run this file to write their fixtures."""

from pathlib import Path

import torch
from safetensors.torch import save_file

import torch_imatgi as ti
from release_pins import NODES, graph, signals

FOLDER = Path(__file__).parent / "fixtures" / "format-v3"
MODELS = {
    "centred": lambda: ti.LearnedIMATGI(graph(), 3),
    "lowest": lambda: ti.IMATGI(ti.GraphFourier(graph(), num_modes=6, mass=torch.linspace(1, 2, NODES))),
    "matrix": lambda: ti.LearnedIMATGI(ti.MatrixBasis(ti.GraphFourier(graph()).eigenvectors[:, :8]), 2),
    "wavelets": lambda: ti.IMATGI(ti.GraphWavelets(graph(), 2), shrink="garrote", time_dim=0),
}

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
    save_file(outputs, FOLDER / "outputs.safetensors")
