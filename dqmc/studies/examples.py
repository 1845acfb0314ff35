"""A model's samples for fixed noise: to learn their layout, and to know the model by when a job resumes."""

from collections import Counter
from functools import partial

from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.driver import Kept, Term, driver_for
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.pieces import Record, Runner
from dqmc.estimators.plan import Plan
from dqmc.noise.rqmc import RQMCNoise
from dqmc.studies.store import ReplicateStore
from dqmc.transport import Transport
from dqmc.transport.checks import are_alike

STAGE = "examples"
# Where none are shown. A function may take a single sample for no batch.
FEWEST_EXAMPLES = 2


def examples_of(transport: Transport, plan: Plan, count: int, runner: Runner, is_checked: bool = False) -> Tensor:
    """A trial's samples if they will do, and else the first of the first replicate.

    If saved ones are `is_checked`, the model must give them again.
    """
    fresh: list[Record] = []

    def compute(may_reuse: bool = True) -> Record:
        tried = getattr(transport, "trial_samples", None) if may_reuse else None
        samples = _first_samples(transport, plan, count) if tried is None else tried.cpu()
        how = {"by_calls": transport.traits.by_calls, "makes_choices": transport.traits.makes_choices}
        fresh.append({"samples": samples, "from_trial": tried is not None, **how})
        return fresh[0]

    (saved,) = runner(STAGE, 1, lambda _: compute())
    if is_checked and not fresh and not getattr(transport, "has_private_noise", False):
        now = compute(may_reuse=saved.get("from_trial", False))
        # A release that could not stratify over calls, or stratified only normals, left other noise in such samples.
        is_comparable = all(key in saved or not now[key] for key in ("by_calls", "makes_choices"))
        if is_comparable and not are_alike(now["samples"], saved["samples"]):
            raise DqmcError(
                "This folder holds the work of a different job: the model now gives other samples for the same noise. "
                "Its weights or its data have changed, or a batch size or a kind of device that it depends on. Use "
                "another hydra.run.dir."
            )
    return saved["samples"]


def _first_samples(transport: Transport, plan: Plan, count: int) -> Tensor:
    integrand, points = Integrand(None, transport), plan.replicate_points(replicate=0)
    # Where the batch size does not change the law, it must not change these samples.
    stream = points if transport.traits.interacts else partial(RQMCNoise, points)
    (kept,) = driver_for(integrand, plan).accumulate(Term(integrand, [stream], range(min(plan.n, count))), Kept)
    return kept.values


def spent_on_checks(transport: Transport, store: ReplicateStore) -> dict[str, int]:
    """The samples, solver steps and network calls of a job's trials, audits and examples.

    The count is saved, so that running a finished job again changes nothing.
    """

    def count(_: int) -> Record:
        made = Counter(getattr(transport, "checked_samples", {}))
        if (examples := store.saved(STAGE)) is not None and not examples.get("from_trial"):
            made[None] += len(examples["samples"])
        return {
            "samples": made.total(),
            "cost": sum(n * (steps or transport.cost) for steps, n in made.items()),
            "network_calls": sum(n * transport.calls_per_sample(steps) for steps, n in made.items()),
        }

    return store("checks", 1, count)[0]
