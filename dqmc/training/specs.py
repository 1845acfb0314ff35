"""A model as plain data, and its rebuilding, which imports nothing outside dqmc unless the caller trusts the data."""

import dataclasses
import functools
import inspect
import io
import pickle
import pkgutil
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from dqmc.devices import CPU
from dqmc.errors import DqmcError, as_plain, check_choice, check_options, first_line
from dqmc.settings import from_the_environment
from dqmc.training.batches import TrainingData
from dqmc.transport.adapters import in_eval_mode
from dqmc.transport.solvers import PREDICTIONS

Spec = dict[str, Any]

# Each class's name in checkpoints, which never changes, and the module that defines it now.
OWN_CLASSES = {
    "dqmc.networks.MLP": "dqmc.networks.mlp",
    "dqmc.networks.UNet": "dqmc.networks.unet",
    "dqmc.networks.mlp.Zero": "dqmc.networks.mlp",
    "dqmc.transport.ContinuousVP": "dqmc.transport.schedules",
    "dqmc.transport.DiscreteVP": "dqmc.transport.schedules",
    "dqmc.transport.Euler": "dqmc.transport.solvers",
    "dqmc.transport.DDIM": "dqmc.transport.solvers",
    "dqmc.transport.DDPM": "dqmc.transport.solvers",
    "dqmc.transport.Heun": "dqmc.transport.solvers",
    "dqmc.transport.coordinates.Coordinates": "dqmc.transport.flow",
    "dqmc.transport.coordinates.Rescaling": "dqmc.transport.flow",
    "dqmc.transport.coordinates.Whitening": "dqmc.apps.posteriors.whitening",
    "dqmc.transport.regression.Regression": "dqmc.apps.paired.regression",
}
STORED_NAMES = {f"{module}.{name.rpartition('.')[2]}": name for name, module in OWN_CLASSES.items()}
HYDRA_KEYS = ("_target_", "_args_", "_partial_", "_convert_", "_recursive_")
DTYPES = {"float32": torch.float32, "float64": torch.float64}


def class_name(instance: Any) -> str:
    """As a checkpoint has it."""
    path = f"{type(instance).__module__}.{type(instance).__qualname__}"
    return STORED_NAMES.get(path, path)


def describe(instance: Any) -> Spec:
    """The spec of a solver, schedule or coordinate change: its class, and the arguments that rebuild it."""
    kind = type(instance)
    arguments = {
        name: getattr(instance, name) for name in inspect.signature(kind).parameters if hasattr(instance, name)
    }
    spec = {"_target_": class_name(instance), **as_plain(arguments)}
    if spec["_target_"] not in OWN_CLASSES and not _rebuilds(instance, arguments):
        raise DqmcError(
            f"This {kind.__name__} cannot be saved with all its options. Make it a frozen dataclass whose fields are "
            "numbers, text, lists or tensors."
        )
    return spec


def _rebuilds(instance: Any, arguments: dict[str, Any]) -> bool:
    file = io.BytesIO()
    try:
        torch.save(as_plain(arguments), file)
        rebuilt = type(instance)(**torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    except (TypeError, AttributeError, pickle.PickleError):
        return False
    return all(
        repr(as_plain(getattr(instance, name))) == repr(as_plain(value)) for name, value in vars(rebuilt).items()
    )


def build(spec: Any, trust: bool, **offered: Any) -> Any:
    """Construct `spec["_target_"]` by Hydra's rules, passing also those `offered` arguments that it declares."""
    if isinstance(spec, list):
        return [build(item, trust) for item in spec]
    if not isinstance(spec, dict):
        return from_the_environment(spec) if trust else spec
    if "_target_" not in spec:
        return {key: build(value, trust) for key, value in spec.items()}
    target = _resolve(spec["_target_"], trust)
    positional = [_argument(value, spec, trust) for value in spec.get("_args_", ())]
    named = {key: _argument(value, spec, trust) for key, value in spec.items() if key not in HYDRA_KEYS}
    if spec.get("_partial_"):
        return functools.partial(target, *positional, **named)
    check_options(spec["_target_"], target, named)
    if offered:
        unfilled = list(inspect.signature(target).parameters)[len(positional) :]
        named = {key: value for key, value in offered.items() if key in unfilled} | named
    try:
        return target(*positional, **named)
    except TypeError as error:
        raise DqmcError(f"Cannot build {spec['_target_']}: {first_line(error)}. Check its options.") from error


def _argument(value: Any, owner: Spec, trust: bool) -> Any:
    """Lists and mappings are plain, unless their owner asks for OmegaConf's with `_convert_: none`."""
    if owner.get("_recursive_", True):
        value = build(value, trust)
    if owner.get("_convert_") == "none" and isinstance(value, dict | list):
        from omegaconf import OmegaConf

        return OmegaConf.create(value, flags={"allow_objects": True})
    return value


def foreign_classes(spec: Any) -> set[str]:
    """The classes outside dqmc that building `spec` would import."""
    if not isinstance(spec, dict | list):
        return set()
    found = {name for part in (spec.values() if isinstance(spec, dict) else spec) for name in foreign_classes(part)}
    own = {str(spec["_target_"])} if isinstance(spec, dict) and "_target_" in spec else set()
    return (found | own) - OWN_CLASSES.keys()


def _resolve(name: str, trust: bool) -> Any:
    if name in OWN_CLASSES:
        return pkgutil.resolve_name(f"{OWN_CLASSES[name]}:{name.rpartition('.')[2]}")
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
    parameters: dict[str, list[int]] | None = None
    calibration: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        check_choice("prediction", self.prediction, PREDICTIONS)
        check_choice("dtype", self.dtype, DTYPES)

    def for_data(self, data: TrainingData) -> "ModelSpec":
        described = describe(data.coordinates)
        return dataclasses.replace(
            self, coordinates=described, names=data.names, dtype=data.dtype, parameters=data.parameters
        )

    def build_network(self, trust: bool, device: torch.device = CPU) -> nn.Module:
        """On `device` whatever the default one is, so that a seed gives the same first weights everywhere."""
        with device:
            network = build(self.network, trust, shape=self.shape, condition_shape=self.condition_shape)
        if not isinstance(network, nn.Module):
            raise DqmcError(f"{self.network['_target_']} gives a {type(network).__name__}. A network is an nn.Module.")
        if any(map(is_lazy, [*network.parameters(), *network.buffers()])):
            self._initialize_lazy_layers(network)
        return network

    def _initialize_lazy_layers(self, network: nn.Module) -> None:
        """They get their sizes from the first call."""
        conditions = [] if self.condition_shape is None else [torch.zeros(2, *self.condition_shape, device=CPU)]
        with torch.no_grad(), in_eval_mode(network.modules()):
            network(torch.zeros(2, *self.shape, device=CPU), torch.ones(2, device=CPU), *conditions)

    def empty_network(self, trust: bool) -> nn.Module:
        """One whose weights are of no use. Ours take no memory; a user's may read its tensors while it is built."""
        is_own = self.network["_target_"] in OWN_CLASSES
        with torch.random.fork_rng(devices=[]):
            return self.build_network(trust, torch.device("meta") if is_own else CPU)
