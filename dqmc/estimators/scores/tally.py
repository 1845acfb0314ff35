"""The accumulator of cases."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.scores.case_sums import SUMS
from dqmc.estimators.scores.pooling import Scoring
from dqmc.labelled.alignment import Kind, align
from dqmc.labelled.labels import Labels
from dqmc.labelled.layout import Layout
from dqmc.transfers import CPU

Means = dict[str, Tensor]
# Neighbouring cases are added up once there are more of them than this, or more than this many values.
MOST_RUNS, FEWEST_RUNS, MOST_VALUES = 1024, 32, 2**22
# Two runs may have had the same truths or weights in different precisions.
ROUNDING = 1e-6
DESCRIPTION = "tally"
# Its place in a fingerprint. The figures of threshold fields follow it.
CHECKSUM = 5


@dataclass
class Tally:
    """Each variable's sums (terms, *kept sizes), for runs of `length` consecutive cases.

    `fingerprints` tell what was scored. They depend on every truth, weight and mask, and on the order of the cases.
    Work that an earlier release saved has none.
    """

    kept: dict[str, Layout]
    thresholds: dict[str, list[float]]
    are_named: bool
    groups: int
    runs: list[dict[str, Tensor]] = field(default_factory=list)
    length: int = 1
    cases: int = 0
    left_out: int = 0
    fingerprints: dict[str, list[float]] | None = field(default_factory=dict)
    members: int | None = None
    threshold_labels: dict[str, list[float | str]] | None = None

    @classmethod
    def empty(cls, first: Labels, scoring: Scoring, groups: int) -> "Tally":
        kept = {name: scoring.kept_layout(first, name) for name in first.shapes}
        thresholds = {name: scoring.pooling(first, name, first).thresholds for name in kept}
        means = {name: [each.mean for each in own] for name, own in thresholds.items()}
        labels = {name: [each.label for each in own] for name, own in thresholds.items()}
        return cls(kept, means, first.are_named, groups, threshold_labels=labels)

    def add(self, case: Mapping[str, Any]) -> None:
        sums = case["sums"]
        self.runs.append(_added(self.runs.pop(), sums) if self.cases % self.length else sums)
        self.cases, self.left_out = self.cases + 1, self.left_out + case["left_out"]
        if "fingerprints" not in case:
            self.fingerprints = None
        elif self.fingerprints is not None:
            factor = math.sqrt(self.cases)  # one for each place in the order, so that another order gives other sums
            for name, own in case["fingerprints"].items():
                self.fingerprints[name] = (self.fingerprints.get(name, 0) + factor * own.numpy()).tolist()
        most = min(max(MOST_VALUES // sum(x.numel() for x in sums.values()), FEWEST_RUNS), MOST_RUNS)
        if len(self.runs) >= most and not self.cases % (2 * self.length):
            self.runs, self.length = list(map(_added, self.runs[::2], self.runs[1::2])), 2 * self.length

    def stacked(self, name: str) -> Tensor:
        return torch.stack([run[name] for run in self.runs])

    def figures(self, name: str, formula: Callable[[Means], Tensor]) -> Tensor:
        """For all cases, and below that without each run."""
        runs = self.stacked(name)
        sums = torch.cat([runs.sum(0, keepdim=True), runs.sum(0) - runs])
        means = sums / sums[:, :1]
        events = {"brier": means[:, len(SUMS) : -self.groups - 1], "ranks": means[:, -self.groups - 1 :]}
        members = {"members": torch.full_like(means[:, 0], self.members or math.nan)}
        return formula(dict(zip(SUMS, means.unbind(1), strict=False)) | events | members)

    def in_order_of(self, other: "Tally") -> "Tally":
        """With its kept axes as the `other` has them."""
        if self.kept.keys() != other.kept.keys():
            return self
        alignments = {}
        for name, layout in self.kept.items():
            own, wanted = layout, other.kept[name]
            if (own.coords and wanted.coords) or set(own.dims) == set(wanted.dims):
                alignments[name] = align("One run", own, "the other's kept axes", wanted, Kind.TRUTH)
        moved = [
            {name: torch.tensor(move(run[name].numpy()), device=CPU) for name, move in alignments.items()}
            for run in self.runs
        ]
        kept = self.kept | {name: other.kept[name] for name in alignments}
        return replace(self, kept=kept, runs=[run | own for run, own in zip(self.runs, moved, strict=True)])

    def as_arrays(self) -> dict[str, np.ndarray]:
        plain = {key: value for key, value in vars(self).items() if key != "runs"}
        plain["kept"] = {name: layout.as_record() for name, layout in self.kept.items()}
        sums = {f"{DESCRIPTION}:{name}": self.stacked(name).numpy() for name in self.kept}
        return sums | {DESCRIPTION: np.array(json.dumps(plain))}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Tally | None":
        if DESCRIPTION not in arrays:
            return None
        plain = json.loads(str(arrays[DESCRIPTION]))
        kept = {name: Layout.from_record(record) for name, record in plain.pop("kept").items()}
        by_variable = [torch.from_numpy(arrays[f"{DESCRIPTION}:{name}"]) for name in kept]
        return cls(kept, runs=[dict(zip(kept, run, strict=True)) for run in zip(*by_variable, strict=True)], **plain)


def check_paired(ours: Tally, theirs: Tally) -> None:
    """A difference means something only if both runs scored the same values with the same weights."""
    other_cases = DqmcError("Paired differences need the same cases in the same order and units, and the same keep=.")
    outlines = [(each.cases, each.length, {name: x.shape for name, x in each.kept.items()}) for each in (ours, theirs)]
    if outlines[0] != outlines[1]:
        raise other_cases
    for name in ours.kept:
        weights = [each.stacked(name)[:, 0] for each in (ours, theirs)]
        own_shares, other_shares = (each / each.sum() for each in weights)
        has_same_weights = torch.allclose(own_shares, other_shares, rtol=ROUNDING, atol=ROUNDING**2, equal_nan=True)
        has_same_truths = True
        if ours.fingerprints and theirs.fingerprints:
            fingerprints = ours.fingerprints[name], theirs.fingerprints[name]
            own, other = (_free_of_scale(*each[:CHECKSUM]) for each in fingerprints)
            are_close = np.isclose(own, other, rtol=ROUNDING, atol=[0, 0, ROUNDING * own[3], 0], equal_nan=True)
            has_same_weights &= bool(own[0] == other[0] and are_close[1])
            has_same_truths = bool(are_close.all())
            if has_same_truths and (ours.left_out or theirs.left_out):  # sums would not show a few other places
                has_same_weights &= fingerprints[0][CHECKSUM] == fingerprints[1][CHECKSUM]
        if not has_same_weights:
            raise DqmcError(
                f"Paired differences need the same values and weights. These runs differ in their weights, in the "
                f"order of their cases, or in what they left out as masked or NaN ({ours.left_out:,} and "
                f"{theirs.left_out:,} values). Mask the truth wherever either model is NaN, and give the same weights."
            )
        if not has_same_truths:
            raise other_cases


def have_same_thresholds(ours: Tally, theirs: Tally) -> bool:
    def figures(tally: Tally) -> list[float]:
        found = [mean for name in ours.kept for mean in tally.thresholds[name]]
        for name in ours.kept if ours.fingerprints and theirs.fingerprints else ():
            fingerprint = (tally.fingerprints or {})[name]
            found += [each / (fingerprint[1] or 1) for each in fingerprint[CHECKSUM + 1 :]]
        return found

    own, other = figures(ours), figures(theirs)
    has_same_counts = all(len(ours.thresholds[name]) == len(theirs.thresholds[name]) for name in ours.kept)
    return has_same_counts and len(own) == len(other) and np.allclose(own, other, rtol=ROUNDING, atol=0)


def _free_of_scale(count: float, w: float, w_squared: float, w_y: float, w_y_squared: float) -> np.ndarray:
    """The count, the evenness of the weights, and the truths' weighted mean and root mean square."""
    w = w or math.nan
    return np.array([count, w_squared / w / w, w_y / w, math.sqrt(w_y_squared / w)])


def _added(first: dict[str, Tensor], second: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: first[name] + second[name] for name in first}
