"""dqmc's own diffusion models: a schedule, the probability-flow ODE, its solvers, and the transport that they make.

Read `schedules`, `ode`, `solvers` and `flow` in that order. `network_calls` has no mathematics.
"""

from dqmc.transport.diffusion.ode import Diffusion

__all__ = ["Diffusion"]
