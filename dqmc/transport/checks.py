"""Trials and audits that a model keeps the promises on which estimates rest.

    check_rows      before a run: a sample is a function of its own latent alone
    check_log_det   before a run with weights: the log-determinant is that of the map
    differs_alone   during a run: a member of a real batch comes out the same when it is made alone

The tests and their thresholds are this project's own heuristics. A false alarm would refuse a correct model, so a
gap counts only beyond the model's own rounding, which `rounding` measures.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from dqmc import limits
from dqmc.errors import DqmcError
from dqmc.noise.interface import Noise
from dqmc.samplers.points import DrawShape
from dqmc.transfers import CPU
from dqmc.transport.adapters import CALL_ERRORS
from dqmc.transport.rounding import (
    MAX_STEPS,
    SAFETY_FACTOR,
    Nudge,
    NudgedNoise,
    Rounding,
    as_rows,
    gap_between,
    negligible_gap,
    persists,
)

Map = Callable[[Tensor], Tensor]

# Fixed, so that a model passes or fails whatever the seed of the run.
TRIAL_SEED = 0

# A neighbour's latent is scaled by this, so that it moves any statistic of the batch.
OUTLIER_SCALE = 4
# An audit measures rounding on this many members first. A whole batch is dear, and takes only this many steps.
FEW_MEMBERS, WHOLE_BATCH_STEPS = 4, 2

DIFFERENCE_STEPS = (2e-2, 6e-3, 2e-3)
# A smaller error in the log-determinant changes a weight by less than 0.1%.
NOTABLE_LOG_DET = 1e-3
# A latent costs 6 dim + 1 samples, so the latents have about this many values in all, within these counts.
LOG_DET_VALUES = 256
MIN_LOG_DET_LATENTS, MAX_LOG_DET_LATENTS = 2, 32
# They are a little wider than N(0, I), to reach further into the tails.
LOG_DET_WIDTH = 1.2

OWN_NOISE = (
    "The map gave two different samples for one latent, so it draws noise of its own. Wrap it with dqmc.from_sampler, "
    "which stratifies that noise too, or make it deterministic."
)


class BatchDependence(DqmcError):
    """The rows of a map's batch affect each other. It ignores its arguments, which unpickling passes."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "A sample changes with the other rows of its batch, so the estimate would depend on the batch size. Make "
            "the map treat each row on its own (no statistics or norms over the batch). For a plain function without "
            "weights, you can also pass the batch_size= that you mean."
        )


def trial_latents(count: int, shape: tuple[int, ...]) -> Tensor:
    """Standard normals (count, *shape) on the CPU, the same in every call."""
    needed = count * math.prod(shape) * torch.float32.itemsize
    limits.check_memory(f"{count} trial latents of shape {shape}", needed, "Give the shape of one latent.")
    generator = torch.Generator().manual_seed(TRIAL_SEED)
    return torch.randn(count, *shape, generator=generator, device="cpu", dtype=torch.float32)


def check_rows(function: Map, shape: tuple[int, ...], batch_size: int) -> None:
    """One latent must give one sample, in any call, at any position and with any neighbours.

    The latent b goes through in the batches (a, b, c), (b, b, an outlier) and (b), cut to `batch_size` rows. If its
    four samples disagree by more than the rounding of those calls, further ones tell noise from an effect of the batch.
    """
    a, b, c, d = trial_latents(4, shape)
    first_batch = torch.stack([a, b, c])[:batch_size]
    first = function(first_batch)
    negligible = negligible_gap(first)

    def rounding_at(z: Tensor, samples: Tensor) -> Rounding:
        return Rounding.of(samples, lambda nudge: function(nudge(z)))

    def b_in(batch: Tensor, nudge: Nudge) -> Tensor:
        return function(nudge(batch))[1:2]

    if len(first_batch) == 1:
        if gap_between(function(first_batch), first) > negligible and rounding_at(first_batch, first).has_own_noise():
            raise DqmcError(OWN_NOISE)
        return

    second_batch = torch.stack([b, b, OUTLIER_SCALE * d])[:batch_size]
    pair = function(second_batch)
    alone = function(b[None])
    gap = max(gap_between(x, first[1:2]) for x in (pair[:1], pair[1:2], alone))
    if gap <= negligible:
        return
    rounding = rounding_at(first_batch, first)
    if rounding.has_own_noise():
        raise DqmcError(OWN_NOISE)
    if rounding.explains(gap) or rounding_at(b[None], alone).explains(gap):  # either may have the coarser kernel
        has_moved = gap_between(first[1:2], pair[1:2]) > negligible
        if has_moved and persists(partial(b_in, first_batch), partial(b_in, second_batch), rounding.digit):
            raise BatchDependence
        return
    by_place = gap_between(pair[:1], pair[1:2])
    if by_place > negligible and not rounding.explains(by_place):
        raise DqmcError(
            "A sample changes with its place among them in a batch, as with seeded noise, which would repeat in every "
            "replicate. Make the map a function of the latent alone."
        )
    raise BatchDependence


class _LastMembers(NudgedNoise):
    """The last `count` rows. The nudge moves their choices too, since rounding can tip one, such as that of a token."""

    def __init__(self, noise: Noise, count: int, nudge: Nudge) -> None:
        super().__init__(noise, nudge)
        self.rows = self.members = count

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        return self.nudge(self.noise.draw(number, shape, device, dtype)[-self.rows :], number)


def differs_alone(generate: Callable[[Noise], Tensor], noise: Noise, samples: Tensor) -> bool:
    """The audit of a real batch (n, ...): whether its last member comes out otherwise when made alone from its noise.

    The gap must exceed that member's rounding among a few others, alone, and in the whole batch, since each size may
    have its own kernels. A long chain of steps can amplify rounding to any size, so there is no upper limit here.
    """

    def last_of(count: int, nudge: Nudge) -> Tensor:
        return generate(_LastMembers(noise, count, nudge))[-1:]

    try:
        alone = last_of(1, Nudge())
    except CALL_ERRORS:  # it cannot make a single sample
        return False
    gap = gap_between(alone, samples[-1:])
    if gap <= negligible_gap(samples):
        return False

    n = len(samples)
    single = Rounding.of(alone, partial(last_of, 1))
    if n > FEW_MEMBERS:
        among_few = Rounding(last_of(FEW_MEMBERS, Nudge()), partial(last_of, FEW_MEMBERS), single.digit)
        if among_few.reaches(gap):
            return False
    in_batch = Rounding(samples[-1:], partial(last_of, n), single.digit)
    steps = WHOLE_BATCH_STEPS if n > FEW_MEMBERS else MAX_STEPS
    return not (single.reaches(gap) or in_batch.reaches(gap, steps=steps))


def check_log_det(function: Map, log_det: Map, shape: tuple[int, ...], dtype: torch.dtype, batch_size: int) -> None:
    """Compare `log_det` with finite differences of x = `function`(z), which see through no_grad, detach and NumPy.

    For m latents z (m, dim) and each step h of DIFFERENCE_STEPS:

        J[j] = (x(z + h e_j) - x(z - h e_j)) / 2h     (m, dim, dim), the transposed Jacobian
        gap  = log |det J| - log_det(z)               (m,)

    The map is refused if, at some latent, |gap| at the smallest h exceeds what each harmless cause could give:

        rounding    eps / h sum_ij |x_i| |J^-1[i, j]|, which is the first-order change of log |det J| for errors of
                    eps |x_i| / h in its entries; NOTABLE_LOG_DET is added
        curvature   SAFETY_FACTOR times the range of the gap over the steps, since a true gap does not depend on h
        a kink      the difference between the log-determinants of the forward and the backward differences
    """
    dim = math.prod(shape)
    m = min(max(LOG_DET_VALUES // dim, MIN_LOG_DET_LATENTS), MAX_LOG_DET_LATENTS)
    z = LOG_DET_WIDTH * trial_latents(m, shape)

    def samples_at(latents: Tensor) -> Tensor:
        batches = latents.reshape(-1, dim).split(batch_size)
        return torch.cat([function(batch.view(-1, *shape)) for batch in batches])

    claimed = torch.cat([log_det(batch) for batch in z.split(batch_size)])
    samples = samples_at(z)
    eps = max(torch.finfo(samples.dtype).eps, torch.finfo(dtype).eps)
    x = as_rows(samples).view(m, -1, dim)

    gaps_by_step = []
    for h in DIFFERENCE_STEPS:
        offsets = h * torch.eye(dim, dtype=z.dtype, device=CPU)
        ahead = as_rows(samples_at(z.view(m, 1, dim) + offsets)).view(m, -1, dim)
        behind = as_rows(samples_at(z.view(m, 1, dim) - offsets)).view(m, -1, dim)
        jacobian = (ahead - behind) / (2 * h)
        gaps_by_step.append(_log_abs_det(jacobian) - claimed)
    gaps = torch.stack(gaps_by_step)

    # From here on, h and the differences are those of the last and smallest step.
    gap = gaps[-1].abs()
    inverse = torch.linalg.inv_ex(jacobian).inverse
    rounding = eps * (x.abs() @ inverse.abs()).sum((1, 2)) / h
    curvature = SAFETY_FACTOR * (gaps.amax(0) - gaps.amin(0))
    kink = (_log_abs_det(ahead - x) - _log_abs_det(x - behind)).abs()
    is_real = (gap > NOTABLE_LOG_DET + rounding) & (gap > curvature) & (gap > kink)
    if (is_real & claimed.isfinite()).any():
        raise DqmcError(
            f"The map's Jacobian disagrees with finite differences (by {gap[is_real].max():.2g} in the "
            "log-determinant), so importance weights would be wrong. Part of the map hides from autograd: remove "
            "no_grad, detach, .data or NumPy from it."
        )


def _log_abs_det(matrices: Tensor) -> Tensor:
    return torch.linalg.slogdet(matrices).logabsdet
