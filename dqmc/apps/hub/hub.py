"""Where a diffusers pipeline's files are: in a folder, or in the Hugging Face Hub's cache."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from dqmc.errors import DqmcError, first_line, optional_module
from dqmc.files import is_hub_name

INDEX = "model_index.json"


class PipelineFiles(NamedTuple):
    """`revision` is the commit of a model from the hub, by which the cache names its folder."""

    folder: Path
    revision: str | None = None


def locate(name: str, revision: str | None = None) -> PipelineFiles:
    """A hub name, `owner/model`, is downloaded, or taken from the cache when offline."""
    folder = Path(name).expanduser()
    if not is_hub_name(name, Path()):
        if not (folder / INDEX).is_file():
            raise DqmcError(
                f"{folder} has no {INDEX}. Give a folder that a pipeline's save_pretrained wrote, or a hub name such "
                "as google/ddpm-cifar10-32."
            )
        if revision is not None:
            raise DqmcError(f"task.revision is for a model on the hub, and {folder} is a folder. Leave it out.")
        return PipelineFiles(folder)
    download = partial(optional_module("diffusers", "diffusers").DiffusionPipeline.download, name, revision=revision)
    try:
        with quiet_libraries():
            snapshot = Path(download())
    except Exception as error:  # the hub, its HTTP client and diffusers each have errors of their own
        with quiet_libraries(), suppress(Exception):  # diffusers turns to the cache after only some of them
            snapshot = Path(download(local_files_only=True))
            return PipelineFiles(snapshot, revision=snapshot.name)
        wanted = name if revision is None else f"{name} at revision {revision}"
        raise DqmcError(
            f"{wanted} is no folder, is not in the hub's cache, and could not be downloaded ({_cause(error)}). Check "
            "the name, the network and HF_HUB_OFFLINE; a private model needs `hf auth login`."
        ) from error
    return PipelineFiles(snapshot, revision=snapshot.name)


def _cause(error: BaseException) -> str:
    """The libraries wrap an error in long advice of their own. The innermost one says what happened."""
    while error.__cause__ is not None:
        error = error.__cause__
    return first_line(error).partition(". ")[0].rstrip(".")


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """They log each request and each retry, which would bury our one line."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(before)
