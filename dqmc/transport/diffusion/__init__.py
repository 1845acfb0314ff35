"""dqmc's own diffusion models: a schedule, the probability-flow ODE, its solvers, and the transport that they make."""

from dqmc.transport.diffusion.ode import Diffusion

__all__ = ["Diffusion"]
