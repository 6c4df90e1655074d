"""Keeping products at full precision, and knowing when bfloat16 pays."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

import torch


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Suspend autocast and TF32, which would cap a round trip near 50 and 70 dB."""
    if not torch.compiler.is_compiling():
        return _eager_full_precision(device.type)
    _warn_if_compiled_with_rounding(device.type)
    return torch.autocast(device.type, enabled=False) if _autocasts(device.type) else nullcontext()


@torch.compiler.assume_constant_result
def has_native_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_available() and torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == "cpu" and _cpu_has_bfloat16()


@cache
def _cpu_has_bfloat16() -> bool:
    if hasattr(torch.cpu, "get_capabilities"):
        features = torch.cpu.get_capabilities()
        return any(features.get(name) for name in ("avx512_bf16", "amx_bf16"))
    return bool(torch.cpu._is_avx512_bf16_supported())  # type: ignore[attr-defined, unused-ignore]


@torch.compiler.assume_constant_result
def _autocasts(device_type: str) -> bool:
    return torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type)


@contextmanager
def _eager_full_precision(device_type: str) -> Iterator[None]:
    with ExitStack() as stack:
        if _autocasts(device_type):
            stack.enter_context(torch.autocast(device_type, enabled=False))
        if _rounds_products(device_type):
            backend = _matmul_backend(device_type)
            stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
            backend.fp32_precision = "ieee"
        yield


def _matmul_backend(device_type: str) -> Any:
    backends: Any = torch.backends
    return backends.cuda.matmul if device_type == "cuda" else backends.mkldnn.matmul


def _rounds_products(device_type: str) -> bool:
    return _matmul_backend(device_type).fp32_precision in ("tf32", "bf16")


@torch.compiler.assume_constant_result
def _warn_if_compiled_with_rounding(device_type: str) -> bool:
    # A compiled graph reads the global setting when it runs, so it cannot be suspended there.
    if _rounds_products(device_type):
        warnings.warn(
            "reduced-precision float32 products (TF32) are on and apply to compiled solvers, which "
            'limits their accuracy; call torch.set_float32_matmul_precision("highest") to avoid it',
            stacklevel=2,
        )
    return True
