"""Studies run replicates and return rows."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dqmc.studies.convergence import Convergence
from dqmc.studies.quality import Quality
from dqmc.studies.stability import Stability
from dqmc.studies.study import Findings, Study

if TYPE_CHECKING:
    from dqmc.apps.forecasts.studies import Predict, Scores
    from dqmc.apps.tails.study import Tail

__all__ = ["Convergence", "Findings", "Predict", "Quality", "Scores", "Stability", "Study", "Tail"]

# Each is imported on first use, so that the framework runs without it.
_OF_APPLICATIONS = {"Predict": "forecasts.studies", "Scores": "forecasts.studies", "Tail": "tails.study"}


def __getattr__(name: str) -> Any:
    if name not in _OF_APPLICATIONS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"dqmc.apps.{_OF_APPLICATIONS[name]}"), name)
