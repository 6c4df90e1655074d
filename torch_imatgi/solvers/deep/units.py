"""The usual sizes of the training data, so that users scale nothing by hand."""

from typing import Any

import torch
from torch import Tensor

from ...bases.cached import CachedModule

_FURTHEST = 10.0  # standard deviations: an outlying feature counts no more than this


class Units(CachedModule):
    """Each buffer is a row of means over a row of spreads. ``values`` is empty unless fixed."""

    values: Tensor
    features: Tensor
    edge_features: Tensor

    def __init__(self, features: int, edge_features: int) -> None:
        super().__init__()
        for name, size in ("values", 0), ("features", features), ("edge_features", edge_features):
            self.register_buffer(name, torch.arange(2.0)[:, None].repeat(1, size))

    def reset(self) -> None:
        self.values = self.values[:, :0].clone()
        for buffer in self.features, self.edge_features:
            buffer[0], buffer[1] = 0, 1

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self.values = self.values.new_empty(state_dict.get(f"{prefix}values", self.values).shape)
        super()._load_from_state_dict(state_dict, prefix, *args)


def standardized(x: Tensor, units: Tensor) -> Tensor:
    return ((x - units[0]) / units[1]).clamp(-_FURTHEST, _FURTHEST)
