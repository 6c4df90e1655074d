"""Writing a figure to a file."""

from pathlib import Path

from matplotlib.figure import Figure

from ..atomic import atomic_path, check_writable

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def check_picture(path: str | Path) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise ValueError(f"cannot write {path}: end a picture's name in one of {', '.join(_SUFFIXES)}")
    check_writable(path)


def save_picture(figure: Figure, path: str | Path) -> None:
    check_picture(path)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=110, format=Path(path).suffix[1:].lower())
