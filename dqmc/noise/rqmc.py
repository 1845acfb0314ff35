"""Noise from randomized quasi-Monte Carlo (RQMC) points: z = Phi^-1(u), coordinate by coordinate.

That is the base map G of Chen and Yu (section 3.1). The paper has only the latent; here each later draw has an
independently randomized point set too.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from dqmc.noise.interface import Noise
from dqmc.samplers import IID
from dqmc.samplers.automatic import Automatic
from dqmc.samplers.points import DrawShape, size_of
from dqmc.samplers.randomization import Randomization
from dqmc.samplers.streams import LATER_DRAWS, UNSTRATIFIED, spawn

# The source in a tally where a replicate has a single point, which cannot be stratified.
ONE_CALL = "a replicate is one call"


class RQMCNoise(Noise):
    """Rows `start` to `stop` of one replicate's point sets.

    The draws do not depend on how the rows are cut into batches. The `seed` does, since it is spawned from `start`.
    """

    def __init__(self, randomization: Randomization, start: int, stop: int) -> None:
        super().__init__(stop - start, spawn(randomization.stream, UNSTRATIFIED, start))
        self.randomization = randomization
        self.start, self.stop = start, stop

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        return self.randomization.normal(number, shape, range(self.start, self.stop), device, dtype)


class CallNoise(RQMCNoise):
    """One whole call of `members` samples as one point; the rows of `calls` are a replicate's calls.

    All the noise within the call is independent, so it has the law of the original code, whatever that does with it.
    """

    def __init__(self, calls: Randomization, call: int, members: int) -> None:
        super().__init__(calls, call, call + 1)
        self.members = members
        if calls.n <= 1:
            self.source = ONE_CALL


class InterleavedNoise(Noise):
    """Rows `start` to `stop` of R replicates taken in turn: row i R + r is row i of replicate r.

    A few rows of each replicate then fill a batch. The latents are the replicates' own. A later draw of d values is one
    Latin hypercube of R d columns, d for each replicate, which takes one call for the batch. Its columns are
    independent, so the replicates are too.
    """

    def __init__(self, randomizations: Sequence[Randomization], start: int, stop: int) -> None:
        super().__init__(stop - start, spawn(randomizations[0].stream, UNSTRATIFIED, start))
        self.randomizations = randomizations
        self.start, self.stop = start, stop

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        replicates = len(self.randomizations)
        dim = size_of(shape)
        first_row, skipped = divmod(self.start, replicates)
        own_rows = range(first_row, (self.stop + replicates - 1) // replicates)
        if number == 0:
            side_by_side = torch.cat(
                [each.normal(0, shape, own_rows, device, dtype) for each in self.randomizations], 1
            )
        else:
            side_by_side = self._later_draw(number, dim, own_rows, device, dtype)
        return side_by_side.view(-1, dim)[skipped : skipped + self.rows]

    def _later_draw(self, number: int, dim: int, rows: range, device: torch.device, dtype: torch.dtype) -> Tensor:
        """Those `rows` of every replicate, (rows, R dim). Independent points stay independent."""
        first = self.randomizations[0]
        sampler = first.sampler if isinstance(first.sampler, IID) else Automatic(0, first.smallest)
        stream = spawn(first.stream, LATER_DRAWS, number, dim)
        points = sampler.points(first.n, len(self.randomizations) * dim, stream, device)
        return points.normal(rows.start, rows.stop, dtype)
