"""The one loop: a term's noise goes through its function in batches, and accumulators keep what comes back.

Batch sizes, progress, running out of memory and moving values between devices are handled here, and nowhere above.
"""

import gc
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from dqmc import limits
from dqmc.devices import all_to_host, is_kernel_limit, is_out_of_memory
from dqmc.errors import DqmcError, first_line
from dqmc.estimators.integrand import Evaluated, Integrand
from dqmc.estimators.plan import Plan, Record, Runner, run_here
from dqmc.noise.rqmc import CallNoise, InterleavedNoise, Noise, RQMCNoise
from dqmc.progress import begin
from dqmc.samplers.randomization import ENOUGH_CALLS, MIN_CALLS, Randomization
from dqmc.transport import Transport
from dqmc.transport.adapters import padded_alike
from dqmc.transport.model import TraitsChanged

NoiseFunction = Callable[[Noise], Evaluated]
Stream = Randomization | Callable[[int, int], Noise]
"""One replicate's noise: its RQMC points, or any function from `start, stop` to the noise of those rows."""


@dataclass(frozen=True)
class Term:
    """`function` on some `rows` of noise, for each of some replicates' `streams`.

    With `together`, a batch takes a few rows of every replicate, if the model allows it.
    """

    function: NoiseFunction
    streams: Sequence[Stream]
    rows: range
    together: bool = False


class Accumulator(Protocol):
    """What is kept of one replicate's values: running sums, say, or all of them."""

    def add(self, batch: Evaluated) -> None:
        """Take the next rows."""


A = TypeVar("A", bound=Accumulator)
T = TypeVar("T")


class DoesNotFit(DqmcError):
    """The device's memory is too small for the smallest batch."""


class _Batch(NamedTuple):
    """The noise of one call of the model, and which of that call's samples are wanted."""

    noise: Noise
    wanted: range


class Driver:
    """Walks terms in batches that suit `model`. Past the memory or a kernel's limit, the size halves and stays so.

    `asked` is the user's batch size, `default` the one to try if they gave none, and `n` the size of a replicate.
    """

    def __init__(self, model: Transport, asked: int | None, default: int, n: int, runner: Runner = run_here) -> None:
        self.model, self.asked, self.n, self.runner = model, asked, n, runner
        self.size_that_fits = asked or default
        self.keeps_fields_on_device = model.device.type != "cpu"

    def batch_size(self, rows: int | None = None) -> int:
        """The samples in one call of the model, for a replicate of this many rows."""
        traits = self.model.traits
        rows = rows or self.n
        meant = min((size for size in (self.asked, traits.batch_limit) if size), default=None)
        if traits.interacts:  # the samples have the law that the user means only in calls of the size that they mean
            return meant or self.n
        size = min(self.size_that_fits, meant or self.size_that_fits)
        if not traits.by_calls:
            return size
        # A whole call is one point, so a replicate needs several calls to gain anything.
        if meant and rows >= 2 * size:
            return size
        for_few_rows = min(rows // MIN_CALLS, MIN_CALLS)
        return min(size, max(rows // ENOUGH_CALLS, for_few_rows, 1))

    def accumulate(self, term: Term, new: Callable[[], A], on_device: bool = False) -> list[A]:
        """A `new` accumulator for each of the term's replicates, filled with its rows.

        Those that can work `on_device` get whole fields where they were made, as long as the device has room.
        """
        size_before = self.size_that_fits
        while True:
            stays = on_device and self.keeps_fields_on_device
            accumulators: list[A] = []
            batch: Evaluated | None = None  # a failed attempt's last one must not stay on the device
            try:
                accumulators += [new() for _ in term.streams]
                for replicates, stream, rows in self._walks(term):
                    for start, batch in self._batches(term.function, stream, rows, stays):
                        for offset in range(min(len(replicates), len(batch.log_weights))):
                            replicate = replicates[(start + offset) % len(replicates)]
                            accumulators[replicate].add(batch.rows(offset, None, len(replicates)))
                return accumulators
            except TraitsChanged:
                continue
            except Exception as error:
                if not (stays and _fills_the_device(error)):
                    raise
            self._go_to_host(size_before)

    def falling_back_to_host(self, work: Callable[[], T]) -> T:
        """If fields that were kept on the device fill it, `work` starts again, and they go to the host from then on."""
        size_before, was_on_device = self.size_that_fits, self.keeps_fields_on_device
        try:
            return work()
        except Exception as error:
            if not (was_on_device and _fills_the_device(error)):
                raise
        self._go_to_host(size_before)
        return work()

    def _go_to_host(self, size: int) -> None:
        gc.collect()  # outside the handler, whose traceback holds the tensors
        self.keeps_fields_on_device, self.size_that_fits = False, size

    def stage(self, name: str, count: int, compute: Callable[[int], Record]) -> list[Record]:
        """`count` pieces of work that the runner may save and share among devices, each as its `finished_piece`."""
        return self.runner(name, count, lambda index: finished_piece(time.perf_counter(), compute(index)))

    def _walks(self, term: Term) -> list[tuple[range, Stream, range]]:
        """Streams and their rows, each with the replicates that its rows take turns at."""
        traits, count = self.model.traits, len(term.streams)
        # A model that makes choices keeps its replicates apart, since its normals for a seed are released that way.
        if not term.together or traits.by_calls or traits.has_other_noise or traits.makes_choices:
            return [(range(number, number + 1), stream, term.rows) for number, stream in enumerate(term.streams)]
        points = [stream for stream in term.streams if isinstance(stream, Randomization)]
        rows = range(term.rows.start * count, term.rows.stop * count)
        return [(range(count), partial(InterleavedNoise, points), rows)]

    def _batches(
        self, function: NoiseFunction, stream: Stream, rows: range, on_device: bool
    ) -> Iterator[tuple[int, Evaluated]]:
        """Each batch of values, with its first row."""
        start = rows.start
        while start < rows.stop:
            noise, wanted = self._next_batch(stream, start, rows.stop)
            begin(noise.members * self.model.cost)
            batch = None
            with _unless_too_large(noise.members, may_shrink=not self.model.traits.interacts):
                batch = function(noise) if on_device else function(noise).on_host()
            if batch is None:
                gc.collect()  # the failed batch's tensors
                self.size_that_fits = noise.members // 2
                continue
            yield start, batch.rows(wanted.start, wanted.stop)
            start += len(wanted)

    def _next_batch(self, stream: Stream, start: int, stop: int) -> _Batch:
        """For the rows from `start` on, and none from `stop` on."""
        by_calls = self.model.traits.by_calls
        if isinstance(stream, Randomization) and by_calls:
            return self._next_call(stream, start, stop)
        stop = min(start + (1 if by_calls else self.batch_size()), stop)
        noise = RQMCNoise(stream, start, stop) if isinstance(stream, Randomization) else stream(start, stop)
        return _Batch(noise, range(stop - start))

    def _next_call(self, points: Randomization, start: int, stop: int) -> _Batch:
        """The same where a whole call is one point. The rows may begin or end inside a call."""
        size = self.batch_size(points.n)
        call, offset = divmod(start, size)
        count = min(size - offset, stop - start)
        if self.model.traits.interacts:  # the call must be whole, even if only some of it is wanted
            return _Batch(CallNoise(points.of_calls(size), call, size), range(offset, offset + count))
        return _Batch(CallNoise(points.of_calls(size, offset), call, count), range(count))


def driver_for(integrand: Integrand, plan: Plan, runner: Runner = run_here) -> Driver:
    """The driver of the integrand's model, with the plan's sizes."""
    model = integrand.transport
    if plan.batch_size is not None and model.device.type == "cpu":  # a full host ends the process, and raises nothing
        size = min(plan.batch_size, plan.n)
        needed = size * model.dim * model.latent_dtype.itemsize
        limits.check_memory(f"The noise of a batch of {size:,}", needed, "Lower batch_size, or leave it out.")
    return Driver(model, plan.batch_size, integrand.default_batch_size, plan.n, runner)


def map_batches(function: Callable[[Tensor], T], inputs: Tensor, batch_size: int) -> list[T]:
    """`function` of each batch of `inputs`, which exist already: kept members, say, or a pilot's latents.

    As in a driver, the size halves on running out of memory.
    """
    outputs: list[T] = []
    start = 0
    while start < len(inputs):
        batch = inputs[start : start + batch_size]
        with _unless_too_large(len(batch), may_shrink=True):
            outputs.append(function(batch))
            start += len(batch)
            continue
        gc.collect()  # the failed batch's tensors
        batch_size = len(batch) // 2
    return outputs


@contextmanager
def _unless_too_large(samples: int, may_shrink: bool) -> Iterator[None]:
    """The block is given up if it runs out of memory or passes a kernel's limit, and a smaller batch may be tried."""
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        if samples == 1 or not may_shrink:
            if is_kernel_limit(error):
                error.add_note(f"This was in a batch of {samples}, which dqmc cannot make smaller.")
                raise
            raise DoesNotFit(
                f"A batch of {samples} does not fit in memory ({first_line(error)[:120]}). Free the device, or use a "
                "smaller model, a lower precision or a smaller batch_size."
            ) from None


def _fills_the_device(error: Exception) -> bool:
    return isinstance(error, DoesNotFit) or (is_out_of_memory(error) and not is_kernel_limit(error))


def finished_piece(started: float, record: Record) -> Record:
    """On the host, and with the `seconds` since it `started`."""
    return all_to_host(record) | {"seconds": time.perf_counter() - started}


class Kept:
    """The accumulator that keeps every batch."""

    def __init__(self) -> None:
        self.batches: list[Evaluated] = []

    def add(self, batch: Evaluated) -> None:
        self.batches.append(batch)

    @property
    def parts(self) -> list[Tensor]:
        """Each batch's values. A batch whose weights are all zero has none."""
        return [batch.values for batch in self.batches if batch.values is not None]

    @property
    def values(self) -> Tensor:
        """All rows, (rows, ...)."""
        return torch.cat(padded_alike(self.parts, padding=None))
