"""Sums as the plain data of a saved replicate. Every older form is converted here, as it is read."""

from collections.abc import Sequence

import torch

from dqmc.estimators.averaging.sketch import Extremes, FirstPoints
from dqmc.estimators.averaging.sums import Sums
from dqmc.estimators.pieces import Record
from dqmc.estimators.uncertainty.unmet import Variable


def as_record(sums: Sums) -> Record:
    """These keys are part of the format."""
    return {
        "count": sums.count,
        "log_unit": sums.max_log_weight,
        "weight": sums.weight,
        "squared_weight": sums.squared_weight,
        "total": sums.total,
        "tail": sums.top_log_weights,
        "folded_steps": sums.folded_steps,
        "extremes": None if sums.extremes is None else sums.extremes.products,
        "extreme_weights": None if sums.extremes is None else sums.extremes.weights,
        "extremes_are_centred": sums.extremes is not None and sums.extremes.is_centred,
        "first": None if sums.first is None else sums.first.table,
        "noise": sums.noise,
        "variables": [list(each) for each in sums.variables],
        "constant_step": sums.constant_step,
    }


def sums_in(piece: Record, counts: Sequence[int]) -> list[Sums]:
    """The sums of a saved piece of work, which has one for each of `counts`, in any version of the format."""
    if "content" in piece:
        return _of_version_1_level(piece["content"], len(counts))
    found = [_from_record(record) for record in piece["sums"]]
    # Version 1 added a control's corrections to its main term, which leaves zeros for their own.
    total = found[0].total
    zeros = [_unweighted(count, None if total is None else 0 * total) for count in counts[len(found) :]]
    return found + zeros


def _from_record(record: Record) -> Sums:
    extremes = first = None
    if record.get("extremes") is not None:
        extremes = Extremes(
            record["extremes"], record.get("extreme_weights"), record.get("extremes_are_centred", False)
        )
    if record.get("first") is not None:
        first = FirstPoints(record["first"])
    elif extremes is not None:
        first = _in_place_of_first_points(extremes)
    return Sums(
        record["count"],
        record["log_unit"],
        record["weight"],
        record["squared_weight"],
        record["total"],
        record["tail"],
        record["folded_steps"],
        extremes,
        first,
        record.get("noise", {}),
        tuple(Variable(*each) for each in record.get("variables", ())),
        record.get("constant_step", 0.0),
    )


def _of_version_1_level(content: Record, replicates: int) -> list[Sums]:
    """The main level kept one replicate's sums. A correction kept each one's total, and the largest size in any."""
    if "totals" not in content:
        return [_from_record(content)]
    peak = content["peak"].flatten()[None]
    found = []
    for replicate, total in enumerate(content["totals"]):
        largest = peak if replicate == 0 else 0 * peak
        extremes = Extremes(torch.cat([largest, 0 * largest], dim=1), None)
        found.append(_unweighted(content["count"] // replicates, total, extremes))
    return found


def _unweighted(count: int, total: torch.Tensor | None, extremes: Extremes | None = None) -> Sums:
    first = None if extremes is None else _in_place_of_first_points(extremes)
    return Sums(count, 0.0, count, count, total, extremes=extremes, first=first)


def _in_place_of_first_points(extremes: Extremes) -> FirstPoints:
    """Early files kept only the extremes, and only without weights. The largest values stand in for the first."""
    f = extremes.products[:, : extremes.components].double()
    zeros = f.new_zeros(len(f))
    return FirstPoints.of(zeros, zeros, f)
