"""Progress bars: shown on a terminal and in a notebook, silent in logs."""

import sys
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def with_progress(
    items: Iterable[T], total: int | None, label: str, show: bool | None = None
) -> Iterable[T]:
    """`show` forces the bar on or off. By default it appears once the work has taken a second."""
    if show is False or (show is None and not (_in_terminal() or "ipykernel" in sys.modules)):
        return items
    from tqdm.auto import tqdm

    return tqdm(items, total=total, desc=label, leave=bool(show), delay=0 if show else 1)


def _in_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
