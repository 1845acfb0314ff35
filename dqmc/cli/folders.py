"""Run folders: one job at a time in each, and never mixed with another job's work."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dqmc.errors import DqmcError
from dqmc.files import read_json, write_json
from dqmc.settings import flatten, without_added_defaults

FORMAT_VERSION = 1
# The processes of a killed job take a moment to end.
LOCK_SECONDS = 3


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / ".lock", timeout=LOCK_SECONDS))
        except Timeout:
            raise DqmcError(f"Another job is running in {folder}. Wait for it, or use another hydra.run.dir.") from None
        yield


def claim(folder: Path, settings: dict[str, Any], work: list[str]) -> None:
    """Record what determines this job's numbers; refuse if files matching `work` were made with other settings."""
    path = folder / "settings.json"
    if path.exists():
        before, now = (
            without_added_defaults(flatten(each)) for each in (read_json(path, FORMAT_VERSION)["settings"], settings)
        )
        changed = [key for key in sorted(before.keys() | now.keys()) if before.get(key) != now.get(key)]
        if changed and any(any(folder.glob(pattern)) for pattern in work):
            listed = "; ".join(f"{key} was {before.get(key)}, now {now.get(key)}" for key in changed[:3])
            raise DqmcError(
                f"{folder} holds the work of a different job ({listed}). Repeat the earlier settings to go on with "
                "it, or use another hydra.run.dir."
            )
    write_json(path, {"format_version": FORMAT_VERSION, "settings": settings})
