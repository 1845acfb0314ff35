"""One call of a sampling function, with its random operations intercepted and its other noise watched."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dqmc.devices import cards_from_current, upload
from dqmc.errors import DqmcError
from dqmc.labelled.datasets import with_periods
from dqmc.noise.rqmc import Noise
from dqmc.samplers.points import FIRST_NON_NORMAL, DrawShape, integer_seed, size_of, torch_generator
from dqmc.structure import Labels, unlabelled
from dqmc.transport.adapters import library_of
from dqmc.wrapping.bypassing import Modules, intercepting
from dqmc.wrapping.interception import OTHER_LAYOUT, AxisRule, Draw, GeneratorUse, Interceptor, Origin, untouched
from dqmc.wrapping.state import UNUSED, Buffers, copied, counting_others, other_states, seeded

# Code that seeds itself repeats a state in its first calls, so a long run need not remember them all.
MAX_REMEMBERED_STATES = 2**16
# The normal draws of all trials come from this seed, and so do the choices of the default variant.
TRIAL_NORMALS_SEED = 0
KEEP_SEEDS = (
    "To keep all numbers from fixed seeds as constants of the model, pass keep_seeds=True with the function (in a "
    "command, task.keep_seeds=true)."
)

Edit = Callable[[int, Tensor], Tensor]
"""edit(number, z) gives the normals (rows, values) that a trial uses for that draw. It may overwrite z."""


def unedited(number: int, z: Tensor) -> Tensor:
    """The edit that changes nothing."""
    return z


class TrialNoise(Noise):
    """The same independent normals in every trial, after `edit(number, z)`.

    Each `variant` has its own for the choices. `seed` is only for the noise that is left alone.
    """

    def __init__(self, rows: int, seed: int, edit: Edit = unedited, variant: int = 0) -> None:
        super().__init__(rows, seed)
        self.edit = edit
        self.variant = variant

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        seed = TRIAL_NORMALS_SEED if number < FIRST_NON_NORMAL else self.variant
        generator = torch_generator(seed, number)
        z = torch.randn(self.rows, size_of(shape), generator=generator, device="cpu", dtype=dtype)
        return upload(self.edit(number, z), device)


class Meant(NamedTuple):
    """What the user has said that they mean, where dqmc would refuse. See `from_sampler`."""

    keep_seeds: bool = False
    allow_state: bool = False
    allow_overflow: bool = False


class Constant(NamedTuple):
    """The random operations at this `site` that give this `shape`, or any shape if it is None."""

    site: int
    shape: tuple[int, ...] | None


class Call(NamedTuple):
    """What one call of a sampling function returned and did.

    samples              (n, ...), with the `labels` that they came with
    libraries            of the arrays that held them, one for each variable
    has_other_draws      some choice, or some global generator outside PyTorch, was left alone
    draws, uses, sites   as in `Interceptor`; `uses` also has the generators outside PyTorch
    origins              as in `Interceptor`
    noise, rule          what it was made from
    """

    samples: Tensor
    labels: Labels | None
    libraries: tuple[str, ...]
    draws: list[Draw]
    has_other_draws: bool
    uses: dict[int, GeneratorUse]
    sites: list[int]
    origins: list[Origin]
    noise: Noise
    rule: AxisRule

    @property
    def normal_draws(self) -> list[Draw]:
        return [draw for draw in self.draws if draw.is_normal]

    @property
    def non_normal_draws(self) -> list[Draw]:
        return [draw for draw in self.draws if not draw.is_normal]


class Caller:
    """Calls `function(n, *arguments)`, with `steps` too if there are any.

    All that one call shows is returned as a `Call`. The caller keeps only what the next calls need:

    devices   where the function has drawn or returned anything, so that those generators are seeded
    modules   which of its modules draw, so that interception can pause in the others
    buffers   which of them write to buffers, so that every call's writes are undone
    _seeds    for each generator state that was used, the seed of that call, to catch code that seeds itself

    Its owner sets `needs_gradients` for a function that takes gradients of its own, as guidance does. The probes set
    the `constants`, which are never replaced. Until then, no draw from a generator of the function's own is.
    """

    def __init__(self, function: Callable[..., Any], meant: Meant) -> None:
        self.function, self.meant = function, meant
        self.constants: frozenset[Constant] | None = None
        self.buffers = Buffers()
        self.needs_gradients = False
        self.devices: set[torch.device] = set()
        self.modules = Modules()
        self._seeds: dict[int, int] = {}

    def copy(self) -> "Caller":
        """One that starts from what this one has learned, and keeps what it learns to itself."""
        other = Caller(self.function, self.meant)
        other.constants = self.constants
        other.buffers = Buffers(self.buffers.written)
        other.needs_gradients = self.needs_gradients
        other.devices = set(self.devices)
        other.modules = Modules(set(self.modules.noisy), self.modules.quiet.copy())
        other._seeds = dict(self._seeds)
        return other

    def __call__(
        self, n: int, arguments: tuple[Any, ...], steps: int | None, noise: Noise, rule: AxisRule, in_full: bool = True
    ) -> Call:
        """n samples, with each draw that the `rule` gives an axis made from `noise`.

        Unless it is watched `in_full`, interception pauses inside the modules that have drawn nothing so far.
        """
        cards = None if self.devices else cards_from_current()  # until the model's own are known, all are seeded
        devices = cards or self.devices
        has_gradients = self.needs_gradients or noise.is_differentiable
        patience = math.inf if in_full else 0

        with (
            self.buffers.kept((self.function, *arguments), in_full),
            seeded(noise.seed, devices),
            torch.inference_mode(False),
            torch.set_grad_enabled(has_gradients),
        ):
            mode = Interceptor(noise, rule, is_constant=self._is_constant, devices=devices)
            own_arguments = copied(arguments)
            with counting_others(noise), intercepting(mode, self.modules, patience):
                output = self._output(n, own_arguments, steps)
            uses = mode.uses | _uses_outside_torch(is_ordinary=not mode.has_replaced_choices)
            _refuse_tuple_of_outputs(output, n)
            samples, labels = unlabelled("sample(n)", output)
            labels = with_periods(labels, output)
        if samples.ndim == 0 or len(samples) != n:
            raise DqmcError(f"sample(n) returned shape {tuple(samples.shape)} for n = {n}. Return one row for each.")

        if rule is not untouched and not self.meant.keep_seeds:
            self._refuse_repeats(uses, integer_seed(noise.seed))
        self.devices |= mode.devices | {samples.device}
        if cards is not None and cards != cards_from_current():  # the call started a card that was not seeded
            noise.tally.clear()
            return self(n, arguments, steps, noise, rule, in_full)

        if not noise.is_differentiable:
            samples = samples.detach()
        has_others = bool(set(noise.tally) - {noise.source, OTHER_LAYOUT})
        libraries = tuple(map(library_of, output.values() if isinstance(output, Mapping) else [output]))
        return Call(samples, labels, libraries, mode.draws, has_others, uses, mode.sites, mode.origins, noise, rule)

    def _is_constant(self, origin: Origin) -> bool:
        keys = Constant(origin.site, None), Constant(origin.site, origin.shape)
        return not origin.follows_seed and (self.constants is None or not self.constants.isdisjoint(keys))

    def _output(self, n: int, arguments: tuple[Any, ...], steps: int | None) -> Any:
        """The step count goes by name if the function has a parameter `steps`, and else as its last argument."""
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
            if not use.is_ordinary:
                continue
            if state in self._seeds and self._seeds[state] != seed:
                raise seeds_itself(use)
            if len(self._seeds) < MAX_REMEMBERED_STATES:
                self._seeds[state] = seed


def _refuse_tuple_of_outputs(output: Any, n: int) -> None:
    """It would pass for a function that makes one sample a call, with the batch's axis inside that sample."""
    if isinstance(output, tuple) and len(output) != n:
        raise DqmcError(
            f"sample(n) returned a tuple of {len(output)} for n = {n}, as a pipeline does with return_dict=False. "
            "Return only its samples, such as output[0], or a dictionary."
        )


def _uses_outside_torch(is_ordinary: bool) -> dict[int, GeneratorUse]:
    """Of the other global generators that were used since they were seeded, by their present states."""
    return {state: GeneratorUse(name, None, is_ordinary) for name, state in other_states().items() if state != UNUSED}


def seeds_itself(use: GeneratorUse) -> DqmcError:
    """The error for a generator state that came again in a call with another seed."""
    return DqmcError(
        f"sample(n) seeds itself, and part of its noise cannot be stratified ({use.place}). That part would repeat in "
        "every replicate, and the error bar would be too small. Remove the seeding from the function. "
        f"{KEEP_SEEDS}"
    )
