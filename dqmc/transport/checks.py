"""Trials and audits that a model keeps the promises on which estimates rest.

    check_rows      before a run: a sample is a function of its own latent alone
    check_log_det   before a run with weights: the log-determinant is that of the map
    differs_alone   during a run: a member of a real batch comes out the same when it is made alone

The tests and their thresholds are this project's own heuristics. A false alarm would refuse a correct model, so each
leaves a wide margin for rounding.
"""

import math
from collections import Counter
from collections.abc import Callable

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.noise.interface import DerivedNoise, Noise
from dqmc.samplers.points import DrawShape
from dqmc.samplers.streams import FIRST_NON_NORMAL
from dqmc.transfers import CPU
from dqmc.transport.adapters import CALL_ERRORS
from dqmc.transport.texts import common_prefixes

Map = Callable[[Tensor], Tensor]

# Fixed, so that a model passes or fails whatever the seed of the run.
TRIAL_SEED = 0

# Relative tolerances: the least, since some kernels differ in their last digits from call to call and from row to
# row; and the least under autocast, where a sample's type hides the half precision that made it.
MIN_TOLERANCE = 1e-3
AUTOCAST_TOLERANCE = 5e-2
# Rounding may add up to this many times a type's machine epsilon.
ROUNDING_ULPS = 8
# A neighbour's latent is scaled by this, so that it moves any statistic of the batch.
OUTLIER_SCALE = 4

# The relative rounding of a network: in float32, and in half precision or an accelerator's TF32.
FLOAT32_ROUNDING = 2.0**-20
HALF_ROUNDING = 2.0**-10
# Rounding can tip a choice, such as that of a token. Its probabilities are often computed in bfloat16.
CHOICE_ROUNDING = 2.0**-7
# A gap is real only if it is this many times what a harmless cause is seen to do.
SAFETY_FACTOR = 4

DIFFERENCE_STEPS = (2e-2, 6e-3, 2e-3)
# A smaller error in the log-determinant changes a weight by less than 0.1%.
NOTABLE_LOG_DET = 1e-3
# A latent costs 6 dim + 1 samples, so the latents have about this many values in all, within these counts.
LOG_DET_VALUES = 256
MIN_LOG_DET_LATENTS, MAX_LOG_DET_LATENTS = 2, 32
# They are a little wider than N(0, I), to reach further into the tails.
LOG_DET_WIDTH = 1.2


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
    generator = torch.Generator().manual_seed(TRIAL_SEED)
    return torch.randn(count, *shape, generator=generator, device="cpu", dtype=torch.float32)


def as_rows(x: Tensor) -> Tensor:
    """Samples (n, ...) as a float64 table (n, values) on the CPU, with 0 for all that is not finite."""
    rows = x.detach().cpu().double().reshape(len(x), -1)
    return rows.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)


def tolerance_of(*dtypes: torch.dtype) -> float:
    """max(MIN_TOLERANCE, ROUNDING_ULPS eps), a relative gap, for the machine epsilon eps of the coarsest type."""
    epsilons = [torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point]
    return max(MIN_TOLERANCE, ROUNDING_ULPS * max(epsilons, default=0.0))


def _rounding_distance(samples: Tensor, dtype: torch.dtype) -> Tensor:
    """How far rounding may move one of the samples x (n, ...) of a model that computes in `dtype`:

        tolerance max_i |x_i - mean(x)| + ROUNDING_ULPS eps max_i |x_i|

    The first term follows the samples' variation, so that a large constant in them cannot hide a fault. The second is
    the rounding of that constant, for the samples' machine epsilon eps. A single sample takes |x| for its variation.
    """
    x = as_rows(samples)
    tolerance = tolerance_of(dtype, samples.dtype)
    if torch.is_autocast_enabled(samples.device.type):
        tolerance = max(tolerance, AUTOCAST_TOLERANCE)
    variation = _largest_norm(x - x.mean(0)) if len(x) > 1 else x.norm()
    if not samples.is_floating_point():
        return tolerance * variation
    eps = torch.finfo(samples.dtype).eps
    return tolerance * variation + ROUNDING_ULPS * eps * _largest_norm(x)


def _largest_norm(rows: Tensor) -> Tensor:
    return rows.norm(dim=1).max()


def are_alike(samples: Tensor, others: Tensor) -> bool:
    """Whether two batches differ only by rounding."""
    if samples.shape != others.shape:
        return False
    gap = _largest_norm(as_rows(samples) - as_rows(others))
    return bool(gap <= _rounding_distance(samples, torch.float32))


def check_rows(function: Map, shape: tuple[int, ...], dtype: torch.dtype, batch_size: int) -> None:
    """One latent must give one sample, in any call, at any position and with any neighbours.

    The latent b goes through in the batches (a, b, c), (b, b, an outlier) and (b), cut to `batch_size` rows. If its
    four samples disagree, or only one row fits, the first batch runs again, to tell noise from an effect of the batch.
    """
    a, b, c, d = trial_latents(4, shape)
    first_batch = torch.stack([a, b, c])[:batch_size]
    has_neighbours = len(first_batch) > 1
    samples = function(first_batch)
    first = as_rows(samples)
    allowed = _rounding_distance(samples, dtype)

    if has_neighbours:
        second_batch = torch.stack([b, b, OUTLIER_SCALE * d])[:batch_size]
        pair = as_rows(function(second_batch))[:2]
        alone = as_rows(function(b[None]))
        if _largest_norm(torch.cat([pair, alone]) - first[1]) <= allowed:
            return

    again = as_rows(function(first_batch))
    if (again - first).norm() > allowed:
        raise DqmcError(
            "The map gave two different samples for one latent, so it draws noise of its own. Wrap it with "
            "dqmc.from_sampler, which stratifies that noise too, or make it deterministic."
        )
    if not has_neighbours:
        return
    if (pair[0] - pair[1]).norm() > allowed:
        raise DqmcError(
            "A sample changes with its place among them in a batch, as with seeded noise, which would repeat in every "
            "replicate. Make the map a function of the latent alone."
        )
    raise BatchDependence


class _LastMember(DerivedNoise):
    """The last row alone, with its normal draws scaled by 1 + `nudge`, and the others moved by `choice_nudge`.

    `has_choices` records whether the model asked for any of the others.
    """

    def __init__(self, noise: Noise, nudge: float = 0.0, choice_nudge: float = 0.0) -> None:
        super().__init__(noise)
        self.rows = self.members = 1
        self.tally = Counter()  # an audit's draws are no part of the run's
        self.nudge = nudge
        self.choice_nudge = choice_nudge
        self.has_choices = False

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        z = self.noise.draw(number, shape, device, dtype)[-1:]
        if number < FIRST_NON_NORMAL:
            return z * (1 + self.nudge)
        self.has_choices = True
        return z + self.choice_nudge


def differs_alone(generate: Callable[[Noise], Tensor], noise: Noise, samples: Tensor) -> bool:
    """The audit of a real batch (n, ...): whether its last member comes out otherwise when made alone from its noise z.

    Kernels round by the batch size, and a long chain of steps can amplify that. So a gap must exceed plain rounding,
    and also be well beyond the effect of a `nudge` to the noise's last digits:

        |alone(z) - samples[-1]| > SAFETY_FACTOR |alone((1 + nudge) z) - alone(z)|
    """
    member = _LastMember(noise)
    try:
        alone = generate(member)
    except CALL_ERRORS:  # it cannot make a single sample
        return False
    gap = _distance(alone, samples[-1:])
    if gap <= _rounding_distance(samples, torch.float32):
        return False

    has_full_precision = samples.device == CPU and samples.element_size() >= torch.float32.itemsize
    nudge = FLOAT32_ROUNDING if has_full_precision else HALF_ROUNDING
    choice_nudges = [CHOICE_ROUNDING]
    if member.has_choices:  # a choice near a tie tips only to one side
        choice_nudges.append(-CHOICE_ROUNDING)
    for choice_nudge in choice_nudges:
        nudged = generate(_LastMember(noise, nudge, choice_nudge))
        if gap <= SAFETY_FACTOR * _distance(nudged, alone):
            return False
    return True


def _distance(these: Tensor, those: Tensor) -> Tensor:
    """Euclidean, over all values, and infinite for unequal shapes. Texts are compared as far as both go."""
    a, b = map(as_rows, common_prefixes(these, those))
    if a.shape != b.shape:
        return torch.tensor(math.inf, device=CPU)
    return (a - b).norm()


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
