"""Draws a conditional model's members, one case at a time."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from dqmc.devices import memory_of
from dqmc.ensembles.drawing import Drawn, draw_members, points_of_replicates
from dqmc.errors import DqmcError
from dqmc.estimators.driver import driver_for
from dqmc.estimators.estimation import finished, prepare
from dqmc.estimators.integrand import Integrand
from dqmc.estimators.plan import Plan, Runner, run_here
from dqmc.estimators.result import Result
from dqmc.noise.rqmc import NoiseShare
from dqmc.samplers import IID
from dqmc.samplers.points import Purpose, integer_seed
from dqmc.samplers.randomization import is_mirrored
from dqmc.structure import Labels, is_xarray
from dqmc.transport import FlowTransport, Transport
from dqmc.wrapping.calling import Meant
from dqmc.wrapping.sampling import SamplingFunctionTransport

# A case's members stay on the device if they take at most this share of it. Joining and scoring them takes copies.
MAX_DEVICE_SHARE = 1 / 16


class Condition(NamedTuple):
    """`values` (channels, rows, columns) are on the target's grid, and `labels` are those of a sample given them.

    `absent` names a channel that has no value at all.
    """

    values: np.ndarray
    labels: Labels
    channels: list[str]
    time: str | None
    absent: str | None = None


def is_labelled_source(given: Any) -> bool:
    """Whether it is one of xarray's objects or a dictionary of them, or names files."""
    if isinstance(given, dict):
        return bool(given) and all(map(is_xarray, given.values()))
    parts = given if isinstance(given, list | tuple) and given else [given]
    return is_xarray(given) or all(isinstance(each, str | Path) for each in parts)


@runtime_checkable
class FieldModel(Protocol):
    """A model of dqmc's that reads labelled conditions itself. `valid_time` is that of its samples, if it is known."""

    valid_time: str | None
    calibration: Any

    def seen_time(self, truth: Labels) -> str | None:
        """A time of its samples, or else of their `truth`, on which it was trained or validated."""

    def conditions_in(self, source: Any) -> Iterable[Condition]:
        """Each time of xarray's objects, or of the files that `source` names."""

    def warning_once(self) -> Any:
        """The same model for a run of many conditions, in which each doubt about them is given once."""

    def uncalibrated(self) -> Any:
        """The same model without its `calibration`."""


def conditional_model(caller: str, sample: Any, condition: Any, batch_size: int | None, meant: Meant) -> Any:
    """What the user gave to `caller`, as a model. A function sample(n, condition) is tried on this `condition`."""
    if not isinstance(sample, Transport) and callable(sample):
        return SamplingFunctionTransport(sample, None, batch_size, (condition,), meant)
    if not isinstance(sample, FlowTransport) or sample.condition_shape is None:
        raise DqmcError(
            f"{caller} takes a function sample(n, condition), not wrapped, or a conditional model of dqmc's."
        )
    return sample


class Forecaster:
    """A conditional model with a plan, whose sampler is settled on the first `condition` for all cases.

    For each case: give `model` its condition, and `draw` with the `seed_of` that case.
    """

    def __init__(self, model: Any, condition: Any, plan: Plan, runner: Runner = run_here) -> None:
        model = model.for_a_run()  # all cases share one audit
        self.model = model.warning_once() if isinstance(model, FieldModel) else model
        self.tuned = prepare(Integrand(None, self.model.given(condition)), plan, runner)
        self.driver = driver_for(self.tuned.integrand, plan, runner)
        self._first_case_at: dict[str, int] = {}  # by time: the only thing that one case passes on to later ones

    def seed_of(self, number: int, model: Transport) -> int:
        """Of the noise of case `number`, whose condition the `model` was given. Asking again gives the same one.

        Where a model of paired fields has read the case's time, that takes the number's place. So separate runs for
        separate years do not repeat each other's noise. A case that repeats another's time is told apart by its number.
        """
        seed = self.tuned.plan.seed
        time = model.valid_time if isinstance(model, FieldModel) else None
        if time is None:
            return integer_seed(seed, Purpose.CASE, number)
        is_repeat = self._first_case_at.setdefault(time, number) != number
        return integer_seed(seed, Purpose.CASE, *time.encode(), number + 1 if is_repeat else 0)

    def draw(self, model: Transport, seed: int) -> Drawn:
        """The members of a `model` that has been given its condition. They stay on its device if there is room."""
        plan = replace(self.tuned.plan, seed=seed)
        size = plan.n * plan.replicates * model.traits.sample_bytes
        fits = self.driver.keeps_fields_on_device and size <= MAX_DEVICE_SHARE * memory_of(model.device)
        return draw_members(self.driver, Integrand(None, model), points_of_replicates(plan), plan.n, on_device=fits)

    @property
    def sub_ensembles(self) -> int:
        """The independent ones in a case: its replicates, or its members if none is stratified or shares noise."""
        plan = self.tuned.plan
        traits = self.driver.model.traits
        if isinstance(plan.sampler, IID) and not (traits.interacts or traits.has_other_noise):
            return plan.replicates * plan.n
        return plan.replicates

    def account(self, cases: int, noise: Mapping[str, int]) -> Result:
        """What it took to draw so many cases, whose counts of random numbers add up to `noise`. It has no value."""
        plan = self.tuned.plan
        samples = cases * plan.n * plan.replicates
        run = Result.without_value(
            plan.n,
            plan.replicates,
            cost=self.tuned.cost + samples * self.model.cost,
            network_calls=self.tuned.network_calls + samples * self.model.calls_per_sample(),
            mirrored=is_mirrored(plan.sampler),
        )
        if noise:
            run = run.with_noise(NoiseShare.of(noise))
        return finished(run, self.tuned, self.driver.batch_size())
