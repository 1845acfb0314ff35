"""Averages over a diffusion model's samples, by randomized quasi-Monte Carlo and with error bars.

>>> transport = dqmc.from_sampler(lambda n: torch.randn(n, 8))
>>> round(dqmc.estimate(lambda x: x.square().sum(1), transport).value, 1)
8.0
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dqmc.errors import DqmcError, DqmcWarning, FoldError
from dqmc.version import __version__ as __version__

if TYPE_CHECKING:
    from dqmc import estimators, networks, samplers, tasks, transport
    from dqmc.estimators.comparison import compare
    from dqmc.estimators.ensembles.drawing import ensemble
    from dqmc.estimators.ensembles.members import Ensemble
    from dqmc.estimators.estimation import estimate
    from dqmc.estimators.extremes.curve import Tail
    from dqmc.estimators.extremes.tail import tail
    from dqmc.estimators.forecasts.prediction import predict
    from dqmc.estimators.result import Result
    from dqmc.estimators.scores.scorecard import Scores
    from dqmc.estimators.scores.scoring import score
    from dqmc.fitting.fit import fit
    from dqmc.samplers import randn
    from dqmc.training.checkpoint import load
    from dqmc.transport.maps import from_callable
    from dqmc.transport.outside.pretrained import from_diffusers
    from dqmc.transport.outside.sampling import from_sampler
    from dqmc.transport.outside.stratifying import stratify

__all__ = [
    "DqmcError",
    "DqmcWarning",
    "Ensemble",
    "FoldError",
    "Result",
    "Scores",
    "Tail",
    "compare",
    "ensemble",
    "estimate",
    "estimators",
    "fit",
    "from_callable",
    "from_diffusers",
    "from_sampler",
    "load",
    "networks",
    "predict",
    "randn",
    "samplers",
    "score",
    "stratify",
    "tail",
    "tasks",
    "transport",
]

# Names are imported on first use, so that a command's --help does not wait for torch.
_HOMES = {
    "Result": "estimators.result",
    "compare": "estimators.comparison",
    "estimate": "estimators.estimation",
    "fit": "fitting.fit",
    "from_callable": "transport.maps",
    "from_diffusers": "transport.outside.pretrained",
    "from_sampler": "transport.outside.sampling",
    "stratify": "transport.outside.stratifying",
    "ensemble": "estimators.ensembles.drawing",
    "Ensemble": "estimators.ensembles.members",
    "predict": "estimators.forecasts.prediction",
    "score": "estimators.scores.scoring",
    "Scores": "estimators.scores.scorecard",
    "tail": "estimators.extremes.tail",
    "Tail": "estimators.extremes.curve",
    "load": "training.checkpoint",
    "randn": "samplers",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"dqmc.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"dqmc.{name}")
    raise AttributeError(f"module 'dqmc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
