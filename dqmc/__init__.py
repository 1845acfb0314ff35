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
    from dqmc import estimators, networks, samplers, tasks, training, transport
    from dqmc.apps.forecasts.prediction import predict
    from dqmc.apps.forecasts.scorecard import Scores
    from dqmc.apps.forecasts.scoring import score
    from dqmc.apps.hub.pretrained import from_diffusers
    from dqmc.apps.posteriors.fit import fit
    from dqmc.apps.tails.curve import Tail
    from dqmc.apps.tails.tail import tail
    from dqmc.ensembles.drawing import ensemble
    from dqmc.ensembles.members import Ensemble
    from dqmc.estimators.comparison import compare
    from dqmc.estimators.estimation import estimate
    from dqmc.estimators.result import Result
    from dqmc.samplers import randn
    from dqmc.training.checkpoint import load
    from dqmc.transport.maps import from_callable
    from dqmc.wrapping.sampling import from_sampler
    from dqmc.wrapping.stratifying import stratify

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
    "training",
    "transport",
]

# Names are imported on first use, so that a command's --help does not wait for torch.
_HOMES = {
    "compare": "estimators.comparison",
    "ensemble": "ensembles.drawing",
    "Ensemble": "ensembles.members",
    "estimate": "estimators.estimation",
    "Tail": "apps.tails.curve",
    "tail": "apps.tails.tail",
    "predict": "apps.forecasts.prediction",
    "Result": "estimators.result",
    "Scores": "apps.forecasts.scorecard",
    "score": "apps.forecasts.scoring",
    "fit": "apps.posteriors.fit",
    "randn": "samplers",
    "load": "training.checkpoint",
    "from_callable": "transport.maps",
    "from_diffusers": "apps.hub.pretrained",
    "from_sampler": "wrapping.sampling",
    "stratify": "wrapping.stratifying",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return globals().setdefault(name, getattr(import_module(f"dqmc.{_HOMES[name]}"), name))
    if name in __all__:
        return import_module(f"dqmc.{name}")
    raise AttributeError(f"module 'dqmc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
