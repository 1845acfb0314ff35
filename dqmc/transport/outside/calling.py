"""One call of a sampling function, with its random operations intercepted and its other noise watched."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dqmc.devices import cards_from_current
from dqmc.errors import DqmcError
from dqmc.labelled.labels import Labels, unlabelled
from dqmc.noise.interface import Noise
from dqmc.samplers.points import DrawShape, size_of
from dqmc.samplers.streams import FIRST_NON_NORMAL, integer_seed, torch_generator
from dqmc.transfers import upload
from dqmc.transport.outside.bypassing import Modules, intercepting
from dqmc.transport.outside.copying import copied
from dqmc.transport.outside.generators import counting_others, other_states, seeded
from dqmc.transport.outside.interception import OTHER_LAYOUT, GeneratorUse, Interceptor
from dqmc.transport.outside.layouts import AxisRule, Draw

REMEMBERED_STATES = 2**16
Edit = Callable[[int, Tensor], Tensor]


def unedited(number: int, z: Tensor) -> Tensor:
    return z


class TrialNoise(Noise):
    """The same independent normals in every trial, after `edit(number, z)`.

    Each `variant` has its own for the draws that are not normal. `seed` is for all other noise.
    """

    def __init__(self, rows: int, seed: int, edit: Edit = unedited, variant: int = 0) -> None:
        super().__init__(rows, seed)
        self.edit, self.variant = edit, variant

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        generator = torch_generator(0 if number < FIRST_NON_NORMAL else self.variant, number)
        z = torch.randn(self.rows, size_of(shape), generator=generator, device="cpu", dtype=dtype)
        return upload(self.edit(number, z), device)


class Call(NamedTuple):
    """`has_other_draws` says that some random operation or global generator was left alone. See `Interceptor`."""

    samples: Tensor
    labels: Labels | None
    draws: list[Draw]
    has_other_draws: bool
    uses: dict[int, GeneratorUse]
    sites: list[int]

    @property
    def normal_draws(self) -> list[Draw]:
        return [draw for draw in self.draws if draw.is_normal]

    @property
    def non_normal_draws(self) -> list[Draw]:
        return [draw for draw in self.draws if not draw.is_normal]


class Caller:
    """Calls `function(n, *arguments)`, with `steps` too if there are any, and keeps what the calls have shown."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.needs_gradients, self.modules = function, False, Modules()
        self.devices: set[torch.device] = set()
        self._seeds: dict[int, int] = {}

    def __call__(
        self, n: int, arguments: tuple[Any, ...], steps: int | None, noise: Noise, rule: AxisRule, in_full: bool = True
    ) -> Call:
        """Unless it is watched `in_full`, interception pauses inside the modules that have drawn nothing so far."""
        mode, has_gradients = Interceptor(noise, rule), self.needs_gradients or noise.is_differentiable
        cards = None if self.devices else cards_from_current()  # at first, the model's own are not known
        devices = cards or self.devices
        with seeded(noise.seed, devices), torch.inference_mode(False), torch.set_grad_enabled(has_gradients):
            own_arguments = copied(arguments)
            with counting_others(noise), intercepting(mode, self.modules, math.inf if in_full else 0):
                output = self._output(n, own_arguments, steps)
            outside = {state: name for name, state in other_states().items() if state}
            samples, labels = unlabelled("sample(n)", output)
        if samples.ndim == 0 or len(samples) != n:
            raise DqmcError(f"sample(n) returned shape {tuple(samples.shape)} for n = {n}. Return one row for each.")
        is_ordinary = not mode.has_replaced_choices
        uses = mode.uses | {state: GeneratorUse(name, None, is_ordinary) for state, name in outside.items()}
        self._refuse_repeats(uses, integer_seed(noise.seed))
        self.devices |= mode.devices | {samples.device}
        if cards is not None and cards != cards_from_current():  # the call started a card, which we had not seeded
            noise.tally.clear()
            return self(n, arguments, steps, noise, rule, in_full)
        has_others = bool(set(noise.tally) - {noise.source, OTHER_LAYOUT})
        samples = samples if noise.is_differentiable else samples.detach()
        return Call(samples, labels, mode.draws, has_others, uses, mode.sites)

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

    def _refuse_repeats(self, uses: dict[int, GeneratorUse], seed: int) -> None:
        """Every call gets global generators with a seed of its own, so only the code itself can repeat a state.

        Our own numbers do repeat, in trials and in chains. So the uses that they may have seeded are left to a probe.
        """
        for state, use in uses.items():
            if use.is_ordinary and self._seeds.get(state, seed) != seed:
                raise seeds_itself(use)
            if use.is_ordinary and len(self._seeds) < REMEMBERED_STATES:
                self._seeds[state] = seed


def seeds_itself(use: GeneratorUse) -> DqmcError:
    return DqmcError(
        f"sample(n) seeds itself, and part of its noise cannot be stratified ({use.place}). That part would repeat in "
        "every replicate, and the error bar would be too small. Remove the seeding from the function, or make those "
        "numbers once outside it if they are meant to be constants."
    )
