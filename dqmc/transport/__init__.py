"""Noise to samples and their log-density."""

from functools import partial

from dqmc.moved import released_submodule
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

__getattr__ = partial(released_submodule, __name__)
