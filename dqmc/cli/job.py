"""One job as plain data, which can be handed to another process."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Job:
    """`kind` is "train" or "evaluate". `parallel_jobs` is how many run at once, as joblib counts: -1 is one a core.

    `slot` is set for the ranks of a job whose parent holds one.
    """

    kind: str
    config: dict[str, Any]
    choices: dict[str, str]
    folder: Path
    name: str
    group: str | None
    parallel_jobs: int
    import_paths: list[str]
    slot: int | None = None
