"""Progress: a bar for someone who watches, a line now and then for a log, and a warning of a wait of hours."""

import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

from dqmc.errors import DqmcWarning

__all__: list[str] = []

QUIET_SECONDS, LINE_SECONDS = 2.0, 60.0
# The pace is judged after the first of these times, and at the second even if no batch has ended.
PACE_SECONDS, STUCK_SECONDS = 10.0, 45.0
LONG_SECONDS = 3600.0


def is_watched() -> bool:
    """Whether a person sees what is printed as it comes, in a terminal or a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class _Lines(tqdm):
    """Whole lines with no bar, for a pipe or a scheduler's log."""

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        print(self, file=sys.stderr, flush=True)

    def close(self) -> None:
        self.disable = True


def progress_bar(description: str, total: int, unit: str, enabled: bool = True, initial: int = 0) -> Any:
    options = {"desc": description, "total": total, "initial": initial, "unit": unit, "disable": not enabled}
    if is_watched():
        return tqdm(dynamic_ncols=True, leave=False, **options)
    layout = "{desc}: {unit} {n_fmt} of {total_fmt}, {remaining} left{postfix}"
    return _Lines(bar_format=layout, miniters=1, mininterval=LINE_SECONDS, delay=LINE_SECONDS, **options)


class _Work:
    def __init__(self, bar: Any, total: int | None) -> None:
        self.bar, self.total, self.done, self.begun, self.started = bar, total, 0, 0, time.monotonic()

    def judge_pace(self, done: int) -> None:
        elapsed, total = time.monotonic() - self.started, self.total
        if total and done and elapsed >= PACE_SECONDS and elapsed * total / done > LONG_SECONDS:
            self.total = None
            warnings.warn(
                f"At this pace the call will take {elapsed * total / done / 3600:.1f} hours or more. To spend less, "
                "stop it and pass a smaller n=: it makes n x replicates samples, and estimate's default is 65,536.",
                DqmcWarning,
                stacklevel=2,
            )


_current: ContextVar[_Work | None] = ContextVar("work", default=None)


@contextmanager
def showing_progress(description: str, total: int | None, unit: str, wanted: bool | None = None) -> Iterator[None]:
    """A bar that `advance` moves, once the call has proved long. Within another such call, that one's bar moves."""
    if _current.get() is not None:
        yield
        return
    hidden = not (is_watched() and wanted is not False)
    options = {"unit": f" {unit}", "unit_scale": True, "delay": QUIET_SECONDS, "leave": False, "dynamic_ncols": True}
    with tqdm(desc=description, total=total, disable=hidden, **options) as bar:
        token = _current.set(work := _Work(bar, total))
        alarm = threading.Timer(STUCK_SECONDS, lambda: work.judge_pace(work.done + work.begun))
        alarm.daemon = True
        alarm.start()
        try:
            yield
        finally:
            alarm.cancel()
            _current.reset(token)


def begin(amount: int) -> None:
    """Say how much the next step of the work is, in case it is very long."""
    if (work := _current.get()) is not None:
        work.begun = amount


def advance(amount: int) -> None:
    if (work := _current.get()) is not None:
        work.bar.total = work.bar.total and max(work.bar.total, work.bar.n + amount)  # a pilot comes on top
        work.bar.update(amount)
        work.done += amount
        work.judge_pace(work.done)
