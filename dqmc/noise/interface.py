"""What a kind of noise must do. To add one, subclass `Noise` or `DerivedNoise` and write its `draw`.

A model is a deterministic function of standard normal draws z_0, z_1, ..., which it asks for by number:

    0                           the latent
    1, 2, ...                   the noise that it adds later, in the order in which it asks
    FIRST_NON_NORMAL and up     normals too, which the caller turns into other laws, or uses for Brownian bridges
"""

from abc import ABC, abstractmethod
from collections import Counter

import torch
from torch import Tensor

from dqmc.noise.tally import STRATIFIED
from dqmc.samplers.points import DrawShape
from dqmc.samplers.streams import Seed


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
