"""The normal draws of a batch of samples, by number.

Draw 0 is the latent, and added noise takes the next numbers. Draws from FIRST_NON_NORMAL on become other laws.
"""

from abc import ABC, abstractmethod
from collections import Counter

import torch
from torch import Tensor

from dqmc.noise.tally import STRATIFIED
from dqmc.samplers.points import DrawShape
from dqmc.samplers.streams import Seed


class Noise(ABC):
    """For each of `rows` points, independent normal draws that depend only on their number.

    members      the samples to make: one from each point, unless a whole call is one point
    log_weight   after the draws, log N(z) - log q(z) for each point, where q is the law that they really have
    seed         for whatever a model draws in other ways
    tally        the random values that the model used: under `source` those from here, and the others under their own
                 source's name, with 0 where they cannot be counted
    """

    log_weight: Tensor | float = 0.0
    source = STRATIFIED
    is_differentiable = False

    def __init__(self, rows: int, seed: Seed) -> None:
        self.rows, self.members, self.seed = rows, rows, seed
        self.tally: Counter[str] = Counter()

    @abstractmethod
    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        """(rows, dim), flat. `shape` is that of one point's draw, and tells where its low frequencies lie."""


class DerivedNoise(Noise):
    """Made from `noise`, for the same samples."""

    def __init__(self, noise: Noise) -> None:
        super().__init__(noise.rows, noise.seed)
        self.noise, self.members, self.tally, self.source = noise, noise.members, noise.tally, noise.source
        self.is_differentiable = noise.is_differentiable
