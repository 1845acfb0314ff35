"""Two step counts on the same noise. The level correction between them varies little, so few samples estimate it."""

from dataclasses import dataclass

import torch

from dqmc.errors import DqmcError
from dqmc.estimators.integrands.evaluated import Evaluated
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.noise.coarse import CoarseNoise
from dqmc.noise.interface import Noise
from dqmc.transport import Transport
from dqmc.transport.traits import stepped


def full_steps(transport: Transport, fewer: int = 0) -> int:
    """The model's own step count. It is an error if that cannot be changed, or is not above `fewer`."""
    stepped(transport)
    if fewer >= transport.cost:
        raise DqmcError(f"control_steps ({fewer}) must be well below the solver's {transport.cost} steps.")
    return transport.cost


@dataclass(frozen=True)
class LevelCorrection:
    """One term of the telescoping sum of multilevel Monte Carlo (Giles, 2008):

        correction = fine - coarse = f(x after `steps` steps) - f(x after `coarser` steps)

    Both samples follow the same noise, which `CoarseNoise` sums over the longer steps. The values are the corrections
    (n, ...), in float64. With `with_coarse` they are (n, 2, ...): the coarse value, and then the correction.
    """

    integrand: Integrand
    coarser: int
    steps: int
    with_coarse: bool = False

    def __call__(self, noise: Noise) -> Evaluated:
        coarse_noise = CoarseNoise(noise, self.steps, self.coarser, self.integrand.transport.draw_schedule)
        coarse = self.integrand.at(self.coarser)(coarse_noise)
        fine = self.integrand.at(self.steps)(noise)
        assert coarse.values is not None and fine.values is not None  # levels have no weights, so none is zero
        coarse_value = coarse.values.double()
        correction = fine.values.double() - coarse_value
        if self.with_coarse:
            return fine._replace(values=torch.stack([coarse_value, correction], 1))
        return fine._replace(values=correction)
