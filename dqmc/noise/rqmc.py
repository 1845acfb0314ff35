"""Noise from randomized quasi-Monte Carlo (RQMC) points."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dqmc.noise.interface import Noise
from dqmc.noise.tally import STRATIFIED
from dqmc.samplers import IID
from dqmc.samplers.automatic import Automatic
from dqmc.samplers.points import DrawShape, size_of
from dqmc.samplers.randomization import Randomization
from dqmc.samplers.streams import LATER_DRAWS, UNSTRATIFIED, spawn


class RQMCNoise(Noise):
    """Rows `start` to `stop` of one replicate."""

    def __init__(self, randomization: Randomization, start: int, stop: int) -> None:
        super().__init__(stop - start, spawn(randomization.stream, UNSTRATIFIED, start))
        self.randomization, self.start, self.stop = randomization, start, stop

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        return self.randomization.normal(number, shape, range(self.start, self.stop), device, dtype)


class CallNoise(RQMCNoise):
    """One whole call of `members` samples as one point; the rows of `calls` are a replicate's calls.

    All the noise within the call is independent, so it has the law of the original code, whatever that does with it.
    """

    def __init__(self, calls: Randomization, call: int, members: int) -> None:
        super().__init__(calls, call, call + 1)
        self.members, self.source = members, STRATIFIED if calls.n > 1 else "a replicate is one call"


class InterleavedNoise(Noise):
    """Rows `start` to `stop` of all replicates taken in turn, so that a few rows of each fill a batch.

    A later draw is one wide Latin hypercube, with some columns for each replicate, which takes one call for the batch.
    """

    def __init__(self, randomizations: Sequence[Randomization], start: int, stop: int) -> None:
        super().__init__(stop - start, spawn(randomizations[0].stream, UNSTRATIFIED, start))
        self.randomizations, self.start, self.stop = randomizations, start, stop

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        count, one, dim = len(self.randomizations), self.randomizations[0], size_of(shape)
        first, last = self.start // count, -(-self.stop // count)
        if number:
            sampler = one.sampler if isinstance(one.sampler, IID) else Automatic(0, one.smallest)
            points = sampler.points(one.n, count * dim, spawn(one.stream, LATER_DRAWS, number, dim), device)
            rows = points.normal(first, last, dtype)
        else:
            latents = [each.normal(0, shape, range(first, last), device, dtype) for each in self.randomizations]
            rows = torch.cat(latents, 1)
        return rows.view(-1, dim)[self.start % count :][: self.rows]
