"""The one loop: a term's noise goes through its function in batches, and accumulators keep what comes back."""

import gc
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from dqmc.devices import is_out_of_memory
from dqmc.errors import DqmcError, first_line
from dqmc.estimators.integrands.integrand import Evaluated
from dqmc.noise.interface import Noise
from dqmc.noise.rqmc import CallNoise, InterleavedNoise, RQMCNoise
from dqmc.progress import begin
from dqmc.samplers.randomization import ENOUGH_CALLS, FEWEST_CALLS, Randomization
from dqmc.transfers import all_to_host
from dqmc.transport import Transport
from dqmc.transport.texts import padded_alike
from dqmc.transport.traits import TraitsChanged

Record = dict[str, Any]
Runner = Callable[[str, int, Callable[[int], Record]], list[Record]]
"""runner(stage, count, compute) is [compute(0), ..., compute(count - 1)]; it may store or share out that work."""


def run_here(stage: str, count: int, compute: Callable[[int], Record]) -> list[Record]:
    return [compute(index) for index in range(count)]


@dataclass(frozen=True)
class Term:
    """`function` on some `rows` of noise, for each of some replicates.

    A replicate's stream is its even points, or any function from a range of rows to their noise. With `together`, a
    batch takes a few rows of every replicate, if the model allows it.
    """

    function: Callable[[Noise], Evaluated]
    streams: Sequence[Randomization | Callable[[int, int], Noise]]
    rows: range
    together: bool = False


class Accumulator(Protocol):
    def add(self, batch: Evaluated) -> None:
        """Take the next rows of one replicate."""


A = TypeVar("A", bound=Accumulator)
T = TypeVar("T")


class DoesNotFit(DqmcError):
    """The device's memory is too small for the smallest batch."""


class Driver:
    """Walks terms in batches that suit `model`. On running out of memory, the size halves and stays so.

    `asked` is the user's batch size, and `n` the size of a replicate.
    """

    def __init__(self, model: Transport, asked: int | None, default: int, n: int, runner: Runner = run_here) -> None:
        self.model, self.asked, self.fitting, self.n, self.runner = model, asked, asked or default, n, runner
        self.keeps_fields_on_device = model.device.type != "cpu"

    def batch_size(self, rows: int | None = None) -> int:
        """For a replicate of this many rows."""
        traits, rows = self.model.traits, rows or self.n
        meant = min((size for size in (self.asked, traits.batch_limit) if size), default=None)
        if traits.interacts:  # the samples have the law that the user means only in calls of the size that they mean
            return meant or self.n
        size = min(self.fitting, meant or self.fitting)
        if not traits.by_calls or (meant and rows >= 2 * size):
            return size
        return min(size, max(rows // ENOUGH_CALLS, min(rows // FEWEST_CALLS, FEWEST_CALLS), 1))

    def accumulate(self, term: Term, new: Callable[[], A], on_device: bool = False) -> list[A]:
        """One accumulator for each of the term's replicates.

        Those that can work `on_device` get whole fields where they were made, as long as the device has room.
        """
        if on_device and self.keeps_fields_on_device:
            return self.falling_back_to_host(lambda: self._fill(term, new, self.keeps_fields_on_device))
        return self._fill(term, new, on_device=False)

    def falling_back_to_host(self, work: Callable[[], T]) -> T:
        """If fields that were kept on the device fill it, `work` starts again, and they go to the host from then on."""
        fitting, was_on_device = self.fitting, self.keeps_fields_on_device
        try:
            return work()
        except Exception as error:
            if not (was_on_device and (is_out_of_memory(error) or isinstance(error, DoesNotFit))):
                raise
        gc.collect()  # outside the handler, whose traceback holds the tensors
        self.keeps_fields_on_device, self.fitting = False, fitting
        return work()

    def _fill(self, term: Term, new: Callable[[], A], on_device: bool) -> list[A]:
        kept = [new() for _ in term.streams]
        try:
            for replicate, batch in self._walk(term if on_device else replace(term, function=_on_host(term.function))):
                kept[replicate].add(batch)
        except TraitsChanged:
            return self._fill(term, new, on_device)
        return kept

    def stage(self, name: str, count: int, compute: Callable[[int], Record]) -> list[Record]:
        """`count` pieces of work that the runner may save and share among devices.

        Each record comes to the host when its piece ends, and gets its `seconds`.
        """

        def timed(index: int) -> Record:
            started = time.perf_counter()
            return all_to_host(compute(index)) | {"seconds": time.perf_counter() - started}

        return self.runner(name, count, timed)

    def _walk(self, term: Term) -> Iterator[tuple[int, Evaluated]]:
        traits, count = self.model.traits, len(term.streams)
        # A model that makes choices keeps its replicates apart, since its normals for a seed are released that way.
        if term.together and not (traits.by_calls or traits.has_other_noise or traits.makes_choices):
            points = [stream for stream in term.streams if isinstance(stream, Randomization)]
            rows = range(term.rows.start * count, term.rows.stop * count)
            for start, batch in self._batches(term.function, lambda *ends: InterleavedNoise(points, *ends), rows):
                for first in range(min(count, len(batch.log_weights))):
                    yield (start + first) % count, batch.rows(first, None, count)
            return
        for replicate, stream in enumerate(term.streams):
            yield from ((replicate, batch) for _, batch in self._batches(term.function, stream, term.rows))

    def _batches(
        self, function: Callable[[Noise], Evaluated], stream: Randomization | Callable[[int, int], Noise], rows: range
    ) -> Iterator[tuple[int, Evaluated]]:
        start = rows.start
        while start < rows.stop:
            noise, taken = self._next_noise(stream, start, rows.stop)
            begin(noise.members * self.model.cost)
            try:
                batch = function(noise).rows(taken.start, taken.stop)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                if noise.members == 1 or self.model.traits.interacts:
                    raise DoesNotFit(
                        f"A batch of {noise.members} does not fit in memory ({first_line(error)[:120]}). Free the "
                        "device, or use a smaller model, a lower precision or a smaller batch_size."
                    ) from None
            else:
                yield start, batch
                start += len(taken)
                continue
            gc.collect()  # outside the handler, whose traceback holds the failed batch's tensors
            self.fitting = noise.members // 2

    def _next_noise(
        self, stream: Randomization | Callable[[int, int], Noise], start: int, stop: int
    ) -> tuple[Noise, range]:
        """The next batch's noise, and which of its samples are the rows from `start` on."""
        traits = self.model.traits
        if isinstance(stream, Randomization) and traits.by_calls:
            size = self.batch_size(stream.n)
            call, offset = divmod(start, size)
            count = min(size - offset, stop - start)
            if traits.interacts:
                return CallNoise(stream.of_calls(size), call, size), range(offset, offset + count)
            return CallNoise(stream.of_calls(size, offset), call, count), range(count)
        stop = min(start + (1 if traits.by_calls else self.batch_size()), stop)
        noise = RQMCNoise(stream, start, stop) if isinstance(stream, Randomization) else stream(start, stop)
        return noise, range(stop - start)


def _on_host(function: Callable[[Noise], Evaluated]) -> Callable[[Noise], Evaluated]:
    return lambda noise: function(noise).on_host()


class Kept:
    """The accumulator that keeps every batch."""

    def __init__(self) -> None:
        self.batches: list[Evaluated] = []

    def add(self, batch: Evaluated) -> None:
        self.batches.append(batch)

    @property
    def parts(self) -> list[Tensor]:
        return [batch.values for batch in self.batches if batch.values is not None]

    @property
    def values(self) -> Tensor:
        return torch.cat(padded_alike(self.parts, padding=None))
