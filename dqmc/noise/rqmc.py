"""What a kind of noise must do. To add one, subclass `Noise` or `DerivedNoise` and write its `draw`.

A model is a deterministic function of standard normal draws z_0, z_1, ..., which it asks for by number:

    0                           the latent
    1, 2, ...                   the noise that it adds later, in the order in which it asks
    FIRST_NON_NORMAL and up     normals too, which the caller turns into other laws, or uses for Brownian bridges
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.samplers import IID
from dqmc.samplers.latin import Automatic
from dqmc.samplers.points import LATER_DRAWS, UNSTRATIFIED, DrawShape, Seed, size_of, spawn
from dqmc.samplers.randomization import Randomization

# How much of a model's noise was stratified, which is to say that it came from RQMC points.

# The sources in a tally. Saved replicates hold the first under this word.
STRATIFIED = "spread"
INDEPENDENT = "independent points"


class NoiseShare(NamedTuple):
    """The share of the random values that were stratified, and the sources of the others.

    The share is None if some of the others could not be counted.
    """

    share: float | None
    unstratified: tuple[str, ...]

    @classmethod
    def of(cls, tally: Mapping[str, int]) -> "NoiseShare":
        """From the number of random values by source, which is 0 where they could not be counted."""
        stratified = tally.get(STRATIFIED, 0)
        others = {source: count for source, count in tally.items() if source != STRATIFIED}
        sources = tuple(sorted(others))
        if not stratified:
            return cls(0.0, sources)
        if not all(others.values()):
            return cls(None, sources)
        return cls(stratified / sum(tally.values()), sources)

    def __str__(self) -> str:
        if self.unstratified == (INDEPENDENT,):
            return "independent noise"
        if not self.unstratified:
            return f"{self.share:.0%} of the noise stratified"
        amount = "part" if self.share is None else f"{min(self.share, 0.99):.0%}"  # never rounded up to 100%
        return f"{amount} of the noise stratified (not stratified: {', '.join(self.unstratified)})"


# What a kind of noise must do. To add one, subclass `Noise` or `DerivedNoise` and write its `draw`.


class Noise(ABC):
    """The draws of one batch. Each row is one point of the integration rule, and gets all its draws from here.

    Within a row, all values of all draws are independent N(0, 1), or else `set_log_ratio` corrects for their law. Rows
    may depend on each other in any way, which is how RQMC points reduce the variance.

    Attributes:
        rows: The number of points, and so the length of every draw and of the weight.
        members: The number of samples that the model makes. It equals `rows`, except where a whole call of the model is
            one point: then one row holds the noise of all members. See `CallNoise`.
        seed: For randomness that the model does not take from `draw`.
        source: The name under which the model counts these draws in `tally`.
        tally: The model's count of the random values that it used, by source; 0 where they cannot be counted.
        is_differentiable: Whether the model must keep autograd's graph from the draws to its samples.
    """

    source = STRATIFIED
    is_differentiable = False

    def __init__(self, rows: int, seed: Seed) -> None:
        self.rows = rows
        self.members = rows
        self.seed = seed
        self.tally: Counter[str] = Counter()
        self._log_ratios: dict[int, Tensor | float] = {}

    @abstractmethod
    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        """Draw `number` of every row, flat: (rows, size_of(shape)), on `device` and in `dtype`.

        `shape` is that of one row's draw, and tells where its low frequencies lie. Draws may be asked for in any order
        and more than once, so the same arguments must give the same values. The caller may overwrite the result.
        """

    def set_log_ratio(self, number: int, log_ratio: Tensor) -> None:
        """For a `draw` whose values z follow a law q other than N(0, I): record log N(z) - log q(z).

        `log_ratio` is (rows,), on the CPU. It replaces an earlier one of the same number, so a draw that is made twice
        counts once.
        """
        self._log_ratios[number] = log_ratio

    @property
    def log_weight(self) -> Tensor | float:
        """log w = the sum of the log-ratios of all draws so far, with those of any parent: (rows,), or 0.0 for none.

        It is read after the model has run. Assigning to it sets that whole sum.
        """
        return sum(self._log_ratios.values(), self._inherited_log_weight())

    @log_weight.setter
    def log_weight(self, total: Tensor | float) -> None:
        self._log_ratios = {0: total - self._inherited_log_weight()}

    def _inherited_log_weight(self) -> Tensor | float:
        return 0.0


class DerivedNoise(Noise):
    """A function of the draws of a parent, `noise`, for the same rows and members. It shares the parent's tally.

    The parent's weight is always passed on. So a subclass treats its parent's draws as N(0, I), and calls
    `set_log_ratio` only if its own map changes that law.
    """

    def __init__(self, noise: Noise) -> None:
        super().__init__(noise.rows, noise.seed)
        self.noise = noise
        self.members = noise.members
        self.source = noise.source
        self.tally = noise.tally
        self.is_differentiable = noise.is_differentiable

    def _inherited_log_weight(self) -> Tensor | float:
        return self.noise.log_weight


# Noise from randomized quasi-Monte Carlo (RQMC) points: z = Phi^-1(u), coordinate by coordinate.
#
# That is the base map G of Chen and Yu (section 3.1). The paper has only the latent; here each later draw has an
# independently randomized point set too.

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
