"""Whether a series drifts or cycles more slowly than its neighbours' correlation explains, at any length of block.

For a series u_0, ..., u_(T-1) and the frequencies f_j = pi j / T, the cosine coefficient

    c_j = sqrt(2 / T) sum over t of cos(f_j (t + 1/2)) u_t

contrasts blocks of T / j cases, and E c_j^2 is the spectrum at f_j. The variance of the series' mean is the spectrum at
0, over T. An AR(1) series has a spectrum proportional to 1 / (1 + rho^2 - 2 rho cos f). Divided by that, its c_j^2 are
alike and nearly independent chi-squares. So for k = 1, 2, 4 and so on, an F test asks whether the k slowest are larger
than the rest. This sequence of tests, and its levels, are dqmc's own heuristic.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.transfers import CPU

# The rest reaches to blocks this many times shorter than the replicates. Faster cycles, such as a week's, average out.
COEFFICIENTS_PER_BLOCK = 4
# The tests' levels. A warning needs more evidence, since a run has several scores that could each raise one.
LEVEL_TO_WIDEN, LEVEL_TO_WARN = 0.05, 0.01
# The k slowest coefficients give a variance with k degrees of freedom. With fewer than this, it may be far too small.
MIN_COEFFICIENTS = 8
# The smallest p-value in this many of a field's is ignored: so far out, the F test leans too much on normal errors.
COMPONENTS_PER_IGNORED = 100


class Drift(NamedTuple):
    """For each component. `stderr` is that of its mean, judged by the slow coefficients, or 0 if it does not drift.

    `p_value` is the test's, of a drift that is too slow for even that to be trusted.
    """

    stderr: Tensor
    p_value: Tensor


def drift_of(series: Tensor, rho: Tensor, blocks: int) -> Drift:
    """Of series (T, components) with a mean of 0, a size of about 1, and the lag-one correlation `rho` (components,).

    Each k below `blocks` whose test is significant gives stderr^2 = (mean of c_1^2, ..., c_k^2) / T. The largest wins.
    """
    from scipy.special import fdtrc

    cases = len(series)
    coefficients = min(COEFFICIENTS_PER_BLOCK * blocks, cases - 1)
    f = math.pi / cases * torch.arange(1, coefficients + 1, dtype=series.dtype, device=CPU)[:, None]
    cosines = math.sqrt(2 / cases) * torch.cos(f * (torch.arange(cases, device=CPU) + 0.5))
    power = (cosines @ series).square()  # c_j^2, (coefficients, components)
    whitened = power * (1 + rho**2 - 2 * rho * f.cos())

    stderr = torch.zeros_like(rho)
    p_value = torch.ones_like(rho)
    tested = _powers_of_two_below(min(blocks, coefficients))
    for k in tested:
        ratio = (whitened[:k].mean(0) / whitened[k:].mean(0)).nan_to_num(0.0)
        p = torch.from_numpy(fdtrc(k, coefficients - k, ratio.numpy())) * _effective_tests(len(tested))
        slow_stderr = (power[:k].mean(0) / cases).sqrt()
        stderr = torch.maximum(stderr, slow_stderr.where(p < LEVEL_TO_WIDEN, 0.0))
        if k < MIN_COEFFICIENTS:
            p_value = torch.minimum(p_value, p)
    return Drift(stderr, p_value)


def _powers_of_two_below(limit: int) -> list[int]:
    return [2**exponent for exponent in range((limit - 1).bit_length())]


def _effective_tests(count: int) -> float:
    """Bonferroni's factor. Each test shares half of its coefficients with the next, so a further one counts as half."""
    return (count + 1) / 2


def is_any_significant(p_values: Tensor) -> bool:
    """Simes's (1986) test: whether the i-th smallest of C p-values is below level x i / C, for any i.

    It holds for correlated components too.
    """
    count = len(p_values)
    ranks = torch.arange(1, count + 1, device=CPU)
    is_below = p_values.sort().values < LEVEL_TO_WARN * ranks / count
    return bool(is_below[count // COMPONENTS_PER_IGNORED :].any())
