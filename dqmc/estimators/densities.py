"""Users' log-densities, as checked functions of a batch."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from dqmc.devices import CPU, has_float64, is_out_of_memory, to_host, upload, widest_float
from dqmc.errors import DqmcError
from dqmc.noise.bases import Base, Defensive, Far
from dqmc.structure import OfParameters, Parameters
from dqmc.transport.adapters import (
    CALL_ERRORS,
    Adapter,
    Candidate,
    Convention,
    describe_sample,
    unvalidated_distributions,
)
from dqmc.transport.checks import Nudge, Rounding

# Log-densities whose values carry too little information to be weights.

# Steps of size s in a log-density shift an estimate by about s^1.5 / 3 of a standard deviation: 3e-5 at this size.
NOTABLE_ROUNDING = 2e-3
# Points this far below the largest log-density have no weight to speak of.
RELEVANT_DEPTH = 50.0
# So many points with one and the same log-density below this are taken to mean a zero density.
SENTINEL, MIN_SENTINEL_POINTS = -1e5, 16
FEW_VALUES, MANY_VALUES = 8, 32
# Significant binary digits.
BFLOAT16_BITS, HALF_BITS, FLOAT32_BITS, FLOAT64_BITS = 8, 11, 24, 53


def _relevant(log_densities: Tensor) -> Tensor:
    """The distinct values near the largest, ascending."""
    finite = log_densities[log_densities.isfinite()]
    return finite[finite >= finite.max() - RELEVANT_DEPTH].unique() if len(finite) else finite


def rounding_of(log_densities: Tensor) -> float:
    """The step of the grid on which these float64 values (points,) lie, whatever type they were computed in.

    A value m 2^e with an odd integer m lies on a grid of step 2^e at most. Half of a grid's points have an odd m, so
    the lower quartile of those steps is the grid's own.
    """
    values = _relevant(log_densities)
    if not values.any():
        return 0.0
    mantissa, exponent = torch.frexp(values[values != 0])
    digits = (mantissa.abs() * 2.0**FLOAT64_BITS).long()
    lowest_bit = digits & -digits
    steps = torch.ldexp(lowest_bit.double(), exponent - FLOAT64_BITS)
    step = steps.quantile(0.25, interpolation="lower").item()

    if len(values) <= FEW_VALUES:
        # A few round values may be a density with steps of its own, unless their size explains them.
        float32_step = values.abs().max().item() * 2.0 ** (1 - FLOAT32_BITS)
        return _half_precision_step(values) or min(step, float32_step)

    # Half precision leaves few digits, or few distinct values, though its steps are fine near zero.
    points = log_densities[log_densities >= values[0]]
    has_few_digits = lowest_bit.min() >= 2 ** (FLOAT64_BITS - HALF_BITS)
    has_many_ties = 4 * len(values) < len(points)
    if len(values) > MANY_VALUES and (has_few_digits or has_many_ties):
        gap_below_each = values.diff()[torch.searchsorted(values, points).clamp(min=1) - 1]
        return max(step, gap_below_each.quantile(0.9).item())
    return step


def _half_precision_step(values: Tensor) -> float:
    """The step of bfloat16 or float16 near these sorted values, if the two largest are neighbours there; or else 0."""
    top = values[-2:]
    exponent = int(torch.frexp(top.abs().min()).exponent)
    for bits in (BFLOAT16_BITS, HALF_BITS):
        step = 2.0 ** (exponent - bits)
        # One value alone is all that a step of several units would leave.
        are_neighbours = bool(top.diff() == step) if len(top) == 2 else step > 1
        if are_neighbours and not (top % step).any():
            return step
    return 0.0


def refuse_sentinel(log_densities: Tensor) -> None:
    """Code that returns -1e30 for a zero density would otherwise get equal weights where it has missed the target."""
    values = _relevant(log_densities)
    if len(values) == 1 and values[0] < SENTINEL and (log_densities == values[0]).sum() >= MIN_SENTINEL_POINTS:
        raise DqmcError(
            f"log_prob is never above {values[0].item():.3g}, and is flat there. If that value stands for zero "
            "density, no point has reached the target: return -inf, and fit the model with constraints. Otherwise, "
            "compute log_prob in float64."
        )


# Users' log-densities, as checked functions of a batch.

LogProb = Callable[[Any], Any]

# Values rounded in coarser steps are tried in float64. This is well below what a run warns of, since later batches may
# have larger values than the first.
MAX_ROUNDING = NOTABLE_ROUNDING / 8
# A gap between two log-densities of one sample is negligible within these. The first is 0.1% of a weight; the second
# allows for the rounding of a large float32 sum.
ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE = 1e-3, 1e-5
# The size of the batch that shows whether a row's value depends on the others.
RECHECKED_ROWS = 2


def as_log_prob(target: LogProb | Distribution) -> LogProb:
    """A distribution's batch dimensions count as independent coordinates, and off its support the density is zero."""
    if isinstance(target, Distribution):
        return partial(_of_distribution, target)
    if not callable(target):
        raise DqmcError(f"log_prob must be a function or a torch distribution, not a {type(target).__name__}.")
    return target


def _of_distribution(target: Distribution, x: Tensor) -> Tensor:
    """(n,) for samples x (n, ...): `target.log_prob` summed over its batch dimensions, or -inf off the support."""
    n = len(x)
    shape = target.batch_shape + target.event_shape
    if x[0].numel() != shape.numel():
        raise DqmcError(f"The distribution has {shape.numel()} dimensions, and the samples have {x[0].numel()}.")
    x = x.reshape(n, *shape)
    is_inside = _is_on_support(target, x)
    log_zero = x.new_full((n,), -math.inf, dtype=widest_float(x.device))
    if x.is_cpu and not is_inside.any():
        return log_zero
    try:
        terms = target.log_prob(with_stand_ins(x, is_inside))
    except ValueError:  # the distribution refuses points off its support
        if is_inside.any():
            raise
        return log_zero
    log_pi = terms.to(log_zero.dtype).view(n, -1).sum(1)
    return log_pi.where(is_inside, log_zero)


def _is_on_support(target: Distribution, x: Tensor) -> Tensor:
    support = support_of(target)
    if support is None:
        return x.new_ones(len(x), dtype=torch.bool)
    return support.check(x).view(len(x), -1).all(1)


def with_stand_ins(x: Tensor, is_usable: Tensor) -> Tensor:
    """`x` with a usable row in place of each other one. Leaving those out would make the host wait for their count."""
    own_row = torch.arange(len(x), device=x.device)
    first_usable_row = is_usable.int().argmax()
    return x.index_select(0, torch.where(is_usable, own_row, first_usable_row))


def support_of(distribution: Distribution) -> Any:
    """Its constraint, or None for a user's own distribution that declares none."""
    try:
        return distribution.support
    except NotImplementedError:
        return None


class Density(Adapter):
    """The adapter for log_prob, from samples (n, ...) to log-densities (n,).

    Beyond the usual calling conventions, it tries each in the other precision, and then one NumPy point at a time, as
    emcee and dynesty call a density. With `parameters`, a function gets the samples as a dictionary of those.

    `constant_step` is the step of its values if that was too coarse. float64 samples cure all but its own constants.
    """

    last_convention = "Given one point"
    constant_step = 0.0

    def __init__(self, function: LogProb, device: torch.device = CPU, parameters: Parameters | None = None) -> None:
        is_distribution = getattr(function, "func", None) is _of_distribution
        if parameters and not is_distribution:
            function = OfParameters(function, parameters)
        super().__init__("log_prob", function, device)

    def candidates(self, x: Tensor) -> list[Candidate]:
        usual = super().candidates(x)
        other_dtype = torch.float32 if x.dtype == torch.float64 else torch.float64
        converted = [Candidate(partial(_converted, other_dtype, each.convention), each.on_host) for each in usual]
        return [*usual, *converted, Candidate(self._point_by_point, on_host=True)]

    def _point_by_point(self, x: Tensor) -> list[Any]:
        values = []
        for point in x.detach().cpu().double().numpy().copy():
            value = self.function(point)
            if isinstance(value, tuple | list):  # emcee's blobs follow the log-density
                value = value[0]
            if np.size(value) == 1:
                value = np.asarray(value).reshape(())
            values.append(value)
        return values

    def check(self, values: Tensor, rows: int) -> None:
        if values.ndim == 0:
            raise DqmcError(
                f"log_prob returned one number for {rows} samples, and must return ({rows},). Sum over the last axis "
                "only, or wrap a function of one point in torch.vmap."
            )
        if values.shape != (rows,):
            raise DqmcError(
                f"log_prob returned shape {tuple(values.shape)} for {rows} samples, and must return ({rows},). "
                "Sum or squeeze the other dimensions."
            )

    def _through(self, convention: Convention, x: Tensor) -> Tensor:
        values = self.read(convention(x))
        if len(x) == 1 and values.ndim == 0:  # SciPy's distributions squeeze a batch of one
            values = values[None]
        self.check(values, len(x))
        return values

    def _first_call(self, x: Tensor) -> Tensor:
        """Find the calling convention, prefer float64 if the values are coarse, and check that rows are independent."""
        values = super()._first_call(_unlike_a_point(x))[: len(x)]
        if (step := rounding_of(_on_host(values))) > MAX_ROUNDING:
            # Most densities follow their argument's precision, so float64 samples cure a large float32 sum.
            assert self.convention is not None
            in_float64 = partial(_converted, torch.float64, self.convention)
            try:
                values = self._through(in_float64, x)
            except CALL_ERRORS:
                pass
            else:
                self.convention, self.constant_step = in_float64, step
        if len(x) > RECHECKED_ROWS:
            self._check_rows(x, _on_host(values))
        return values

    def _check_rows(self, x: Tensor, values: Tensor) -> None:
        """Refuse a density whose `values` (n,) change when some rows of `x` form a batch of their own."""

        def gap_at(rows: Tensor) -> float:
            before = values[rows]
            gaps = (_on_host(self(x[rows])) - before).abs()
            return gaps.where(gaps > ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * before.abs(), 0).max().item()

        # Rows from the middle of the ranking: without its best row, a batch shows a subtracted maximum too.
        ranking = values.nan_to_num(-math.inf).argsort(descending=True)
        middle = max(int(values.isfinite().sum()) // 2, 1)
        rows = ranking[middle : middle + RECHECKED_ROWS]
        gap = gap_at(rows)
        if not gap:
            return

        def again(nudge: Nudge) -> Tensor:
            """Those rows' values, in the batch and alone, about halfway to the best row, to stay on the support."""
            moved = x.detach().clone()
            moved[rows] = x[rows].lerp(x[ranking[:1]], 0.5 + nudge.size)
            return torch.cat([_on_host(self(moved))[rows], _on_host(self(moved[rows]))])

        is_noisy = gap_at(torch.arange(len(x), device="cpu")) > 0  # such a density differs for the same batch too
        if not is_noisy and not Rounding.of(again(Nudge()), again).reaches(gap):
            raise DqmcError(
                "log_prob's value for a sample changes with the other rows of its batch, so the weights would be "
                "wrong. Give each sum its axis. Do not normalize over the batch or subtract its maximum: dqmc works in "
                "log space."
            )


def _unlike_a_point(x: Tensor) -> Tensor:
    """`x`, with three more rows if it has 1 row or as many as a sample has values.

    A function of one point could take such a batch for a point, and return nonsense of the right shape.
    """
    if len(x) in (1, x[0].numel()):
        return torch.cat([x, x[:1], x[:1], x[:1]])
    return x


def _on_host(values: Tensor) -> Tensor:
    return values.detach().cpu().double()


def _converted(dtype: torch.dtype, convention: Convention, x: Tensor) -> Any:
    if not has_float64(x.device):
        x = x.cpu()
    return convention(x.to(dtype))


def checked_densities(values: Tensor, x: Tensor, forgiven: Tensor | None = None) -> Tensor:
    """The log-densities (n,) at `x`. NaN and +inf are errors, except in the `forgiven` rows, where they become -inf."""
    if forgiven is not None:
        values = values.masked_fill(forgiven & ~(values < math.inf), -math.inf)
    invalid = ~(values < math.inf)
    if invalid.any():
        raise DqmcError(
            f"log_prob returned {values[invalid][0].item()} at {describe_sample(x.cpu()[invalid][0])}. Return "
            "-inf where the density is zero, or give dqmc.fit the parameters' constraints."
        )
    return values


# Points far beyond a density's mass, where ordinary formulas overflow or raise. That counts as zero density.

SPLIT_PARTS = 8
# A far point counts for nothing if its log-weight is this far below the largest. It then gets one that is lower still.
NEGLIGIBLE, NOTHING = 60.0, 200.0
# A standard normal lies this far beyond its typical radius less than once in a million draws.
FAR_RADIUS = 4.0


def far_rows(z: Tensor, log_q: Tensor, base: Base) -> Tensor:
    """Which of a base's latents z (n, dim) the model's own law, or the base's main part, would hardly have drawn."""
    is_far = z.norm(dim=1) > (0 if isinstance(base, Far) else math.sqrt(z.shape[1]) + FAR_RADIUS)
    return is_far | base.is_far(z, log_q) if isinstance(base, Defensive) else is_far


def forgiving(
    density: Callable[[Tensor], Tensor],
    x: Tensor,
    is_far: Tensor,
    on_failure: Callable[[Exception, Tensor], None] | None = None,
) -> Tensor:
    """log_prob at x, in float64 on the CPU. A batch that raises is split until the far points at fault are found."""
    try:
        values = density(x).cpu()
    except Exception as error:
        if isinstance(error, DqmcError) or is_out_of_memory(error) or not is_far.any():
            raise
        if len(x) == 1:
            if on_failure is not None:
                on_failure(error, x)
            return torch.full((1,), -math.inf, dtype=torch.float64, device=CPU)
        parts = zip(x.chunk(SPLIT_PARTS), is_far.chunk(SPLIT_PARTS), strict=True)
        return torch.cat([forgiving(density, *part, on_failure) for part in parts])
    return checked_densities(values.detach().double(), x, forgiven=is_far)


def with_far_points(
    density: Density, x: Tensor, log_det: Tensor, log_q: Tensor, is_far: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The samples, log |det| and log_prob of a batch whose latents have the log-density `log_q`, (n,).

    The best point stands in for each far one that counts for nothing, so that f never sees those. Their weights are
    tiny and not 0, which the error bar would take for an edge of the density's support.
    """
    is_finite, log_det = to_host(x.flatten(1).isfinite().all(1), log_det)
    is_far = is_far | ~is_finite
    log_pi = torch.full_like(log_q, -math.inf)
    # The near ones come first and alone, so that they settle how the density is called, and meet all its checks.
    if not is_far.all():
        log_pi[~is_far] = forgiving(density, x[upload(~is_far, x.device)], is_far[~is_far])
    if (usable := is_far & is_finite & log_det.isfinite()).any():
        with unvalidated_distributions(), np.errstate(all="ignore"):
            log_pi[usable] = forgiving(density, x[upload(usable, x.device)], is_far[usable])

    log_w = (log_pi + log_det - log_q).nan_to_num(-math.inf, -math.inf, -math.inf)
    best = log_w.argmax() if log_w.max() > -math.inf else is_finite.int().argmax()
    is_dropped = is_far & ~(log_w > log_w[best] - NEGLIGIBLE)
    rows = torch.arange(len(x), device=CPU).where(~is_dropped, best)
    log_det = log_det.where(~is_dropped, (log_det[best] - log_q[best]).nan_to_num(0.0, 0.0, 0.0) + log_q)
    x = x[upload(rows, x.device)]
    return x if is_finite.any() else torch.zeros_like(x), log_det, log_pi[rows] - NOTHING * is_dropped
