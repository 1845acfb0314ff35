"""The checkpoint format: one dictionary of plain data and tensors, read with `weights_only=True`.

    format, format_version   "dqmc-checkpoint" and 1
    model                    the fields of ModelSpec
    weights                  the network's state, averaged over training
    origin                   the experiment, task, data, step and validation loss

last.ckpt also holds Lightning's training state under Lightning's own keys.
"""

import contextlib
import dataclasses
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dqmc.errors import DqmcError, first_line
from dqmc.files import StrPath, atomic_write, check_version
from dqmc.samplers.points import Device
from dqmc.training.specs import DTYPES, OWN_CLASSES, ModelSpec, build, describe
from dqmc.transport import FlowTransport, Solver

FORMAT = "dqmc-checkpoint"
FORMAT_VERSION = 1


def checkpoint_content(spec: ModelSpec, weights: dict[str, Tensor], origin: dict[str, Any]) -> dict[str, Any]:
    header = {"format": FORMAT, "format_version": FORMAT_VERSION}
    return header | {"model": dataclasses.asdict(spec), "weights": dict(weights), "origin": origin}


def write_tensors(path: StrPath, content: dict[str, Any]) -> None:
    with atomic_write(path) as file:
        torch.save(content, file)


def read_tensors(path: Path, what: str, cure: str) -> Any:
    try:
        # torch.load ignores the archive's checksums, so a flipped byte would pass as a weight.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("a checksum does not match")
        return torch.load(path, map_location="cpu", weights_only=True)
    except OSError as error:
        raise DqmcError(f"Cannot read {path}: {error.strerror}. {cure}") from error
    except Exception as error:
        raise DqmcError(f"{path} is truncated, damaged or not {what}. {cure}") from error


def read_checkpoint(path: StrPath) -> dict[str, Any]:
    path = Path(path).expanduser()
    cure = "Give the checkpoints/best.ckpt of a finished training."
    if not path.is_file():
        raise DqmcError(f"There is no checkpoint file at {path}. {cure}")
    content = read_tensors(path, "a dqmc checkpoint", cure)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise DqmcError(f"{path} is a PyTorch file, but not a dqmc checkpoint. {cure}")
    check_version(path, content.get("format_version"), FORMAT_VERSION)
    return content


class TrainedTransport(FlowTransport):
    """A transport that knows how it was built, and so can be saved."""

    def __init__(self, spec: ModelSpec, weights: dict[str, Tensor], origin: dict[str, Any], trust: bool) -> None:
        # Our networks are built without memory, so a file cannot ask for more than the weights that it holds.
        own = spec.network["_target_"] in OWN_CLASSES
        with torch.random.fork_rng(devices=[]), torch.device("meta") if own else contextlib.nullcontext():
            network = spec.build_network(trust)
        network.load_state_dict(weights, assign=True)
        super().__init__(
            network.requires_grad_(False),
            spec.shape,
            schedule=build(spec.schedule, trust),
            prediction=spec.prediction,
            solver=build(spec.solver, trust),
            coordinates=build(spec.coordinates, trust),
            condition_shape=spec.condition_shape,
            dtype=DTYPES[spec.dtype],
        )
        self.spec, self.origin = spec, origin
        self.names = None if spec.names is None else tuple(spec.names)

    def save(self, path: StrPath) -> None:
        """Write a checkpoint that `dqmc.load` reads, with the current solver as its default."""
        spec = dataclasses.replace(self.spec, solver=describe(self.solver))
        write_tensors(Path(path).expanduser(), checkpoint_content(spec, self.network.state_dict(), self.origin))


def load(
    path: StrPath,
    *,
    solver: str | Solver | None = None,
    steps: int | None = None,
    device: Device = "cpu",
    trust: bool = False,
) -> TrainedTransport:
    """Rebuild a transport from a checkpoint alone, by default with the solver that its experiment uses.

    Nothing outside dqmc's own classes is imported or called unless `trust` is true.
    """
    content = read_checkpoint(path)
    try:
        transport = TrainedTransport(ModelSpec(**content["model"]), content["weights"], content["origin"], trust)
    except (KeyError, TypeError, RuntimeError) as error:
        raise DqmcError(f"{path} does not hold a whole model ({first_line(error)}). Train it again.") from error
    return transport.using(solver, steps=steps).accelerated(device=device)
