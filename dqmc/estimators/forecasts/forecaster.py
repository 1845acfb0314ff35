"""Draws a conditional model's members, one case at a time."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dqmc.devices import memory_of
from dqmc.errors import DqmcError
from dqmc.estimators.driver import Kept, Term, driver_for
from dqmc.estimators.estimation import finished, prepare
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.pieces import Runner, run_here
from dqmc.estimators.plan import Plan
from dqmc.estimators.result import Result
from dqmc.noise.tally import NoiseShare
from dqmc.samplers import IID
from dqmc.samplers.mirrored import is_mirrored
from dqmc.samplers.streams import Purpose, integer_seed
from dqmc.transfers import CPU
from dqmc.transport import Transport
from dqmc.transport.outside.sampling import SamplingFunctionTransport
from dqmc.transport.texts import padded_alike

# A case's members stay on the device if they take at most this share of it. Joining and scoring them takes copies.
MEMBERS_SHARE = 1 / 16


class Drawn(NamedTuple):
    """One case's members (replicates, n, ...), the `model` given its condition, and its count of random numbers."""

    members: Tensor
    model: Transport
    noise: dict[str, int]


def conditional_model(caller: str, sample: Any, condition: Any, batch_size: int | None) -> Any:
    """A function sample(n, condition) is tried on this first `condition`."""
    if not isinstance(sample, Transport) and callable(sample):
        return SamplingFunctionTransport(sample, None, batch_size, (condition,))
    if getattr(sample, "condition_shape", None) is None:
        raise DqmcError(
            f"{caller} takes a function sample(n, condition), not wrapped, or a conditional model of dqmc's."
        )
    return sample


class Forecaster:
    """A case's noise depends on its number alone. The sampler is settled on the first `condition`.

    Where a model of paired fields has read the case's time, that takes the number's place. So separate runs for
    separate years do not repeat each other's noise.
    """

    def __init__(self, model: Any, condition: Any, plan: Plan, runner: Runner = run_here) -> None:
        self.model = model.warning_once() if hasattr(model, "warning_once") else model
        self.tuned = prepare(Integrand(None, self.model.given(condition)), plan, runner)
        self._first_at: dict[str, int] = {}
        self.driver = driver_for(self.tuned.integrand, plan, runner)

    def draw_members(self, number: int, model: Transport) -> Drawn:
        """By the `model` that has been given this case's condition."""
        plan = replace(
            self.tuned.plan, seed=integer_seed(self.tuned.plan.seed, Purpose.CASE, *self._key(number, model))
        )
        points = [plan.replicate_points(replicate) for replicate in range(plan.replicates)]
        size = plan.n * plan.replicates * model.traits.sample_bytes
        fits = self.driver.keeps_fields_on_device and size <= MEMBERS_SHARE * memory_of(model.device)
        kept = self.driver.accumulate(Term(Integrand(None, model), points, range(plan.n)), Kept, on_device=fits)
        noise = Counter[str]()
        for batch in (batch for each in kept for batch in each.batches):
            noise.update(batch.noise)
        batches = padded_alike([part for each in kept for part in each.parts], model.padding)
        return Drawn(torch.cat(batches).unflatten(0, (plan.replicates, plan.n)), model, dict(noise))

    def _key(self, number: int, model: Transport) -> tuple[int, ...]:
        if (time := getattr(model, "valid_time", None)) is None:
            return (number,)
        is_repeated = self._first_at.setdefault(time, number) != number
        return *time.encode(), number + 1 if is_repeated else 0

    @property
    def groups(self) -> int:
        """Of members that are independent of each other: each one by itself, where none are spread or share noise."""
        plan, traits = self.tuned.plan, self.driver.model.traits
        is_single = isinstance(plan.sampler, IID) and not (traits.interacts or traits.has_other_noise)
        return plan.replicates * (plan.n if is_single else 1)

    def cost_summary(self, cases: int, noise: Mapping[str, int]) -> Result:
        """What it took to draw so many cases, whose random numbers add up to `noise`. It has no value."""
        plan = self.tuned.plan
        share, unspread = NoiseShare.of(Counter(noise)) if noise else (None, ())
        samples = cases * plan.n * plan.replicates
        run = Result(
            math.nan,
            None,
            torch.zeros(plan.replicates, device=CPU),
            plan.n,
            spread_share=share,
            unspread=unspread,
            cost=self.tuned.cost + samples * self.model.cost,
            network_calls=self.tuned.network_calls + samples * self.model.calls_per_sample(),
            mirrored=is_mirrored(plan.sampler),
        )
        return finished(run, self.tuned, self.driver.batch_size())
