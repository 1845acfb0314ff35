"""Two step counts on the same noise. Their difference varies little, so few samples estimate it."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.integrands.integrand import Evaluated, Integrand
from dqmc.samplers.randomization import Randomization
from dqmc.samplers.streams import CORRECTION, spawn
from dqmc.transport import Transport
from dqmc.transport.noise import CoarseNoise, EvenNoise, Noise

POINTS_PER_CORRECTION = 4


def full_steps(transport: Transport, fewer: int = 0) -> int:
    steps = transport.solver_steps
    if steps is None:
        transport.with_steps(1)
    assert steps is not None
    if fewer >= steps:
        raise DqmcError(f"control_steps ({fewer}) must be well below the solver's {steps} steps.")
    return steps


def at_steps(integrand: Integrand, steps: int) -> Integrand:
    transport = integrand.transport.with_steps(steps)
    return Integrand(integrand.f, transport, None, integrand.base, integrand.rotation)


def coupled_values(integrand: Integrand, coarse_steps: int, steps: int, noise: Noise) -> tuple[Tensor, Tensor]:
    """f after `coarse_steps` and after `steps`."""
    coarse_noise = CoarseNoise(noise, steps, coarse_steps, integrand.transport.rhythm)
    coarse, fine = at_steps(integrand, coarse_steps)(coarse_noise).values, at_steps(integrand, steps)(noise).values
    assert coarse is not None and fine is not None
    return coarse, fine


@dataclass(frozen=True)
class ControlledIntegrand(Integrand):
    """E f(fine) = E f(coarse) + E [f(fine) - f(coarse)], where `transport` is the coarse one.

    A second point set of a quarter of the size estimates the difference. With k coarse and K fine steps, a point costs
    k + (K + k) / 4 steps and not K, and the expectation is exactly the fine solver's.
    """

    fine_steps: int = field(kw_only=True)

    @classmethod
    def of(cls, integrand: Integrand, steps: int) -> "ControlledIntegrand":
        fine_steps = full_steps(integrand.transport, steps)
        return cls(integrand.f, integrand.transport.with_steps(steps), fine_steps=fine_steps)

    @property
    def cost(self) -> float:
        return super().cost + (super().cost + self.fine_steps) / POINTS_PER_CORRECTION

    def randomized(self, randomization: Randomization) -> Callable[[int, int], Evaluated]:
        share, coarse_rows = POINTS_PER_CORRECTION, super().randomized(randomization)
        corrections = randomization.thinned(share, spawn(randomization.stream, CORRECTION))

        def rows(start: int, stop: int) -> Evaluated:
            # Every fourth row carries one correction, so that each prefix of the rows is an estimate too.
            batch, first, last = coarse_rows(start, stop), -(-start // share), -(-stop // share)
            if first == last:
                return batch
            noise = EvenNoise(corrections, first, last)
            worse, better = coupled_values(self, full_steps(self.transport), self.fine_steps, noise)
            assert batch.values is not None
            batch.values[first * share - start :: share] += share * (better - worse)
            return batch

        return rows
