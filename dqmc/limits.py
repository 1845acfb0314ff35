"""What a job may need. Each size is checked where it enters, before anything of that size is made."""

import os
from contextlib import suppress

from dqmc.errors import DqmcError

# One thing that a job keeps may take this share of the memory. Its copies, and the user's own work, need the rest.
MEMORY_SHARE = 0.25
# Where the system does not tell its memory.
ASSUMED_MEMORY = 16 * 2**30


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


def check_memory(what: str, needed_bytes: int, cure: str) -> None:
    """Refuse `what`, such as "1,000 members", if it is too large to keep. `cure` is a whole sentence."""
    if needed_bytes > MEMORY_SHARE * host_memory():
        raise DqmcError(
            f"{what} would take {needed_bytes / 2**30:,.1f} GiB, over a quarter of this machine's memory. {cure}"
        )
