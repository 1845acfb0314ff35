"""Whether a series drifts or cycles more slowly than its neighbours' correlation explains, at any length of block.

For a series u_0, ..., u_(T-1) and the frequencies f_j = pi j / T, the cosine coefficient

    c_j = sqrt(2 / T) sum over t of cos(f_j (t + 1/2)) u_t

contrasts blocks of T / j cases, and E c_j^2 is the spectrum at f_j. The variance of the series' mean is the spectrum at
0, over T. An AR(1) series has a spectrum proportional to 1 / (1 + rho^2 - 2 rho cos f). Divided by that, its c_j^2 are
alike and nearly independent chi-squares. So for k = 1, 2, 4 and so on, an F test asks whether the k slowest are larger
than the rest. This sequence of tests, and its levels, are dqmc's own heuristic.
"""

import math

import torch
from torch import Tensor

from dqmc.estimators.uncertainty.influence import MIN_FIELD_COMPONENTS
from dqmc.transfers import CPU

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
    tested = _powers_of_two_below(min(blocks, coefficients))
    for k in tested:
        ratio = (whitened[:k].mean(0) / whitened[k:].mean(0)).nan_to_num(0.0)
        p = torch.from_numpy(fdtrc(k, coefficients - k, ratio.numpy())) * _effective_tests(len(tested))
        slow_stderr = (power[:k].mean(0) / cases).sqrt()
        drifts = p < LEVEL
        if len(drifts) >= MIN_FIELD_COMPONENTS and drifts.double().mean() > SHARED_FROM:
            drifts = torch.ones_like(drifts)
        stderr = torch.maximum(stderr, slow_stderr.where(drifts, 0.0))
    return BELOW_THE_SLOWEST * stderr


def _powers_of_two_below(limit: int) -> list[int]:
    return [2**exponent for exponent in range((limit - 1).bit_length())]


def _effective_tests(count: int) -> float:
    """Bonferroni's factor. Each test shares half of its coefficients with the next, so a further one counts as half."""
    return (count + 1) / 2
