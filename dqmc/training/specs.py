"""A model as plain data, and its rebuilding, which imports nothing outside dqmc unless the caller trusts the data."""

import dataclasses
import functools
import inspect
import io
import json
import math
import pickle
import pkgutil
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from dqmc.devices import CPU, first_weight, full_precision, is_out_of_memory, upload
from dqmc.errors import DqmcError, as_plain, check_choice, check_options, first_line
from dqmc.networks.unet import DiffusersNetwork, as_network, is_of_diffusers, sizes_for
from dqmc.samplers.points import torch_generator
from dqmc.settings import flatten, from_the_environment, listed
from dqmc.training.batches import TrainingData, as_one_hot
from dqmc.transport.adapters import in_eval_mode
from dqmc.transport.objectives import PREDICTIONS, Objective, as_objective
from dqmc.transport.schedules import Schedule

Spec = dict[str, Any]

# Each class's name in checkpoints, which never changes, and the module that defines it now.
OWN_CLASSES = {
    "dqmc.networks.MLP": "dqmc.networks.mlp",
    "dqmc.networks.UNet": "dqmc.networks.unet",
    "dqmc.networks.mlp.Zero": "dqmc.networks.mlp",
    "dqmc.transport.ContinuousVP": "dqmc.transport.schedules",
    "dqmc.transport.DiscreteVP": "dqmc.transport.schedules",
    "dqmc.transport.Denoising": "dqmc.transport.objectives",
    "dqmc.transport.FlowMatching": "dqmc.transport.objectives",
    "dqmc.transport.EDM": "dqmc.transport.objectives",
    "dqmc.transport.DPM": "dqmc.transport.solvers",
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
NOT_PLAIN = "<not plain data>"
DENOISING: Spec = {"_target_": "dqmc.transport.Denoising"}
# An objective may measure so many examples, within so many values.
MEASURED_EXAMPLES, MEASURED_VALUES = 1024, 2**22
PROBED_VALUES = 64
# Two networks are the same if their probes differ by this share at most: on one device, and on any two.
SAME_DEVICE_GAP, ANY_DEVICE_GAP = 1e-4, 1e-2


def class_name(instance: Any) -> str:
    """As a checkpoint has it."""
    path = f"{type(instance).__module__}.{type(instance).__qualname__}"
    return STORED_NAMES.get(path, path)


def _arguments_of(instance: Any) -> dict[str, Any]:
    names = inspect.signature(type(instance)).parameters
    return {name: getattr(instance, name) for name in names if hasattr(instance, name)}


def describe(instance: Any) -> Spec:
    """The spec of a solver, objective, schedule or coordinate change: its class, and the arguments that rebuild it."""
    arguments = _arguments_of(instance)
    parts = {name: arguments.pop(name) for name, value in list(arguments.items()) if isinstance(value, Schedule)}
    spec = {"_target_": class_name(instance), **as_plain(arguments)}
    if spec["_target_"] not in OWN_CLASSES and not _rebuilds(instance, arguments, parts):
        raise DqmcError(
            f"This {type(instance).__name__} cannot be saved with all its options. Make it a frozen dataclass whose "
            "fields are numbers, text, lists or tensors."
        )
    return spec | {name: describe(part) for name, part in parts.items()}


def _rebuilds(instance: Any, arguments: dict[str, Any], parts: dict[str, Any]) -> bool:
    file = io.BytesIO()
    try:
        torch.save(as_plain(arguments), file)
        rebuilt = type(instance)(**torch.load(io.BytesIO(file.getvalue()), weights_only=True), **parts)
    except (TypeError, AttributeError, pickle.PickleError):
        return False
    return all(
        repr(as_plain(getattr(instance, name))) == repr(as_plain(value)) for name, value in vars(rebuilt).items()
    )


def describe_network(network: Any) -> Spec:
    """As far as it shows its constructor's plain arguments. Loading checks that they were enough."""
    if isinstance(network, DiffusersNetwork):
        network, arguments = network.model, dict(network.model.config)
    else:
        arguments = network.arguments if class_name(network) in OWN_CLASSES else _arguments_of(network)
    named = {name: value for name, value in as_plain(arguments).items() if not name.startswith("_")}
    plain = json.loads(json.dumps(named, default=lambda _: NOT_PLAIN))
    return {"_target_": class_name(network)} | {
        name: each for name, each in plain.items() if NOT_PLAIN not in str(each)
    }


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
    """All that rebuilds a transport, apart from the weights.

    An `objective` that declares `schedule` or `prediction` is given those. `classes` has each one's count in training.
    With `has_index`, the condition is a whole number that the network takes as it is.
    """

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
    objective: Spec = dataclasses.field(default_factory=DENOISING.copy)
    classes: dict[str, int] | None = None
    can_be_guided: bool = False
    has_index: bool = False
    value_range: list[float] | None = None

    def __post_init__(self) -> None:
        check_choice("prediction", self.prediction, PREDICTIONS)
        check_choice("dtype", self.dtype, DTYPES)

    def as_stored(self) -> dict[str, Any]:
        """Without the later fields that are at their defaults, so that earlier releases can read the file."""
        fields = as_plain(dataclasses.asdict(self))
        later = {"calibration": None, "objective": DENOISING, "classes": None, "can_be_guided": False}
        later |= {"has_index": False, "value_range": None}
        return {name: value for name, value in fields.items() if name not in later or value != later[name]}

    def for_data(self, data: TrainingData, drops_labels: bool = False) -> "ModelSpec":
        kept = {name: getattr(data, name) for name in ("names", "dtype", "parameters", "classes", "value_range")}
        objective = self.build_objective(trust=True)
        if len(data.train) and type(objective).for_data is not Objective.for_data:
            count = min(MEASURED_EXAMPLES, MEASURED_VALUES // math.prod(self.shape) + 1)
            x, condition = data.train.read(torch.arange(count, device=CPU) * len(data.train) // count, 0)
            kept["objective"] = describe(objective.for_data(data.coordinates.encode(x, condition)))
        is_guidable = bool(data.classes) and drops_labels
        return dataclasses.replace(self, coordinates=describe(data.coordinates), can_be_guided=is_guidable, **kept)

    def build_objective(self, trust: bool) -> Objective:
        objective = build(self.objective, trust, schedule=build(self.schedule, trust), prediction=self.prediction)
        if not isinstance(objective, Objective):
            raise DqmcError(f"{self.objective['_target_']} is no objective. Subclass dqmc.transport.Objective.")
        return as_objective(objective)

    def objective_record(self, objective: Objective) -> dict[str, Any]:
        """For a checkpoint's origin. A user's class is stored by its name, and its code may change."""
        return {"objective_probe": objective.probe()} if foreign_classes([self.objective, self.schedule]) else {}

    def checked_objective(self, objective: Objective, origin: dict[str, Any]) -> Objective:
        then, now = origin.get("objective_probe"), self.objective_record(objective).get("objective_probe")
        if then and now and not math.dist(then, now) <= SAME_DEVICE_GAP * math.hypot(*then):
            names = " or ".join(sorted(foreign_classes([self.objective, self.schedule])))
            raise DqmcError(
                f"{names} has changed since this model was trained, and would misread its network. Restore that code "
                "and give the new class another name, or train again."
            )
        return objective

    def build_network(self, trust: bool, device: torch.device = CPU) -> nn.Module:
        """On `device` whatever the default one is, so that a seed gives the same first weights everywhere."""
        sizes: dict[str, Any] = {"shape": self.shape, "condition_shape": self.condition_shape}
        if is_of_diffusers(_resolve(self.network["_target_"], trust)):
            sizes = sizes_for(**sizes)
        with device:
            network = build(self.network, trust, **sizes)
        if not isinstance(network, nn.Module):
            raise DqmcError(f"{self.network['_target_']} gives a {type(network).__name__}. A network is an nn.Module.")
        network = as_network(network)
        if any(map(is_lazy, [*network.parameters(), *network.buffers()])):  # they get their sizes from the first call
            self._output_of(network)
        return network

    def empty_network(self, trust: bool) -> nn.Module:
        """One whose weights are of no use. Ours take no memory; a user's may read its tensors while it is built."""
        is_own = self.network["_target_"] in OWN_CLASSES
        with torch.random.fork_rng(devices=[]):
            return self.build_network(trust, torch.device("meta") if is_own else CPU)

    def with_weights(
        self,
        weights: dict[str, Tensor],
        origin: dict[str, Any],
        trust: bool,
        network: nn.Module | None = None,
        device: torch.device | None = None,
    ) -> nn.Module:
        """The `network`, or a new one, with these weights. It must give the origin's `probe`, if there is one.

        `device` is the one that made the probe, if it is at hand.
        """
        # Our networks are built without memory, so a file cannot ask for more than the weights that it holds.
        is_new = network is None
        network = self.empty_network(trust) if network is None else network
        cure = "Keep all that is random or learned in parameters or buffers, and let no callback change them."
        if device is None:
            cure = f"Build it as it was, for DiffusionModule.load_from_checkpoint(network=...). {cure}"
        try:
            # Copying keeps weights that are tied, but needs their memory and their type.
            own = {name: each for name, each in network.state_dict().items() if isinstance(each, Tensor)}
            is_unfit = any(each.is_meta or each.dtype != weights.get(name, each).dtype for name, each in own.items())
            network.load_state_dict(weights, assign=is_new and is_unfit)
        except RuntimeError as error:
            if "probe" not in origin:
                raise
            raise DqmcError(f"The checkpoint's state_dict does not fit the rebuilt network. {cure}") from error
        if "probe" in origin:
            then, now = origin["probe"], self.probe(network.to(device or CPU))
            if not math.dist(then, now) <= (SAME_DEVICE_GAP if device else ANY_DEVICE_GAP) * math.hypot(*then):
                raise DqmcError(
                    f"The state_dict does not rebuild the network that was trained: its output differs. {cure}"
                )
        return network

    def check_that_it_repeats(self, weights: dict[str, Tensor]) -> None:
        """Two networks that are built from the spec must be one function. It may lack the arguments to build any."""
        with torch.random.fork_rng(devices=[]):
            try:
                first, second = (self.build_network(trust=True) for _ in range(2))
                first.load_state_dict(weights)
                origin = {"probe": self.probe(first)}
            except Exception:
                return
        self.with_weights(weights, origin, trust=True, network=second, device=CPU)

    def with_objective(self, objective: Objective) -> tuple["ModelSpec", Objective]:
        """For one that a user has built again. It gets what was measured on the data, and must agree in the rest."""
        stored = {"schedule": self.schedule, "prediction": self.prediction.replace("velocity", "v")} | self.objective
        if measured := {key: stored.get(key) for key, value in _arguments_of(objective).items() if value is None}:
            objective = type(objective)(**_arguments_of(objective) | measured)
        then, now = flatten(stored), flatten(describe(objective))
        if other := {key: then[key] for key in now if then.get(key, now[key]) != now[key]}:
            raise DqmcError(f"The checkpoint's objective has {listed(other)}, and this one does not. Give that one.")
        return dataclasses.replace(self, objective=describe(objective)), objective

    def probe(self, network: nn.Module) -> list[float]:
        """Some of its outputs for fixed inputs, by which it is known again."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            output = self._output_of(network).flatten()
        return output[:: len(output) // PROBED_VALUES + 1].cpu().double().nan_to_num().tolist()

    def _output_of(self, network: nn.Module) -> Tensor:
        weight = first_weight(network)
        count, generator = max(2, PROBED_VALUES // math.prod(self.shape)), torch_generator(0)
        inputs = [torch.randn(count, *self.shape, generator=generator, device=CPU)]
        inputs.append(torch.linspace(0.1, 0.9, count, device=CPU))
        if self.classes:
            classes = torch.randint(len(self.classes), (count,), generator=generator, device=CPU)
            inputs.append(as_one_hot(classes, len(self.classes)))
        elif self.condition_shape is not None:  # these are 0 as an index
            inputs.append(torch.rand(count, *self.condition_shape, generator=generator, device=CPU) / 2)
        inputs = [upload(each, weight.device, weight.dtype) for each in inputs]
        inputs[2:] = [each.long() if self.has_index else each for each in inputs[2:]]
        call = f"network(x, t{', condition' * (len(inputs) > 2)}), for x of shape {tuple(inputs[0].shape)}"
        try:
            with torch.no_grad(), in_eval_mode(network.modules()), full_precision(weight.device):
                output = network(*inputs)
        except (TypeError, RuntimeError, IndexError, ValueError) as error:
            if isinstance(error, DqmcError) or is_out_of_memory(error):
                raise
            raise DqmcError(
                f"The call {call}, fails: {first_line(error).rstrip('.')}. Change the network or the size."
            ) from error
        if not isinstance(output, Tensor) or output.shape != inputs[0].shape:
            found = tuple(output.shape) if isinstance(output, Tensor) else f"a {type(output).__name__}"
            raise DqmcError(f"The call {call}, gives {found}. It must give a tensor of the shape of x.")
        return output
