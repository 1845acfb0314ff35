"""The checkpoint format: one dictionary of plain data and tensors, read with `weights_only=True`.

    format, format_version   "dqmc-checkpoint" and 1
    model                    the fields of ModelSpec
    weights                  the network's state, averaged over training
    origin                   the experiment, task, data, step and validation loss; the task's traits; how a fit went;
                             the settings of the training, and whether it finished; the labels of paired fields,
                             and the times that it has seen; probes of a network that was built in Python, and of
                             a user's objective

last.ckpt also holds Lightning's training state under Lightning's own keys: see `callbacks`.
"""

import copy
import dataclasses
import pkgutil
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from dqmc.devices import CPU, lay_out_for
from dqmc.errors import DqmcError, as_plain, first_line
from dqmc.files import COMMAND, Owner, StrPath, atomic_write, check_version, content_digest, value_digest
from dqmc.samplers.points import Device
from dqmc.structure import Parameters
from dqmc.training.batches import TrainingData
from dqmc.training.specs import DTYPES, OWN_CLASSES, ModelSpec, build, class_name, describe, foreign_classes
from dqmc.transport import Euler, FlowTransport, Objective, Solver
from dqmc.transport.model import Output

FORMAT = "dqmc-checkpoint"
FORMAT_VERSION = 1
MODEL_KEYS = ("format", "format_version", "model", "weights", "origin")
# An application's models are known by their change of variables, under its stored name.
MODELS = {
    "dqmc.transport.coordinates.Whitening": "dqmc.apps.posteriors.fit:FittedTransport",
    "dqmc.transport.regression.Regression": "dqmc.apps.paired.model:PairedTransport",
}

Checkpoint = dict[str, Any]
Trainer = Callable[[TrainingData, int], Checkpoint]
"""train(data, number) trains a new network; `number` counts the refits before it."""


def checkpoint_content(spec: ModelSpec, weights: dict[str, Tensor], origin: dict[str, Any]) -> dict[str, Any]:
    header = {"format": FORMAT, "format_version": FORMAT_VERSION}
    return header | {"model": spec.as_stored(), "weights": dict(weights), "origin": as_plain(origin)}


def write_tensors(
    path: StrPath, content: dict[str, Any], owner: Owner | None = COMMAND, overwrite: bool = False
) -> None:
    with atomic_write(path, owner, overwrite) as file:
        torch.save(content, file)


def read_tensors(path: Path, what: str, cure: str, lazily: bool = False) -> Any:
    """`lazily` reads the plain data and leaves the tensors on the disk, unchecked."""
    try:
        if lazily:
            return torch.load(path, map_location="meta", weights_only=True, mmap=True)
        # torch.load ignores the archive's checksums, so a flipped byte would pass as a weight.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("a checksum does not match")
        return torch.load(path, map_location="cpu", weights_only=True)
    except OSError as error:
        raise DqmcError(f"Cannot read {path}: {error.strerror}. {cure}") from error
    except Exception as error:
        raise DqmcError(f"{path} is truncated, damaged or not {what}. {cure}") from error


def read_checkpoint(path: StrPath, lazily: bool = False) -> dict[str, Any]:
    path = Path(path).expanduser()
    cure = "Give the checkpoints/best.ckpt of a finished training."
    if not path.is_file():
        raise DqmcError(f"There is no checkpoint file at {path}. {cure}")
    content = read_tensors(path, "a dqmc checkpoint", cure, lazily)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise DqmcError(f"{path} is a PyTorch file, but not a dqmc checkpoint. {cure}")
    check_version(path, content.get("format_version"), FORMAT_VERSION)
    return content


class TrainedTransport(FlowTransport):
    """A transport that knows how it was built, and so can be saved.

    `seed` is that of its fit or its training, and `source` names the file of a conditional one. A `network` or an
    `objective` that is at hand is not built again.
    """

    def __init__(
        self,
        spec: ModelSpec,
        weights: dict[str, Tensor],
        origin: dict[str, Any],
        trust: bool,
        network: nn.Module | None = None,
        objective: Objective | None = None,
    ) -> None:
        network = lay_out_for(spec.with_weights(weights, origin, trust), CPU) if network is None else network
        super().__init__(
            network.requires_grad_(False).eval(),
            spec.shape,
            objective=spec.checked_objective(objective or spec.build_objective(trust), origin),
            solver=build(spec.solver, trust),
            coordinates=build(spec.coordinates, trust),
            condition_shape=spec.condition_shape,
            classes=spec.classes,
            can_be_guided=spec.can_be_guided,
            dtype=DTYPES[spec.dtype],
        )
        self.spec, self.origin = spec, origin
        self.seed: int | None = origin.get("seed", origin.get("settings", {}).get("training", {}).get("seed"))
        self.source: dict[str, str] = {}
        names = None if spec.names is None else tuple(spec.names)
        self.output = Output(names, None if spec.parameters is None else Parameters(spec.parameters))

    def uncalibrated(self) -> Self:
        """The same model without any calibration, as it was trained."""
        return copy.copy(self)

    def verify(self, weighted: bool, batch_size: int) -> None:
        """Only a user's network or solver needs a trial."""
        if not (self.spec.network["_target_"] in OWN_CLASSES and class_name(self.solver) in OWN_CLASSES):
            super().verify(weighted, batch_size)

    def save(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write a checkpoint that `dqmc.load` reads, with the current solver as its default.

        It replaces an earlier save of the same fit, and any other file only with `overwrite`.
        """
        spec = dataclasses.replace(self.spec, solver=describe(self.solver))
        content = checkpoint_content(spec, self.network.state_dict(), self.origin)
        # The same call of `fit` is the same job, even on a GPU, where it never gives the same weights twice.
        made_by = [self.origin.get(key) for key in ("task", "traits", "fitted_with")]
        owner = ["model", value_digest(made_by if made_by[-1] else content["weights"] or content["origin"])]
        write_tensors(Path(path).expanduser(), content, owner, overwrite)


def transport_of(content: Checkpoint, trust: bool, solver: str | Solver | None = None, **parts: Any) -> Any:
    """The `TrainedTransport` that a checkpoint holds, of its application's subclass if it has one.

    A stored solver that another `solver` replaces is never imported.
    """
    spec = ModelSpec(**content["model"])
    if solver is not None and foreign_classes(spec.solver):
        grid = {key: spec.solver[key] for key in ("steps", "spacing") if key in spec.solver and isinstance(solver, str)}
        spec = dataclasses.replace(spec, solver=describe(Euler(**grid)))
    name = MODELS.get(spec.coordinates["_target_"])
    kind = TrainedTransport if name is None else pkgutil.resolve_name(name)
    return kind(spec, content["weights"], content["origin"], trust, **parts)


def load(
    path: StrPath,
    *,
    solver: str | Solver | None = None,
    steps: int | None = None,
    device: Device = "cpu",
    trust: bool = False,
) -> TrainedTransport:
    """Rebuild a transport from a checkpoint alone.

    Args:
        path: A `best.ckpt` or `last.ckpt` of a training, or a file that `transport.save` wrote.
        solver: "euler", "heun", "ddim", "ddpm", "dpm" or an object; by default, the one that the model was saved with.
        steps: The number of solver steps, in place of the saved one.
        device: Where the model runs.
        trust: Allow the file to name classes outside dqmc. Loading then imports and runs them.

    Examples:
        >>> dqmc.fit(log_prob=torch.distributions.Normal(torch.ones(2), 3.0)).save("model.ckpt")
        >>> dqmc.load("model.ckpt")(dqmc.randn(8, 2)).shape
        torch.Size([8, 2])
    """
    content = read_checkpoint(path)
    try:
        transport: TrainedTransport = transport_of(content, trust, solver)
    except (KeyError, TypeError, RuntimeError) as error:
        raise DqmcError(f"{path} does not hold a whole model ({first_line(error)}). Train it again.") from error
    if transport.condition_shape is not None:
        transport.source = {
            "checkpoint": str(Path(path).expanduser().absolute()),
            "checkpoint_sha256": content_digest(Path(path).expanduser()),
        }
    return transport.using(solver, steps=steps).accelerated(device=device)
