"""Progress bars: for jobs, ones that stay readable in a log file; for library calls, ones that stay out of it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

__all__: list[str] = []

QUIET_SECONDS = 2.0
_current: ContextVar[Any] = ContextVar("bar", default=None)


def is_watched() -> bool:
    """Whether a person sees what is printed as it comes, in a terminal or a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(description: str, total: int, unit: str, enabled: bool = True, initial: int = 0) -> Any:
    return tqdm(
        desc=description,
        total=total,
        initial=initial,
        unit=unit,
        disable=not enabled,
        mininterval=0.1 if is_watched() else 30,
        maxinterval=60,
        dynamic_ncols=True,
    )


@contextmanager
def showing_progress(description: str, total: int | None, unit: str, wanted: bool | None = None) -> Iterator[None]:
    """A bar that `advance` moves, once the call has proved long. Within another such call, that one's bar moves."""
    if _current.get() is not None:
        yield
        return
    hidden = not (is_watched() if wanted is None else wanted)
    options = {"unit": f" {unit}", "unit_scale": True, "delay": QUIET_SECONDS, "leave": False, "dynamic_ncols": True}
    with tqdm(desc=description, total=total, disable=hidden, **options) as bar:
        token = _current.set(bar)
        try:
            yield
        finally:
            _current.reset(token)


def advance(amount: int) -> None:
    if (bar := _current.get()) is not None:
        bar.total = bar.total and max(bar.total, bar.n + amount)  # a pilot comes on top
        bar.update(amount)
