"""The noise of a coarse level that follows a fine one, for multilevel Monte Carlo."""

from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.noise.interface import DerivedNoise, Noise
from dqmc.samplers.points import DrawShape
from dqmc.samplers.streams import FIRST_NON_NORMAL

# Draws from this number on are never a model's own.
BRIDGES = 2**30


class DrawSchedule(NamedTuple):
    """A model makes `leading` normal draws before its first step, and `per_step` in each."""

    leading: int = 1
    per_step: int = 1


class CoarseNoise(DerivedNoise):
    """The noise of `steps` steps that follows the `noise` of `fine_steps`.

    The fine draws are the increments of a Brownian path, and a coarse draw is its rescaled increment over more time.
    Where a span ends inside a fine step, a Brownian bridge gives the path there. The spans do not overlap, so coarse
    draws are independent standard normals even if the schedule is wrong; the two samples then only differ more.
    """

    def __init__(self, noise: Noise, fine_steps: int, steps: int, schedule: DrawSchedule) -> None:
        super().__init__(noise)
        self.fine_steps, self.steps, self.schedule = fine_steps, steps, schedule

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        leading, per_step = self.schedule
        if number < leading or number >= FIRST_NON_NORMAL or not per_step:
            return self.noise.draw(number, shape, device, dtype)
        step, slot = divmod(number - leading, per_step)
        (first, before), (last, after) = (divmod(edge * self.fine_steps, self.steps) for edge in (step, step + 1))

        def fine(index: int, offset: int = 0) -> Tensor:
            wide = torch.promote_types(dtype, torch.float32)
            return self.noise.draw(offset + leading + index * per_step + slot, shape, device, wide)

        def opening(index: int, share: float) -> Tensor | float:
            """The path's increment over the first `share` of a fine step."""
            if not share:
                return 0.0
            return share * fine(index) + (share * (1 - share)) ** 0.5 * fine(index, BRIDGES)

        total = sum(map(fine, range(first + 1, last)), fine(first))
        total = total - opening(first, before / self.steps) + opening(last, after / self.steps)
        return (total * (self.steps / self.fine_steps) ** 0.5).to(dtype)
