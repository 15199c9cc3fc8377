"""A progress bar that stays out of the way of short work and of log files."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any, TypeAlias

Advance: TypeAlias = Callable[[int], None]

QUIET_SECONDS = 1.0


def _is_watched() -> bool:
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    return in_terminal or "ipykernel" in sys.modules


@contextmanager
def progress_bar(total: int, show: bool | None, unit: str = "fit") -> Iterator[Advance]:
    """Give a function that counts work done; `show=None` waits to see if it is long."""
    if not (_is_watched() if show is None else show):
        yield lambda count: None
        return

    show_from = monotonic() + (0.0 if show else QUIET_SECONDS)
    bar: Any = None
    done = 0

    def advance(count: int) -> None:
        nonlocal bar, done
        done += count
        if bar is not None:
            bar.update(count)
        elif monotonic() >= show_from:
            # The plain bar also works in a notebook, with no widgets installed.
            from tqdm import tqdm

            bar = tqdm(
                total=total, initial=done, desc="medreg", unit=unit, leave=bool(show)
            )

    try:
        advance(0)
        yield advance
    finally:
        if bar is not None:
            bar.close()
