"""The IDX files that MNIST comes in: reading them, and fetching them with a checksum."""

import gzip
import hashlib
import http.client
import logging
import math
import struct
import urllib.request
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dqmc import limits
from dqmc.errors import DqmcError, first_line
from dqmc.files import atomic_write

log = logging.getLogger(__name__)

IMAGE_MAGIC = 0x0803
TIMEOUT_SECONDS = 10


def read_images(path: Path) -> np.ndarray:
    """The (count, height, width) bytes of an IDX image file, gzipped or not whatever its name."""

    def damaged(reason: str) -> DqmcError:
        return DqmcError(f"{path} is not a whole IDX image file: {reason}. Replace it, or delete it to download it.")

    try:
        with path.open("rb") as raw:
            zipped = raw.read(2) == b"\x1f\x8b"
        with gzip.open(path) if zipped else path.open("rb") as file:
            magic, *shape = struct.unpack(">4I", file.read(16))
            size = math.prod(shape)
            if magic != IMAGE_MAGIC or not size:
                raise damaged("its header does not describe images")
            limits.check_memory(f"The images in the header of {path}", size, "Replace the file.")
            pixels = file.read(size + 1)
    except (OSError, EOFError, zlib.error, struct.error) as error:
        raise damaged(first_line(error)) from error
    if len(pixels) != size:
        raise damaged(f"its header promises {size:,} pixels, and {'more' if len(pixels) > size else 'fewer'} follow")
    return np.frombuffer(pixels, np.uint8).reshape(shape).copy()


def find_idx(folder: Path, name: str) -> Path | None:
    """The file under any of its usual spellings, in `folder` or where torchvision puts it."""
    stems = (name, name.replace("-idx", ".idx"))
    places = (folder, folder / "raw", folder / "MNIST" / "raw")
    candidates = (place / f"{stem}{end}" for place in places for stem in stems for end in ("", ".gz"))
    return next((path for path in candidates if path.is_file()), None)


def download(path: Path, md5: str, mirrors: Sequence[str]) -> bool:
    """Fetch `path.name` from the first mirror that has it whole. False if none could be reached."""
    corrupt = []
    for mirror in mirrors:
        url = f"{mirror.rstrip('/')}/{path.name}"
        try:
            with urllib.request.urlopen(url, timeout=TIMEOUT_SECONDS) as response:
                content = response.read(2**26)
        except (OSError, ValueError, http.client.HTTPException) as error:
            log.info(f"Could not download {url}: {first_line(error)}")
            continue
        if hashlib.md5(content, usedforsecurity=False).hexdigest() == md5:
            with atomic_write(path, owner=None) as file:
                file.write(content)
            return True
        corrupt.append(url)
    if corrupt:
        raise DqmcError(
            f"{corrupt[0]} has the wrong checksum. Try other task.mirrors, or put the file in {path.parent}."
        )
    return False
