"""Drawing members and keeping them: `dqmc.ensemble`, and `draw_members`, which it shares with forecasts and studies."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from dqmc import limits
from dqmc.devices import CPU
from dqmc.ensembles.members import Ensemble
from dqmc.estimators.densities import LogProb, as_log_prob
from dqmc.estimators.driver import Driver, Kept, Stream, Term, driver_for
from dqmc.estimators.estimation import (
    as_transport,
    finished,
    planned_base,
    planned_sampler,
    prepare,
    showing_work,
    with_target,
)
from dqmc.estimators.integrand import Evaluated, Integrand
from dqmc.estimators.plan import DEFAULT_N, Plain, Plan, SelfNormalized
from dqmc.estimators.summary import summarize
from dqmc.estimators.sums import Sums
from dqmc.samplers import Sampler
from dqmc.samplers.points import chosen_seed
from dqmc.samplers.randomization import is_mirrored
from dqmc.transport import Base, Transport
from dqmc.transport.adapters import padded_alike
from dqmc.transport.model import with_labels_of

DEFAULT_MEMBERS = 32


def ensemble(
    transport: Transport | Callable[[Tensor], Tensor],
    n: int | None = None,
    replicates: int = 8,
    *,
    seed: int | None = None,
    sampler: str | Sampler = "auto",
    log_prob: LogProb | Distribution | None = None,
    estimator: str = "auto",
    base: str | Base = "auto",
    batch_size: int | None = None,
    latent_shape: int | Sequence[int] | None = None,
) -> Ensemble:
    """Draw `replicates` independent ensembles of `n` stratified members, and keep them.

    Args:
        transport: As for `estimate`.
        n: Members in a replicate. The default is 32, or 4096 with a density.
        replicates: Independent repeats. A spread or a CRPS needs 2, and its error bar 3 or, better, 8.
        seed: The same seed gives the same members. By default it comes from PyTorch's global generator.
        sampler: The kind of points, as for `estimate`.
        log_prob: The target density, up to a constant. The members then carry importance weights. The default is
            the density that `fit` was given, if any.
        estimator: As for `estimate`.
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
    transport, log_prob = with_target(transport, log_prob, estimator)
    if n is None:
        n = DEFAULT_MEMBERS if log_prob is None else DEFAULT_N
    seed = chosen_seed(seed)
    rule = Plain() if log_prob is None else SelfNormalized()
    plan = Plan(
        planned_sampler(sampler), rule, n, replicates, seed, planned_base(base), batch_size=batch_size, watched=0
    )
    transport = as_transport(transport, latent_shape)
    count = plan.n * plan.replicates
    with showing_work("Sampling", transport, count):
        density = None if log_prob is None else as_log_prob(log_prob)
        tuned = prepare(Integrand(None, transport, density, plan.base), plan)
        driver = driver_for(tuned.integrand, plan)
        drawn = draw_members(driver, tuned.integrand, points_of_replicates(tuned.plan), plan.n)

    sums = [_sums_of_weights(batches, rule.weighted) for batches in drawn.batches]
    resolution = torch.finfo(transport.latent_dtype).eps
    run = summarize([sums], rule, resolution, mirrored=is_mirrored(tuned.plan.sampler))
    cost = tuned.cost + count * transport.cost
    network_calls = tuned.network_calls + count * transport.calls_per_sample()
    run = finished(replace(run, cost=cost, network_calls=network_calls), tuned, driver.batch_size())
    log_weights = torch.cat([batch.log_weights for batches in drawn.batches for batch in batches])
    weights = log_weights.softmax(0).view(plan.replicates, plan.n) if rule.weighted else None
    has_edge = bool((log_weights == -math.inf).any())
    model = with_labels_of(transport, tuned.integrand.transport)
    return Ensemble(drawn.members, weights, run, model, driver.batch_size(), plan.seed, has_edge)


class Drawn(NamedTuple):
    """The `members` (replicates, n, ...), and each replicate's `batches` with all that they hold but their values."""

    members: Tensor
    batches: list[list[Evaluated]]

    def noise(self) -> dict[str, int]:
        """The count of the model's random numbers, by source."""
        counts = Counter[str]()
        for of_replicate in self.batches:
            for batch in of_replicate:
                counts.update(batch.noise)
        return dict(counts)


def points_of_replicates(plan: Plan) -> list[Stream]:
    """An independent randomization of the plan's points for each of its replicates."""
    return [plan.replicate_points(replicate) for replicate in range(plan.replicates)]


def draw_members(
    driver: Driver, integrand: Integrand, streams: Sequence[Stream], n: int, *, on_device: bool = False
) -> Drawn:
    """The first `n` samples of each replicate's stream of noise, on the CPU unless they may stay `on_device`.

    Texts are padded to one length. A batch whose weights are all zero has no samples, so its places get a copy of
    another member, at which any f is defined.
    """
    count = len(streams) * n
    if not on_device:
        _check_fits(count, integrand.transport.traits.sample_bytes)
    kept = driver.accumulate(Term(integrand, streams, range(n)), partial(_KeptIfAllFit, count), on_device)
    parts = [part for replicate in kept for part in replicate.parts]
    has_values = [batch.values is not None for replicate in kept for batch in replicate.batches]
    batches = [[batch._replace(values=None) for batch in replicate.batches] for replicate in kept]
    del kept  # so that each part is freed once it is copied, and the members are never held twice
    if not parts:  # the diagnostics of the weights say why
        return Drawn(torch.empty(len(streams), n, 0, device=CPU), batches)

    parts = padded_alike(parts, integrand.transport.traits.padding)
    stand_in = parts[0][0]
    dtype = reduce(torch.promote_types, {part.dtype for part in parts})
    members = stand_in.new_empty(count, *stand_in.shape, dtype=dtype)
    sizes = [len(batch.log_weights) for of_replicate in batches for batch in of_replicate]
    for rows, is_drawn in zip(members.split(sizes), has_values, strict=True):
        rows.copy_(parts.pop(0) if is_drawn else stand_in)
    return Drawn(members.unflatten(0, (len(streams), n)), batches)


class _KeptIfAllFit(Kept):
    """Stops at the first batch which shows that `count` members will not fit. Not every model knows that before."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def add(self, batch: Evaluated) -> None:
        if batch.values is not None and batch.values.is_cpu:
            _check_fits(self.count, batch.values[0].nbytes)
        super().add(batch)


def _sums_of_weights(batches: Sequence[Evaluated], weighted: bool) -> Sums:
    """One replicate's sums for f = 0, which give the effective sample size, the evidence and the diagnostics."""
    sums = Sums()
    for batch in batches:
        sums += Sums.of(batch._replace(values=torch.zeros_like(batch.log_weights)), weighted, watched=0)
    return sums


def _check_fits(count: int, sample_bytes: int) -> None:
    cure = "Draw fewer, or use dqmc.estimate, which keeps only running sums."
    limits.check_memory(f"{count:,} members", count * (sample_bytes + torch.float64.itemsize), cure)  # and a weight
