"""Whether mirrored cosine points beat a Latin hypercube on a model, from groups of nine samples.

Split a sample x(z) into its odd and its even part, o = (x(z) - x(-z)) / 2 and e = (x(z) + x(-z)) / 2. For each sample
drawn, mirrored pairs leave a variance of 2 Var e, and a Latin hypercube leaves that of the part which is not a sum of
effects of single noise values. A group measures both, from independent noise a and b:

    a, b, a', b'        where a' and b' are a and b after swapping a random half of their values
    -a, -b, -a', -b'
    c                   the low frequencies of a, with the others of b

In x(a) + x(b) - x(a') - x(b'), every sum of single effects cancels. An interaction of k values stays unless all k were
swapped together, so it keeps a share 1 - 2^(1 - k) of its variance. x(a) - x(c) shows what the high frequencies do.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.estimators.averaging.rounds import driver_for
from dqmc.estimators.driver import Kept, Term
from dqmc.estimators.integrands.integrand import Evaluated, Integrand
from dqmc.estimators.plan import Plan
from dqmc.estimators.uncertainty.error_bars import FIELD
from dqmc.samplers import IID
from dqmc.samplers.cosine import DEFAULT_LEADING, low_frequencies
from dqmc.samplers.points import DrawShape, size_of
from dqmc.samplers.streams import UNSPREAD, Purpose, Seed, spawn, torch_generator
from dqmc.transfers import CPU, to_host, upload
from dqmc.transport import Transport
from dqmc.transport.noise import Noise

GROUP = 9
# A run gets a group for every so many of its samples, which is under 2% of them. The smallest run pays 7% for one.
SAMPLES_PER_GROUP, MIN_SAMPLES, MAX_GROUPS = 512, 128, 16
# With fewer members than this, the net balances too few frequencies to make up for what pairs cost a spread.
MIN_MEMBERS = 16
# At most this share of a draw's frequencies counts as low.
LOW_SHARE = 1 / 8
# What a swap leaves of an interaction of three values. Odd interactions, which decide the matter, begin at that order.
SURVIVING = 3 / 4
# The net repairs even quantities only if the low frequencies carry most of the samples' variance.
MAX_HIGH_SHARE = 1 / 2
# An f whose components are on average more even than this gets the net without the mirror.
MAX_EVEN_SHARE = 2 / 3
MAX_COLUMNS = 2**14


class Verdict(NamedTuple):
    cosine: bool = False
    mirrored: bool = False


class Variances(NamedTuple):
    """Of one sample, for each component: its odd and even parts, its interactions, and its high frequencies' part."""

    odd: Tensor
    even: Tensor
    interactions: Tensor
    high: Tensor

    @classmethod
    def of(cls, values: Tensor) -> "Variances":
        """From (groups, GROUP, components), in the order of the module's table."""
        plus, minus, mixed = values[:, :4], values[:, 4:8], values[:, 8]
        odd, even = (plus - minus) / 2, (plus + minus) / 2
        # a and b are independent, and so are a' and b'.
        even_gaps = even[:, 0::2] - even[:, 1::2]
        swap_effects = torch.stack([side[:, :2].sum(1) - side[:, 2:].sum(1) for side in (plus, minus)], 1)
        return cls(
            odd=odd.square().mean((0, 1)),
            even=even_gaps.square().mean((0, 1)) / 2,
            interactions=swap_effects.square().mean((0, 1)) / 4 / SURVIVING,
            high=(plus[:, 0] - mixed).square().mean(0) / 2,
        )


class ProbeNoise(Noise):
    """Rows `start` to `stop` of the groups, one after the other. Every row has exactly the law N(0, I)."""

    def __init__(self, stream: Seed, start: int, stop: int) -> None:
        super().__init__(stop - start, spawn(stream, UNSPREAD, start))
        self.stream, self.start, self.stop = stream, start, stop

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        dim, first, last = size_of(shape), self.start // GROUP, -(-self.stop // GROUP)
        points = IID().points(3 * last, dim, spawn(self.stream, number), device)
        normals = points.normal(3 * first, 3 * last, torch.promote_types(dtype, torch.float32))
        a, b, coins = (part.contiguous() for part in normals.view(-1, 3, dim).unbind(1))
        is_swapped = coins > 0
        plus = torch.stack([a, b, b.where(is_swapped, a), a.where(is_swapped, b)], 1)
        basis = low_frequencies(shape, min(DEFAULT_LEADING, max(int(LOW_SHARE * dim), 1)))
        mixed = basis.replaced(b, basis.coordinates(a))
        rows = torch.cat([plus, -plus, mixed[:, None]], 1).view(-1, dim)
        return rows[self.start % GROUP :][: self.rows].to(dtype)


def pilot_size(transport: Transport, plan: Plan) -> int:
    """In samples; 0 where the model's noise has no spatial axes, or the run is too small to pay for a group."""
    traits, samples = transport.traits, plan.n * plan.replicates
    # Where a point is a call of several samples, the few calls of a replicate leave a net no room.
    is_by_member = not traits.interacts and (not traits.by_calls or traits.batch_limit == 1)
    is_spatial = len(transport.draw_shape) > 1 and transport.dim >= DEFAULT_LEADING
    if not (is_by_member and is_spatial) or plan.n < MIN_MEMBERS or samples < MIN_SAMPLES:
        return 0
    return GROUP * min(max(samples // SAMPLES_PER_GROUP, 1), MAX_GROUPS)


def judge_mirroring(integrand: Integrand, plan: Plan, size: int) -> Verdict:
    """The samples decide on the cosine points. If f is even, it then turns down the mirror."""
    of_samples, of_f = _probe(integrand, plan, size)
    if of_samples[:, 0].numel() < FIELD:  # the variances of so few values are mostly luck
        return Verdict()
    x = Variances(*(part.sum() for part in Variances.of(_scaled(of_samples, of_samples.abs().max()))))
    rounding = torch.finfo(torch.float32).eps * (x.odd + x.even)
    pairs_win = x.interactions > 2 * x.even + rounding
    if not (pairs_win and x.high < MAX_HIGH_SHARE * (x.odd + x.even)):
        return Verdict()
    if not of_f.numel():
        return Verdict(cosine=True, mirrored=True)
    f = Variances.of(_scaled(of_f, of_f.abs().amax((0, 1))))
    even_share = (f.even / (f.odd + f.even)).nanmean()  # NaN where f was constant
    return Verdict(cosine=True, mirrored=not even_share > MAX_EVEN_SHARE)


def _scaled(values: Tensor, size: Tensor) -> Tensor:
    """In units in which squares stay finite."""
    return values / size.clamp(min=1e-300)


def _probe(integrand: Integrand, plan: Plan, size: int) -> list[Tensor]:
    """The samples' values and f's, each (groups, GROUP, components). Masked values count as 0."""
    sampling, stream = Integrand(None, integrand.transport), spawn(plan.seed, Purpose.PILOT, 3)
    widths: list[int] = []

    def evaluate(noise: Noise) -> Evaluated:
        batch = sampling(noise)
        assert batch.values is not None
        x = batch.values.reshape(noise.members, -1)
        with torch.no_grad():
            y = x[:, :0] if integrand.f is None else integrand.f(batch.values).reshape(noise.members, -1)
        parts = to_host(_some_columns(x), _some_columns(y))
        widths[:] = [part.shape[1] for part in parts]
        return batch._replace(values=torch.cat([part.double() for part in parts], 1))

    term = Term(evaluate, [partial(ProbeNoise, stream)], range(size))
    (kept,) = driver_for(integrand, plan).accumulate(term, Kept)
    return list(kept.values.nan_to_num(0.0, 0.0, 0.0).view(-1, GROUP, sum(widths)).split(widths, dim=2))


def _some_columns(values: Tensor) -> Tensor:
    """All of them, or the same random ones in every batch."""
    if values.shape[1] <= MAX_COLUMNS:
        return values
    chosen = torch.randint(values.shape[1], (MAX_COLUMNS,), generator=torch_generator(0), device=CPU)
    return values.index_select(1, upload(chosen, values.device))
