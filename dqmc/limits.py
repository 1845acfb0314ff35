"""What a job may need. Each size is checked where it enters, before anything of that size is made.

What a job keeps is limited by the memory. What it walks through, or keeps books on, is limited by a count.
"""

import os
from contextlib import suppress
from typing import Any, NamedTuple

import torch

from dqmc.devices import memory_of
from dqmc.errors import DqmcError, check_integer

# One thing that a job keeps may take this share of the memory. Its copies, and the user's own work, need the rest.
MEMORY_SHARE = 0.25
# Where the system does not tell its memory.
ASSUMED_MEMORY = 16 * 2**30


class Limit(NamedTuple):
    """The `most` that a count may be, and the `cure` for more."""

    most: int
    cure: str

    def check(self, name: str, value: Any, minimum: int = 1) -> int:
        count = check_integer(name, value, minimum)
        if count > self.most:
            raise DqmcError(f"{name} is {count:,}, past the limit of {self.most:,}. {self.cure}")
        return count


# docs/python.md lists these.
POINTS = Limit(2**32, "Use more replicates instead.")  # a coordinate has that many cells
REPLICATES = Limit(10**6, "Raise n instead; 16 replicates give a good error bar.")
STEPS = Limit(10**6, "Use fewer; most models need under 1,000.")
DIMENSIONS = Limit(2**30, "Give the shape of one sample, without the batch.")
BLOCKS = Limit(1024, "Use fewer.")
TRAINING_BATCH = Limit(2**22, "Raise training.steps instead.")
VALIDATION_EXAMPLES = Limit(2**26, "A few thousand are enough.")
PROCESSES = Limit(4096, "Use fewer.")
PARAMETERS = Limit(1024, "Fit fewer. Of draws, put one in each row, and choose the parameters with columns=.")
DENSITY_PARAMETERS = Limit(256, "That holds for a density alone: give samples from it.")
DRAWN_VALUES = Limit(2**26, "Thin the draws.")
DRAWN_CHARACTERS = Limit(2**32, "Thin the draws.")


def host_memory() -> int:
    """In bytes: the machine's, or what `ulimit -v` leaves of it."""
    memory = ASSUMED_MEMORY
    with suppress(AttributeError, ImportError, ValueError):  # Windows has neither
        import resource

        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        allowed, _ = resource.getrlimit(resource.RLIMIT_AS)
        if allowed != resource.RLIM_INFINITY:
            memory = min(memory, allowed)
    return memory


def check_memory(
    what: str, needed_bytes: int, cure: str, *, device: torch.device | None = None, may_fill: bool = False
) -> None:
    """Refuse `what`, such as "1,000 members", if it is too large to keep on the host, or on a `device`.

    It `may_fill` the memory if nothing copies it. `cure` is a whole sentence.
    """
    on_card = device is not None and device.type in ("cuda", "xpu")  # other devices share the host's memory
    memory = memory_of(device) if device is not None and on_card else host_memory()
    if needed_bytes > (1 if may_fill else MEMORY_SHARE) * memory:
        share, owner = "all" if may_fill else "a quarter", "the GPU" if on_card else "this machine"
        size = f"{needed_bytes / 2**30:,.1f}" if needed_bytes < 2**60 else "more than a billion"
        raise DqmcError(f"{what} would take {size} GiB, over {share} of {owner}'s memory. {cure}")
