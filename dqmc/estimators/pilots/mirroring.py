"""Whether mirrored cosine points beat a Latin hypercube on a model, from groups of nine samples.

Split a sample x(z) into its odd and its even part, o = (x(z) - x(-z)) / 2 and e = (x(z) + x(-z)) / 2. For each sample
drawn, mirrored pairs leave a variance of 2 Var e, and a Latin hypercube leaves that of the part which is not a sum of
effects of single noise values. A group measures both, from independent noise a and b:

    a, b
    c                   b, with the low frequencies of a's latent
    a', b'              a and b, after swapping a random half of their values
    -a, -b, -a', -b'

In x(a) + x(b) - x(a') - x(b'), every sum of single effects cancels. An interaction of k values stays unless all k were
swapped together, so it keeps a share 1 - 2^(1 - k) of its variance.

Pairs also double the variance of even quantities, such as a spread. The net makes up for that only if the samples
depend mostly on the low frequencies of one draw: it balances no products across draws. x(a) - x(c) shows the rest.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.driver import Kept, Term, driver_for
from dqmc.estimators.integrands.integrand import Evaluated, Integrand
from dqmc.estimators.plan import Plan
from dqmc.estimators.uncertainty.error_bars import MIN_FIELD_COMPONENTS
from dqmc.noise.interface import Noise
from dqmc.samplers import IID
from dqmc.samplers.cosine import DEFAULT_LEADING, low_frequencies
from dqmc.samplers.points import DrawShape, size_of
from dqmc.samplers.streams import UNSTRATIFIED, Purpose, Seed, spawn, torch_generator
from dqmc.transfers import CPU, to_host, upload
from dqmc.transport import Transport
from dqmc.transport.adapters import CALL_ERRORS

GROUP = 9
# The pilot ends after a, b and c if the squared distance of c from a is this many times that from b.
SCREEN, SCREEN_RATIO = 3, 2
# The pilot spends at least one part in 64 of the run, and up to one in 8 while the evidence is weak.
MIN_SHARE, MAX_SHARE, MAX_GROUPS = 1 / 64, 1 / 8, 16
MIN_SAMPLES = 128
# One group's log-ratios scatter by 0.2 to 0.4 on CIFAR-10 and on MNIST. Evidence beyond this is clear.
CLEAR_EVIDENCE = 0.4
# With fewer members than this, the net balances too few frequencies to make up for what pairs cost a spread.
MIN_MEMBERS = 16
# At most this share of a draw's frequencies counts as low.
LOW_SHARE = 1 / 8
# What a swap leaves of an interaction of three values. Odd interactions, which decide the matter, begin at that order.
SURVIVING = 3 / 4
# Of the samples' variance, what the latent's low frequencies may leave to the rest of the noise.
MAX_REST_SHARE = 1 / 2
# Of the even part. On CIFAR-10 the net removes a third of it, where the low frequencies carry 85% of the variance.
QUADRATIC_SHARE = 1 / 2
# An f whose components are on average more even than this gets the net without the mirror.
MAX_EVEN_SHARE = 2 / 3
MAX_COLUMNS = 2**14


class Verdict(NamedTuple):
    cosine: bool = False
    mirrored: bool = False
    samples: int = 0


class Variances(NamedTuple):
    """Of one sample, for each component: its odd and even parts, its interactions, and the rest that c lacks."""

    odd: Tensor
    even: Tensor
    interactions: Tensor
    rest: Tensor

    @classmethod
    def of(cls, values: Tensor) -> "Variances":
        """From (groups, GROUP, components), in the order of the module's table."""
        plus, minus, mixed = values[:, [0, 1, 3, 4]], values[:, 5:], values[:, 2]
        odd, even = (plus - minus) / 2, (plus + minus) / 2
        # a and b are independent, and so are a' and b'.
        even_gaps = even[:, 0::2] - even[:, 1::2]
        swap_effects = torch.stack([side[:, :2].sum(1) - side[:, 2:].sum(1) for side in (plus, minus)], 1)
        return cls(
            odd=odd.square().mean((0, 1)),
            even=even_gaps.square().mean((0, 1)) / 2,
            interactions=swap_effects.square().mean((0, 1)) / 4 / SURVIVING,
            rest=(plus[:, 0] - mixed).square().mean(0) / 2,
        )


class ProbeNoise(Noise):
    """Rows `start` to `stop` of the groups, one after the other. Every row has exactly the law N(0, I)."""

    def __init__(self, stream: Seed, start: int, stop: int) -> None:
        super().__init__(stop - start, spawn(stream, UNSTRATIFIED, start))
        self.stream, self.start, self.stop = stream, start, stop

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        dim, first, last = size_of(shape), self.start // GROUP, -(-self.stop // GROUP)
        points = IID().points(3 * last, dim, spawn(self.stream, number), device)
        normals = points.normal(3 * first, 3 * last, torch.promote_types(dtype, torch.float32))
        a, b, coins = (part.contiguous() for part in normals.view(-1, 3, dim).unbind(1))
        is_swapped = coins > 0
        swapped = b.where(is_swapped, a), a.where(is_swapped, b)
        basis = low_frequencies(shape, min(DEFAULT_LEADING, max(int(LOW_SHARE * dim), 1)))
        c = b if number else basis.replaced(b, basis.coordinates(a))
        rows = torch.stack([a, b, c, *swapped, -a, -b, -swapped[0], -swapped[1]], 1).view(-1, dim)
        return rows[self.start % GROUP :][: self.rows].to(dtype)


def may_pay(transport: Transport, plan: Plan) -> bool:
    """Whether the model's noise has spatial axes, and the run is large enough for a pilot."""
    traits = transport.traits
    # Where a point is a call of several samples, the few calls of a replicate leave a net no room.
    is_by_member = not traits.interacts and (not traits.by_calls or traits.batch_limit == 1)
    is_spatial = len(transport.draw_shape) > 1 and transport.dim >= DEFAULT_LEADING
    # A point without a partner can leave more variance than a whole hypercube.
    has_pairs = plan.n >= MIN_MEMBERS and plan.n % 2 == 0
    return is_by_member and is_spatial and has_pairs and plan.n * plan.replicates >= MIN_SAMPLES


def judge_mirroring(integrand: Integrand, plan: Plan) -> Verdict:
    probe = _Probe(integrand, plan)
    try:
        return _judged(probe, plan)
    except (*CALL_ERRORS, AssertionError, DqmcError):
        # Code may fail on the pilot's odd batches, such as a single sample. Any other fault, the run will meet again.
        return Verdict(samples=probe.count)


def _judged(probe: "_Probe", plan: Plan) -> Verdict:
    """The samples decide on the cosine points. If f is even, it then turns down the mirror."""
    probe.extend_to(SCREEN)
    a, b, c = probe.x
    # The variances of only a few values are mostly luck.
    if len(a) < MIN_FIELD_COMPONENTS or (c - a).square().sum() > SCREEN_RATIO * (c - b).square().sum():
        return Verdict(samples=probe.count)
    budget = plan.n * plan.replicates / GROUP
    fewest, most = (min(max(int(share * budget), 1), MAX_GROUPS) for share in (MIN_SHARE, MAX_SHARE))
    for groups in range(fewest, most + 1):
        probe.extend_to(GROUP * groups)
        evidence = _evidence(probe.x.view(groups, GROUP, -1))
        if abs(evidence) > CLEAR_EVIDENCE / groups**0.5:
            break
    if evidence <= 0:
        return Verdict(samples=probe.count)
    f = Variances.of((probe.x if probe.function is None else probe.f).view(groups, GROUP, -1))
    even_share = (f.even / (f.odd + f.even)).nanmean()  # NaN where f was constant
    return Verdict(cosine=True, mirrored=not even_share > MAX_EVEN_SHARE, samples=probe.count)


def _evidence(samples: Tensor) -> float:
    """The smaller of two log-ratios that must both be positive: the net wins, and the rest is small."""
    odd, even, interactions, rest = (part.sum() for part in Variances.of(samples))
    rounding = torch.finfo(torch.float32).eps * (odd + even)
    rest_share = (rest + rounding) / (odd + even)
    # A product of two coordinates is balanced if both are among the low frequencies.
    repaired = QUADRATIC_SHARE * (1 - rest_share).clamp(min=0) ** 2
    ratios = torch.stack([interactions / (2 * even * (1 - repaired) + rounding), MAX_REST_SHARE / rest_share])
    return ratios.nan_to_num(0.0).min().log().item()


class _Probe:
    """The pilot's samples `x` and their values `f`, as (samples, components). Masked values count as 0."""

    def __init__(self, integrand: Integrand, plan: Plan) -> None:
        self.function, self.sampling = integrand.f, Integrand(None, integrand.transport)
        self.driver, self.noise = driver_for(integrand, plan), partial(ProbeNoise, spawn(plan.seed, Purpose.PILOT, 3))
        self.values, self.width, self.count = list[Tensor](), 0, 0

    def extend_to(self, count: int) -> None:
        term = Term(self._evaluate, [self.noise], range(self.count, count))
        self.count = count
        (kept,) = self.driver.accumulate(term, Kept)
        self.values.append(kept.values.nan_to_num(0.0, 0.0, 0.0))
        x, f = torch.cat(self.values).tensor_split([self.width], dim=1)
        # These units keep squares finite.
        self.x, self.f = x / x.abs().max().clamp(min=1e-300), f / f.abs().amax(0).clamp(min=1e-300)

    @torch.no_grad()
    def _evaluate(self, noise: Noise) -> Evaluated:
        batch = self.sampling(noise)
        assert batch.values is not None
        x = batch.values.reshape(noise.members, -1)
        f = x[:, :0] if self.function is None else self.function(batch.values).reshape(noise.members, -1)
        x, f = to_host(_some_columns(x), _some_columns(f))
        self.width = x.shape[1]
        return batch._replace(values=torch.cat([x.double(), f.double()], 1))


def _some_columns(values: Tensor) -> Tensor:
    """All of them, or the same random ones in every batch."""
    if values.shape[1] <= MAX_COLUMNS:
        return values
    chosen = torch.randint(values.shape[1], (MAX_COLUMNS,), generator=torch_generator(0), device=CPU)
    return values.index_select(1, upload(chosen, values.device))
