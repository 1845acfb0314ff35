"""A model's samples for fixed noise: to learn their layout, and to know the model by when a job resumes."""

from collections import Counter
from functools import partial

from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.driver import driver_for
from dqmc.estimators.ensembles.drawing import draw_members
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.pieces import Record, Runner
from dqmc.estimators.plan import Plan
from dqmc.noise.rqmc import RQMCNoise
from dqmc.studies.store import ReplicateStore
from dqmc.transport import Transport
from dqmc.transport.checks import are_alike

STAGE = "examples"
# Where none are shown. A function may take a single sample for no batch.
MIN_EXAMPLES = 2


def examples_of(transport: Transport, plan: Plan, count: int, runner: Runner, is_checked: bool = False) -> Tensor:
    """A trial's samples if they will do, and else the first of the first replicate.

    If saved ones are `is_checked`, the model must give them again.
    """
    is_fresh = False

    def compute(_: int) -> Record:
        nonlocal is_fresh
        is_fresh = True
        return _examples(transport, plan, count, may_use_trial=True)

    (saved,) = runner(STAGE, 1, compute)
    if is_checked and not is_fresh and not getattr(transport, "has_private_noise", False):
        _check_same_model(saved, _examples(transport, plan, count, may_use_trial=saved.get("from_trial", False)))
    return saved["samples"]


def _examples(transport: Transport, plan: Plan, count: int, may_use_trial: bool) -> Record:
    """The samples, and what decided their noise."""
    of_trial = getattr(transport, "trial_samples", None) if may_use_trial else None
    samples = _first_samples(transport, plan, count) if of_trial is None else of_trial.cpu()
    return {
        "samples": samples,
        "from_trial": of_trial is not None,
        "by_calls": transport.traits.by_calls,
        "makes_choices": transport.traits.makes_choices,
    }


def _first_samples(transport: Transport, plan: Plan, count: int) -> Tensor:
    integrand = Integrand(None, transport)
    points = plan.replicate_points(replicate=0)
    # Where the batch size does not change the law, it must not change these samples.
    stream = points if transport.traits.interacts else partial(RQMCNoise, points)
    return draw_members(driver_for(integrand, plan), integrand, [stream], min(plan.n, count)).members[0]


def _check_same_model(saved: Record, now: Record) -> None:
    # A release that could not stratify over calls, or stratified only normals, left other noise in such samples.
    is_comparable = all(key in saved or not now[key] for key in ("by_calls", "makes_choices"))
    if is_comparable and not are_alike(now["samples"], saved["samples"]):
        raise DqmcError(
            "This folder holds the work of a different job: the model now gives other samples for the same noise. "
            "Its weights or its data have changed, or a batch size or a kind of device that it depends on. Use "
            "another hydra.run.dir."
        )


def spent_on_checks(transport: Transport, store: ReplicateStore) -> dict[str, int]:
    """The samples, solver steps and network calls of a job's trials, audits and examples.

    The count is saved, so that running a finished job again changes nothing.
    """

    def count(_: int) -> Record:
        made = Counter(getattr(transport, "checked_samples", {}))  # by step count; None is the model's own
        examples = store.saved(STAGE)
        if examples is not None and not examples.get("from_trial"):
            made[None] += len(examples["samples"])
        return {
            "samples": made.total(),
            "cost": sum(n * (steps or transport.cost) for steps, n in made.items()),
            "network_calls": sum(n * transport.calls_per_sample(steps) for steps, n in made.items()),
        }

    return store("checks", 1, count)[0]
