"""One call of a sampling function, with its normal draws answered and its other noise watched."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.labelled.labels import Labels, unlabelled
from dqmc.samplers.points import DrawShape, size_of
from dqmc.samplers.streams import integer_seed, torch_generator
from dqmc.transfers import upload
from dqmc.transport.devices import cards_from_current
from dqmc.transport.noise import Noise
from dqmc.transport.outside.answering import (
    OTHER_LAYOUT,
    Answering,
    AxisRule,
    Shape,
    counting_others,
    other_states,
    seeded,
)
from dqmc.transport.outside.bypassing import Modules, listening
from dqmc.transport.outside.copying import copied

REMEMBERED_STATES = 2**16
Edit = Callable[[int, Tensor], Tensor]


class TrialNoise(Noise):
    """The same independent normals in every trial, after `edit(number, z)`. `seed` is for all other noise."""

    def __init__(self, rows: int, seed: int, edit: Edit = lambda number, z: z) -> None:
        super().__init__(rows, seed)
        self.edit = edit

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        z = torch.randn(self.rows, size_of(shape), generator=torch_generator(0, number), device="cpu", dtype=dtype)
        return upload(self.edit(number, z), device)


class Call(NamedTuple):
    samples: Tensor
    labels: Labels | None
    shapes: list[Shape]
    has_other_draws: bool


class Caller:
    """Calls `function(n, *arguments)`, with `steps` too if there are any, and keeps what the calls have shown."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.needs_gradients, self.modules = function, False, Modules()
        self.devices: set[torch.device] = set()
        self._seeds: dict[int, int] = {}

    def __call__(
        self, n: int, arguments: tuple[Any, ...], steps: int | None, noise: Noise, rule: AxisRule, in_full: bool = True
    ) -> Call:
        """Unless it is heard `in_full`, listening pauses inside the modules that have drawn nothing so far."""
        mode, has_gradients = Answering(noise, rule), self.needs_gradients or noise.is_differentiable
        cards = None if self.devices else cards_from_current()  # at first, the model's own are not known
        devices = cards or self.devices
        with seeded(noise.seed, devices), torch.inference_mode(False), torch.set_grad_enabled(has_gradients):
            own_arguments = copied(arguments)
            with counting_others(noise), listening(mode, self.modules, math.inf if in_full else 0):
                output = self._output(n, own_arguments, steps)
            outside = {state: name for name, state in other_states().items() if state}
            samples, labels = unlabelled("sample(n)", output)
        if samples.ndim == 0 or len(samples) != n:
            raise DqmcError(f"sample(n) returned shape {tuple(samples.shape)} for n = {n}. Return one row for each.")
        self._refuse_repeats(mode.others | outside, integer_seed(noise.seed))
        self.devices |= mode.devices | {samples.device}
        if cards is not None and cards != cards_from_current():  # the call started a card, which we had not seeded
            noise.tally.clear()
            return self(n, arguments, steps, noise, rule, in_full)
        has_others = bool(set(noise.tally) - {noise.source, OTHER_LAYOUT})
        return Call(samples if noise.is_differentiable else samples.detach(), labels, mode.shapes, has_others)

    def _output(self, n: int, arguments: tuple[Any, ...], steps: int | None) -> Any:
        if steps is None:
            return self.function(n, *arguments)
        try:
            signature = inspect.signature(self.function)
        except ValueError:  # a built-in
            return self.function(n, *arguments, steps)
        if "steps" in signature.parameters:
            return self.function(n, *arguments, steps=steps)
        try:
            signature.bind(n, *arguments, steps)
        except TypeError:
            raise DqmcError("With steps=, the function is called as sample(n, steps). Give it that argument.") from None
        return self.function(n, *arguments, steps)

    def _refuse_repeats(self, states: dict[int, str], seed: int) -> None:
        """Every call gets global generators with a seed of its own, so only the code itself can repeat a state."""
        for state, place in states.items():
            if self._seeds.get(state, seed) != seed:
                raise DqmcError(
                    f"sample(n) seeds itself, and part of its noise cannot be spread ({place}). That part would repeat "
                    "in every replicate, and the error bar would be too small. Remove the seeding from the function, "
                    "or make those numbers once outside it if they are meant to be constants."
                )
            if len(self._seeds) < REMEMBERED_STATES:
                self._seeds[state] = seed
