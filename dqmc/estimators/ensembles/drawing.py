"""`dqmc.ensemble`."""

import copy
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from dqmc.errors import DqmcError
from dqmc.estimators.averaging.summary import summarize
from dqmc.estimators.averaging.sums import Sums
from dqmc.estimators.driver import Term, driver_for
from dqmc.estimators.ensembles.members import Ensemble
from dqmc.estimators.estimation import as_transport, finished, planned_base, planned_sampler, prepare, showing_work
from dqmc.estimators.integrands.densities import LogProb, as_log_prob
from dqmc.estimators.integrands.integrand import Evaluated, Integrand
from dqmc.estimators.plan import DEFAULT_N, Plan
from dqmc.estimators.rules import Plain, SelfNormalized
from dqmc.samplers import Sampler
from dqmc.samplers.mirrored import is_mirrored
from dqmc.transport import Base, Transport
from dqmc.transport.texts import padded_alike

MEMORY_SHARE = 0.25
ASSUMED_MEMORY = 16 * 2**30
DEFAULT_MEMBERS = 32


def ensemble(
    transport: Transport | Callable[[Tensor], Tensor],
    n: int | None = None,
    replicates: int = 8,
    *,
    seed: int = 0,
    sampler: str | Sampler = "auto",
    log_prob: LogProb | Distribution | None = None,
    base: str | Base = "auto",
    batch_size: int | None = None,
    latent_shape: int | Sequence[int] | None = None,
) -> Ensemble:
    """Draw `replicates` independent ensembles of `n` stratified members, and keep them.

    Args:
        transport: As for `estimate`.
        n: Members in a replicate. The default is 32, or 4096 with a density.
        replicates: Independent repeats. A spread or a CRPS needs 2, and its error bar 3 or, better, 8.
        seed: The same seed gives the same members.
        sampler: The kind of points, as for `estimate`.
        log_prob: The target density, up to a constant. The members then carry importance weights.
        base: The law of the latents, with a density, as for `estimate`.
        batch_size: Samples in one call of the model.
        latent_shape: The shape of one latent, if `transport` is a plain function.

    Examples:
        >>> members = dqmc.ensemble(dqmc.from_sampler(lambda n: 2 * torch.randn(n, 3)), n=256)
        >>> members.samples.shape
        torch.Size([8, 256, 3])
        >>> members.std().value.round(decimals=1).tolist()
        [2.0, 2.0, 2.0]
    """
    n = n if n is not None else DEFAULT_MEMBERS if log_prob is None else DEFAULT_N
    estimator = Plain() if log_prob is None else SelfNormalized()
    plan = Plan(
        planned_sampler(sampler), estimator, n, replicates, seed, planned_base(base), batch_size=batch_size, watched=0
    )
    transport = as_transport(transport, latent_shape)
    count = plan.n * plan.replicates
    _check_fits(count, transport.traits.sample_bytes)
    with showing_work("Sampling", transport, count):
        tuned = prepare(
            Integrand(None, transport, None if log_prob is None else as_log_prob(log_prob), plan.base), plan
        )
        driver, points = (
            driver_for(tuned.integrand, plan),
            [tuned.plan.replicate_points(r) for r in range(plan.replicates)],
        )
        kept = driver.accumulate(Term(tuned.integrand, points, range(plan.n)), partial(_Members, plan))
    resolution, mirrored = torch.finfo(transport.latent_dtype).eps, is_mirrored(tuned.plan.sampler)
    run = summarize([[each.sums for each in kept]], estimator, resolution, mirrored=mirrored)
    cost, calls = tuned.cost + count * transport.cost, tuned.network_calls + count * transport.calls_per_sample()
    run = finished(replace(run, cost=cost, network_calls=calls), tuned, driver.batch_size())
    _pad_texts(kept, transport.padding)
    # Members of zero weight take a living one's values, so that any f is defined at them.
    living = next(values[0] for each in kept for values in each.values if values is not None)
    samples = living.new_empty(plan.replicates, plan.n, *living.shape)
    for own, each in zip(samples, kept, strict=True):
        for rows in own.split([len(logs) for logs in each.log_weights]):
            rows[:] = living if (values := each.values.pop(0)) is None else values
    log_weights = torch.stack([torch.cat(each.log_weights) for each in kept])
    weights = log_weights.flatten().softmax(0).view_as(log_weights) if estimator.weighted else None
    return Ensemble(samples, weights, run, copy.copy(transport), driver.batch_size(), plan.seed)


class _Members:
    """The accumulator that keeps one replicate's members, and the sums of their weights."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.sums, self.values, self.log_weights = plan, Sums(), list[Tensor | None](), list[Tensor]()

    def add(self, batch: Evaluated) -> None:
        self.values.append(batch.values)
        self.log_weights.append(batch.log_weights)
        if batch.values is not None:
            _check_fits(self.plan.n * self.plan.replicates, batch.values[0].nbytes)
            batch = batch._replace(values=torch.zeros_like(batch.log_weights))
        self.sums += Sums.of(batch, self.plan.estimator.weighted, watched=0)


def _pad_texts(kept: list[_Members], padding: int | None) -> None:
    padded = iter(padded_alike([values for each in kept for values in each.values if values is not None], padding))
    for each in kept:
        each.values = [None if values is None else next(padded) for values in each.values]


def _check_fits(count: int, sample_bytes: int) -> None:
    has_size = "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if has_size else ASSUMED_MEMORY
    if count * sample_bytes > MEMORY_SHARE * memory:
        raise DqmcError(
            f"{count:,} members would take {count * sample_bytes / 2**30:,.1f} GiB, over a quarter of this machine's "
            "memory. Draw fewer, or use dqmc.estimate, which keeps only running sums."
        )
