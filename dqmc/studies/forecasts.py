"""Each replicate's ensemble-mean forecast for every context, from one bank of noise."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.averaging.batches import Batches
from dqmc.estimators.averaging.replicates import Record, Runner, batches_for, replicate_points
from dqmc.estimators.estimation import prepare, run_plan
from dqmc.estimators.integrands.integrand import BAD_SAMPLES, Integrand
from dqmc.estimators.plan import Plan
from dqmc.samplers.randomization import Randomization
from dqmc.studies.calibration import calibration, kept_points
from dqmc.studies.fields import MEAN, size_of_bias
from dqmc.studies.study import run_summary
from dqmc.studies.timing import Stopwatch
from dqmc.transport import Base, FlowTransport, Transport
from dqmc.transport.devices import to_host, widest_float
from dqmc.transport.maps import Mapped
from dqmc.transport.noise import STANDARD, EvenNoise, Noise

# The means (replicates, contexts, ...), the run's summary, and fields for the figures.
Ensembles = tuple[Tensor, dict[str, Any], dict[str, Tensor]]


class _AllContexts(Transport):
    """A sample is the forecasts for all contexts, from the same noise."""

    def __init__(self, models: list[FlowTransport]) -> None:
        self.models, first = models, models[0]
        self.latent_shape, self.latent_dtype, self.device = first.latent_shape, first.latent_dtype, first.device

    @property
    def solver_steps(self) -> int:
        return self.models[0].solver_steps

    @property
    def adds_noise(self) -> bool:
        return self.models[0].adds_noise

    def with_steps(self, steps: int) -> "_AllContexts":
        return _AllContexts([model.with_steps(steps) for model in self.models])

    def verify(self, weighted: bool, batch_size: int) -> None:
        self.models[0].verify(weighted, batch_size)

    def push(self, z: Tensor) -> Tensor:
        return torch.stack([model.push(z) for model in self.models], dim=1)

    def generate(self, noise: Noise) -> Tensor:
        return torch.stack([model.generate(noise) for model in self.models], dim=1)

    def with_log_det(self, z: Tensor) -> Mapped:
        raise DqmcError("The stability study has no importance weights. Use estimator=plain.")


def means_from_levels(transport: FlowTransport, plan: Plan, contexts: list[Any], runner: Runner) -> Ensembles:
    """Samples of several step counts give a mean, but no members whose spread could be scored."""
    together = _AllContexts([transport.given(context.condition) for context in contexts])
    curve = run_plan(lambda x: x, together, None, replace(plan, watched=0), runner=runner)
    result, each = curve.results[-1], curve.seconds / (len(contexts) * plan.replicates)
    biases = [size_of_bias(MEAN, steps, bias) for steps, bias in result.step_bias.items()]
    return result.values, run_summary(curve) | {"seconds_per_context": {"full": each}, "step_bias": biases}, {}


def means_from_members(
    transport: FlowTransport, plan: Plan, contexts: list[Any], shown: int, leads: tuple[float, ...], runner: Runner
) -> Ensembles:
    model = transport.given(contexts[0].condition)
    tuned = prepare(Integrand(None, model), plan)
    batches = batches_for(tuned.integrand, plan)
    # One batch outside the clock pays for kernel selection and compilation.
    next(batches.over(0, plan.n, tuned.integrand.randomized(replicate_points(tuned.plan, 0))))
    truth = torch.stack([context.truth for context in contexts]).double().flatten(2)
    kept = kept_points(truth.shape[2], plan.n * truth.shape[:2].numel())
    compute = partial(_ensembles, transport, tuned.plan, batches, contexts, shown, kept)
    records = runner(f"n{plan.n}", plan.replicates, compute)

    seconds = {scope: sum(record[scope] for record in records) for scope in ("denoiser", "online", "noise")}
    seconds["full"] = seconds["online"] + seconds["noise"]
    summary = {
        "seconds_per_context": {scope: total / (len(contexts) * plan.replicates) for scope, total in seconds.items()},
        "seconds": seconds["full"],
        "cost": plan.n * plan.replicates * transport.solver_steps,
        "latent": tuned.description,
    }
    if plan.replicates > 1 and all("kept" in record for record in records):
        summary["calibration"] = calibration(
            torch.stack([record["kept"] for record in records]), truth[..., kept], leads
        )
    return torch.stack([record["means"] for record in records]).double(), summary, dict(records[0]["fields"])


class _TimedNoise(EvenNoise):
    """Makes the latents once for all contexts, and times all that is drawn."""

    def __init__(self, points: Randomization, start: int, stop: int, clock: Stopwatch) -> None:
        super().__init__(points, start, stop)
        self.clock = clock
        self.latents: Tensor | None = None

    def draw(self, number: int, dim: int, device: torch.device, dtype: torch.dtype, base: Base = STANDARD) -> Tensor:
        if number or self.latents is None:
            with self.clock.running():
                drawn = super().draw(number, dim, device, dtype, base)
            if number:
                return drawn
            self.latents = drawn
        return self.latents


def _ensembles(
    transport: FlowTransport,
    plan: Plan,
    batches: Batches,
    contexts: list[Any],
    shown: int,
    kept: Tensor,
    replicate: int,
) -> Record:
    """Stream one latent bank through all contexts. Each batch of it is made once, so memory does not grow with n."""
    denoiser, whole, noise = (Stopwatch(transport.device) for _ in range(3))
    models = [transport.watched(denoiser.running).given(context.condition) for context in contexts]
    wide, points = widest_float(transport.device), replicate_points(plan, replicate)
    truth, columns = contexts[shown].truth.to(transport.device), kept.to(transport.device)

    def of_batch(start: int, stop: int) -> list[Tensor]:
        drawn, sums, members = _TimedNoise(points, start, stop, noise), [], []
        for index, model in enumerate(models):
            with whole.running():
                x = model.generate(drawn)
                sums.append(x.sum(0, dtype=wide))
            members.append(x.flatten(2).index_select(2, columns))
            if index == shown:
                errors = x.to(wide) - truth
        moments = torch.stack([errors.sum(0), errors.square().sum(0), errors.abs().sum(0)])
        return to_host(torch.stack(sums), moments, torch.stack(members, dim=1))

    totals = torch.zeros(len(contexts), *transport.latent_shape, dtype=torch.float64, device="cpu")
    moments, members = totals.new_zeros(3, *transport.latent_shape), []
    for _, _, (sums, more_moments, more_members) in batches.over(0, plan.n, of_batch):
        if not sums.isfinite().all():
            raise DqmcError(BAD_SAMPLES)
        totals, moments = totals + sums, moments + more_moments
        members.append(more_members)

    def deviation(total: Tensor) -> Tensor:
        return ((moments[1] - total**2 / plan.n).clamp(min=0) / max(plan.n - 1, 1)).sqrt().float()

    return {
        "means": (totals / plan.n).float(),
        "fields": {"spread": deviation(moments[0]), "error_deviation": deviation(moments[2])},
        "kept": torch.cat(members).float(),
        "denoiser": denoiser.seconds,
        "online": whole.seconds - noise.seconds,
        "noise": noise.seconds,
    }
