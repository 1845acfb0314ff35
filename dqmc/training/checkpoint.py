"""The checkpoint format: one dictionary of plain data and tensors, read with `weights_only=True`.

    format, format_version   "dqmc-checkpoint" and 1
    model                    the fields of ModelSpec
    weights                  the network's state, averaged over training
    origin                   the experiment, task, data, step and validation loss; the task's traits; how a fit went;
                             the settings of the training, and whether it finished; the labels of paired fields

last.ckpt also holds Lightning's training state under Lightning's own keys: see `foreign_state`.
"""

import copy
import dataclasses
import zipfile
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from dqmc.acceleration import lay_out_for
from dqmc.digests import content_digest, value_digest
from dqmc.errors import DqmcError, as_plain, first_line
from dqmc.files import COMMAND, Owner, StrPath, atomic_write, check_version
from dqmc.labelled.files.conditions import Conditions
from dqmc.labelled.parameters import Parameters
from dqmc.noise.defensive import FarLaw
from dqmc.samplers.points import Device
from dqmc.training.specs import DTYPES, OWN_CLASSES, ModelSpec, build, describe
from dqmc.transfers import CPU
from dqmc.transport import FlowTransport, Solver
from dqmc.transport.coordinates.calibration import Calibration
from dqmc.transport.coordinates.conditions import ConditionReader
from dqmc.transport.coordinates.regression import Regression

FORMAT = "dqmc-checkpoint"
FORMAT_VERSION = 1
MODEL_KEYS = ("format", "format_version", "model", "weights", "origin")


def checkpoint_content(spec: ModelSpec, weights: dict[str, Tensor], origin: dict[str, Any]) -> dict[str, Any]:
    header = {"format": FORMAT, "format_version": FORMAT_VERSION}
    model = as_plain(dataclasses.asdict(spec))
    if spec.calibration is None:  # so that earlier releases can read the file
        del model["calibration"]
    return header | {"model": model, "weights": dict(weights), "origin": as_plain(origin)}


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


def _was_fitted_to_a_density(origin: dict[str, Any]) -> bool:
    """Earlier releases did not record that. There, a user's problem had a density if it had no draws, or by its key."""
    task, options = origin.get("task", {}), origin.get("settings", {}).get("task", {})
    has_density = origin.get("has_density") or task.get("samples") is None or options.get("log_prob") is not None
    return "bounds" in task and "samples" in task and bool(has_density)


class TrainedTransport(FlowTransport):
    """A transport that knows how it was built, and so can be saved.

    After a fit to a density, `rung` says which kind of model it is, `reason` why, and `evaluations` what that took.
    `seed` is that of its fit or its training.
    """

    def __init__(self, spec: ModelSpec, weights: dict[str, Tensor], origin: dict[str, Any], trust: bool) -> None:
        # Our networks are built without memory, so a file cannot ask for more than the weights that it holds.
        network = spec.empty_network(trust)
        network.load_state_dict(weights, assign=True)
        lay_out_for(network, CPU)
        super().__init__(
            network.requires_grad_(False).eval(),
            spec.shape,
            schedule=build(spec.schedule, trust),
            prediction=spec.prediction,
            solver=build(spec.solver, trust),
            coordinates=build(spec.coordinates, trust),
            condition_shape=spec.condition_shape,
            dtype=DTYPES[spec.dtype],
        )
        self.spec, self.origin, self._is_own = spec, origin, spec.network["_target_"] in OWN_CLASSES
        self.names = None if spec.names is None else tuple(spec.names)
        self.named_parameters = None if spec.parameters is None else Parameters(spec.parameters)
        fitting = origin.get("fit", {})
        self.rung: str = fitting.get("rung", "network")
        self.reason: str = fitting.get("reason", "")
        self.evaluations: int = fitting.get("evaluations", 0)
        self.seed: int | None = origin.get("seed", origin.get("settings", {}).get("training", {}).get("seed"))
        self.is_proposal = _was_fitted_to_a_density(origin)
        self.base_width = fitting.get("base_width", 1.0)
        self.far_laws = tuple(FarLaw(reach, axis and tuple(axis)) for reach, axis in origin.get("far_laws", ()))
        if spec.calibration is not None and isinstance(self.coordinates, Regression):
            self.calibration = Calibration(self.coordinates, **spec.calibration)
        self.source: dict[str, str] = {}
        self.valid_time: str | None = None
        self._warned: set[str] | None = None
        self._reader: ConditionReader | None = None
        if isinstance(self.coordinates, Regression) and "condition" in origin.get("task", {}):
            self._reader = ConditionReader(self.coordinates, origin)

    @property
    def doubts(self) -> list[str]:
        """Advice that each estimate gives."""
        doubts = []
        if self.calibration is not None and self.calibration.solver not in ("", repr(self.solver)):
            doubts.append(
                f"The spread was calibrated for {self.calibration.solver}, and may be far off with {self.solver}. "
                "Fewer steps shrink it. Use that solver, or train with this one."
            )
        return doubts

    def warning_once(self) -> Self:
        """The same model for a run of many conditions, in which each doubt about them is given once."""
        changed = copy.copy(self)
        changed._warned = set()
        return changed

    def given(self, condition: Any) -> Self:
        """The same model for one condition: a tensor of `condition_shape`, in the data's own units.

        A model of `experiment=paired` also takes one time of xarray's objects, as its file has it, on any grid. Its
        samples then have the target's variables and labels.
        """
        if self._lacks_its_calibration:
            raise DqmcError(
                "This model has no calibration yet: only the best.ckpt of a finished training has one. Take that, or "
                "finish the training: repeat its command with hydra.run.dir=ITS_FOLDER. In Python, "
                "model.uncalibrated() predicts without one."
            )
        if self._reader is None:
            return super().given(condition)
        values, labelled = self._reader.read(condition, set() if self._warned is None else self._warned)
        changed = super().given(values)
        changed.labels = changed.named_parameters = None if labelled is None else labelled.labels
        changed.valid_time = None if labelled is None else labelled.time
        return changed

    @property
    def _lacks_its_calibration(self) -> bool:
        """Releases that recorded no labels did not calibrate."""
        origin = self.origin
        if self._reader is None or self.calibration is not None or "settings" not in origin:
            return False
        is_due = origin["settings"]["task"].get("calibrate", "labels" in origin)
        return bool(is_due) and not (origin.get("finished") or origin.get("uncalibrated"))

    def uncalibrated(self) -> Self:
        changed = super().uncalibrated()
        if changed._lacks_its_calibration:
            changed.origin = self.origin | {"uncalibrated": True}
        return changed

    def conditions_in(self, source: Any) -> Conditions:
        """Each time of xarray's objects, or of the files that `source` names."""
        if self._reader is None:
            raise DqmcError("Only a model of experiment=paired reads files or xarray's objects. Give this one tensors.")
        return self._reader.conditions_in(source)

    def __repr__(self) -> str:
        if not self.reason:
            return super().__repr__()
        fitted = f"Fitted(rung={self.rung!r}, dim={self.dim}, evaluations={self.evaluations:,}: {self.reason})"
        return "\nAllowed to miss mass: ".join([fitted, *self.origin["fit"].get("accepted_doubts", ())])

    def verify(self, weighted: bool, batch_size: int) -> None:
        if weighted and (doubts := self.origin.get("fit", {}).get("doubts")):  # earlier releases only warned of these
            raise DqmcError(f"{' '.join(doubts)} To go on without that mass, fit again with allow_missing_mass=True.")
        if not (self._is_own and type(self.solver) in OWN_CLASSES.values()):
            super().verify(weighted, batch_size)

    def save(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write a checkpoint that `dqmc.load` reads, with the current solver as its default.

        It replaces an earlier save of the same fit, and any other file only with `overwrite`.
        """
        calibration = None if self.calibration is None else self.calibration.as_record()
        spec = dataclasses.replace(self.spec, solver=describe(self.solver), calibration=calibration)
        content = checkpoint_content(spec, self.network.state_dict(), self.origin)
        # The same call of `fit` is the same job, even on a GPU, where it never gives the same weights twice.
        made_by = [self.origin.get(key) for key in ("task", "traits", "fitted_with")]
        owner = ["model", value_digest(made_by if made_by[-1] else content["weights"] or content["origin"])]
        write_tensors(Path(path).expanduser(), content, owner, overwrite)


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
        solver: "euler", "heun", "ddim", "ddpm" or an object; by default, the one that the model was saved with.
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
        transport = TrainedTransport(ModelSpec(**content["model"]), content["weights"], content["origin"], trust)
    except (KeyError, TypeError, RuntimeError) as error:
        raise DqmcError(f"{path} does not hold a whole model ({first_line(error)}). Train it again.") from error
    if transport.condition_shape is not None:
        transport.source = {
            "checkpoint": str(Path(path).expanduser().absolute()),
            "checkpoint_sha256": content_digest(Path(path).expanduser()),
        }
    return transport.using(solver, steps=steps).accelerated(device=device)
