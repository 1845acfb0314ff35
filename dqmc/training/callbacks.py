"""What happens around the training steps: checkpoints, and surviving preemption."""

import copy
import io
import logging
import math
import pickle
import signal
import sys
import warnings
from collections import OrderedDict
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import CheckpointIO
from torch import Tensor

from dqmc.errors import DqmcError, DqmcWarning, first_line
from dqmc.files import remove
from dqmc.training.checkpoint import MODEL_KEYS, read_checkpoint, write_tensors
from dqmc.training.hardware import Preempted, current_handlers

log = logging.getLogger(__name__)


def finished_step(trainer: Trainer, batch_idx: int) -> bool:
    return (batch_idx + 1) % trainer.accumulate_grad_batches == 0


class AtomicCheckpointIO(CheckpointIO):
    """With `trust`, a training may resume from a state that holds objects of any class."""

    def __init__(self, trust: bool) -> None:
        super().__init__()
        self.trust = trust

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        foreign = {key: packed(state, self.trust) for key, state in checkpoint.items() if key not in MODEL_KEYS}
        write_tensors(path, checkpoint | foreign, overwrite=True)  # ours were claimed, and a callback knows its own

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return {key: unpacked(content, self.trust) for key, content in read_checkpoint(path).items()}

    def remove_checkpoint(self, path: Any) -> None:
        remove(Path(path))


class Checkpoints(Checkpoint):
    """After each validation, write best.ckpt if it improved and then last.ckpt; with no folder, only keep the best.

    In that order, a kill between the two writes only repeats some steps. Lightning calls its `Checkpoint`s last, so the
    other callbacks are saved after they have seen the validation.
    """

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.best_loss = math.inf
        self.best: dict[str, Any] = {}

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if trainer.global_step >= module.total_steps:
            trainer.should_stop = True  # which makes Lightning validate once more

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        module.check_rebuilding()
        if module.validation_loss < self.best_loss:
            self.best_loss = module.validation_loss
            if self.folder is None:
                self.best = copy.deepcopy(module.model_content())
            elif trainer.is_global_zero:
                write_tensors(self.folder / "best.ckpt", module.model_content())
        if self.folder is not None:
            trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["was_stopped"] = trainer.should_stop

    def state_dict(self) -> dict[str, Any]:
        return {"best_loss": self.best_loss}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best_loss = state_dict["best_loss"]


class Preemption(Checkpoint):
    """On SIGTERM, SIGUSR1 or SIGUSR2: finish the step, write last.ckpt, and raise Preempted."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "last.ckpt"
        self.earlier = current_handlers()
        self.pending: set[int] = set()

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        for number in self.earlier:
            signal.signal(number, lambda number, frame: self.pending.add(number))

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        # A step that ends in a validation must not be saved without it, or a resume would skip that validation.
        step = trainer.global_step
        if finished_step(trainer, batch_idx) and step % module.recipe.validate_every and not trainer.should_stop:
            self._respond(trainer, module)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.global_step < module.total_steps:
            self._respond(trainer, module)

    def _respond(self, trainer: Trainer, module: Any) -> None:
        # Ranks get a signal at different moments, and must act on it at the same step. They vote on the CPU, so that no
        # step waits for the device.
        flags = torch.tensor([float(number in self.pending) for number in self.earlier], device="cpu")
        votes = trainer.strategy.reduce(flags, reduce_op="sum").tolist()
        received = [number for number, count in zip(self.earlier, votes, strict=True) if count]
        if not received:
            return
        self.pending.difference_update(received)
        trainer.save_checkpoint(self.path, weights_only=False)
        number, handler = received[-1], self.earlier[received[-1]]
        event = f"{signal.Signals(number).name} at step {trainer.global_step}"
        log.info(f"{event}: saved {self.path}")
        if number == signal.SIGTERM and callable(handler):  # submitit sits out SIGTERM, and waits for SIGUSR2
            handler(number, None)
        else:
            raise Preempted(f"Stopped by {event}: to go on, run the same command in the same run folder.", number)


# The state of others' callbacks, optimizers and schedulers, packed so that the model loads without their classes.
#
# A checkpoint holds only plain data and tensors. A state that has other objects is pickled into a tensor of bytes, and
# only a training that resumes unpacks it.

PACKED = "dqmc-pickled"
# Containers, paths and NumPy's numbers: rebuilding one runs no code of the file's choosing.
HARMLESS = {
    "builtins": {"bool", "bytearray", "complex", "dict", "float", "frozenset", "int", "list", "range", "set", "str"},
    "collections": {"Counter", "OrderedDict", "defaultdict", "deque"},
    "datetime": {"date", "datetime", "timedelta"},
    "numpy": {"_frombuffer", "_reconstruct", "dtype", "ndarray", "scalar"},
    "pathlib": {"PosixPath", "WindowsPath"},
}


def _is_plain(value: Any) -> bool:
    if type(value) in (dict, OrderedDict):
        return all(map(_is_plain, [*value, *value.values()]))
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return type(value) in (type(None), bool, int, float, str, Tensor)


class _Pickler(pickle.Pickler):
    """Tensors stay outside the pickle, where `torch.load` can move them to another device."""

    def __init__(self, file: io.BytesIO, tensors: list[Tensor]) -> None:
        super().__init__(file)
        self.tensors = tensors

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Tensor):
            return None
        self.tensors.append(value.detach())
        return len(self.tensors) - 1


class _Unpickler(pickle.Unpickler):
    def __init__(self, packed: dict[str, Any], trust: bool) -> None:
        super().__init__(io.BytesIO(packed[PACKED].numpy().tobytes()))
        self.tensors, self.trust = packed["tensors"], trust

    def persistent_load(self, number: int) -> Tensor:
        return self.tensors[number]

    def find_class(self, module: str, name: str) -> Any:
        is_harmless = module in sys.modules and name in HARMLESS.get(module.partition(".")[0], ())
        if not (is_harmless or self.trust):
            raise DqmcError(
                f"The saved training state holds a {module}.{name}, and resuming would run that code. If you trust "
                "the folder, resume with trust_checkpoint=true."
            )
        return super().find_class(module, name)


def packed(state: Any, trust: bool) -> Any:
    """`state` as plain data. It warns now if resuming will need more trust than this training has."""
    if _is_plain(state):
        return state
    file, tensors = io.BytesIO(), list[Tensor]()
    try:
        _Pickler(file, tensors).dump(state)
    except (pickle.PickleError, AttributeError, TypeError) as error:
        raise DqmcError(
            f"The state of a callback, the optimizer or the scheduler cannot be saved ({first_line(error)}). Let its "
            "state_dict return numbers, lists and tensors."
        ) from error
    content = {PACKED: torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8), "tensors": tensors}
    try:
        unpacked(content, trust)
    except DqmcError as refusal:
        warnings.warn(str(refusal), DqmcWarning, stacklevel=2)
    return content


def unpacked(content: Any, trust: bool) -> Any:
    return _Unpickler(content, trust).load() if isinstance(content, dict) and PACKED in content else content
