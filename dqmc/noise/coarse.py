"""The noise of a coarse level that is coupled to a fine one, for multilevel Monte Carlo (Giles, 2008)."""

from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.noise.rqmc import DerivedNoise, Noise
from dqmc.samplers.points import FIRST_NON_NORMAL, DrawShape

# The Brownian bridge within draw i takes draw FIRST_BRIDGE + i. No model's own numbers are so high.
FIRST_BRIDGE = 2**30

# A divisor is near a step count if it is within this factor of it.
NEAR = 1.35


def nearest_divisor(steps: int, wanted: float) -> int:
    """A step count near `wanted` that divides `steps` if one does, so that the two time grids nest."""
    nearby = range(max(int(wanted / NEAR), 1), int(wanted * NEAR) + 1)
    divisors = [count for count in nearby if steps % count == 0]
    return min(divisors, key=lambda count: abs(count - wanted), default=max(round(wanted), 1))


class DrawSchedule(NamedTuple):
    """A model makes `leading` normal draws before its first step, and `per_step` in each."""

    leading: int = 1
    per_step: int = 1


class CoarseNoise(DerivedNoise):
    """The noise of `steps` steps that follows the same Brownian path W as the `noise` of `fine_steps`.

    Time is counted in fine steps, so the fine draws are e_i = W(i + 1) - W(i). With r = fine_steps / steps >= 1, the
    draw of coarse step j is

        z_j = (W((j + 1) r) - W(j r)) / sqrt(r)

    Where a coarse step ends inside a fine one, a Brownian bridge gives the path there, from one more normal draw b_i:

        W(i + a) - W(i) = a e_i + sqrt(a (1 - a)) b_i,    0 <= a < 1

    Each of a step's `per_step` draws has a path of its own. The leading draws, and those of other laws, are the
    parent's. Coarse steps do not overlap, so the z_j are independent standard normals even if the `schedule` is wrong;
    the two samples then only differ more.
    """

    def __init__(self, noise: Noise, fine_steps: int, steps: int, schedule: DrawSchedule) -> None:
        super().__init__(noise)
        self.fine_steps = fine_steps
        self.steps = steps
        self.schedule = schedule

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        leading, per_step = self.schedule
        if number < leading or number >= FIRST_NON_NORMAL or per_step == 0:
            return self.noise.draw(number, shape, device, dtype)
        j, slot = divmod(number - leading, per_step)
        sum_dtype = torch.promote_types(dtype, torch.float32)

        def e(i: int) -> Tensor:
            return self.noise.draw(leading + i * per_step + slot, shape, device, sum_dtype)

        def b(i: int) -> Tensor:
            return self.noise.draw(FIRST_BRIDGE + leading + i * per_step + slot, shape, device, sum_dtype)

        def bridge(i: int, a: float) -> Tensor | float:
            """W(i + a) - W(i)."""
            if a == 0:
                return 0.0
            return a * e(i) + (a * (1 - a)) ** 0.5 * b(i)

        first, first_fraction = self._start_of(j)
        last, last_fraction = self._start_of(j + 1)
        increment = e(first)
        for i in range(first + 1, last):
            increment = increment + e(i)
        increment = increment - bridge(first, first_fraction) + bridge(last, last_fraction)
        return (increment * (self.steps / self.fine_steps) ** 0.5).to(dtype)

    def _start_of(self, j: int) -> tuple[int, float]:
        """The (i, a) with j r = i + a. It is found in integers, so that a is exactly 0 where the two grids meet."""
        i, remainder = divmod(j * self.fine_steps, self.steps)
        return i, remainder / self.steps
