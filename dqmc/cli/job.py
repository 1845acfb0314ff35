"""One job as plain data, which can be handed to another process."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dqmc.cli.secrets import Secrets


@dataclass(frozen=True)
class Given:
    """The keys that the user set: `typed` on the command line, and `in_files` of their own.

    Each comes with the keys that it reaches: itself, and those that interpolate it. A config that `is_saved` by an
    earlier job is such a file, and sets every key.
    """

    typed: dict[str, list[str]] = field(default_factory=dict)
    in_files: dict[str, list[str]] = field(default_factory=dict)
    is_saved: bool = False


@dataclass(frozen=True)
class Job:
    """`kind` is "train" or "evaluate". `parallel_jobs` is how many run at once, as joblib counts: -1 is one a core.

    `slot` is set for the ranks of a job whose parent holds one. `hydra_files` is the content of its .hydra folder.
    The `config` has its secrets and its text from the environment, so `secrets` must hide what is written of it.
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
    sweep_folder: Path | None = None
    given: Given = field(default_factory=Given)
    hydra_files: dict[str, Any] = field(default_factory=dict)
    secrets: Secrets = field(default_factory=Secrets)
