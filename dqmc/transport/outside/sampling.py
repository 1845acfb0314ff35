"""`dqmc.from_sampler`: a function that draws its own noise, as a transport."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from dqmc.errors import DqmcError, check_integer
from dqmc.transport.boundary import as_tensor
from dqmc.transport.devices import CPU
from dqmc.transport.maps import NOISE_RULES_OUT_WEIGHTS, Mapped, Transport
from dqmc.transport.noise import SPREAD, Noise, Rhythm
from dqmc.transport.outside.answering import Answering, counting_others, seeded
from dqmc.transport.outside.bypassing import listening
from dqmc.transport.outside.habits import FEW, PRIVATE, TrialNoise, learn_habits, run_trial

TRIAL_STEPS = 8


def nearest_divisor(steps: int, wanted: float) -> int:
    """A step count near `wanted` that divides `steps` if one does, so that the two time grids nest."""
    near = [k for k in range(max(int(wanted / 1.35), 1), int(wanted * 1.35) + 1) if steps % k == 0]
    return min(near or [max(round(wanted), 1)], key=lambda k: abs(k - wanted))


class SamplingFunctionTransport(Transport):
    def __init__(self, function: Callable[..., Any], steps: int | None) -> None:
        self.function, self.steps = function, steps
        trial_steps = steps and min(nearest_divisor(steps, TRIAL_STEPS), steps)
        self.habits = learn_habits(partial(self._sample, steps=trial_steps))
        self.latent_shape, self.latent_dtype = (self.habits.dim,), self.habits.dtype
        self.device = next(iter(self.habits.devices - {CPU}), CPU)
        self.batch_limit = 1 if self.habits.loops else None
        self.members_interact, self.has_private_noise = self.habits.interacts, self.habits.has_private_noise
        self._rhythm = self._learn_rhythm(trial_steps) if steps and trial_steps else Rhythm()

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"from_sampler({name}{f', steps={self.steps}' if self.steps else ''})"

    def _sample(self, n: int, steps: int | None) -> Tensor:
        output = self.function(n) if steps is None else _call_with_steps(self.function, n, steps)
        samples = as_tensor("sample(n)", output)
        if samples.ndim == 0 or len(samples) != n:
            raise DqmcError(f"sample(n) returned shape {tuple(samples.shape)} for n = {n}. Return one row for each.")
        return samples.detach()

    def _learn_rhythm(self, few: int) -> Rhythm:
        assert self.steps is not None
        more, rows = min(nearest_divisor(self.steps, 2 * few), self.steps), self.batch_limit or FEW
        if more <= few:
            return Rhythm()
        counts = []
        for steps in (few, more):
            sample, rule = partial(self._sample, steps=steps), self.habits.rule(rows)
            draws = run_trial(sample, rows, TrialNoise(rows, 0), rule, self.habits.devices).draws
            counts.append(sum(draw.is_spread for draw in draws))
        per_step = max(round((counts[1] - counts[0]) / (more - few)), 0)
        return Rhythm(max(counts[0] - per_step * few, 1), per_step)

    @property
    def sample_bytes(self) -> int:
        return self.habits.sample_bytes

    @property
    def solver_steps(self) -> int | None:
        return self.steps

    @property
    def adds_noise(self) -> bool:
        return True

    @property
    def rhythm(self) -> Rhythm:
        return self._rhythm

    @property
    def shares_noise(self) -> bool:
        return self.habits.has_other_noise

    def with_steps(self, steps: int) -> Self:
        if self.steps is None:
            super().with_steps(steps)
        changed = copy.copy(self)
        changed.steps = check_integer("steps", steps)
        return changed

    @torch.no_grad()
    def generate(self, noise: Noise) -> Tensor:
        if self.habits.has_private_noise:
            noise.tally[PRIVATE] = 0
        noise.tally[SPREAD] += 0  # so that a function that draws nothing is reported too
        rule = self.habits.rule(noise.rows)
        with seeded(noise.seed, self.habits.devices), counting_others(noise), listening(Answering(noise, rule)):
            return self._sample(noise.rows, self.steps)

    def push(self, z: Tensor) -> Tensor:
        raise DqmcError("This model draws its own noise, and takes no latents. Use dqmc.ensemble to get its samples.")

    def with_log_det(self, z: Tensor) -> Mapped:
        raise DqmcError(NOISE_RULES_OUT_WEIGHTS)


def _call_with_steps(function: Callable[..., Any], n: int, steps: int) -> Any:
    try:
        signature = inspect.signature(function)
    except ValueError:  # a built-in
        return function(n, steps)
    if "steps" in signature.parameters:
        return function(n, steps=steps)
    try:
        signature.bind(n, steps)
    except TypeError:
        raise DqmcError("With steps=, the function is called as sample(n, steps). Give it that argument.") from None
    return function(n, steps)


def from_sampler(sample: Callable[..., Any], steps: int | None = None) -> Transport:
    """Wrap sampling code that draws its own noise, as its authors wrote it.

    Each normal draw that the code makes with PyTorch is answered with evenly spread numbers, one row for each sample.
    A single sample still sees independent standard normals, so it has exactly the law that the code gives it. Other
    noise is left alone, and results say how much was spread. Trial calls, of about 12 samples in all, find out how the
    code lays out its noise.

    Args:
        sample: `sample(n)` returns n samples as a tensor or array of shape (n, ...).
        steps: The full number of solver steps, if the function can be called as `sample(n, steps)` with fewer. That
            allows `control_steps`, and makes the trial calls cheap.

    Examples:
        >>> def random_walk(n):
        ...     return sum(torch.randn(n) for _ in range(4))
        >>> result = dqmc.estimate(torch.exp, dqmc.from_sampler(lambda n: random_walk(n) / 4))
        >>> round(result.value, 2), result.spread_share
        (1.13, 1.0)
    """
    if not callable(sample) or isinstance(sample, Transport):
        raise DqmcError(f"from_sampler takes a function sample(n), not a {type(sample).__name__}.")
    return SamplingFunctionTransport(sample, None if steps is None else check_integer("steps", steps))
