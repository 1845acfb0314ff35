"""A model as plain data, and its rebuilding, which imports nothing outside dqmc unless the caller trusts the data."""

import dataclasses
import functools
import inspect
import pkgutil
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from dqmc.errors import DqmcError, check_choice, first_line
from dqmc.networks import MLP, UNet
from dqmc.transport import DDIM, ContinuousVP, DiscreteVP, Euler, Heun
from dqmc.transport.coordinates import Coordinates, Rescaling, Whitening
from dqmc.transport.diffusion import PREDICTIONS

Spec = dict[str, Any]

# These names are part of the checkpoint format: a class that moves keeps its entry.
OWN_CLASSES: dict[str, type] = {
    "dqmc.networks.MLP": MLP,
    "dqmc.networks.UNet": UNet,
    "dqmc.transport.ContinuousVP": ContinuousVP,
    "dqmc.transport.DiscreteVP": DiscreteVP,
    "dqmc.transport.Euler": Euler,
    "dqmc.transport.DDIM": DDIM,
    "dqmc.transport.Heun": Heun,
    "dqmc.transport.coordinates.Coordinates": Coordinates,
    "dqmc.transport.coordinates.Rescaling": Rescaling,
    "dqmc.transport.coordinates.Whitening": Whitening,
}
DTYPES = {"float32": torch.float32, "float64": torch.float64}


def describe(instance: Any) -> Spec:
    """The spec of a solver, schedule or coordinate change."""
    kind = type(instance)
    names = {own: name for name, own in OWN_CLASSES.items()}
    arguments = dataclasses.asdict(instance) if dataclasses.is_dataclass(kind) else {}
    return {"_target_": names.get(kind, f"{kind.__module__}.{kind.__qualname__}"), **arguments}


def build(spec: Any, trust: bool, **offered: Any) -> Any:
    """Construct `spec["_target_"]`, passing also those `offered` arguments that it declares."""
    if isinstance(spec, list):
        return [build(item, trust) for item in spec]
    if not isinstance(spec, dict) or "_target_" not in spec:
        return spec
    target = _resolve(spec["_target_"], trust)
    arguments = {key: build(value, trust) for key, value in spec.items() if key not in ("_target_", "_partial_")}
    if spec.get("_partial_"):
        return functools.partial(target, **arguments)
    if offered:
        declared = inspect.signature(target).parameters
        arguments = {key: value for key, value in offered.items() if key in declared} | arguments
    try:
        return target(**arguments)
    except TypeError as error:
        raise DqmcError(f"Cannot build {spec['_target_']}: {first_line(error)}. Check its options.") from error


def _resolve(name: str, trust: bool) -> Any:
    if name in OWN_CLASSES:
        return OWN_CLASSES[name]
    if not trust:
        raise DqmcError(
            f"The checkpoint names {name!r}, which is not one of dqmc's classes, and loading it would run that code. "
            "If you trust the file, pass trust=True to dqmc.load, or trust_checkpoint=true on the command line."
        )
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise DqmcError(f"Cannot import {name!r}: {first_line(error)}. Install it or fix the name.") from error


@dataclass(frozen=True)
class ModelSpec:
    """All that rebuilds a transport, apart from the weights."""

    shape: list[int]
    condition_shape: list[int] | None
    network: Spec
    schedule: Spec
    prediction: str
    solver: Spec
    coordinates: Spec
    names: list[str] | None = None
    dtype: str = "float32"

    def __post_init__(self) -> None:
        check_choice("prediction", self.prediction, PREDICTIONS)
        check_choice("dtype", self.dtype, DTYPES)

    def build_network(self, trust: bool) -> nn.Module:
        return build(self.network, trust, shape=self.shape, condition_shape=self.condition_shape)
