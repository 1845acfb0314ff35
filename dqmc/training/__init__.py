"""Training and the checkpoint format.

module               the Lightning module, for anyone's Trainer; start here
batches              what a task hands over, and its batches as a function of the seed and the step
recipe, hardware     how and where `dqmc-train` trains
resumable, loop      its module, its data module and its Trainer
callbacks, watching  its checkpoints and signals; its progress, curves and pictures
specs, checkpoint    a model as plain data, and the file that holds it
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dqmc.training.module import DiffusionModule

__all__ = ["DiffusionModule"]


def __getattr__(name: str) -> Any:
    """Lightning takes seconds to import."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from dqmc.training import module

    return getattr(module, name)
