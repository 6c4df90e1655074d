"""Reading a list of edges."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from . import names
from .block import Block
from .graphfile import open_block, read_weights
from .kinds import BLANK, NUMBER, WORD
from .messages import quoted
from .options import DEFAULTS, ReadOptions
from .strings import factorize, lengths, matches


@dataclass(frozen=True)
class Edges:
    ids: list[str]
    edge_index: np.ndarray  # (2, E), positions in ``ids``
    weights: np.ndarray | None


def read_edges(path: str | Path, options: ReadOptions = DEFAULTS) -> Edges:
    with open_block(path, options) as block:
        if _has_header(block) if block.rows.header is None else block.rows.header:
            block = block.with_header()
        block.check_widths()
        source, target, weight = _find_columns(block)
        codes, ids = factorize(pa.concat_arrays([block.ids(source), block.ids(target)]))
        weights = None if weight is None else read_weights(block, [weight], options).ravel()
    return Edges(ids.to_pylist(), codes.reshape(2, -1), weights)


def _has_header(block: Block) -> bool:
    headed = replace(block, header=int(block.body[0]))
    if (headed.named(names.SOURCE) and headed.named(names.TARGET)) or headed.named("weights?"):
        # Nodes may well be called node1 and node2, but then the ids below look the same.
        below = block.rows.text(block.body[1:100], block.columns[:2])
        if not matches(names.name_keys(below), r"(?:node|sensor|station|site|vertex|id)(?:\d+|[a-z])").any():
            return True
    kinds = block.sample_kinds()
    if len(kinds) == 1:
        return False
    over_numbers = (kinds[1:] == NUMBER).all(axis=0)
    is_name = (kinds[0] == WORD) | (kinds[0] == BLANK)
    # One odd word beside numbers is a faulty edge, to be reported as such.
    return bool((is_name & over_numbers).any() and is_name.all())


def _find_columns(block: Block) -> tuple[int, int, int | None]:
    unnamed_index = [0] if block.header is not None and not lengths(block.names)[0] else []
    index = {*unnamed_index, *block.named(names.INDEX), *block.rows.index_columns}
    columns = [column for column in range(len(block.columns)) if column not in index]
    sources, targets, weights = map(block.named, (names.SOURCE, names.TARGET, names.WEIGHT))
    by_name = bool(sources and targets)
    ends = [sources[0], targets[0]] if by_name else [c for c in columns if c not in weights[:1]][:2]
    others = [column for column in columns if column not in ends]
    if len(ends) < 2 or (len(others) > 1 and not by_name):
        raise ValueError(
            f"an edge list has two columns of ids and perhaps one of weights, but this has {len(columns)}; "
            "name them source, target and weight in a header, or pass a matrix with --adjacency"
        )
    if weights := [column for column in weights if column in others]:
        return ends[0], ends[1], weights[0]
    if distances := block.named(names.DISTANCE):
        raise ValueError(
            f"column {quoted(block.names[distances[0]].as_py())} grows as nodes get farther apart, where a "
            "weight must shrink; add a column named weight, such as exp(-(d / mean d)^2), or remove it"
        )
    if block.header is not None:
        numeric = (block.sample_kinds() == NUMBER).any(axis=0)
        others = [c for c in others if numeric[c] and c not in block.named(f"(?:edge)?(?:{names.COUNTER})")]
    if len(others) > 1:
        raise ValueError("several columns could be the weights; name the right one weight")
    return ends[0], ends[1], others[0] if others else None
