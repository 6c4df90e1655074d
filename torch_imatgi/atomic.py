"""Writing files so that a reader, or a crash, never meets half of one."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise ``OSError`` now if :func:`atomic_path` would fail on ``path`` later."""
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder; give a file name")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist; create it first")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file; choose another path")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"cannot write {path}: the file is read-only; choose another path")
    probe = _sibling(target)
    try:
        probe.touch()
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}; choose another folder") from None
    probe.unlink()


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces ``path`` if the block succeeds."""
    check_writable(path)
    target = Path(path).resolve()
    scratch = _sibling(target)
    try:
        scratch.touch()
        if target.exists():
            shutil.copymode(target, scratch)  # a private file's new content is private from the start
        mode = scratch.stat().st_mode
        yield scratch
        scratch.chmod(mode)  # some writers make their own, private file
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _sibling(target: Path) -> Path:
    # Whatever follows a name's last dot is its suffix, and all of it might not fit.
    return target.with_name(f".partial-{uuid.uuid4().hex[:12]}{target.suffix[:32]}")
