"""training.init_from: the weights of another training, as the start of this one."""

import logging
import warnings
from pathlib import Path

from torch import Tensor

from dqmc.cli.trainings import finding
from dqmc.cli.trainings.choosing import lowest_loss
from dqmc.cli.trainings.settings import Settings
from dqmc.cli.trainings.training import Training
from dqmc.errors import DqmcError, DqmcWarning
from dqmc.settings import changes, listed
from dqmc.training.checkpoint import Checkpoint, read_checkpoint

log = logging.getLogger(__name__)


def starting_point(source: str, settings: Settings, own: dict[str, Tensor]) -> Checkpoint:
    """The checkpoint in a file or a folder, whose weights must have the names and shapes of the network's `own`."""
    path = Path(source).expanduser().absolute()
    training = lowest_loss(finding.below(path)) if path.is_dir() else Training.read(path)
    content = read_checkpoint(training.checkpoint)
    weights = content["weights"]

    def theirs(*sections: str) -> str:
        changed = changes(*({key: each[key] for key in sections} for each in (training.settings, settings)))
        return listed({key: before for key, (before, _) in list(changed.items())[:4]})

    if {name: weight.shape for name, weight in weights.items()} != {name: weight.shape for name, weight in own.items()}:
        cure = f"It was trained with {theirs('network')}" if theirs("network") else "Its data had another shape"
        raise DqmcError(f"The weights in {training.checkpoint} do not fit this network. {cure}.")
    if other := theirs("network", "prediction", "schedule"):
        message = f"{training.checkpoint} was trained with {other}, so its weights may be a poor start here."
        warnings.warn(message, DqmcWarning, stacklevel=2)
    log.info(f"Starting from the weights in {training.checkpoint}")
    return content
