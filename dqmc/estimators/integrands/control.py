"""A few-step solver as a control variate for a many-step one."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from dqmc.errors import DqmcError
from dqmc.estimators.integrands.integrand import Evaluated, Integrand
from dqmc.samplers import Sampler
from dqmc.samplers.streams import Seed, spawn
from dqmc.transport import FlowTransport, Transport

POINTS_PER_CORRECTION = 4
# Any key that no sampler uses for its own blocks.
CORRECTION_STREAM = 2**31


@dataclass(frozen=True)
class ControlledIntegrand(Integrand):
    """E f(fine) = E f(coarse) + E [f(fine) - f(coarse)], where `transport` is the coarse one.

    The difference varies little, so a second point set of a quarter of the size estimates it. With k coarse and K fine
    steps, a point costs k + (K + k) / 4 steps and not K, and the expectation is exactly the fine solver's.
    """

    fine: Transport = field(kw_only=True)

    @classmethod
    def of(cls, integrand: Integrand, steps: int) -> "ControlledIntegrand":
        fine = integrand.transport
        if not isinstance(fine, FlowTransport):
            raise DqmcError("control_steps needs a transport with one of dqmc's solvers. Leave it out.")
        if steps >= fine.solver.steps:
            raise DqmcError(f"control_steps ({steps}) must be well below the solver's {fine.solver.steps} steps.")
        return cls(integrand.f, fine.using(steps=steps), fine=fine)

    def randomized(self, sampler: Sampler, n: int, stream: Seed) -> Callable[[int, int], Evaluated]:
        share = POINTS_PER_CORRECTION
        coarse_rows = super().randomized(sampler, n, stream)
        points = sampler.points(n // share, self.fine.dim, spawn(stream, CORRECTION_STREAM), self.fine.device)
        fine = replace(self, transport=self.fine)

        def rows(start: int, stop: int) -> Evaluated:
            # Every fourth row carries one correction, so that each prefix of the rows is an estimate too.
            batch, first, last = coarse_rows(start, stop), -(-start // share), -(-stop // share)
            if first == last:
                return batch
            drawn = self.draw(points, first, last)
            values, better, worse = batch.values, fine(drawn).values, self(drawn).values
            assert values is not None and better is not None and worse is not None
            values = values.clone()
            values[first * share - start :: share] += share * (better - worse)
            return batch._replace(values=values)

        return rows
