"""The file of saved scores: an .npz of plain arrays.

    format_version   1
    tally, tally:*   the description of the sums as JSON, and each variable's sums
    minus:*          the same of the run that was subtracted, for paired differences
    run              what drawing the members took, as JSON

The arrays.npz of a scores study has the first two, and so opens too.
"""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dqmc.errors import DqmcError, as_plain
from dqmc.estimators.result import Result
from dqmc.estimators.scores.tally import Tally
from dqmc.files import atomic_write, check_version
from dqmc.transfers import CPU

FORMAT_VERSION = 1
MINUS = "minus:"
OF_A_RUN = ("n", "cost", "network_calls", "latent", "mirrored", "pilot_evaluations", "spread_share", "unspread")


def write_scores(path: Path, tally: Tally, run: Result, minus: Tally | None) -> None:
    described = {key: getattr(run, key) for key in OF_A_RUN} | {"replicates": run.replicates}
    arrays: dict[str, Any] = tally.as_arrays() | {"run": np.array(json.dumps(as_plain(described)))}
    if minus is not None:
        arrays |= {MINUS + key: array for key, array in minus.as_arrays().items()}
    try:
        with atomic_write(path) as file:
            np.savez_compressed(file, format_version=FORMAT_VERSION, **arrays)
    except OSError as error:
        raise DqmcError(f"Cannot write {path}: {error.strerror}. Give another path.") from error


def read_scores(path: Path) -> tuple[Tally, Result, Tally | None]:
    cure = "Give a file that Scores.save wrote."
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
    except Exception as error:
        raise DqmcError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or 'it is no whole .npz'}. {cure}"
        ) from error
    check_version(path, arrays["format_version"].item() if "format_version" in arrays else None, FORMAT_VERSION)
    if (tally := Tally.from_arrays(arrays)) is None:
        raise DqmcError(f"{path} holds no scores. {cure}")
    minus = Tally.from_arrays({key.removeprefix(MINUS): each for key, each in arrays.items() if key.startswith(MINUS)})
    return tally, run_of(json.loads(str(arrays["run"])) if "run" in arrays else {}), minus


def run_of(described: dict[str, Any]) -> Result:
    """A result with no value, which only says what a run took."""
    known: dict[str, Any] = {"n": 1} | {key: described[key] for key in OF_A_RUN if key in described}
    known["unspread"] = tuple(known.get("unspread", ()))
    return Result(math.nan, None, torch.zeros(described.get("replicates", 1), device=CPU), **known)
