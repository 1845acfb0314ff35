"""Samples to estimates, error bars and diagnostics."""

from dqmc.estimators.averaging.rules import Importance, Plain, SelfNormalized
from dqmc.estimators.plan import AutomaticBase, AutomaticSampler

__all__ = ["AutomaticBase", "AutomaticSampler", "Importance", "Plain", "SelfNormalized"]
