"""What a function of noise returns for one batch."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from dqmc.estimators.uncertainty.unmet import Variable


class Evaluated(NamedTuple):
    """A batch of n samples. Whole fields of values may still be on the model's device. All else is on the CPU.

    values          (n, ...) f at each sample; None if every weight is zero
    log_weights     (n,) in float64
    folded_steps    the solver's steps, counted from 1, whose determinant was not positive at some sample
    log_densities   (n,) the target's log_prob, if there is one
    noise           the tally of the random values that the model used, by source: see `Noise`
    samples         (n, ...) the samples behind the values, which only a tail asks for
    variables       those that f returned
    constant_step   the step to which log_prob's own constants may have been rounded
    """

    values: Tensor | None
    log_weights: Tensor
    folded_steps: frozenset[int] = frozenset()
    log_densities: Tensor | None = None
    noise: Mapping[str, int] = {}
    samples: Tensor | None = None
    variables: tuple[Variable, ...] = ()
    constant_step: float = 0.0

    def rows(self, start: int, stop: int | None, step: int = 1) -> "Evaluated":
        """A slice of the batch. The tally of noise stays with the first row, so that it is counted once."""
        rows = slice(start, stop, step)

        def sliced(part: Tensor | None) -> Tensor | None:
            return None if part is None else part[rows]

        return Evaluated(
            values=sliced(self.values),
            log_weights=self.log_weights[rows],
            folded_steps=self.folded_steps,
            log_densities=sliced(self.log_densities),
            noise=self.noise if start == 0 else {},
            samples=sliced(self.samples),
            variables=self.variables,
            constant_step=self.constant_step,
        )

    def on_host(self) -> "Evaluated":
        """With the values on the CPU too."""
        return self if self.values is None else self._replace(values=self.values.cpu())
