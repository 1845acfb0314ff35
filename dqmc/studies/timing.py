"""Time as the device spends it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


class Stopwatch:
    """Adds up the time spent inside `running()`.

    A GPU works behind the program. Events in its stream mark both ends, so that only reading `seconds` has to wait.
    Apple's MPS has no streams, and its events can hang, so there each mark waits.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._module = torch.get_device_module(device)
        self._has_events = device.type != "cpu" and hasattr(self._module, "current_stream")
        self._spans: list[tuple[Any, Any]] = []

    def _mark(self) -> Any:
        if not self._has_events:
            self._module.synchronize()
            return time.perf_counter()
        event = self._module.Event(enable_timing=True)
        event.record(self._module.current_stream(self._device))
        return event

    @contextmanager
    def running(self) -> Iterator[None]:
        start = self._mark()
        yield
        self._spans.append((start, self._mark()))

    @property
    def seconds(self) -> float:
        if not self._has_events or not self._spans:
            return sum(end - start for start, end in self._spans)
        self._spans[-1][1].synchronize()
        return sum(start.elapsed_time(end) for start, end in self._spans) / 1000  # events count milliseconds
