"""Checking ids and ratings, and holding them as a sparse matrix."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

Id = int | str


def as_ids(name: str, ids: Any) -> pd.Index:
    """The ids as an index of Python objects, so that 1 and "1" stay apart."""
    if isinstance(ids, pd.DataFrame):
        raise ValueError(f"{name} is a DataFrame; give one of its columns")
    ids = ids.tolist() if hasattr(ids, "tolist") else ids
    listed = ids if isinstance(ids, Iterable) and not isinstance(ids, str | bytes) else [ids]
    return pd.Index([id if type(id) in (int, str) else _as_id(name, id) for id in listed], dtype=object)


def _as_id(name: str, id: Any) -> Id:
    id = id.tolist() if isinstance(id, Tensor) else id
    if isinstance(id, str):
        return str(id)
    if isinstance(id, Integral) or (isinstance(id, Real) and float(id).is_integer()):
        return int(id)  # type: ignore[call-overload, unused-ignore]
    raise ValueError(f"{name} holds {id!r}; an id is a string or an integer")


def as_values(ratings: Any, *ids: pd.Index) -> np.ndarray:
    try:
        values = np.array(ratings.tolist() if isinstance(ratings, Tensor) else ratings, np.float64, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"ratings must be numbers ({error}); convert or remove the others") from None
    if any(values.shape != (len(each),) for each in ids) or not len(values):
        counts = " and ".join(str(len(each)) for each in ids)
        raise ValueError(
            f"got {counts} ids for ratings of shape {values.shape}; give as many of each, at least one"
        )
    if not np.isfinite(values).all():
        first = int(np.isfinite(values).argmin())
        raise ValueError(f"rating {first} is {values[first]}; leave out the pairs that have no rating")
    return values


def as_matrix(
    users: np.ndarray, items: np.ndarray, values: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    """Of a repeated pair the last rating counts. A stored zero is a rating."""
    pairs, last = np.unique((users.astype(np.int64) * shape[1] + items)[::-1], return_index=True)
    starts = np.searchsorted(pairs, np.arange(shape[0] + 1) * shape[1])
    return sparse.csr_array((values[::-1][last], pairs % shape[1], starts), shape)


def with_values(matrix: sparse.csr_array, values: np.ndarray | float) -> sparse.csr_array:
    data = np.broadcast_to(values, matrix.data.shape).astype(np.float32)
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def times(matrix: sparse.csr_array, dense: Tensor) -> Tensor:
    """``matrix @ dense``, on the device of ``dense``."""
    columns, starts = (
        torch.tensor(part, dtype=torch.int64, device=dense.device)
        for part in (matrix.indices, matrix.indptr[:-1])
    )
    weights = torch.tensor(matrix.data, dtype=dense.dtype, device=dense.device)
    sums = torch.nn.functional.embedding_bag(
        columns, dense.flatten(1), starts, mode="sum", per_sample_weights=weights
    )
    return sums.unflatten(1, dense.shape[1:])
