"""Noise to samples and their log-density.

model                                 `Transport`, and what a model says of itself; start here
schedules, objectives, solvers, flow  dqmc's own diffusion models, in the order in which to read them
maps                                  a user's deterministic function of a latent
adapters, checks                      how users' functions are called, and tried before an estimate relies on them
"""

from dqmc.noise.bases import Base, Gaussian, Logistic, StudentT
from dqmc.transport.flow import FlowTransport
from dqmc.transport.model import Traced, Traits, Transport
from dqmc.transport.objectives import EDM, Denoising, FlowMatching, Objective
from dqmc.transport.schedules import ContinuousVP, DiscreteVP, Schedule
from dqmc.transport.solvers import DDIM, DDPM, DPM, Diffusion, Euler, Heun, Solver

__all__ = [
    "DDIM",
    "DDPM",
    "DPM",
    "EDM",
    "Base",
    "ContinuousVP",
    "Denoising",
    "Diffusion",
    "DiscreteVP",
    "Euler",
    "FlowMatching",
    "FlowTransport",
    "Gaussian",
    "Heun",
    "Logistic",
    "Objective",
    "Schedule",
    "Solver",
    "StudentT",
    "Traced",
    "Traits",
    "Transport",
]
