"""Modules that hold constants of a graph."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn


@contextmanager
def lasting_tensors() -> Iterator[None]:
    """Tensors made under ``inference_mode`` could never take part in training, so leave that mode."""
    if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield


class CachedModule(nn.Module):
    """A module whose buffers are constants of the graph, computed once, whatever mode torch is in."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in vars(cls):
            cls.__init__ = lasting_tensors()(cls.__init__)  # type: ignore[method-assign]

    @property
    def _ddp_params_and_buffers_to_ignore(self) -> list[str]:
        """DistributedDataParallel reads this, and then leaves the buffers out of each step's broadcast."""
        constants = [
            name
            for prefix, module in self.named_modules()
            if isinstance(module, CachedModule)
            for name, _ in module.named_buffers(prefix, recurse=False)
        ]
        return constants + self.__dict__.get("_also_ignored", [])

    @_ddp_params_and_buffers_to_ignore.setter
    def _ddp_params_and_buffers_to_ignore(self, names: list[str]) -> None:
        self.__dict__["_also_ignored"] = list(names)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``.to()``, but stop at float32: no later cast would undo a rounding to 16 bits."""

        def convert(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            if tensor.is_floating_point() and converted.element_size() < 4:
                return tensor.to(converted.device, torch.float32)
            return converted

        with lasting_tensors():
            return super()._apply(convert, recurse)


class Derived(CachedModule):
    """Constants that follow from a basis."""

    def derive(self, **tensors: Tensor | None) -> None:
        """Keep buffers that follow ``.to()``, and are not stored."""
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor, persistent=False)
