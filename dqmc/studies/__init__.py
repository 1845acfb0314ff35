"""Studies run replicates and return rows."""

from dqmc.studies.convergence import Convergence
from dqmc.studies.stability import Stability

__all__ = ["Convergence", "Stability"]
