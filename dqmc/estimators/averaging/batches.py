"""Cutting rows into batches that fit the device."""

import gc
from collections.abc import Callable, Iterator
from typing import TypeVar

from dqmc.errors import DqmcError, first_line
from dqmc.transport import Transport
from dqmc.transport.devices import is_out_of_memory

T = TypeVar("T")


class Batches:
    """On running out of memory, the size halves and stays so. Points do not depend on it, so results do not either."""

    def __init__(self, transport: Transport, asked: int | None, default: int, n: int) -> None:
        # Samples that depend on each other have the law that the user means only in a call of the size that they mean.
        self.can_shrink = not transport.members_interact
        size = asked or (default if self.can_shrink else n)
        self.size = min(size, transport.batch_limit or size)

    def over(self, start: int, stop: int, evaluate: Callable[[int, int], T]) -> Iterator[tuple[int, int, T]]:
        while start < stop:
            end = min(start + self.size, stop)
            try:
                batch = evaluate(start, end)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                if end - start == 1 or not self.can_shrink:
                    raise DqmcError(
                        f"A batch of {end - start} does not fit in memory ({first_line(error)[:120]}). Free the "
                        "device, or use a smaller model or a lower precision."
                    ) from None
            else:
                yield start, end, batch
                start = end
                continue
            gc.collect()  # outside the handler, whose traceback holds the failed batch's tensors
            self.size = (end - start) // 2
