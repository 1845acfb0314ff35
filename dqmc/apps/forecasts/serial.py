"""The error bar of a score over T cases in time order, whose neighbours are correlated.

1. The jackknife gives each case's influence u_t on the score, whose error is then that of the mean of the u_t.
2. B blocks of consecutive cases stand in for replicates. B grows like 0.4 T^(2/3), the rule of Lazarus, Lewis, Stock
   and Watson (2018).
3. What correlation is left between the blocks is taken to be that of an AR(1) series. If the cases are then
   worth few independent ones, Student's t has fewer degrees of freedom.
4. Where longer blocks show more than that (`stderr_of_drift`), they give the error.
5. As in every error bar, an allowance is added for rare cases of large influence.

Steps 3 and 4 are dqmc's own. benchmarks/coverage_over_dates.py measures how often the interval covers.
"""

import math

import torch
from torch import Tensor

from dqmc.devices import CPU
from dqmc.estimators.error_bars import error_bar
from dqmc.estimators.influence import MIN_FIELD_COMPONENTS, TailSummary
from dqmc.estimators.ratios import influences
from dqmc.estimators.result import Result, standard_error, t_quantile

# The rule of step 2 gives the degrees of freedom, which are one fewer than the blocks.
BLOCKS_FACTOR, BLOCKS_EXPONENT = 0.4, 2 / 3
# Fewer cases than this are a block each, and are not tested for correlation.
MIN_SERIES = 4
# Cases that are worth fewer independent ones than this do not show their own correlation well.
MIN_INDEPENDENT = 10
# Independent cases show a lag-one correlation of this many standard errors one time in twenty.
BY_CHANCE = 1.645


def over_cases(value: Tensor, without_each: Tensor, n: int, squared: bool) -> Result:
    """A score's `value` (components,) with its error bar, from the score without each case in turn (T, components).

    The result's replicates are the blocks. `n` is only recorded in it, and `squared` is as for `error_bar`.
    The error is infinite where some case is indispensable, as at a station that reported once.
    """
    cases = len(without_each)
    if cases < 2 or not len(value):
        return Result.of(value, None, None, value[None], n)
    u = influences(without_each)
    is_known = u.isfinite().all(0)
    u = u.nan_to_num(0.0, 0.0, 0.0)

    blocks = cases if cases < MIN_SERIES else min(round(BLOCKS_FACTOR * cases**BLOCKS_EXPONENT) + 1, cases)
    block_deviations = torch.stack([block.sum(0) * blocks / cases for block in u.tensor_split(blocks)])

    scale = u.abs().amax(0)
    series = (u / scale).nan_to_num(0.0)  # of size 1, so that squares stay finite
    sample_rho = _lag_one_correlation(series)
    rho = _without_bias(sample_rho, cases)
    inflation = _inflation(rho, cases)
    stderr = standard_error(block_deviations) * _correction_between_blocks(rho, cases, blocks)

    of_few = _widening_of_few(sample_rho, cases / inflation, cases, blocks)
    of_drift = scale * stderr_of_drift(series, rho, blocks)
    drifts = of_drift > stderr * of_few
    stderr = torch.maximum(stderr * of_few, of_drift)

    tails = TailSummary.in_members(u, u.new_full((cases,), 1 / cases), blocks).times(inflation.sqrt())
    error, tail_index, doubt = error_bar(stderr, blocks, [tails], squared)
    if (of_few > 1).double().mean() >= 1 / 2:
        doubt = f"Neighbouring cases are so alike that these {cases} are worth about {cases / inflation.median():.0f}."
    elif drifts.double().mean() >= 1 / 2:
        doubt = "The errors drift or cycle so slowly that these cases hold only a few of their ups and downs."

    unknown = value * 0 + math.inf  # NaN where the value is
    stderr = stderr.where(is_known, unknown)
    error = error.where(is_known, unknown)
    return Result.of(value, stderr, error, value + block_deviations, n, tail_index=tail_index, doubt=doubt)


def _lag_one_correlation(series: Tensor) -> Tensor:
    """Sum of u_t u_(t+1) over sum of u_t^2, for series (T, components) of mean 0. It is 0 for a constant one."""
    return ((series[1:] * series[:-1]).sum(0) / series.square().sum(0)).nan_to_num(0.0)


def _without_bias(sample_rho: Tensor, cases: int) -> Tensor:
    """A sample's lag-one correlation is too low by about (1 + 3 rho) / T (Kendall, 1954).

    That is for one whose two factors have a mean each. Ours shares one, so a bias of about rho / T is left.
    The result stays at or above 0, so that it never narrows an interval, and below 1, where `_inflation` is 0 / 0.
    """
    return (sample_rho + (1 + 3 * sample_rho) / cases).clamp(0, 1 - 2 / cases)


def _inflation(rho: Tensor, length: int) -> Tensor:
    """The variance of the mean of L = `length` values of an AR(1) series, over that of independent ones:

    I(L) = (1 + rho) / (1 - rho) - 2 rho (1 - rho^L) / (L (1 - rho)^2)
    """
    return (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**length) / (length * (1 - rho) ** 2)


def _correction_between_blocks(rho: Tensor, cases: int, blocks: int) -> Tensor:
    """The factor, at least 1, by which correlated blocks understate the standard error.

    In units of var(u) / T, the mean has the variance I(T). The squared standard error from B blocks has the
    expectation (B I(T / B) - I(T)) / (B - 1). The factor is the root of their ratio.
    """
    of_all = _inflation(rho, cases)
    of_a_block = _inflation(rho, cases // blocks)
    return (of_all * (blocks - 1) / (blocks * of_a_block - of_all)).clamp(min=1).sqrt()


def _widening_of_few(sample_rho: Tensor, independent: Tensor, cases: int, blocks: int) -> Tensor:
    """The factor that gives Student's t one degree of freedom for every three `independent` cases, if those are few.

    Of independent cases, the lag-one correlation has the mean -1 / T and the standard error sqrt(T - 2) / T.
    """
    from scipy.special import stdtrit

    is_correlated = cases * sample_rho + 1 > BY_CHANCE * math.sqrt(cases - 2)
    is_few = is_correlated & (independent < MIN_INDEPENDENT) & (cases >= MIN_SERIES)
    t = torch.from_numpy(stdtrit((independent / 3).clamp(min=1).numpy(), 0.975))
    return (t / t_quantile(blocks)).clamp(min=1).where(is_few, 1.0)


# Whether a series drifts or cycles more slowly than its neighbours' correlation explains, at any length of block.
#
# For a series u_0, ..., u_(T-1) and the frequencies f_j = pi j / T, the cosine coefficient
#
#     c_j = sqrt(2 / T) sum over t of cos(f_j (t + 1/2)) u_t
#
# contrasts blocks of T / j cases, and E c_j^2 is the spectrum at f_j. The variance of the series' mean is the spectrum
# at 0, over T. An AR(1) series has a spectrum proportional to 1 / (1 + rho^2 - 2 rho cos f). Divided by that, its c_j^2
# are alike and nearly independent chi-squares. So for k = 1, 2, 4 and so on, an F test asks whether the k slowest are
# larger than the rest. This sequence of tests, and its levels, are dqmc's own heuristic.

# The rest reaches to blocks this many times shorter than the replicates. Faster cycles, such as a week's, average out.
COEFFICIENTS_PER_BLOCK = 4
LEVEL = 0.05
# A drift that this share of a field's components show is taken to be in the others too, where noise hides it.
SHARED_FROM = 1 / 4
# The spectrum of a drift still rises below the slowest coefficient, and so few of them may be small by chance. This
# factor on their standard error is fitted to the series of benchmarks/coverage_over_dates.py.
BELOW_THE_SLOWEST = 2


def stderr_of_drift(series: Tensor, rho: Tensor, blocks: int) -> Tensor:
    """Of series (T, components) with a mean of 0, a size of about 1, and the lag-one correlation `rho` (components,).

    Each k below `blocks` whose test is significant gives stderr = 2 sqrt((mean of c_1^2, ..., c_k^2) / T). The largest
    wins, and it is 0 without a drift.
    """
    from scipy.special import fdtrc

    cases = len(series)
    coefficients = min(COEFFICIENTS_PER_BLOCK * blocks, cases - 1)
    f = math.pi / cases * torch.arange(1, coefficients + 1, dtype=series.dtype, device=CPU)[:, None]
    cosines = math.sqrt(2 / cases) * torch.cos(f * (torch.arange(cases, device=CPU) + 0.5))
    power = (cosines @ series).square()  # c_j^2, (coefficients, components)
    whitened = power * (1 + rho**2 - 2 * rho * f.cos())

    stderr = torch.zeros_like(rho)
    tested = [2**exponent for exponent in range((min(blocks, coefficients) - 1).bit_length())]
    # Bonferroni's factor. Each test shares half of its coefficients with the next, so a further one counts as half.
    effective_tests = (len(tested) + 1) / 2
    for k in tested:
        ratio = (whitened[:k].mean(0) / whitened[k:].mean(0)).nan_to_num(0.0)
        p = torch.from_numpy(fdtrc(k, coefficients - k, ratio.numpy())) * effective_tests
        slow_stderr = (power[:k].mean(0) / cases).sqrt()
        drifts = p < LEVEL
        if len(drifts) >= MIN_FIELD_COMPONENTS and drifts.double().mean() > SHARED_FROM:
            drifts = torch.ones_like(drifts)
        stderr = torch.maximum(stderr, slow_stderr.where(drifts, 0.0))
    return BELOW_THE_SLOWEST * stderr
