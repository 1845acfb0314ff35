"""Trials and audits that a model keeps the promises on which estimates rest.

    check_rows      before a run: a sample is a function of its own latent alone
    check_log_det   before a run with weights: the log-determinant is that of the map
    differs_alone   during a run: a member of a real batch comes out the same when it is made alone

The tests and their thresholds are this project's own heuristics. A false alarm would refuse a correct model, so a
gap counts only beyond the model's own rounding, which `rounding` measures.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dqmc import limits
from dqmc.devices import CPU, upload
from dqmc.errors import DqmcError
from dqmc.noise.rqmc import DerivedNoise, Noise
from dqmc.samplers.points import FIRST_NON_NORMAL, DrawShape, torch_generator
from dqmc.transport.adapters import CALL_ERRORS, common_prefixes, uncompiled

# Whether a gap between two samples is only rounding, measured on the model that made them.
#
# Kernels round by the batch size, by a row's place and, where they add atomically, by chance. How much of that reaches
# a sample depends on the model, so no fixed tolerance serves. Instead the noise moves in steps of about one last digit.
# The exact map is smooth at that scale and rounding is not, so second differences of the samples leave only the
# rounding (Moré and Wild, "Estimating computational noise"). A negligible gap is never measured, and costs no samples.

# Whatever its cause, a gap is harmless within this share of the samples' variation and this many last digits.
NEGLIGIBLE_SHARE, NEGLIGIBLE_ULPS = 1e-3, 2
# The relative size of a last digit. TF32 has that of float16, and cannot be told from float32 by its type.
TF32_DIGIT, BFLOAT16_DIGIT = 2.0**-10, 2.0**-7
# A gap is real only if it is this many times what a harmless cause is seen to do.
SAFETY_FACTOR = 4
# The noise takes at most this many steps to either side: a sample of one value shows its rounding only now and then.
MAX_STEPS = 8
# A gap of this many whole steps is real, and further ones are saved.
HOPELESS_STEPS = 64
# Chaos and a hidden generator look rough too, so rounding must also be small beside the effect of a wide nudge: a third
# of it, or this many digits of it where the same call does not repeat.
WIDE_NUDGE, MAX_SHARE, MAX_DIGITS_BY_CHANCE = 0.5, 1 / 3, 16
# So many directions or repeats are tried, since one may move a sample little by chance.
TRIES = 6
# A mean gap within this many standard errors is no reason to average further.
USUAL_ERRORS = 1.5


class Nudge(NamedTuple):
    """z + size d, for a fixed `direction` d whose values are +-2/3 to +-4/3."""

    size: float = 0.0
    direction: int = 0

    def __call__(self, z: Tensor, number: int = 0) -> Tensor:
        """For the draw `number`."""
        if not self.size:
            return z
        u = 2 * torch.rand(z.shape, generator=torch_generator(self.direction, number), device="cpu") - 1
        return z + upload(self.size * (u + u.sign()) / 1.5, z.device, z.dtype)


class NudgedNoise(DerivedNoise):
    """`noise` after a `nudge` to its normal draws. Choices stay, since one that tips would explain any gap."""

    def __init__(self, noise: Noise, nudge: Nudge) -> None:
        super().__init__(noise)
        self.nudge = nudge
        self.tally = Counter()  # a check's draws are no part of the run's

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        z = self.noise.draw(number, shape, device, dtype)
        return self.nudge(z, number) if number < FIRST_NON_NORMAL else z


Again = Callable[[Nudge], Tensor]
"""Makes some samples (n, ...) again, from their noise after a nudge."""


class _Arithmetic(TorchFunctionMode):
    digit = TF32_DIGIT

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.dtype == torch.bfloat16:
            self.digit = BFLOAT16_DIGIT
        return result


@contextmanager
def watching_arithmetic() -> Iterator[_Arithmetic]:
    """Its `digit` is the last one of the coarsest type in the block, which the type of the samples may hide."""
    with uncompiled(), _Arithmetic() as arithmetic:
        yield arithmetic


def as_rows(x: Tensor) -> Tensor:
    """Samples (n, ...) as a float64 table (n, values) on the CPU, with 0 for all that is not finite."""
    rows = x.detach().cpu().double().reshape(len(x), -1)
    return rows.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)


def _largest_norm(rows: Tensor) -> float:
    return rows.norm(dim=1).max().item()


def gap_between(these: Tensor, those: Tensor) -> float:
    """max_i |a_i - b_i| for samples (n, ...), and infinite for unequal shapes. Texts are compared as far as both go."""
    a, b = common_prefixes(these, those)
    return _largest_norm(as_rows(a) - as_rows(b)) if a.shape == b.shape else math.inf


def negligible_gap(samples: Tensor) -> float:
    """NEGLIGIBLE_SHARE max_i |x_i - mean(x)| + NEGLIGIBLE_ULPS eps max_i |x_i|, for samples x (n, ...).

    The first term follows the samples' variation, so that a large constant in them cannot hide a fault. The second is
    the rounding of that constant, for their machine epsilon eps. A single sample takes |x| for its variation.
    """
    x = as_rows(samples)
    eps = torch.finfo(samples.dtype).eps if samples.is_floating_point() else 0.0
    variation = _largest_norm(x - x.mean(0) if len(x) > 1 else x)
    return NEGLIGIBLE_SHARE * variation + NEGLIGIBLE_ULPS * eps * _largest_norm(x)


@dataclass(frozen=True)
class Rounding:
    """That of the `samples` (n, ...) which `again` makes, in arithmetic with this last `digit`.

    Each question makes samples until it has its answer, and keeps none.
    """

    samples: Tensor
    again: Again
    digit: float

    @classmethod
    def of(cls, samples: Tensor, again: Again) -> "Rounding":
        """Where the digit is unknown. One more call shows it."""
        with watching_arithmetic() as arithmetic:
            again(Nudge())
        return cls(samples, again, arithmetic.digit)

    def explains(self, gap: float, is_elsewhere: bool = False) -> bool:
        """Whether rounding, and neither chaos nor a hidden generator, may move a sample by `gap`.

        If the other sample `is_elsewhere`, made by kernels that cannot be run here, their rounding is taken to do
        what a change of one digit in the noise does.
        """
        moves = (self._gap_after(Nudge(self.digit, direction)) for direction in range(TRIES if is_elsewhere else 0))
        is_reached = any(gap <= SAFETY_FACTOR * move < math.inf for move in moves) or self.reaches(gap)
        return is_reached and self._is_within(gap, MAX_SHARE) and not self.has_own_noise()

    def reaches(self, gap: float, steps: int = MAX_STEPS) -> bool:
        """Whether gap <= SAFETY_FACTOR r_k at some k, for the samples x_k of the noise z + k digit d:

            r_k = |x_(k-1) - 2 x_k + x_(k+1)| / sqrt(3)

        For independent errors, r_k has the size of the difference of two of them.
        """
        line = {0: self.samples}
        for k in (side * count for count in range(1, steps + 1) for side in (1, -1)):
            side = 1 if k > 0 else -1
            line[k] = self.again(Nudge(k * self.digit))
            step = gap_between(line[k], line[k - side])
            if step == math.inf or 0 < HOPELESS_STEPS * step < gap:
                return False
            if k - 2 * side in line:
                a, b, c = map(as_rows, common_prefixes(line[k], line[k - side], line[k - 2 * side]))
                if gap <= SAFETY_FACTOR * _largest_norm(a - 2 * b + c) / math.sqrt(3):
                    return True
        return False

    def allowance(self) -> float:
        """About the largest gap that it `explains` elsewhere, for a reader of stored samples, who cannot ask."""
        by_digit, by_wide_nudge = (self._gap_after(Nudge(size)) for size in (self.digit, WIDE_NUDGE))
        gap = min(SAFETY_FACTOR * by_digit, MAX_SHARE * by_wide_nudge)
        return gap if gap < math.inf else 0.0

    def repeats(self, tries: int = TRIES) -> bool:
        """Whether the same call gives the same samples, as it does unless sums are added in an order of chance."""
        return all(self._gap_after(Nudge()) <= negligible_gap(self.samples) for _ in range(tries))

    def has_own_noise(self) -> bool:
        """Whether the same call moves the samples further than sums in another order would."""
        gaps = [self._gap_after(Nudge())]
        if gaps[0] <= negligible_gap(self.samples):
            return False
        gaps += [self._gap_after(Nudge()) for _ in range(TRIES - 1)]
        return not self._is_within(max(gaps), MAX_DIGITS_BY_CHANCE * self.digit)

    def _is_within(self, gap: float, share: float) -> bool:
        """Whether `gap` is at most this `share` of what a wide nudge does, apart from the samples' own last digits."""
        x = self.samples.to(CPU)
        if self.digit == BFLOAT16_DIGIT and x.is_floating_point() and torch.equal(x.bfloat16().to(x.dtype), x):
            x = x.bfloat16()
        excess = gap - negligible_gap(x)
        moves = (self._gap_after(Nudge(WIDE_NUDGE, direction)) for direction in range(TRIES))
        return excess <= 0 or any(excess <= share * move < math.inf for move in moves)

    def _gap_after(self, nudge: Nudge) -> float:
        return gap_between(self.again(nudge), self.samples)


def persists(these: Again, those: Again, digit: float) -> bool:
    """Whether the gap g between two calls outlasts k nudges: |mean(g)| > SAFETY_FACTOR |std(g)| / sqrt(k).

    That finds an effect as small as the rounding itself. It is only for one place in calls of one size, since two
    kernels may differ for good, as when one of them rounds the weights.
    """
    pairs: list[Tensor] = []
    for k in range(1, 4 * TRIES + 1):
        pairs += [these(Nudge(digit, k)), those(Nudge(digit, k))]
        if k % TRIES:
            continue
        x = torch.stack([as_rows(samples) for samples in common_prefixes(*pairs)])
        g = x[::2] - x[1::2]
        mean, error = g.mean(0).norm(), g.std(0).norm() / math.sqrt(k)
        if mean <= USUAL_ERRORS * error:
            return False
    return bool(mean > SAFETY_FACTOR * error)


# Trials and audits that a model keeps the promises on which estimates rest.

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
    "which stratifies that noise too, or make it deterministic. A solver takes its noise from model.fresh_noise, and "
    "has `adds_noise = True`."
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
        raise WrongJacobian(gap[is_real].max().item())


class WrongJacobian(DqmcError):
    """Autograd's log-determinant is off by `gap`."""

    def __init__(self, gap: float) -> None:
        super().__init__(gap)
        self.finding = (
            f"The map's Jacobian disagrees with finite differences (by {gap:.2g} in the log-determinant), so "
            "importance weights would be wrong."
        )

    def __str__(self) -> str:
        return f"{self.finding} Part of the map hides from autograd: remove no_grad, detach, .data or NumPy from it."


def _log_abs_det(matrices: Tensor) -> Tensor:
    return torch.linalg.slogdet(matrices).logabsdet
