"""Choosing a device."""

import os

import torch


def choose_device(name: str | torch.device | None) -> torch.device:
    """``"auto"`` or None is CUDA where there is one; under ``torchrun``, each process takes its own."""
    if name in (None, "auto"):
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise ValueError(f"{name!r} is not a device; give auto, cpu, cuda or cuda:N") from None
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    if device.type != "cpu" and (device.type != "cuda" or device.index >= torch.cuda.device_count()):
        raise ValueError(
            f"device {name} is not available (torch sees {torch.cuda.device_count()} CUDA devices); use cpu"
        )
    return device
