"""A training that goes on in its folder, or that starts from another's weights."""

import logging
import shutil
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from dqmc.cli import trainings
from dqmc.cli.choosing import lowest_loss
from dqmc.cli.command_line import LENGTH_KEYS
from dqmc.cli.saved_work import SETTINGS, SavedWork
from dqmc.cli.trainings import EARLIER, Settings, Training, training_settings
from dqmc.errors import DqmcError, DqmcWarning, as_plain
from dqmc.files import atomic_path
from dqmc.reporting import results
from dqmc.reporting.results import read_run
from dqmc.settings import changes, listed
from dqmc.training.checkpoint import Checkpoint, read_checkpoint, write_tensors

log = logging.getLogger(__name__)

# A training in a folder that has one already: the same goes on, a longer one extends it, and any other is refused.


@dataclass(frozen=True)
class Continuation:
    """`extended_from` has the lengths that the training had before, and ends in a new one if this job `extends` it.

    `init_weights` is the hash of the weights that it began from: the file that training.init_from names may change.
    """

    extended_from: list[int]
    extends: bool = False
    was_finished: bool = False
    init_weights: str | None = None

    @property
    def is_done(self) -> bool:
        return self.was_finished and not self.extends


def continuation(work: SavedWork, settings: Settings, identity: dict[str, Any]) -> Continuation:
    """`identity` says which model and task the `settings` are of. Nothing is written."""
    folder, stored = work.job.folder, work.settings
    if stored is None:
        return Continuation([])
    if "training" not in stored:
        raise work.in_the_way(["an evaluation"])
    before = training_settings(stored)
    changed = work.changes(before | {key: stored[key] for key in identity}, settings | identity)
    best, lengths = folder / "checkpoints/best.ckpt", stored.get("extended_from", [])
    earlier = Training.read(best) if best.exists() else None
    was_finished = earlier is not None and earlier.is_finished
    if not (changed.keys() & LENGTH_KEYS and _is_longer(before["training"], settings["training"], best.parent)):
        work.check(changed)
        return Continuation(lengths, was_finished=was_finished, init_weights=stored.get("init_weights"))

    # A scheduler's or a callback's key may interpolate the length.
    growths = [changed[key] for key in LENGTH_KEYS if key in changed]
    following = {key for key in changed if key.startswith(("lr_scheduler.", "callbacks.")) and changed[key] in growths}
    work.check({key: pair for key, pair in changed.items() if key not in {*LENGTH_KEYS, *following}})
    if earlier is not None and "fit" in earlier.origin:
        raise DqmcError(
            f"{folder} holds a fit to a density, which cannot be made longer. Use another hydra.run.dir, with "
            f"training.init_from={best} to start from its network."
        )
    if earlier is not None and not best.with_name("last.ckpt").exists():
        raise DqmcError(
            f"{folder} has no checkpoints/last.ckpt to go on from. Use another hydra.run.dir, with "
            f"training.init_from={best} to start from its weights."
        )
    length = before["training"]["steps"] or before["training"]["epochs"]
    return Continuation(
        [*lengths, length], extends=True, was_finished=was_finished, init_weights=stored.get("init_weights")
    )


def _is_longer(before: dict[str, Any], now: dict[str, Any], checkpoints: Path) -> bool:
    if now["steps"] is None:
        return before["steps"] is None and now["epochs"] > before["epochs"]
    if before["steps"] is not None:
        return bool(now["steps"] > before["steps"])
    last = checkpoints / "last.ckpt"
    return last.exists() and now["steps"] > read_checkpoint(last, lazily=True)["global_step"]


def begin_extension(folder: Path, plan: Continuation, record: dict[str, Any]) -> None:
    """Keep the finished model, and its results, in checkpoints/earlier-LENGTH. Each step can be repeated."""
    best, kept = folder / "checkpoints/best.ckpt", folder / f"checkpoints/{EARLIER}{plan.extended_from[-1]}"
    if plan.was_finished:
        for path in (folder / SETTINGS, best):
            with atomic_path(kept / path.name, owner=None) as partial:
                shutil.copy(path, partial)
    for path in _evaluation_files(folder) if (kept / best.name).exists() else ():
        path.rename(kept / path.name)
    if best.exists():
        content = read_checkpoint(best)
        write_tensors(best, content | {"origin": content["origin"] | as_plain(record) | {"finished": False}})


def _evaluation_files(folder: Path) -> list[Path]:
    """What evaluate=true wrote. results.json names some of it, and so comes last."""
    summary = read_run(folder / results.NAME).summary if (folder / results.NAME).exists() else {}
    written = [*summary.get("figures", ()), *filter(None, [summary.get("output")])]
    names = ["replicates", results.ARRAYS, *(Path(path).name for path in written), results.NAME]
    return [folder / name for name in names if (folder / name).exists()]


# training.init_from: the weights of another training, as the start of this one.


def starting_point(source: str, settings: Settings, own: dict[str, Tensor]) -> Checkpoint:
    """The checkpoint in a file or a folder, whose weights must have the names and shapes of the network's `own`."""
    path = Path(source).expanduser().absolute()
    training = lowest_loss(trainings.below(path)) if path.is_dir() else Training.read(path)
    content = read_checkpoint(training.checkpoint)
    weights = content["weights"]

    def theirs(*sections: str) -> str:
        changed = changes(*({key: each[key] for key in sections} for each in (training.settings, settings)))
        return listed({key: before for key, (before, _) in list(changed.items())[:4]})

    if {name: weight.shape for name, weight in weights.items()} != {name: weight.shape for name, weight in own.items()}:
        cure = f"It was trained with {theirs('network')}" if theirs("network") else "Its data had another shape"
        raise DqmcError(f"The weights in {training.checkpoint} do not fit this network. {cure}.")
    if other := theirs("network", "objective", "prediction", "schedule"):
        message = f"{training.checkpoint} was trained with {other}, so its weights may be a poor start here."
        warnings.warn(message, DqmcWarning, stacklevel=2)
    log.info(f"Starting from the weights in {training.checkpoint}")
    return content
