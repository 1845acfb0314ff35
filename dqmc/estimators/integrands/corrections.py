"""Two step counts on the same noise. Their difference varies little, so few samples estimate it."""

from dataclasses import dataclass

import torch

from dqmc.errors import DqmcError
from dqmc.estimators.integrands.integrand import Evaluated, Integrand
from dqmc.noise.coarse import CoarseNoise
from dqmc.noise.interface import Noise
from dqmc.transport import Transport
from dqmc.transport.traits import stepped


def full_steps(transport: Transport, fewer: int = 0) -> int:
    stepped(transport)
    if fewer >= transport.cost:
        raise DqmcError(f"control_steps ({fewer}) must be well below the solver's {transport.cost} steps.")
    return transport.cost


@dataclass(frozen=True)
class LevelCorrection:
    """f after `steps` minus f after `coarser`. With `beside`, each row has f after `coarser` and then that."""

    integrand: Integrand
    coarser: int
    steps: int
    beside: bool = False

    def __call__(self, noise: Noise) -> Evaluated:
        followed = CoarseNoise(noise, self.steps, self.coarser, self.integrand.transport.draw_schedule)
        coarse, fine = self.integrand.at(self.coarser)(followed).values, self.integrand.at(self.steps)(noise)
        assert coarse is not None and fine.values is not None
        difference = fine.values.double() - coarse.double()
        return fine._replace(values=torch.stack([coarse.double(), difference], 1) if self.beside else difference)
