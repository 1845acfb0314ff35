"""Noise to samples and their log-density.

model, traits     `Transport`, and what a model says of itself; start here
diffusion/        dqmc's own models: schedules, the probability-flow ODE and its solvers
coordinates/      changes of variables around them: constraints, whitening, bounds, a linear control
maps              a user's deterministic function of a latent
outside/          a user's sampling code, whose random calls are intercepted
adapters, checks  how users' functions are called, and tried before an estimate relies on them
"""

from dqmc.noise.bases import Base, Gaussian, Logistic, StudentT
from dqmc.transport.diffusion.flow import FlowTransport
from dqmc.transport.diffusion.ode import Diffusion
from dqmc.transport.diffusion.schedules import ContinuousVP, DiscreteVP, Schedule
from dqmc.transport.diffusion.solvers import DDIM, DDPM, Euler, Heun, Solver
from dqmc.transport.model import Transport

__all__ = [
    "DDIM",
    "DDPM",
    "Base",
    "ContinuousVP",
    "Diffusion",
    "DiscreteVP",
    "Euler",
    "FlowTransport",
    "Gaussian",
    "Heun",
    "Logistic",
    "Schedule",
    "Solver",
    "StudentT",
    "Transport",
]
