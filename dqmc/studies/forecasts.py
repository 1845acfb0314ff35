"""Each replicate's ensemble-mean forecast for every context, from one bank of noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dqmc.estimators.diagnostics import diagnose_batches, warn_all
from dqmc.estimators.driver import Driver, Kept, Term, driver_for
from dqmc.estimators.estimation import prepare, run_plan
from dqmc.estimators.integrands.integrand import Evaluated, Integrand
from dqmc.estimators.pieces import Record, Runner
from dqmc.estimators.plan import Plan
from dqmc.noise.coarse import DrawSchedule
from dqmc.noise.interface import DerivedNoise, Noise
from dqmc.samplers.points import DrawShape
from dqmc.studies.calibration import calibration, kept_points
from dqmc.studies.fields import MEAN, size_of_bias
from dqmc.studies.study import run_summary
from dqmc.studies.timing import Stopwatch
from dqmc.transfers import all_to_host, resident
from dqmc.transport import FlowTransport, Transport
from dqmc.transport.traits import Traits, stepped

# The means (replicates, contexts, ...), the run's summary, and fields for the figures.
Ensembles = tuple[Tensor, dict[str, Any], dict[str, Tensor]]
# Latents are made once for all contexts, up to this many values.
BANK_VALUES = 2**26


class _AllContexts(Transport):
    """A sample is the forecasts for all contexts, from the same noise."""

    def __init__(self, models: list[Transport]) -> None:
        self.models, first = models, models[0]
        self.latent_shape, self.latent_dtype, self.device = first.latent_shape, first.latent_dtype, first.device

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


def means_from_levels(transport: Any, plan: Plan, contexts: list[Any], runner: Runner) -> Ensembles:
    """Samples of several step counts give a mean, but no members whose spread could be scored."""
    together = _AllContexts([transport.given(context.condition) for context in contexts])
    curve = run_plan(lambda x: x, together, None, replace(plan, watched=0), runner=runner)
    result, each = curve.results[-1], curve.seconds / (len(contexts) * plan.replicates)
    biases = [size_of_bias(MEAN, steps, bias) for steps, bias in result.step_bias.items()]
    return (
        result.values.view(-1, len(contexts), *contexts[0].truth.shape),
        run_summary(curve) | {"seconds_per_context": {"full": each}, "step_bias": biases},
        {},
    )


def means_from_members(
    transport: Any, plan: Plan, contexts: list[Any], shown: int, leads: tuple[float, ...], runner: Runner
) -> Ensembles:
    model = transport.given(contexts[0].condition)
    tuned = prepare(Integrand(None, model), plan, runner)
    driver = driver_for(tuned.integrand, plan, runner)
    # One batch outside the clock pays for kernel selection and compilation.
    warm_up = range(min(driver.batch_size(), plan.n))
    driver.accumulate(Term(tuned.integrand, [tuned.plan.replicate_points(0)], warm_up), Kept)
    truth = torch.stack([context.truth for context in contexts]).double().flatten(2)
    known = (truth.isfinite().all(0) & ~tuned.integrand.masks["samples"].cpu().view_as(truth[0])).all(0).nonzero()[:, 0]
    kept = known[kept_points(len(known), plan.n * truth.shape[:2].numel())]
    compute = partial(_ensembles, transport, tuned.plan, driver, contexts, shown, kept)
    records = driver.stage(f"n{plan.n}", plan.replicates, compute)
    warn_all(diagnose_batches(model, driver.batch_size(), plan.n))

    seconds = {scope: sum(record[scope] for record in records) for scope in ("denoiser", "online", "noise")}
    seconds["full"] = seconds["online"] + seconds["noise"]
    summary = {
        "seconds_per_context": {scope: total / (len(contexts) * plan.replicates) for scope, total in seconds.items()},
        "seconds": seconds["full"],
        # These are for one context, and all contexts share the pilot.
        "cost": plan.n * plan.replicates * transport.cost + tuned.cost // len(contexts),
        "network_calls": plan.n * plan.replicates * transport.calls_per_sample() + tuned.network_calls // len(contexts),
        "pilot_evaluations": tuned.evaluations,
        "latent": tuned.description,
    }
    if plan.replicates > 1 and all("kept" in record for record in records):
        summary["calibration"] = calibration(
            torch.stack([record["kept"] for record in records]), truth[..., kept], leads
        )
    return torch.stack([record["means"] for record in records]).double(), summary, dict(records[0]["fields"])


class _BankedNoise(DerivedNoise):
    """Times all that is drawn, and takes the latents from `bank` if another context has left them there."""

    def __init__(self, noise: Noise, clock: Stopwatch, bank: dict[Any, Tensor]) -> None:
        super().__init__(noise)
        self.clock, self.bank = clock, bank

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        key = number, shape, self.rows, getattr(self.seed, "spawn_key", None)
        if key in self.bank:
            return self.bank[key].clone()
        with self.clock.running():
            drawn = self.noise.draw(number, shape, device, dtype)
        if not number and (len(self.bank) + 1) * drawn.numel() <= BANK_VALUES:
            self.bank[key] = drawn.clone()
        return drawn


class _Errors:
    """The accumulator of one context: the sums of the members' errors, their squares and sizes, and some members."""

    def __init__(self, truth: Tensor, kept: Tensor) -> None:
        self.truth, self.kept, self.members = truth.double().nan_to_num(0.0), kept, list[Tensor]()
        self.sums = self.truth.new_zeros(())

    def add(self, batch: Evaluated) -> None:
        assert batch.values is not None
        x = batch.values.reshape(-1, *self.truth.shape)
        errors = x - resident(self.truth, x.device)
        self.sums = self.sums + torch.stack([errors.sum(0), errors.square().sum(0), errors.abs().sum(0)])
        self.members.append(x.flatten(2)[..., resident(self.kept, x.device)])


def _ensembles(
    transport: Any, plan: Plan, driver: Driver, contexts: list[Any], shown: int, kept: Tensor, replicate: int
) -> Record:
    """One bank of noise goes through all contexts."""
    denoiser, whole, drawing = (Stopwatch(transport.device) for _ in range(3))
    transport = transport.watched(denoiser.running) if isinstance(transport, FlowTransport) else transport
    points, bank, found = [plan.replicate_points(replicate)], dict[Any, Tensor](), []

    def timed(integrand: Callable[[Noise], Evaluated], noise: Noise) -> Evaluated:
        with whole.running():
            return integrand(_BankedNoise(noise, drawing, bank))

    for context in contexts:
        term = Term(partial(timed, Integrand(None, transport.given(context.condition))), points, range(plan.n))
        found += driver.accumulate(term, partial(_Errors, context.truth, kept), on_device=True)
    totals, members = all_to_host([[each.sums for each in found], [torch.cat(each.members) for each in found]])
    sums = totals[shown]

    def deviation(total: Tensor) -> Tensor:
        return ((sums[1] - total**2 / plan.n).clamp(min=0) / max(plan.n - 1, 1)).sqrt().float()

    return {
        "means": (torch.stack([each.truth for each in found]) + torch.stack(totals)[:, 0] / plan.n).float(),
        "fields": {"spread": deviation(sums[0]), "error_deviation": deviation(sums[2])},
        "kept": torch.stack(members, dim=1).float(),
        "denoiser": denoiser.seconds,
        "online": whole.seconds - drawing.seconds,
        "noise": drawing.seconds,
    }
