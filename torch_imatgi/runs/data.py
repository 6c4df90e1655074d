"""Finding and loading the data that a config names."""

import hashlib
import json
import os
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..bases.abilities import InTime
from ..bases.base import Basis
from ..graphs.convert import as_adjacency
from ..imputer.scaling import Scaling
from ..imputer.timeline import Timeline
from ..io import read_graph, read_table
from ..messages import as_data_key, naming, notify, option, options_spelled
from ..solvers.base import Solver
from ..training.synthetic import geometric_graph, sparse_signals
from .inputs import require_one_variable
from .settings import FILE_KEYS, Config, SyntheticData, TableData

# Far from the small seeds of the benchmarks' test signals, so that no model trains on those.
_SIGNAL_SEED = 1_000_000


class SyntheticSource:
    digest = ""  # the settings alone fix these signals

    def __init__(self, data: SyntheticData) -> None:
        self.data, self.graph = data, geometric_graph(data.nodes, data.graph_seed)

    def signals(self, basis: Basis) -> Any:
        generator = torch.Generator().manual_seed(_SIGNAL_SEED + self.data.graph_seed)
        return sparse_signals(basis, self.data.signals, self.data.coefficients, generator)

    def product(self, solver: Solver) -> Any:
        return solver


class TableSource:
    def __init__(self, data: TableData) -> None:
        with options_spelled(as_data_key):
            table = read_table(data.table, data)
            notify(*table.notices)
            with naming(data.table):
                require_one_variable(table, f"choose the one to train on with {option('value')}")
            self.graph = as_adjacency(read_graph(data, table, data))
        self.graph.sort_indices()
        self.frame = _training_rows(table.frame, data)
        self.scaling = Scaling.of(self.frame.to_numpy(), root=data.root, centre=data.centre)
        self.digest = _digest(self.frame, self.graph)

    def signals(self, basis: Basis) -> Any:
        scaled = self.scaling.apply(self.frame.to_numpy())
        return Timeline.of(self.frame).stretches(scaled) if isinstance(basis, InTime) else scaled

    def product(self, solver: Solver) -> Any:
        from ..imputer.trained import imputer_around  # scikit-learn is slow to load

        return imputer_around(solver, self.scaling, self.frame, self.graph)


def load_source(data: SyntheticData | TableData) -> SyntheticSource | TableSource:
    return SyntheticSource(data) if isinstance(data, SyntheticData) else TableSource(data)


def with_files_found(config: Config, config_path: str | Path, folder: str | Path | None) -> Config:
    """Make the paths absolute, so that the resolved config works from anywhere."""
    usual = [os.environ.get("IMATGI_DATA"), Path(config_path).parent, Path.cwd()]
    folders = [Path(place).expanduser() for place in ([folder] if folder else usual) if place]
    names = {key: name for key in FILE_KEYS if (name := getattr(config.data, key, None))}
    found: dict[str, Any] = {key: _find(key, name, folders) for key, name in names.items()}
    return replace(config, data=replace(config.data, **found))


def _find(key: str, name: str, folders: list[Path]) -> str:
    with suppress(UnicodeError):  # under an ASCII locale, other names go as their bytes in UTF-8
        name = os.fsdecode(name.encode()) if sys.getfilesystemencoding() == "ascii" else name
    places = dict.fromkeys((folder / Path(name).expanduser()).absolute() for folder in folders)
    for place in places:
        if place.is_file():
            return str(place)
    raise FileNotFoundError(
        f"cannot find the {key} file {name}: looked for {' and '.join(map(str, places))}; "
        "correct the path, or name the data folder with --data"
    )


def _training_rows(frame: pd.DataFrame, data: TableData) -> pd.DataFrame:
    dated = isinstance(frame.index, pd.DatetimeIndex)
    if data.months and not dated:
        raise ValueError(f"{data.table} has no dates to choose months by; use first_share in [data] instead")
    frame = frame.sort_index(kind="stable").iloc[: int(round(data.first_share * len(frame), 6))]
    if data.months:
        frame = frame[pd.DatetimeIndex(frame.index).month.isin(data.months)]
    if not frame.notna().to_numpy().any():
        raise ValueError(f"{data.table} has no value in the rows to train on; widen months or first_share")
    return frame


def _digest(frame: pd.DataFrame, graph: Any) -> str:
    """A hash of what training sees. Moving a file, or editing rows that are left out, does not change it."""
    digest = hashlib.sha256(json.dumps([list(frame.columns), len(frame)]).encode())
    if isinstance(frame.index, pd.DatetimeIndex):
        digest.update(frame.index.as_unit("us").values.tobytes())
    # In float32, as the last bits of a computed weight vary between machines.
    for array in (frame.fillna(np.inf).to_numpy(), *graph.nonzero(), graph.data.astype(np.float32)):
        digest.update(np.asarray(array, "<f8").tobytes())
    return digest.hexdigest()
