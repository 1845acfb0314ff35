"""Whether antithetic cosine points beat a Latin hypercube on a model.

With the variances that `anova` defines and measures, n times the variance of a mean of n samples x is about

    Latin hypercube             interactions                it removes the main effects
    antithetic pairs            2 Var e                     o cancels, and e is seen at only n / 2 points
    antithetic cosine points    2 Var e (1 - s^2 / 2)       for s = 1 - rest / Var x, the low frequencies' share

The last line is dqmc's own heuristic. The net balances a product of two coordinates if both are low frequencies, hence
s^2, and about half of e is taken to be such products.

Cosine points are chosen if that line is below the first, and s > 1 / 2. The second condition protects even quantities,
such as an ensemble's spread, whose variance pairs double. The net makes up for that only if the samples depend mostly
on the low frequencies of one draw, since it balances no products across draws.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.devices import CPU, to_host, upload
from dqmc.errors import DqmcError
from dqmc.estimators.driver import Kept, Term, driver_for
from dqmc.estimators.influence import MIN_FIELD_COMPONENTS
from dqmc.estimators.integrand import Evaluated, Integrand
from dqmc.estimators.plan import Plan
from dqmc.noise.rqmc import Noise
from dqmc.samplers import IID
from dqmc.samplers.cosine import DEFAULT_LEADING, low_frequencies
from dqmc.samplers.points import UNSTRATIFIED, DrawShape, Purpose, Seed, size_of, spawn, torch_generator
from dqmc.transport import Transport
from dqmc.transport.adapters import CALL_ERRORS

# A smaller run has no pilot: one group would be a large part of it.
MIN_SAMPLES = 128
# With fewer members than this, the net balances too few frequencies to make up for what pairs cost a spread.
MIN_MEMBERS = 16
# The pilot ends after a, b and c if the squared distance of x(c) from x(a) is this many times that from x(b).
SCREENING_SAMPLES, SCREENING_RATIO = 3, 2
# The pilot spends about one part in 64 of the run, and up to one in 8 while the evidence is weak.
MIN_PILOT_SHARE, MAX_PILOT_SHARE, MAX_GROUPS = 1 / 64, 1 / 8, 16
# One group's log-ratios scatter by 0.2 to 0.4 on CIFAR-10 and on MNIST. Evidence beyond this is clear.
CLEAR_EVIDENCE = 0.4
# Of the samples' variance, what the latent's low frequencies may leave to the rest of the noise.
MAX_REST_SHARE = 1 / 2
# Of the even part. On CIFAR-10 the net removes a third of it, where the low frequencies carry 85% of the variance.
QUADRATIC_SHARE = 1 / 2
# An f whose components are on average more even than this gets the net without the antithetic pairs.
MAX_EVEN_SHARE = 2 / 3
# To bound the memory, larger samples are judged by this many components. Any fixed seed picks them alike in each batch.
MAX_COLUMNS, COLUMNS_SEED = 2**14, 0
# A floor on a divisor, for values that are all zero.
MIN_UNIT = 1e-300
# The key of this pilot's stream, below the pilots' seed.
GROUPS_STREAM = 3


class PointsChoice(NamedTuple):
    """Whether to take cosine points, whether in antithetic pairs, and the samples spent on finding out.

    The default keeps the Latin hypercube. A saved pilot lists these fields in this order.
    """

    cosine: bool = False
    mirrored: bool = False
    samples: int = 0


def mirroring_may_pay(transport: Transport, plan: Plan) -> bool:
    """Whether the model's noise has spatial axes, and the run is large enough for a pilot."""
    traits = transport.traits
    # Where a point is a call of several samples, the few calls of a replicate leave a net no room.
    is_by_member = not traits.interacts and (not traits.by_calls or traits.batch_limit == 1)
    is_spatial = len(transport.draw_shape) > 1 and transport.dim >= DEFAULT_LEADING
    # A point without a partner can leave more variance than a whole hypercube.
    has_pairs = plan.n >= MIN_MEMBERS and plan.n % 2 == 0
    return is_by_member and is_spatial and has_pairs and plan.n * plan.replicates >= MIN_SAMPLES


def choose_points(integrand: Integrand, plan: Plan) -> PointsChoice:
    """The samples x decide on the cosine points. If f is mostly even, it then turns down the antithetic pairs."""
    pilot = _PilotSamples(integrand, plan)
    try:
        x, _ = pilot.first(SCREENING_SAMPLES)
        if not _passes_screening(x):
            return PointsChoice(samples=pilot.count)
        for groups in _group_counts(plan):
            x, f = pilot.first(GROUP * groups)
            evidence = _evidence(Variances.of(x.view(groups, GROUP, -1)).pooled())
            if abs(evidence) > CLEAR_EVIDENCE / groups**0.5:
                break
        if evidence <= 0:
            return PointsChoice(samples=pilot.count)
        is_even = _is_mostly_even(Variances.of(f.view(groups, GROUP, -1)))
        return PointsChoice(cosine=True, mirrored=not is_even, samples=pilot.count)
    except (*CALL_ERRORS, AssertionError, DqmcError):
        # Code may fail on the pilot's unusual batches, such as one sample. The run will meet any other fault again.
        return PointsChoice(samples=pilot.count)


def _passes_screening(x: Tensor) -> bool:
    """From x(a), x(b) and x(c), (3, components): whether the low frequencies may matter enough to go on.

    c shares them with a, and all else with b. So the two squared distances estimate twice the total effects of the rest
    and of the low frequencies.
    """
    x_a, x_b, x_c = x
    if len(x_a) < MIN_FIELD_COMPONENTS:  # the variances of only a few values are mostly luck
        return False
    rest_effect = (x_c - x_a).square().sum()
    low_effect = (x_c - x_b).square().sum()
    return bool(rest_effect <= SCREENING_RATIO * low_effect)


def _group_counts(plan: Plan) -> range:
    """The numbers of groups after which the pilot looks at its evidence."""
    run_in_groups = plan.n * plan.replicates / GROUP

    def groups_for(share: float) -> int:
        return min(max(int(share * run_in_groups), 1), MAX_GROUPS)

    return range(groups_for(MIN_PILOT_SHARE), groups_for(MAX_PILOT_SHARE) + 1)


def _evidence(variances: Variances) -> float:
    """Positive if both of the module's conditions hold, for variances that are pooled over the components:

    log min(interactions / (2 Var e (1 - s^2 / 2)), MAX_REST_SHARE / (1 - s))
    """
    total = variances.odd + variances.even
    rounding = torch.finfo(torch.float32).eps * total  # so that a ratio of two rounding errors decides nothing
    rest_share = (variances.rest + rounding) / total
    s = (1 - rest_share).clamp(min=0)
    left_by_cosine_pairs = 2 * variances.even * (1 - QUADRATIC_SHARE * s**2) + rounding
    ratios = torch.stack([variances.interactions / left_by_cosine_pairs, MAX_REST_SHARE / rest_share])
    return ratios.nan_to_num(0.0).min().log().item()


def _is_mostly_even(variances: Variances) -> bool:
    """By the mean over the components of Var e / (Var o + Var e). Constant ones are left out."""
    even_shares = variances.even / (variances.odd + variances.even)
    return bool(even_shares.nanmean() > MAX_EVEN_SHARE)


class _PilotSamples:
    """The rows of the groups, each made once. `count` is how many were asked of the model, even if it then failed."""

    def __init__(self, integrand: Integrand, plan: Plan) -> None:
        self.count = 0
        self._f = integrand.f
        self._sample = Integrand(None, integrand.transport)
        self._driver = driver_for(integrand, plan)
        self._stream = partial(GroupNoise, spawn(plan.seed, Purpose.PILOT, GROUPS_STREAM))
        self._batches: list[Evaluated] = []

    def first(self, count: int) -> tuple[Tensor, Tensor]:
        """x and f(x) of the first `count` rows, each (count, its components). Masked values count as 0.

        They are in units that keep squares finite: one for all of x, whose components are pooled, and one for each
        component of f. With no f, x stands in for it.
        """
        term = Term(self._evaluate, [self._stream], range(self.count, count))
        self.count = count
        (kept,) = self._driver.accumulate(term, Kept)
        self._batches += kept.batches
        x = _joined([batch.samples for batch in self._batches])
        x = x / x.abs().max().clamp(min=MIN_UNIT)
        if self._f is None:
            return x, x
        f = _joined([batch.values for batch in self._batches])
        return x, f / f.abs().amax(0).clamp(min=MIN_UNIT)

    @torch.no_grad()
    def _evaluate(self, noise: Noise) -> Evaluated:
        batch = self._sample(noise)
        assert batch.values is not None
        x = batch.values.reshape(noise.members, -1)
        f = x[:, :0] if self._f is None else self._f(batch.values).reshape(noise.members, -1)
        x, f = to_host(_some_columns(x), _some_columns(f))
        # Copies, since the model or f may write its next batch into the same memory.
        return batch._replace(values=f.to(torch.float64, copy=True), samples=x.to(torch.float64, copy=True))


def _joined(parts: list[Tensor | None]) -> Tensor:
    return torch.cat([part for part in parts if part is not None]).nan_to_num(0.0, 0.0, 0.0)


def _some_columns(values: Tensor) -> Tensor:
    """All of them, or the same random ones in every batch."""
    if values.shape[1] <= MAX_COLUMNS:
        return values
    chosen = torch.randint(values.shape[1], (MAX_COLUMNS,), generator=torch_generator(COLUMNS_SEED), device=CPU)
    return values.index_select(1, upload(chosen, values.device))


# Parts of the variance of a function x of the noise z, from groups of nine coupled samples.
#
# Write x(z) = E x + the sum over sets u of coordinates of x_u(z), its ANOVA decomposition, and split x into its odd and
# even parts o(z) = (x(z) - x(-z)) / 2 and e(z) = (x(z) + x(-z)) / 2. A group takes two independent noises a and b:
#
#     a, b
#     c                   b, with the low frequencies of a's latent
#     a', b'              a and b, after swapping each coordinate between them with probability 1 / 2
#     -a, -b, -a', -b'
#
# Each of the nine is N(0, I), and a' and b' are independent too. Four identities then give four variances:
#
#     odd             E o(a)^2                               = Var o
#     even            E (e(a) - e(b))^2 / 2                  = Var e
#     interactions    E (x(a) + x(b) - x(a') - x(b'))^2 / 4  = the sum over u of (1 - 2^(1 - |u|)) Var x_u
#     rest            E (x(a) - x(c))^2 / 2                  = Var x - Var E[x | the latent's low frequencies]
#
# In the third, x_u cancels if all of u was swapped or none of it was, so the main effects always do. The fourth is the
# total effect of all the noise other than the low frequencies. The design of the group is dqmc's own.

# The rows of a group. a, b and c come first, so that a pilot can stop after them.
GROUP = 9
A, B, C, A_SWAPPED, B_SWAPPED = range(5)
NEGATIVES = slice(5, GROUP)
# A group is made from three independent normal vectors: a, b, and one whose signs say what is swapped.
VECTORS_PER_GROUP = 3
# At most this share of a draw's frequencies counts as low.
MAX_LOW_SHARE = 1 / 8
# 1 - 2^(1 - |u|) at |u| = 3. Antithetic pairs gain over a Latin hypercube on the odd interactions, such as z_1 z_2 z_3,
# so the estimate is scaled to be exact at that order. It counts order 2 at 2 / 3, and high orders at up to 4 / 3.
THIRD_ORDER_SHARE = 3 / 4


class Variances(NamedTuple):
    """The module's four variances, each (components,). `interactions` is divided by THIRD_ORDER_SHARE."""

    odd: Tensor
    even: Tensor
    interactions: Tensor
    rest: Tensor

    @classmethod
    def of(cls, x: Tensor) -> Variances:
        """From x, (groups, GROUP, components). Each expectation is a mean over all the rows that have its law."""
        plus = x[:, [A, B, A_SWAPPED, B_SWAPPED]]  # (groups, 4, components)
        minus = x[:, NEGATIVES]
        o = (plus - minus) / 2
        e = (plus + minus) / 2
        e_differences = e[:, 0::2] - e[:, 1::2]  # e(a) - e(b) and e(a') - e(b')
        swap_contrasts = torch.stack([_swap_contrast(plus), _swap_contrast(minus)], 1)
        return cls(
            odd=o.square().mean((0, 1)),
            even=e_differences.square().mean((0, 1)) / 2,
            interactions=swap_contrasts.square().mean((0, 1)) / 4 / THIRD_ORDER_SHARE,
            rest=(x[:, A] - x[:, C]).square().mean(0) / 2,
        )

    def pooled(self) -> Variances:
        """Each summed over the components."""
        return Variances(*(part.sum() for part in self))


def _swap_contrast(x: Tensor) -> Tensor:
    """x(a) + x(b) - x(a') - x(b'), (groups, components), from those four as (groups, 4, components)."""
    return x[:, :2].sum(1) - x[:, 2:].sum(1)


class GroupNoise(Noise):
    """Rows `start` to `stop` of the groups, laid one after the other."""

    def __init__(self, stream: Seed, start: int, stop: int) -> None:
        super().__init__(stop - start, spawn(stream, UNSTRATIFIED, start))
        self.stream, self.start, self.stop = stream, start, stop

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        """(rows, size of the draw). Only the latent, which is draw 0, passes its low frequencies from a to c."""
        dim = size_of(shape)
        a, b, coins = self._independent_vectors(number, dim, device, torch.promote_types(dtype, torch.float32))
        is_swapped = coins > 0
        a_swapped = b.where(is_swapped, a)
        b_swapped = a.where(is_swapped, b)
        c = b
        if number == 0:
            basis = low_frequencies(shape, min(DEFAULT_LEADING, max(int(MAX_LOW_SHARE * dim), 1)))
            c = basis.replaced(b, basis.coordinates(a))
        groups = torch.stack([a, b, c, a_swapped, b_swapped, -a, -b, -a_swapped, -b_swapped], 1)
        offset = self.start % GROUP
        return groups.view(-1, dim)[offset : offset + self.rows].to(dtype)

    def _independent_vectors(self, number: int, dim: int, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        """Three of (groups, dim), for all the groups that these rows touch."""
        start = VECTORS_PER_GROUP * (self.start // GROUP)
        stop = VECTORS_PER_GROUP * math.ceil(self.stop / GROUP)
        normals = IID().points(stop, dim, spawn(self.stream, number), device).normal(start, stop, dtype)
        return [vectors.contiguous() for vectors in normals.view(-1, VECTORS_PER_GROUP, dim).unbind(1)]
