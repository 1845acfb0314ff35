"""Progress bars that stay readable in a log file."""

import sys
from typing import Any

from tqdm import tqdm

__all__: list[str] = []


def progress_bar(description: str, total: int, unit: str, enabled: bool = True, initial: int = 0) -> Any:
    interval = 0.1 if sys.stderr.isatty() else 30
    return tqdm(
        desc=description,
        total=total,
        initial=initial,
        unit=unit,
        disable=not enabled,
        mininterval=interval,
        maxinterval=60,
        dynamic_ncols=True,
    )
