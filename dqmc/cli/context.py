"""What the work of a job is given, besides the job itself."""

from dataclasses import dataclass
from typing import Any

from dqmc.cli.folders import RunFolder
from dqmc.cli.ranks import World
from dqmc.cli.saved_work import SavedWork
from dqmc.training.hardware import Hardware


@dataclass(frozen=True)
class Context:
    """`warned` collects the job's warnings as they are given."""

    hardware: Hardware
    world: World
    folder: RunFolder
    warned: list[str]

    @property
    def is_first_rank(self) -> bool:
        return self.world.rank == 0

    def accept(self, work: SavedWork, settings: dict[str, Any], recorded: dict[str, Any] | None = None) -> None:
        """All ranks call this once their checks have passed. From here on the folder is this job's."""
        self.world.barrier()
        self.world.by_first_rank(lambda: work.record(settings))
        self.folder.accept(self.is_first_rank, recorded or {})
        self.world.barrier()
