"""Time as the device spends it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


class Stopwatch:
    """Adds up the time spent inside `running()`.

    A GPU works behind the program. It marks both ends with events, so that only reading `seconds` has to wait for it.
    """

    def __init__(self, device: torch.device) -> None:
        self._event = None if device.type == "cpu" else getattr(torch.get_device_module(device), "Event", None)
        self._spans: list[tuple[Any, Any]] = []

    def _mark(self) -> Any:
        if self._event is None:
            return time.perf_counter()
        event = self._event(enable_timing=True)
        event.record()
        return event

    @contextmanager
    def running(self) -> Iterator[None]:
        start = self._mark()
        yield
        self._spans.append((start, self._mark()))

    @property
    def seconds(self) -> float:
        if self._event is None or not self._spans:
            return sum(end - start for start, end in self._spans)
        self._spans[-1][1].synchronize()
        return sum(start.elapsed_time(end) for start, end in self._spans) / 1000
