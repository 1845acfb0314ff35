"""A model's samples for fixed noise: to learn their layout, and to know the model by when a job resumes."""

from collections import Counter
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from dqmc.devices import kernels_key
from dqmc.estimators.driver import Kept, Term, driver_for
from dqmc.estimators.integrand import Integrand
from dqmc.estimators.plan import Plan, Record, Runner
from dqmc.noise.rqmc import RQMCNoise
from dqmc.studies.study import ReplicateStore
from dqmc.transport import Transport
from dqmc.transport.adapters import padded_alike, uncompiled
from dqmc.transport.checks import (
    TF32_DIGIT,
    Nudge,
    NudgedNoise,
    Rounding,
    gap_between,
    negligible_gap,
    watching_arithmetic,
)
from dqmc.wrapping.sampling import SamplingFunctionTransport

STAGE = "examples"
# Where none are shown. A function may take a single sample for no batch.
MIN_EXAMPLES = 2


def examples_of(transport: Transport, plan: Plan, count: int, runner: Runner, is_checked: bool = False) -> Tensor:
    """A trial's samples if they will do, and else the first of the first replicate.

    Those that are to be checked when the job resumes record their arithmetic too.
    """
    return runner(STAGE, 1, lambda _: _examples(transport, plan, count, is_checked))[0]["samples"]


def _examples(transport: Transport, plan: Plan, count: int, is_checked: bool) -> Record:
    """The samples, what decided their noise and, for a later check, their arithmetic."""
    trial = _trial_of(transport)
    record: Record
    if trial is not None or is_checked:
        made = trial or _watched_samples(transport, plan, count)
        record = {"samples": made.samples.cpu(), "digit": made.digit, "kernels": _kernels(transport, plan)}
    else:
        with uncompiled():  # so few samples are not worth kernels of their own
            record = {"samples": _first_samples(transport, plan, count, Nudge())}
    traits = transport.traits
    return record | {
        "from_trial": trial is not None,
        "by_calls": traits.by_calls,
        "makes_choices": traits.makes_choices,
    }


def _trial_of(transport: Transport) -> Rounding | None:
    return transport.trial if isinstance(transport, SamplingFunctionTransport) else None


def _kernels(transport: Transport, plan: Plan) -> str | None:
    return kernels_key(transport.device, plan.batch_size or transport.traits.batch_limit)


def _first_samples(transport: Transport, plan: Plan, count: int, nudge: Nudge) -> Tensor:
    integrand = Integrand(None, transport)
    points = plan.replicate_points(replicate=0)
    # Where the batch size does not change the law, it must not change these samples.
    stream = points if transport.traits.interacts else partial(RQMCNoise, points)
    term = Term(lambda noise: integrand(NudgedNoise(noise, nudge)), [stream], range(min(plan.n, count)))
    (kept,) = driver_for(integrand, plan).accumulate(term, Kept)
    return torch.cat(padded_alike(kept.parts, integrand.transport.traits.padding))


def _watched_samples(transport: Transport, plan: Plan, count: int) -> Rounding:
    again = partial(_first_samples, transport, plan, count)
    with watching_arithmetic() as arithmetic:
        samples = again(Nudge())
    return Rounding(samples, again, arithmetic.digit)


def gives_the_same_examples(transport: Transport, plan: Plan, count: int, store: ReplicateStore) -> bool:
    """As the saved ones, within rounding; or whether that cannot be told."""
    saved = store.saved(STAGE)
    if saved is None or (isinstance(transport, SamplingFunctionTransport) and transport.has_private_noise):
        return True
    trial = _trial_of(transport) if saved.get("from_trial") else None
    now = trial or _watched_samples(transport, plan, count)
    # A release that could not stratify over calls, or stratified only normals, left other noise in such samples.
    if any(key not in saved and getattr(transport.traits, key) for key in ("by_calls", "makes_choices")):
        return True
    gap = gap_between(now.samples, saved["samples"])
    if gap <= negligible_gap(now.samples):
        return True
    # The job may have begun on a device with coarser arithmetic. Only bfloat16 here rules that out.
    digit = max(now.digit, saved.get("digit", TF32_DIGIT))
    has_same_kernels = saved.get("kernels") is not None and saved["kernels"] == _kernels(transport, plan)
    is_changed = has_same_kernels and now.repeats()
    return not is_changed and replace(now, digit=digit).explains(gap, is_elsewhere=now.digit == TF32_DIGIT)


def spent_on_checks(transport: Transport, store: ReplicateStore) -> dict[str, int]:
    """The samples, solver steps and network calls of a job's trials, audits and examples.

    The count is saved, so that running a finished job again changes nothing.
    """

    def count(_: int) -> Record:
        made = Counter[int | None]()  # by step count; None is the model's own
        if isinstance(transport, SamplingFunctionTransport):
            _signature = transport.signature  # measuring it takes samples too
            made.update(transport.checked_samples)
        examples = store.saved(STAGE)
        if examples is not None and not examples.get("from_trial"):
            made[None] += len(examples["samples"])
        return {
            "samples": made.total(),
            "cost": sum(n * (steps or transport.cost) for steps, n in made.items()),
            "network_calls": sum(n * transport.calls_per_sample(steps) for steps, n in made.items()),
        }

    return store("checks", 1, count)[0]
