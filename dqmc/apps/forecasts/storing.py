"""The file of saved scores: an .npz of plain arrays.

    format_version        1
    tally                 the description of a `BlockSums`, as JSON
    tally:VARIABLE        its table of shared sums, (blocks, rows, *kept axes)
    own:SCORE:VARIABLE    the sums of a score that is not in that table, if there is any
    minus:*               the same of the run that was subtracted, for paired differences
    run                   what drawing the members took, as JSON

The arrays.npz of a scores study has the sums too, and so it also opens. The stored words are released, and only this
module knows them.
"""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.forecasts.formulas import SCORES
from dqmc.apps.forecasts.sums import TABLE, BlockSums
from dqmc.errors import DqmcError, as_plain
from dqmc.estimators.ratios import leave_one_out
from dqmc.estimators.result import Result, as_float64
from dqmc.files import atomic_write, check_version, value_digest
from dqmc.structure import Layout

FORMAT_VERSION = 1
DESCRIPTION = "tally"
BASELINE_PREFIX = "minus:"
# The stored keys of a run, each with its attribute of `Result`.
RUN_KEYS = {key: key for key in ("n", "replicates", "cost", "network_calls", "latent", "mirrored", "pilot_evaluations")}
RUN_KEYS |= {"spread_share": "stratified_share", "unspread": "unstratified", "seed": "seed"}


def write_scores(
    path: Path, sums: BlockSums, run: Result, baseline: BlockSums | None, call: str, overwrite: bool
) -> None:
    """`baseline` is the run that was subtracted, if these are paired differences. The `call` may be unknown."""
    described = {key: getattr(run, name) for key, name in RUN_KEYS.items()}
    arrays: dict[str, Any] = as_arrays(sums) | {"run": np.array(json.dumps(as_plain(described)))}
    if baseline is not None:
        arrays |= {BASELINE_PREFIX + key: array for key, array in as_arrays(baseline).items()}
    owner = ["scores", value_digest([call, str(arrays[DESCRIPTION])] if call else arrays)]
    with atomic_write(path, owner, overwrite) as file:
        np.savez_compressed(file, format_version=FORMAT_VERSION, **arrays)


def read_scores(path: Path) -> tuple[BlockSums, Result, BlockSums | None]:
    """What `write_scores` was given."""
    cure = "Give a file that Scores.save wrote."
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
    except Exception as error:
        reason = getattr(error, "strerror", None) or "it is no whole .npz"
        raise DqmcError(f"Cannot read {path}: {reason}. {cure}") from error
    version = arrays["format_version"].item() if "format_version" in arrays else None
    check_version(path, version, FORMAT_VERSION)
    sums = from_arrays(arrays)
    if sums is None:
        raise DqmcError(f"{path} holds no scores. {cure}")
    described = json.loads(str(arrays["run"])) if "run" in arrays else {}
    run: dict[str, Any] = {"n": 1, "replicates": 1}
    run |= {name: described[key] for key, name in RUN_KEYS.items() if key in described}
    run["unstratified"] = tuple(run.get("unstratified", ()))
    return sums, Result.without_value(**run), from_arrays(arrays, BASELINE_PREFIX)


def as_arrays(sums: BlockSums) -> dict[str, np.ndarray]:
    """The sums and their description, by their stored names."""
    described = {
        "kept": {variable: layout.as_record() for variable, layout in sums.kept.items()},
        "thresholds": sums.thresholds,
        "are_named": sums.are_named,
        "groups": sums.sub_ensembles,
        "length": sums.block_length,
        "cases": sums.cases,
        "left_out": sums.left_out,
        "fingerprints": sums.fingerprints,
        "members": sums.members,
        "threshold_labels": sums.threshold_labels,
    }
    arrays = {_array_name(variable, score): sums.stacked(variable, score).numpy() for variable, score in sums.blocks}
    return arrays | {DESCRIPTION: np.array(json.dumps(described))}


def from_arrays(arrays: Mapping[str, np.ndarray], prefix: str = "") -> BlockSums | None:
    """The inverse of `as_arrays`, or None if there are no sums. Older files lack the last three keys."""
    if prefix + DESCRIPTION not in arrays:
        return None
    described = json.loads(str(arrays[prefix + DESCRIPTION]))
    blocks = {}
    for variable in described["kept"]:
        for score in (TABLE, *SCORES):
            name = prefix + _array_name(variable, score)
            if score == TABLE or name in arrays:
                blocks[variable, score] = list(torch.from_numpy(arrays[name]))
    return BlockSums(
        kept={variable: Layout.from_record(record) for variable, record in described["kept"].items()},
        thresholds=described["thresholds"],
        are_named=described["are_named"],
        sub_ensembles=described["groups"],
        blocks=blocks,
        block_length=described["length"],
        cases=described["cases"],
        left_out=described["left_out"],
        fingerprints=described.get("fingerprints"),
        members=described.get("members"),
        threshold_labels=described.get("threshold_labels") or described["thresholds"],
    )


def estimates_in_row(mean: float, block_scores: Sequence[float | None]) -> Tensor:
    """The jackknife's estimates (1 + blocks,) from a row of results.json, for older results that kept no sums.

    The score without a block is then taken to be the mean of the other blocks' scores.
    """
    scores = as_float64(np.array(block_scores, float))
    without_each = leave_one_out(scores)[1:] / (len(scores) - 1)
    return torch.cat([as_float64([mean]), without_each])


def _array_name(variable: str, score: str) -> str:
    return f"{DESCRIPTION}:{variable}" if score == TABLE else f"own:{score}:{variable}"
