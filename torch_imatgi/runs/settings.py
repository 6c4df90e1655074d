"""The keys of a training config, with their types, defaults and ranges."""

from typing import Literal

from pydantic import ConfigDict, Field
from pydantic.dataclasses import dataclass

from ..bases.fourier import MAX_NODES
from ..bases.time_vertex import MAX_WINDOW
from ..checks import one_of, whole_number
from ..io import GraphFiles, ReadOptions
from ..training.holes import checked_patterns
from ..training.loop import Schedule
from ..training.losses import LOSSES

GRAPH_KEYS = ("coords", "edges", "adjacency", "distances")
FILE_KEYS = ("table", *GRAPH_KEYS)
_STRICT = ConfigDict(strict=True)


@dataclass(frozen=True, config=_STRICT)
class SyntheticData:
    kind: str = "synthetic"
    nodes: int = Field(default=1000, ge=2, le=MAX_NODES)
    coefficients: int = Field(default=150, ge=1)
    signals: int = Field(default=4096, ge=1)
    graph_seed: int = Field(default=0, ge=0)

    def __post_init__(self) -> None:
        for key, most in (("coefficients", self.nodes), ("signals", 2**28 // self.nodes)):
            if getattr(self, key) > most:
                raise ValueError(f"{key} must be at most {most}; got {getattr(self, key)}")


@dataclass(frozen=True, config=_STRICT)
class TableData(ReadOptions, GraphFiles):
    kind: str = "table"
    table: str = ""
    neighbours: int = Field(default=GraphFiles.neighbours, ge=1)
    months: tuple[int, ...] | None = None
    first_share: float = Field(default=1.0, gt=0, le=1)
    root: bool = False
    centre: bool = True

    def __post_init__(self) -> None:
        if not self.table:
            raise ValueError('names no table; add table = "FILE", or kind = "synthetic"')
        if sum(bool(getattr(self, key)) for key in GRAPH_KEYS) != 1:
            raise ValueError("needs one graph; give exactly one of coords, edges, adjacency and distances")
        if self.months is not None and not (self.months and set(self.months) <= set(range(1, 13))):
            raise ValueError(f"months must list the months to train on, from 1 to 12; got {[*self.months]}")
        super().__post_init__()


@dataclass(frozen=True, config=_STRICT)
class Model:
    layers: int = Field(default=10, ge=1)
    window: int = Field(default=0, ge=0, le=MAX_WINDOW)
    laplacian: Literal["normalized", "combinatorial"] | None = None
    learn_basis: bool = False
    checkpoint: bool = False

    def __post_init__(self) -> None:
        if self.laplacian is None:  # each basis's own default, spelled out in the resolved config
            object.__setattr__(self, "laplacian", "combinatorial" if self.window else "normalized")


@dataclass(frozen=True, config=_STRICT)
class Training:
    holes: str | tuple[str, ...] = "auto"
    hide: float = 0.3
    loss: str = "l1"
    steps: int = 1000
    batch_size: int = 32
    learning_rate: float = 0.03
    basis_decay: float = 0.5
    validation: float = Field(default=0.1, ge=0, le=0.5)
    check_every: int = 50
    patience: int = Field(default=20, ge=0)
    seed: int = 0

    def __post_init__(self) -> None:
        checked_patterns(self.holes, self.hide)
        self.schedule()
        one_of("loss", self.loss, LOSSES)
        whole_number("batch_size", self.batch_size)
        whole_number("seed", self.seed, least=0)

    def schedule(self) -> Schedule:
        patience = self.patience or None  # TOML has no null
        return Schedule(self.steps, self.learning_rate, self.basis_decay, self.check_every, patience)


@dataclass(frozen=True)
class Config:
    data: SyntheticData | TableData
    model: Model
    training: Training
