"""The cases of a conditional model: each a condition, and the truth that followed."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.labelled.labels import Labels
from dqmc.labelled.layout import Layout, is_xarray
from dqmc.labelled.missing import Doubts
from dqmc.labelled.observations import Observation, labels_of, lie_alike, observed
from dqmc.labelled.times import as_text, lone_time
from dqmc.transport import FlowTransport, Transport

NO_CASES = "There are no cases. If they come from a generator, it may have been used up: make a new one."


@dataclass(frozen=True)
class Case:
    """A task may add the truth's `labels`, a cheap forecast to compare with, the places of its sensors, and the
    name and the units of each of its condition's channels."""

    condition: Any
    truth: Any
    labels: Labels | None = None
    baseline: Tensor | None = None
    sensors: Tensor | None = None
    condition_channels: Sequence[tuple[str, str | None]] = ()

    def laid_out(self, model: Transport, shape: torch.Size) -> Observation:
        """The truth in the layout of `model`'s samples. Where they have no labels, they are taken to lie as it does."""
        if model.labels is not None:
            return observed("The truth", self.truth, model.labels)
        theirs = self.labels or replace(labels_of(self.truth), layouts={})
        sizes = [[size for size in each if size != 1] for each in (shape, *theirs.shapes.values())]
        is_stacked = isinstance(model, FlowTransport) and theirs.are_named
        fits = sum(map(math.prod, sizes[1:])) == shape.numel() if is_stacked else sizes[1:] == sizes[:1]
        return observed("The truth", self.truth, theirs if fits else Labels.plain(shape))

    def doubts_of_order(self, model: Transport, labels: Labels, first: Labels) -> Doubts:
        """Samples without labels may lie as their condition does, or as the `first` case's truth."""
        condition = self.condition if isinstance(self.condition, Mapping) else {"": self.condition}
        of_condition = [Layout.of(each) for each in condition.values() if hasattr(each, "variable") and is_xarray(each)]
        for name, layout in labels.layouts.items():
            if self.labels is not None or (model.labels is not None and model.labels.layout(name).dims):
                continue
            others = {"its condition": of_condition, "the first case's": [first.layouts.get(name, layout)]}
            for whose, layouts in others.items():
                if layouts and not any(each is layout or lie_alike(each, layout) for each in layouts):
                    return {
                        "order": f"A truth has its axes or labels in another order than {whose}, and the samples have "
                        "no labels. They are taken to lie as the truth does. Return xarray's objects, or sort both "
                        "alike."
                    }
        return {}


def sample_shape(model: Transport) -> torch.Size:
    return torch.Size(getattr(model, "sample_shape", model.latent_shape))


def as_case(number: int, case: Any, needs_truths: bool = True) -> Case:
    if isinstance(case, Case):
        return case
    if not isinstance(case, tuple | list) or len(case) != 2:
        if not needs_truths:
            return Case(case, None)
        raise DqmcError(f"Case {number} is a {type(case).__name__}. Each case must be a pair (condition, truth).")
    return Case(*case)


def checked_cases(cases: Any, needs_truths: bool = True) -> Iterator[Case]:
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
    def of(cls, make: Callable[[], Iterable[Any]], most: int | None = None, needs_truths: bool = True) -> "Cases":
        """Up to `most` of those that `make()` yields. If they cannot be indexed, going back makes them again."""
        given: Any = make()
        if isinstance(given, list | tuple | torch.utils.data.Dataset) and isinstance(given, Sized):
            if not len(given):
                raise DqmcError(NO_CASES)
            items: Any = given
            if not isinstance(given, torch.utils.data.IterableDataset):
                return cls(
                    lambda number: as_case(number, items[number], needs_truths),
                    lambda: min(len(items), most or len(items)),
                )
        rest, place, latest = checked_cases(given, needs_truths), -1, None

        def read(number: int) -> Case:
            nonlocal rest, place, latest
            if number < place:
                rest, place = checked_cases(make(), needs_truths), -1
            if number > place:
                latest, place = next(itertools.islice(rest, number - place - 1, None), None), number
            if latest is None:
                raise DqmcError(
                    f"The cases ended before case {number}. Each call must give them all again." if number else NO_CASES
                )
            return latest

        return cls(read, lambda: sum(1 for _ in itertools.islice(checked_cases(make(), needs_truths), most)))

    def __iter__(self) -> Iterator[Case]:
        return map(self.read, range(self.count()))

    def number_of(self, date: str) -> int:
        """Of the one case whose time begins with this `date`, such as 2010-05-16 or 2010-05-16T06."""
        times = [self._time(number) for number in range(self.count())]
        if not (known := [time for time in times if time is not None]):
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
        times = (lone_time(each) for each in (case.truth, case.condition))
        return next((as_text(time) for time in times if time is not None), None)
