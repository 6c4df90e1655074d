"""Models on disk: safetensors for the arrays, JSON for the rest, and never a pickle.

A storable object has ``to_record()``, a dict of plain values, arrays and other storable objects,
and a class method ``from_record(record)`` that rebuilds it without repeating any decomposition.
"""

import hashlib
import json
import os
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from .atomic import atomic_path
from .devices import plain_torch

FORMAT_VERSION = 3
_PACKAGE = "torch_imatgi"
_DIGEST = "sha256:"


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a basis, a solver, or a fitted imputer or recommender to a file.

    The file is in the safetensors format, and holds no pickle. If writing fails, an existing file stays
    whole. For the baselines, your own modules and subclasses, use ``state_dict()`` instead.

    Args:
        model: What to write. A solver is written with its basis and its weights.
        path: The file to write or replace, such as ``"model.safetensors"``.

    Example:
        >>> import torch, torch_imatgi as ti
        >>> ti.save(ti.IMATGI(1 - torch.eye(3), iterations=30), "solver.safetensors")  # a triangle
        >>> ti.load("solver.safetensors").iterations
        30
    """
    if not hasattr(model, "to_record"):
        raise TypeError(
            f"cannot save a {type(model).__name__}: save takes this package's bases, solvers and tasks; "
            "use state_dict() for other modules"
        )
    write_file(path, "model", model)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that :func:`save` wrote.

    No graph is decomposed again and nothing is fitted again. Nothing is unpickled either, and a file can name
    only this package's public classes.

    Args:
        path: The file to read.

    Returns:
        An object of the class that was saved, on the CPU and in its saved dtype.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, of another kind, or in a newer format.

    Example:
        >>> import torch, torch_imatgi as ti
        >>> basis = ti.GraphFourier(1 - torch.eye(3))  # a triangle
        >>> ti.save(basis, "basis.safetensors")
        >>> torch.equal(ti.load("basis.safetensors").eigenvectors, basis.eigenvectors)
        True
    """
    return read_file(path, "model")


def write_file(path: str | os.PathLike[str], kind: str, content: Any) -> None:
    tensors: dict[str, torch.Tensor] = {}
    metadata = {
        "format": f"{_PACKAGE}.{kind}",
        "version": str(FORMAT_VERSION),
        "content": json.dumps(_encode(content, kind, tensors)),
    }
    metadata["checksum"] = _checksum(metadata, tensors)
    with atomic_path(path) as scratch:
        try:
            save_file(tensors, scratch, metadata)
        except SafetensorError as error:
            raise OSError(f"cannot write {path}: {error}; free some space or choose another folder") from None


@plain_torch()
@torch.no_grad()
def read_file(path: str | os.PathLike[str], kind: str) -> Any:
    """On the CPU whatever the default device is, and in tensors that can be trained later."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"cannot load {path}: there is no such file; check the path")
    try:
        with safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            _check_format(path, kind, metadata)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(
            f"cannot load {path}: it is truncated or not a {_PACKAGE} {kind} file ({error}); "
            "copy or save it again"
        ) from None
    # Known by its value too, so that damage to its key cannot pass for a file that has no checksum.
    has_checksum = "checksum" in metadata or any(value.startswith(_DIGEST) for value in metadata.values())
    if has_checksum and metadata.get("checksum") != _checksum(metadata, tensors):
        raise ValueError(f"cannot load {path}: it is damaged (its checksum differs); copy or save it again")
    try:
        return _decode(json.loads(metadata["content"]), tensors)
    except (LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        reason = " ".join(repr(error).split())
        raise ValueError(f"cannot load {path}: it is damaged ({reason}); copy or save it again") from error


def _checksum(metadata: dict[str, str], tensors: dict[str, torch.Tensor]) -> str:
    """Covers all that a reader uses: the metadata, and each tensor's name, type, shape and bytes."""
    names = sorted(tensors)
    layout = [[name, str(tensors[name].dtype), list(tensors[name].shape)] for name in names]
    header = [metadata.get(key) for key in ("format", "version", "content")]
    digest = hashlib.sha256(json.dumps([header, layout]).encode())
    for name in names:
        digest.update(tensors[name].as_strided((tensors[name].numel(),), (1,)).view(torch.uint8).numpy().data)
    return _DIGEST + digest.hexdigest()


def _check_format(path: str | os.PathLike[str], kind: str, metadata: dict[str, str]) -> None:
    version = metadata.get("version", "")
    if metadata.get("format") != f"{_PACKAGE}.{kind}" or not version.isdecimal():
        raise ValueError(f"cannot load {path}: it is not a {_PACKAGE} {kind} file; give one saved as such")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"cannot load {path}: its format version {version} is newer than this release reads "
            f"({FORMAT_VERSION}); upgrade {_PACKAGE}"
        )


def _encode(value: Any, name: str, tensors: dict[str, torch.Tensor]) -> Any:
    if isinstance(value, torch.Tensor):
        return {"tensor": _add_tensor(value.detach().cpu().contiguous(), name, tensors)}
    if isinstance(value, np.ndarray):
        return {"array": _add_tensor(torch.from_numpy(value.copy(order="C")), name, tensors)}
    if hasattr(value, "to_record"):
        _storable_class(type(value).__name__, expected=type(value))
        return {"class": type(value).__name__, "record": _encode(value.to_record(), name, tensors)}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, f"{name}.{key}", tensors) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_encode(item, f"{name}.{index}", tensors) for index, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _add_tensor(tensor: torch.Tensor, name: str, tensors: dict[str, torch.Tensor]) -> str:
    """Give ``tensor`` a name and memory of its own, as safetensors requires, and return the name."""
    while name in tensors:  # keys may themselves contain dots
        name += "'"
    memory = tensor.untyped_storage().data_ptr()
    shared = any(other.untyped_storage().data_ptr() == memory for other in tensors.values())
    tensors[name] = tensor.clone() if shared else tensor
    return name


def _decode(value: Any, tensors: dict[str, torch.Tensor]) -> Any:
    match value:
        case {"tensor": name}:
            return tensors[name]
        case {"array": name}:
            return tensors[name].numpy()
        case {"class": name, "record": record}:
            return _storable_class(name).from_record(_decode(record, tensors))
        case {"dict": items}:
            return {key: _decode(item, tensors) for key, item in items.items()}
        case list():
            return [_decode(item, tensors) for item in value]
    return value


def _storable_class(name: str, expected: type | None = None) -> Any:
    """Only the package's public classes can be named in a file."""
    package = import_module(_PACKAGE)
    found = getattr(package, name) if name in package.__all__ else None
    if not hasattr(found, "from_record") or expected not in (None, found):
        raise TypeError(f"{name} is not a class that {_PACKAGE} stores; use its state_dict() instead")
    return found
