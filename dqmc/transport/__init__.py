"""Noise to samples and their log-density."""

from functools import partial

from dqmc.moved import released_submodule
from dqmc.noise.bases import Base, Gaussian, Logistic, StudentT
from dqmc.transport.diffusion import Diffusion
from dqmc.transport.flow import FlowTransport
from dqmc.transport.model import Transport
from dqmc.transport.schedules import ContinuousVP, DiscreteVP, Schedule
from dqmc.transport.solvers import DDIM, DDPM, Euler, Heun, Solver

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
