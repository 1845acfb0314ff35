"""The accumulator of cases: their sums, kept apart in time so that the jackknife can leave each block out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from dqmc.apps.forecasts.formulas import SHARED_TERMS, Means
from dqmc.apps.forecasts.pooling import Scoring
from dqmc.estimators.uncertainty.jackknife import leave_one_out
from dqmc.labelled.alignment import Kind, align
from dqmc.labelled.labels import Labels
from dqmc.labelled.layout import Layout
from dqmc.transfers import CPU

# A block is one case at first. To bound the memory, neighbours are merged once there are MAX_BLOCKS, or once they hold
# MAX_VALUES, but never while there are fewer than MIN_BLOCKS.
MIN_BLOCKS, MAX_BLOCKS, MAX_VALUES = 32, 1024, 2**22
# In place of a score's name, for the table of sums that all scores share.
TABLE = ""


@dataclass
class BlockSums:
    """The results of `case_sums`, added up over blocks of `block_length` consecutive cases.

    Attributes:
        kept: Each variable's regions and kept axes.
        thresholds: Each variable's thresholds. A field of them is represented by its mean.
        threshold_labels: The same as they are shown: a number, or a field's name.
        are_named: Whether the user named the variables.
        sub_ensembles: The number of independent ones in a case.
        members: The number in a case, if it is known.
        blocks: For each variable, and TABLE or the name of a score with its own term, the sums of every block.
        fingerprints: For each variable, they depend on every truth, weight and mask, and on the order of the cases.
            None if some case was saved without one.
    """

    kept: dict[str, Layout]
    thresholds: dict[str, list[float]]
    threshold_labels: dict[str, list[float | str]]
    are_named: bool
    sub_ensembles: int
    members: int | None = None
    blocks: dict[tuple[str, str], list[Tensor]] = field(default_factory=dict)
    block_length: int = 1
    cases: int = 0
    left_out: int = 0
    fingerprints: dict[str, list[float]] | None = field(default_factory=dict)

    @classmethod
    def empty(cls, first: Labels, scoring: Scoring, sub_ensembles: int, members: int | None = None) -> "BlockSums":
        """For cases that are laid out like the `first`."""
        kept, means, labels = {}, {}, {}
        for variable in first.shapes:
            kept[variable] = scoring.kept_layout(first, variable)
            thresholds = scoring.pooling(first, variable, first).thresholds
            means[variable] = [threshold.mean for threshold in thresholds]
            labels[variable] = [threshold.label for threshold in thresholds]
        return cls(kept, means, labels, first.are_named, sub_ensembles, members)

    def add(self, case: Mapping[str, Any]) -> None:
        """Take the next case. A score is dropped unless all cases have its sums, as when an older job is resumed."""
        sums = {(variable, TABLE): table for variable, table in case["sums"].items()}
        for score, by_variable in case.get("own_sums", {}).items():
            sums |= {(variable, score): own for variable, own in by_variable.items()}
        if not self.cases:
            self.blocks = {key: [] for key in sums}
        self.blocks = {key: blocks for key, blocks in self.blocks.items() if key in sums}

        for key, blocks in self.blocks.items():
            if self.cases % self.block_length:
                blocks[-1] = blocks[-1] + sums[key]
            else:
                blocks.append(sums[key])
        self.cases += 1
        self.left_out += case["left_out"]
        self._add_fingerprints(case.get("fingerprints"))
        self._merge_if_many(values_per_block=sum(table.numel() for table in case["sums"].values()))

    def _add_fingerprints(self, of_case: Mapping[str, Tensor] | None) -> None:
        if of_case is None or self.fingerprints is None:
            self.fingerprints = None
            return
        factor = math.sqrt(self.cases)  # one for each place in the order, so that another order gives other sums
        for variable, own in of_case.items():
            self.fingerprints[variable] = (self.fingerprints.get(variable, 0) + factor * own.numpy()).tolist()

    def _merge_if_many(self, values_per_block: int) -> None:
        limit = min(max(MAX_VALUES // values_per_block, MIN_BLOCKS), MAX_BLOCKS)
        count, rest = divmod(self.cases, self.block_length)
        if count < limit or rest or count % 2:
            return
        for blocks in self.blocks.values():
            blocks[:] = [first + second for first, second in zip(blocks[::2], blocks[1::2], strict=True)]
        self.block_length *= 2

    def stacked(self, variable: str, score: str = TABLE) -> Tensor:
        """The sums of all blocks, along a new first axis."""
        return torch.stack(self.blocks[variable, score])

    def weights(self, variable: str) -> Tensor:
        """The weight of what was observed, (blocks, *kept axes)."""
        return self.stacked(variable)[:, SHARED_TERMS.index("weight")]

    def has_own_term(self, score: str) -> bool:
        """Whether the term of this score's `per_value` was summed. Files that are older than the score lack it."""
        return score == "brier" or any(name == score for _, name in self.blocks)

    def means(self, variable: str) -> Means:
        """Each term's weighted mean, with all blocks and without each: (1 + blocks, any thresholds or ranks, *kept)."""
        table = leave_one_out(self.stacked(variable))
        weight = table[:, SHARED_TERMS.index("weight"), None]
        rows = [len(SHARED_TERMS), len(self.thresholds[variable]), self.sub_ensembles + 1]
        shared, brier, ranks = (table / weight).split(rows, dim=1)
        means = dict(zip(SHARED_TERMS, shared.unbind(1), strict=True))
        means |= {"brier": brier, "ranks": ranks, "members": torch.full_like(weight[:, 0], self.members or math.nan)}
        for own_variable, score in self.blocks:
            if own_variable == variable and score != TABLE:
                sums = leave_one_out(self.stacked(variable, score))
                has_thresholds = sums.ndim == weight.ndim
                means[score] = sums / (weight if has_thresholds else weight[:, 0])
        return means

    def in_order_of(self, other: "BlockSums") -> "BlockSums":
        """With its kept axes, and the labels along them, in the order that the `other` has."""
        if self.kept.keys() != other.kept.keys():
            return self
        alignments = {}
        for variable, own in self.kept.items():
            wanted = other.kept[variable]
            if (own.coords and wanted.coords) or set(own.dims) == set(wanted.dims):
                alignments[variable] = align("One run", own, "the other's kept axes", wanted, Kind.TRUTH)
        blocks = dict(self.blocks)
        for (variable, score), sums in self.blocks.items():
            if variable in alignments:
                reorder = alignments[variable]
                blocks[variable, score] = [torch.tensor(reorder(each.numpy()), device=CPU) for each in sums]
        kept = self.kept | {variable: other.kept[variable] for variable in alignments}
        return replace(self, kept=kept, blocks=blocks)
