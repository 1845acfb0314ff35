"""Whether a series drifts or cycles more slowly than its neighbours' correlation explains, at any length of block.

The series' j-th cosine coefficient c_j contrasts blocks of T / j of its T cases, and E c_j^2 is its spectrum at the
frequency pi j / T. The variance of its mean is the spectrum at 0, over T. Divided by an AR(1) series' spectrum, the
c_j^2 of such a series are alike and nearly independent chi-squares. So for k = 1, 2, 4 and so on, an F test asks
whether the k slowest are larger than the rest.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.transfers import CPU

# The rest reaches to blocks this many times shorter than the replicates. Faster cycles, such as a week's, average out.
SHORTEST = 4
# The tests' levels. A warning needs more evidence, since a run has several scores that could each raise one.
TO_WIDEN, TO_WARN = 0.05, 0.01
# The k slowest coefficients give a variance with k degrees of freedom. With fewer than this, it may be far too small.
FEWEST_COEFFICIENTS = 8


class Drift(NamedTuple):
    """For each component. `stderr` is that of its mean, judged by the slow coefficients, or 0 if it does not drift.

    `p_value` is the test's, of a drift that is too slow for even that to be trusted.
    """

    stderr: Tensor
    p_value: Tensor


def drift_of(series: Tensor, correlation: Tensor, blocks: int) -> Drift:
    """Of series (cases, components) with a mean of 0, a size of about 1, and this lag-one `correlation`."""
    from scipy.special import fdtrc

    count, stderr, p_value = len(series), torch.zeros_like(correlation), torch.ones_like(correlation)
    used = min(SHORTEST * blocks, count - 1)
    frequencies = math.pi / count * torch.arange(1, used + 1, dtype=series.dtype, device=CPU)[:, None]
    cosines = math.sqrt(2 / count) * torch.cos(frequencies * (torch.arange(count, device=CPU) + 0.5))
    power = (cosines @ series).square()  # (used, components)
    whitened = power * (1 + correlation**2 - 2 * correlation * frequencies.cos())
    sizes = [2**doublings for doublings in range((min(blocks, used) - 1).bit_length())]
    for k in sizes:
        ratio = (whitened[:k].mean(0) / whitened[k:].mean(0)).nan_to_num(0.0)
        p = torch.from_numpy(fdtrc(k, used - k, ratio.numpy())) * _effective_tests(len(sizes))
        slow = (power[:k].mean(0) / count).sqrt()
        stderr = torch.maximum(stderr, slow * (p < TO_WIDEN))
        if k < FEWEST_COEFFICIENTS:
            p_value = torch.minimum(p_value, p)
    return Drift(stderr, p_value)


def _effective_tests(count: int) -> float:
    """Each test shares half of its coefficients with the next, so each further one counts as half."""
    return (count + 1) / 2


def is_any_significant(p_values: Tensor) -> bool:
    """Simes's (1986) test over the components, which holds for correlated ones too. Of a large field, the smallest
    hundredth is not enough: so far out, the F test leans too much on normal errors."""
    count = len(p_values)
    ranks = torch.arange(1, count + 1, device=CPU)
    return bool((p_values.sort().values < TO_WARN * ranks / count)[count // 100 :].any())
