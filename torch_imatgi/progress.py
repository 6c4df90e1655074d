"""Progress bars that show on a terminal and nowhere else."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress(steps: Iterable[Any] | None, title: str, show: bool | None = None, **options: Any) -> tqdm:
    """``show`` forces the bar on or off."""
    return tqdm(steps, title, disable=None if show is None else not show, leave=False, **options)
