"""`dqmc.ensemble`."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution

from dqmc.errors import DqmcError, DqmcWarning
from dqmc.estimators.averaging.replicates import batches_for, replicate_points
from dqmc.estimators.averaging.rules import Plain, SelfNormalized
from dqmc.estimators.averaging.summary import summarize
from dqmc.estimators.averaging.sums import Sums
from dqmc.estimators.ensembles.members import Ensemble
from dqmc.estimators.estimation import as_transport, planned_base, planned_sampler, prepare, showing_work
from dqmc.estimators.integrands.densities import LogProb, as_log_prob
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.plan import DEFAULT_N, Plan
from dqmc.estimators.uncertainty.diagnostics import doubts
from dqmc.samplers import Sampler
from dqmc.transport import Base, Transport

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
    """Draw `replicates` independent ensembles of `n` evenly spread members, and keep them.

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
    plan = Plan(planned_sampler(sampler), estimator, n, replicates, seed, planned_base(base), batch_size=batch_size)
    transport = as_transport(transport, latent_shape)
    count = plan.n * plan.replicates
    _check_fits(count, transport.sample_bytes)
    with showing_work("Sampling", transport, count):
        integrand = Integrand(None, transport, None if log_prob is None else as_log_prob(log_prob), plan.base)
        tuned = prepare(integrand, plan)
        batches, sums, samples = batches_for(integrand, plan), [], None
        log_weights = torch.empty(plan.replicates, plan.n, dtype=torch.float64, device="cpu")
        for replicate in range(plan.replicates):
            sums.append(Sums())
            rows = tuned.integrand.randomized(replicate_points(tuned.plan, replicate))
            for start, stop, batch in batches.over(0, plan.n, rows):
                log_weights[replicate, start:stop] = batch.log_weights
                if batch.values is not None:
                    if samples is None:
                        _check_fits(count, batch.values[0].nbytes)
                        # Members of zero weight keep this one's values, so that any f is defined at them.
                        samples = batch.values[0].expand(plan.replicates, plan.n, *batch.values.shape[1:]).clone()
                    samples[replicate, start:stop] = batch.values
                    batch = batch._replace(values=torch.zeros_like(batch.log_weights))
                sums[-1] += Sums.of(batch, estimator.weighted, watched=0)
    run = summarize(sums, estimator, torch.finfo(transport.latent_dtype).eps)
    cost = tuned.cost + round(count * integrand.cost)
    run = replace(run, cost=cost, pilot_evaluations=tuned.evaluations, latent=tuned.description)
    for doubt in doubts(run, estimator, watched=0):
        warnings.warn(doubt, DqmcWarning, stacklevel=2)
    assert samples is not None
    weights = log_weights.flatten().softmax(0).view_as(log_weights) if estimator.weighted else None
    return Ensemble(samples, weights, run, transport, batches.size, plan.seed)


def _check_fits(count: int, sample_bytes: int) -> None:
    has_size = "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if has_size else ASSUMED_MEMORY
    if count * sample_bytes > MEMORY_SHARE * memory:
        raise DqmcError(
            f"{count:,} members would take {count * sample_bytes / 2**30:,.1f} GiB, over a quarter of this machine's "
            "memory. Draw fewer, or use dqmc.estimate, which keeps only running sums."
        )
