"""For the stability study: each replicate's ensemble-mean forecast for every context.

All contexts of a replicate get the same noise. Whole members are never kept, only their sums and a few of their points.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dqmc.devices import all_to_host, resident
from dqmc.ensembles.drawing import draw_members
from dqmc.ensembles.statistics import crps_estimates, spread_skill_estimates
from dqmc.estimators.driver import Driver, Term, driver_for
from dqmc.estimators.estimation import diagnose_batches, prepare, run_plan, warn_all
from dqmc.estimators.integrand import Evaluated, Integrand
from dqmc.estimators.plan import Plan, Record, Runner
from dqmc.estimators.ratios import jackknife
from dqmc.estimators.result import Result
from dqmc.noise.coarse import DrawSchedule
from dqmc.noise.rqmc import DerivedNoise, Noise
from dqmc.samplers.points import DrawShape, Purpose, torch_generator
from dqmc.studies.convergence import MEAN, size_of_bias
from dqmc.studies.study import curve_summary, run_summary
from dqmc.tasks.cases import Case
from dqmc.transport import FlowTransport, Transport
from dqmc.transport.model import Traits, stepped

# Time as the device spends it.


class Stopwatch:
    """Adds up the time spent inside `running()`.

    A GPU works behind the program. Events in its stream mark both ends, so that only reading `seconds` has to wait.
    Apple's MPS has no streams, and its events can hang, so there each mark waits.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._module = torch.get_device_module(device)
        self._has_events = device.type != "cpu" and hasattr(self._module, "current_stream")
        self._spans: list[tuple[Any, Any]] = []

    def _mark(self) -> Any:
        if not self._has_events:
            self._module.synchronize()
            return time.perf_counter()
        event = self._module.Event(enable_timing=True)
        event.record(self._module.current_stream(self._device))
        return event

    @contextmanager
    def running(self) -> Iterator[None]:
        start = self._mark()
        yield
        self._spans.append((start, self._mark()))

    @property
    def seconds(self) -> float:
        if not self._has_events or not self._spans:
            return sum(end - start for start, end in self._spans)
        self._spans[-1][1].synchronize()
        return sum(start.elapsed_time(end) for start, end in self._spans) / 1000  # events count milliseconds


# The means, from samples of several step counts or from members.

# Latents are made once for all contexts, up to this many values: 256 MiB in float32.
MAX_BANK_VALUES = 2**26


class MeanForecasts(NamedTuple):
    """The `means` (replicates, contexts, ...), the run's `summary`, and the shown context's `fields` for figures."""

    means: Tensor
    summary: dict[str, Any]
    fields: dict[str, Tensor]


class _AllContexts(Transport):
    """A sample is the forecasts for all contexts, from the same noise."""

    def __init__(self, models: list[Transport]) -> None:
        self.models = models
        self.latent_shape = models[0].latent_shape
        self.latent_dtype = models[0].latent_dtype
        self.device = models[0].device

    @property
    def draw_schedule(self) -> DrawSchedule:
        return self.models[0].draw_schedule

    @property
    def traits(self) -> Traits:
        return self.models[0].traits

    def calls_per_sample(self, steps: int | None = None) -> int:
        return self.models[0].calls_per_sample(steps)

    def with_steps(self, steps: int) -> "_AllContexts":
        return _AllContexts([stepped(model).with_steps(steps) for model in self.models])

    def verify(self, weighted: bool, batch_size: int) -> None:
        self.models[0].verify(weighted, batch_size)

    def generate(self, noise: Noise) -> Tensor:
        return torch.stack([model.generate(noise) for model in self.models], dim=1)


def means_from_levels(transport: Any, plan: Plan, contexts: list[Case], runner: Runner) -> MeanForecasts:
    """Samples of several step counts give a mean, but no members whose spread could be scored."""
    together = _AllContexts([transport.given(context.condition) for context in contexts])
    curve = run_plan(lambda x: x, together, None, replace(plan, watched=0), runner=runner)
    result = curve.results[-1]
    summary = curve_summary(curve) | {
        "seconds_per_context": {"full": curve.seconds / (len(contexts) * plan.replicates)},
        "step_bias": [size_of_bias(MEAN, steps, bias) for steps, bias in result.step_bias.items()],
    }
    return MeanForecasts(result.values.view(-1, len(contexts), *contexts[0].truth.shape), summary, {})


def means_from_members(
    transport: Any, plan: Plan, contexts: list[Case], shown: int, leads: tuple[float, ...], runner: Runner
) -> MeanForecasts:
    """With one saved piece of work for each replicate. The summary also has the timings and the calibration."""
    model = transport.given(contexts[0].condition)
    tuned = prepare(Integrand(None, model), plan, runner)
    driver = driver_for(tuned.integrand, plan, runner)
    # One batch outside the clock pays for kernel selection and compilation, and shows the model's mask.
    draw_members(driver, tuned.integrand, [tuned.plan.replicate_points(0)], min(driver.batch_size(), plan.n))
    truth = torch.stack([context.truth for context in contexts]).double().flatten(2)  # (contexts, leads, points)
    points = _scored_points(truth, tuned.integrand.masks["samples"], plan.n)
    compute = partial(_one_replicate, transport, tuned.plan, driver, contexts, shown, points)
    records = driver.stage(f"n{plan.n}", plan.replicates, compute)
    warn_all(diagnose_batches(model, driver.batch_size(), plan.n))

    samples = plan.n * plan.replicates
    run = Result.without_value(
        plan.n,
        plan.replicates,
        # The costs are for one context, and all contexts share the pilot.
        cost=samples * transport.cost + tuned.cost // len(contexts),
        network_calls=samples * transport.calls_per_sample() + tuned.network_calls // len(contexts),
        pilot_evaluations=tuned.evaluations,
        latent=tuned.description,
    )
    seconds = {scope: sum(record[scope] for record in records) for scope in ("denoiser", "online", "noise")}
    seconds["full"] = seconds["online"] + seconds["noise"]
    summary = run_summary(run, seconds["full"])
    forecasts = len(contexts) * plan.replicates
    summary["seconds_per_context"] = {scope: total / forecasts for scope, total in seconds.items()}
    if plan.replicates > 1 and all("kept" in record for record in records):  # older saved replicates kept no members
        members = torch.stack([record["kept"] for record in records])
        summary["calibration"] = calibration(members, truth[..., points], leads)
    means = torch.stack([record["means"] for record in records]).double()
    return MeanForecasts(means, summary, dict(records[0]["fields"]))


def _scored_points(truth: Tensor, is_masked: Tensor, n: int) -> Tensor:
    """Where members are kept: some of the points that neither the truth nor the model lacks, in any context or lead."""
    is_known = truth.isfinite().all(0) & ~is_masked.cpu().view_as(truth[0])
    known = is_known.all(0).nonzero()[:, 0]
    return known[kept_points(len(known), fields=n * truth.shape[:2].numel())]


class _BankedNoise(DerivedNoise):
    """Times all that is drawn, and takes the latents from `bank` if another context has left them there."""

    def __init__(self, noise: Noise, clock: Stopwatch, bank: dict[Any, Tensor]) -> None:
        super().__init__(noise)
        self.clock = clock
        self.bank = bank

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        key = number, shape, self.rows, getattr(self.seed, "spawn_key", None)
        if key in self.bank:
            return self.bank[key].clone()
        with self.clock.running():
            drawn = self.noise.draw(number, shape, device, dtype)
        is_latent = number == 0
        if is_latent and (len(self.bank) + 1) * drawn.numel() <= MAX_BANK_VALUES:
            self.bank[key] = drawn.clone()
        return drawn


class _ErrorSums:
    """One context's accumulator: the sums of d, d^2 and |d| for d = member - truth, and the members at `points`."""

    def __init__(self, truth: Tensor, points: Tensor) -> None:
        self.truth = truth.double().nan_to_num(0.0)
        self.points = points
        self.members: list[Tensor] = []
        self.sums = self.truth.new_zeros(())  # (3, ...) from the first batch on, and on its device

    def add(self, batch: Evaluated) -> None:
        assert batch.values is not None
        x = batch.values.reshape(-1, *self.truth.shape)
        d = x - resident(self.truth, x.device)
        self.sums = self.sums + torch.stack([d.sum(0), d.square().sum(0), d.abs().sum(0)])
        self.members.append(x.flatten(2)[..., resident(self.points, x.device)])


def _one_replicate(
    transport: Any, plan: Plan, driver: Driver, contexts: list[Case], shown: int, points: Tensor, replicate: int
) -> Record:
    """The saved record of one replicate, whose noise goes through all contexts.

    Its times are of the network alone (denoiser), of making the noise (noise), and of all but that (online).
    """
    denoiser_clock = Stopwatch(transport.device)
    noise_clock = Stopwatch(transport.device)
    whole_clock = Stopwatch(transport.device)
    if isinstance(transport, FlowTransport):
        transport = transport.watched(denoiser_clock.running)
    bank: dict[Any, Tensor] = {}

    def timed(integrand: Callable[[Noise], Evaluated], noise: Noise) -> Evaluated:
        with whole_clock.running():
            return integrand(_BankedNoise(noise, noise_clock, bank))

    streams = [plan.replicate_points(replicate)]
    accumulators: list[_ErrorSums] = []
    for context in contexts:
        integrand = Integrand(None, transport.given(context.condition))
        term = Term(partial(timed, integrand), streams, range(plan.n))
        accumulators += driver.accumulate(term, partial(_ErrorSums, context.truth, points), on_device=True)
    sums = [each.sums for each in accumulators]
    members = [torch.cat(each.members) for each in accumulators]
    sums, members = all_to_host([sums, members])  # with one wait

    truths = torch.stack([each.truth for each in accumulators])
    mean_errors = torch.stack([of_d for of_d, _, _ in sums]) / plan.n
    of_d, of_squares, of_sizes = sums[shown]
    return {
        "means": (truths + mean_errors).float(),
        "fields": {
            "spread": _standard_deviation(of_d, of_squares, plan.n),
            "error_deviation": _standard_deviation(of_sizes, of_squares, plan.n),
        },
        "kept": torch.stack(members, dim=1).float(),
        "denoiser": denoiser_clock.seconds,
        "online": whole_clock.seconds - noise_clock.seconds,
        "noise": noise_clock.seconds,
    }


def _standard_deviation(total: Tensor, of_squares: Tensor, n: int) -> Tensor:
    """The usual one of n values, from their sums. It pictures one replicate, and is too large on stratified members."""
    return ((of_squares - total**2 / n).clamp(min=0) / max(n - 1, 1)).sqrt().float()


# Whether an ensemble's spread fits its error: the CRPS and the spread-skill ratio.

# Pairs of members must come from different replicates, so each replicate keeps up to this many of its members' values.
MAX_KEPT_VALUES = 2**20
MIN_POINTS = 64


def kept_points(grid: int, fields: int) -> Tensor:
    """The grid points at which `fields` fields are kept: all of them if they fit, and else a fixed random choice."""
    order = torch.randperm(grid, generator=torch_generator(0, Purpose.SENSORS), device="cpu")
    return order[: max(MAX_KEPT_VALUES // fields, MIN_POINTS)]


def calibration(members: Tensor, truth: Tensor, leads: tuple[float, ...]) -> list[dict[str, Any]]:
    """The model's fair CRPS and spread over skill at each lead, pooled over the contexts and the points.

    The members are (replicates, n, contexts, leads, points), and the truth is (contexts, leads, points). The standard
    errors are the jackknife's over the replicates, for these contexts.
    """
    w = torch.full(members.shape[:2], 1 / members.shape[:2].numel(), dtype=torch.float64, device="cpu")
    rows = []
    for index, lead in enumerate(leads):
        x = members[:, :, :, index].flatten(2).double()
        y = truth[:, index].flatten()
        crps, _ = crps_estimates(x, w, y)
        row: dict[str, Any] = {"lead": lead}
        for name, estimates in (("crps", crps.mean(1)), ("spread_skill", spread_skill_estimates(x, w, y))):
            found = jackknife(estimates)
            row[name] = _if_finite(found.value)
            row[f"{name}_stderr"] = _if_finite(found.stderr)
        rows.append(row)
    return rows


def _if_finite(number: Tensor) -> float | None:
    return number.item() if number.isfinite() else None
