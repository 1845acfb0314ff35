"""How the paired task has read its files, in a few lines, so that a misreading costs a glance."""

import numpy as np

from dqmc.apps.paired.clocks import Clock
from dqmc.apps.paired.conditions import Conditions
from dqmc.apps.paired.fields import PairedFields
from dqmc.apps.paired.regridding import extent
from dqmc.apps.paired.variables import Variable
from dqmc.errors import DqmcError
from dqmc.labelled.missing import RANGE_ATTRS, suspect_in
from dqmc.labelled.places import places_of
from dqmc.labelled.times import as_text
from dqmc.labelled.units import units_of

# The range and the missing share are those of up to this many times, evenly spaced.
SAMPLED_TIMES = 16


def overview(fields: PairedFields, splits: tuple[range, range, range] | None) -> list[str]:
    sampled = _sampled(len(fields.rows))
    roles = ["Target"] * len(fields.targets) + ["Condition"] * len(fields.conditions)
    hows = [""] * len(fields.targets) + [f"; {each.how}" for each in fields.regriddings]
    lines, previous = [], None
    for number, each in enumerate([*fields.targets, *fields.conditions]):
        lines.append(f"{roles[number]} {_values(each, np.unique(fields.rows[sampled, number]))}")
        about = [f"  grid: {_grid(each)}{hows[number]}", f"  times: {_times(each.clock, fields.rows[:, number])}"]
        if fields.lead is not None and roles[number] == "Condition" and each.clock is not None:
            about[-1] += f", each read {fields.lead} earlier"
        lines += ["  on the same grid, at the same times"] if about == previous else about
        previous = about
    if splits is None:
        return lines
    spans = [f"{len(split):,} up to {fields.time(split[-1])}" for split in splits]
    return [*lines, "Times: training {}, validation {}, test {}".format(*spans)]


def conditions_overview(conditions: Conditions) -> list[str]:
    lines = []
    for name in conditions.schema.conditions:
        if (each := conditions.variables.get(name)) is None:
            lines.append(f"Condition {name}: constant, from the checkpoint")
            continue
        rows = np.arange(1 if each.clock is None else len(each.clock.stamps))
        lines.append(f"Condition {_values(each, rows[_sampled(len(rows))])}")
        lines.append(f"  grid: {_grid(each)}; {conditions.regriddings.of(name, each.grid).how}")
    span = f", {conditions.time(0)} to {conditions.time(-1)}" if conditions.time(0) else ""
    return [*lines, f"Times of the condition: {len(conditions):,}{span}"]


def _sampled(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, SAMPLED_TIMES).round().astype(int))


def _values(variable: Variable, rows: np.ndarray) -> str:
    low, high, missing = np.inf, -np.inf, 0.0
    has_range = all(any(key in piece.layout.attrs for key in RANGE_ATTRS) for piece in variable.pieces)
    for values in map(variable.read, rows):
        known = values[~np.isnan(values)]
        low, high = known.min(initial=low), known.max(initial=high)
        missing += (1 - known.size / values.size) / len(rows)
        if not has_range and (suspect := suspect_in(known)) is not None:
            raise DqmcError(
                f"{variable.name} holds {suspect:g}, far from its other values. If that marks a missing value, declare "
                "it as the _FillValue, or put NaN in its place. If it is data, give the variable a valid_range."
            )
    units, layers = units_of(variable.layout.attrs), variable.layers
    parts = [
        f"{low:.4g} to {high:.4g} {units or '(no units)'}" if low <= high else "no values",
        f"{missing:.1%} missing",
    ]
    parts += [f"{size} x {dim}" for dim, size in layers.sizes.items()]
    parts += [f"{name} = {as_text(each.values[()])}" for name, each in layers.coords.items() if not each.dims]
    converted = {units_of(each.theirs.attrs) or "" for each in variable.alignments if not each.convert.is_identity}
    if converted:
        parts.append(f"converted from {' and '.join(sorted(converted))}")
    if not all(each.keeps_the_order for each in variable.alignments):
        parts.append("reordered by its labels")
    return f"{variable.name}: {', '.join(parts)}"


def _grid(variable: Variable) -> str:
    grid = variable.grid
    places = places_of(grid)
    kind = "" if places is None else f"{places.kind}, "
    return f"{grid.shape[0]} x {grid.shape[1]} ({', '.join(grid.dims)}), {kind}{extent(grid)}"


def _times(clock: Clock | None, rows: np.ndarray) -> str:
    if clock is None:
        return "none, so it is constant"
    if clock.scale is None:
        return f"none, so its {len(clock.stamps):,} examples along {clock.source} are taken in order"
    kind = "start times" if clock.is_start else "valid times" if clock.dates else "labels"
    span = f"{clock.label(rows[0])} to {clock.label(rows[-1])}"
    return f"{len(rows):,} of {len(clock.stamps):,} {kind} from {clock.source} ({clock.scale}), {span}"
