"""Assimilation of a barotropic jet's vorticity from a coarse forecast and sparse sensors."""

from dqmc.tasks.vorticity.simulator import Physics, simulate
from dqmc.tasks.vorticity.task import Vorticity

__all__ = ["Physics", "Vorticity", "simulate"]
