"""The cases of a conditional model: each a condition, and the truth that followed."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from dqmc.devices import CPU, upload
from dqmc.errors import DqmcError, check_nesting
from dqmc.labelled.observations import Observation, labels_of, layouts_in, lie_alike, observed
from dqmc.labelled.times import as_text, lone_time
from dqmc.structure import Labels
from dqmc.transport import FlowTransport, Transport
from dqmc.wrapping.sampling import SamplingFunctionTransport

NO_CASES = "There are no cases. If they come from a generator, it may have been used up: make a new one."


@dataclass(frozen=True)
class Case:
    """A condition, and the truth that followed it.

    A task may add the truth's `labels`, a cheap `baseline` forecast to compare with, the places of its `sensors`, and
    the name and the units of each of its condition's channels.
    """

    condition: Any
    truth: Any
    labels: Labels | None = None
    baseline: Tensor | None = None
    sensors: Tensor | None = None
    condition_channels: Sequence[tuple[str, str | None]] = ()

    def laid_out(self, model: Transport, shape: torch.Size, missing: Any = None) -> Observation:
        """The truth in the layout of `model`'s samples. Where they have no labels, they are taken to lie as it does."""
        if model.output.labels is not None:
            # A model of dqmc's own states the time that it forecasts.
            condition = None if isinstance(model, FlowTransport) else self.condition
            return observed("The truth", self.truth, model.output.labels, missing, condition)
        own = self.labels or replace(labels_of(self.truth), layouts={})
        if isinstance(model, FlowTransport) and own.are_named:  # its samples hold all the variables, stacked
            fits = sum(map(math.prod, own.shapes.values())) == shape.numel()
        else:
            fits = [_squeezed(each) for each in own.shapes.values()] == [_squeezed(shape)]
        return observed("The truth", self.truth, own if fits else Labels.plain(shape), missing)

    def check_order(self, model: Transport, labels: Labels, first: Labels) -> None:
        """Samples without labels may lie as their condition does, or else as the `first` case's truth."""
        for name, layout in labels.layouts.items() if self.labels is None else ():
            if model.output.labels is not None and model.output.labels.layout(name).dims:
                continue
            conditions = [each for each in layouts_in(self.condition) if set(each.dims) & set(layout.dims)]
            if not any(each is layout or lie_alike(each, layout) for each in conditions or [first.layout(name)]):
                whose = "its condition" if conditions else "the first case's"
                raise DqmcError(
                    f"A truth has its axes or labels in another order than {whose}, and the samples have no labels to "
                    "say which is theirs. Return xarray's objects, or sort both alike."
                )


def _squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


@runtime_checkable
class HasControl(Protocol):
    def control(self, condition: Tensor, members: int, device: torch.device) -> Tensor:
        """The members of the cheapest forecast that the model knows."""


def control_of(case: Case, model: Transport, members: int, device: torch.device = CPU) -> Tensor | None:
    """The cheapest forecast's members, if there is one: the task's own baseline, or the model's control."""
    if case.baseline is not None:
        return upload(case.baseline, device)[None]
    return model.control(case.condition, members, device) if isinstance(model, HasControl) else None


def sample_shape(model: Transport) -> torch.Size:
    """That of the latent, unless the model says otherwise."""
    return torch.Size(model.sample_shape if isinstance(model, SamplingFunctionTransport) else model.latent_shape)


def as_case(number: int, case: Any, needs_truths: bool = True) -> Case:
    """From a pair (condition, truth). Where no truth is needed, anything else is taken for a condition."""
    if isinstance(case, Case):
        return case
    check_nesting(f"Case {number}", case)
    if isinstance(case, tuple | list) and len(case) == 2:
        return Case(*case)
    if needs_truths:
        raise DqmcError(f"Case {number} is a {type(case).__name__}. Each case must be a pair (condition, truth).")
    return Case(case, None)


def checked_cases(cases: Any, needs_truths: bool = True) -> Iterator[Case]:
    """The user's cases, each read and checked only when it is needed."""
    if isinstance(cases, torch.utils.data.Dataset) and isinstance(cases, Sized) and not isinstance(cases, Iterable):
        # Python would index it until it fails, which may be far past its length.
        cases = map(cases.__getitem__, range(len(cases)))
    try:
        return itertools.starmap(partial(as_case, needs_truths=needs_truths), enumerate(iter(cases)))
    except TypeError:
        raise DqmcError(f"cases must yield pairs (condition, truth), and is a {type(cases).__name__}.") from None


@dataclass(frozen=True)
class Cases:
    """Cases that are `read` by number when they are needed. Finding their `count` may take a pass over them.

    `time` gives a case's date without reading it.
    """

    read: Callable[[int], Case]
    count: Callable[[], int]
    time: Callable[[int], str | None] | None = None

    @classmethod
    def of(cls, make: Callable[[], Iterable[Any]], limit: int | None = None, needs_truths: bool = True) -> "Cases":
        """Up to `limit` of those that `make()` yields. If they cannot be indexed, going back makes them again."""
        given: Any = make()
        is_sized = isinstance(given, list | tuple | torch.utils.data.Dataset) and isinstance(given, Sized)
        if is_sized and not len(given):
            raise DqmcError(NO_CASES)
        if is_sized and not isinstance(given, torch.utils.data.IterableDataset):
            return cls(
                read=lambda number: as_case(number, given[number], needs_truths),
                count=lambda: min(len(given), limit or len(given)),
            )

        def from_the_start() -> Iterator[Case]:
            return checked_cases(make(), needs_truths)

        def count() -> int:
            return sum(1 for _ in itertools.islice(from_the_start(), limit))

        return cls(_Cursor(checked_cases(given, needs_truths), from_the_start).read, count)

    def __iter__(self) -> Iterator[Case]:
        return map(self.read, range(self.count()))

    def number_of(self, date: str) -> int:
        """Of the one case whose time begins with this `date`, such as 2010-05-16 or 2010-05-16T06."""
        times = [self._time(number) for number in range(self.count())]
        known = [time for time in times if time is not None]
        if not known:
            raise DqmcError(f"The case is {date!r}, and the cases have no times. Give its number, counted from 0.")
        wanted = re.escape(date.strip().replace(" ", "T"))
        found = [number for number, time in enumerate(times) if time and re.match(rf"{wanted}(?!\d)", time)]
        if not found:
            raise DqmcError(f"No case is at {date}. Their times run from {known[0]} to {known[-1]}: give one of them.")
        if len(found) > 1:
            raise DqmcError(f"{len(found):,} cases are at {date}. Give more of its time, as '{times[found[0]]}'.")
        return found[0]

    def _time(self, number: int) -> str | None:
        if self.time is not None:
            return self.time(number)
        case = self.read(number)
        for source in (case.truth, case.condition):
            time = lone_time(source)
            if time is not None:
                return as_text(time)
        return None


class _Cursor:
    """Reads by number from cases that can only be walked forwards. It holds the `latest`, whose number is `place`."""

    def __init__(self, cases: Iterator[Case], from_the_start: Callable[[], Iterator[Case]]) -> None:
        self.rest = cases
        self.from_the_start = from_the_start
        self.place = -1
        self.latest: Case | None = None

    def read(self, number: int) -> Case:
        if number < self.place:
            self.rest = self.from_the_start()
            self.place = -1
        if number > self.place:
            skipped = number - self.place - 1
            self.latest = next(itertools.islice(self.rest, skipped, None), None)
            self.place = number
        if self.latest is not None:
            return self.latest
        if number == 0:
            raise DqmcError(NO_CASES)
        raise DqmcError(f"The cases ended before case {number}. Each call must give them all again.")
