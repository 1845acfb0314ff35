"""Studies run replicates and return rows."""

from dqmc.studies.convergence import Convergence
from dqmc.studies.predict import Predict
from dqmc.studies.scores import Scores
from dqmc.studies.stability import Stability
from dqmc.studies.tail import Tail

__all__ = ["Convergence", "Predict", "Scores", "Stability", "Tail"]
