"""A gridded variable over all its files, each brought to the layout of the first."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dqmc.apps.paired.clocks import TEXT, Clock, Lead, clock_of, starts_of
from dqmc.apps.paired.opening import Examples, Scratch, Stored, paths_of, stored_in
from dqmc.errors import DqmcError, DqmcWarning, check_choice, first_line
from dqmc.labelled.alignment import Alignment, Kind, align
from dqmc.labelled.comparisons import STEP_SHARE, comparable_dates, compare
from dqmc.labelled.datasets import check_values
from dqmc.labelled.observations import RANGE_ATTRS, suspect_in, without_flags, without_undeclared_fills
from dqmc.labelled.places import places_of
from dqmc.labelled.roles import OF_A_PLACE, OF_A_TIME, Role, holds_dates, role_of, role_of_dim
from dqmc.labelled.times import are_equally_long, as_text
from dqmc.labelled.units import units_of
from dqmc.structure import Coordinate, Layout

# A grid keeps its file's order of axes, unless they have these names. Checkpoints depend on that order.
ROWS, COLUMNS = ("lat", "latitude", "rlat", "y"), ("lon", "longitude", "rlon", "x")

UNMATCHED = -1


class Piece(NamedTuple):
    """One file's share of a variable. `layout` is that of one example, and ends in the grid's two dimensions."""

    stored: Stored
    clock: Clock | None
    layout: Layout

    @property
    def examples(self) -> int:
        return 1 if self.clock is None else len(self.clock.stamps)

    def unnamed(self) -> "Piece":
        return self._replace(layout=replace(self.layout, name=None))


@dataclass(frozen=True, eq=False)
class Variable:
    """Each of `pieces` has its `examples`, and its alignment with `layout`.

    A constant field has no `clock`, and one example.
    """

    name: str
    layout: Layout
    clock: Clock | None
    pieces: list[Piece]
    examples: list[Examples]
    alignments: list[Alignment]

    @classmethod
    def of(cls, name: str, pieces: list[Piece]) -> "Variable":
        first, clocks = pieces[0], [piece.clock for piece in pieces if piece.clock is not None]
        for piece in pieces:
            check_values(f"one example of {name} in {piece.stored.path}", piece.layout.shape)
            have_one_scale = piece.clock and first.clock and piece.clock.scale == first.clock.scale
            if piece.clock is not first.clock and not have_one_scale:
                raise DqmcError(
                    f"{name} differs in its calendar between {first.stored.path} and {piece.stored.path}. Make them "
                    "agree."
                )
        # Terrain often comes with one date.
        clock = Clock.joined(clocks) if sum(piece.examples for piece in pieces) > 1 else None
        bare = [each.stored.path.name for each in pieces if not units_of(each.layout.attrs)]
        if 0 < len(bare) < len(pieces):
            raise DqmcError(f"{name} has no units in {bare[0]}, and has them in other files. Give it that attribute.")
        layout = _with_all_that_is_stated(name, pieces)
        scratch = Scratch()
        examples = [
            Examples(each.stored, each.clock.dims if each.clock else (), each.layout.dims, scratch) for each in pieces
        ]
        return cls(name, layout, clock, pieces, examples, []).brought_to(layout, f"that in {first.stored.path.name}")

    def brought_to(self, layout: Layout, whose: str) -> "Variable":
        alignments = []
        for piece in self.pieces:
            own, wanted = (layout.without(layout.coords),) * 2 if piece.layout is layout else (piece.layout, layout)
            alignments.append(align(f"{self.name} in {piece.stored.path.name}", own, whose, wanted, Kind.FILE))
        return replace(self, layout=layout, alignments=alignments)

    @property
    def files(self) -> list[Path]:
        return [piece.stored.path for piece in self.pieces]

    @cached_property
    def grid(self) -> Layout:
        """Its last two dimensions, with only the coordinates that say where they lie."""
        grid = self.layout.only(self.layout.dims[-2:])
        places = (*OF_A_PLACE, Role.GRID_MAPPING)
        others = [n for n, each in grid.coords.items() if n not in grid.dims and role_of(n, each) not in places]
        grid = grid.without(others)
        return replace(grid, name=None, attrs={key: grid.attrs[key] for key in grid.attrs.keys() & {"grid_mapping"}})

    @property
    def layers(self) -> Layout:
        """All that `grid` leaves out."""
        return self.layout.only(self.layout.dims[:-2]).without(self.grid.coords)

    def on(self, grid: Layout) -> Layout:
        """The layout of its layers on another grid."""
        return on_grid(self.layers, grid)

    @property
    def channels(self) -> list[str]:
        """A name for each layer."""
        layers = self.layers
        axes = [
            [f"{dim}={as_text(layers.coords[dim].values[i]) if dim in layers.coords else i}" for i in range(size)]
            for dim, size in layers.sizes.items()
        ]
        return [f"{self.name} at {', '.join(at)}" if at else self.name for at in itertools.product(*axes)]

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.cumsum([0, *(piece.examples for piece in self.pieces)])

    def read(self, row: int) -> np.ndarray:
        """One example as (channels, rows, columns) in float32, with NaN where a value is missing."""
        number = int(np.searchsorted(self._starts, row, side="right")) - 1
        piece, when = self.pieces[number], f" at {self.clock.label(row)}" if self.clock else ""
        try:
            values = self.examples[number][row - self._starts[number]]
        except DqmcError:
            raise
        except (OSError, ValueError, RuntimeError) as error:
            raise DqmcError(
                f"Cannot read {self.name}{when}: {first_line(error)}. Check {piece.stored.path}."
            ) from error
        values = without_flags(self.name, values, piece.layout)
        if np.isinf(values).any():
            raise DqmcError(f"{self.name} is infinite somewhere{when}. Mark missing values with NaN.")
        values = without_undeclared_fills(values.astype(float))
        if piece.layout.attrs.keys().isdisjoint(RANGE_ATTRS) and (suspect := suspect_in(values)) is not None:
            raise DqmcError(
                f"{self.name} holds {suspect:g}{when}, far from its other values. If that marks a missing value, "
                "declare it as the _FillValue, or put NaN in its place. If it is data, give the variable a valid_range."
            )
        values = self.alignments[number](values)
        return values.astype(np.float32).reshape(-1, *self.layout.shape[-2:])


def on_grid(layers: Layout, grid: Layout) -> Layout:
    shape, dims, coords = layers.shape + grid.shape, layers.dims + grid.dims, {**layers.coords, **grid.coords}
    return replace(layers, shape=shape, dims=dims, coords=coords)


def read_variables(
    option: str, given: str | Sequence[str], names: Sequence[str] | str | None, target: Clock | None = None
) -> list[Variable]:
    """Files may be split by time, by variable, or both. A condition's are read in view of the `target`'s clock."""
    names = [names] if isinstance(names, str) else names
    stored = [each for path in paths_of(option, given) for each in stored_in(path, option, names or ())]

    def holds_layers(clock: Clock, has_real_times: bool) -> bool:
        could_pair = target is not None and (clock.dims == target.dims or len(clock.stamps) == len(target.stamps))
        return has_real_times and not could_pair

    return variables_in(option, stored, target is None or target.is_start, holds_layers, names)


def variables_in(
    option: str,
    stored: list[Stored],
    by_start: bool,
    holds_layers: Callable[[Clock, bool], bool],
    names: Sequence[str] | None = None,
) -> list[Variable]:
    """A first axis that nothing calls a time may hold layers, such as kinds of land cover. `holds_layers` decides,
    from its clock and from whether any variable has real times."""
    clocks = _clocks(stored, by_start)
    has_real_times = any(clock and not clock.is_presumed and len(clock.stamps) for clock in clocks)
    pieces: dict[str, list[Piece]] = {}
    for each, clock in zip(stored, clocks, strict=True):
        if clock is not None and clock.is_presumed and holds_layers(clock, has_real_times):
            clock = None
        if (layout := _of_one_example(each.layout, clock)) is not None:
            pieces.setdefault(each.name, []).append(Piece(each, clock, layout))
    if not pieces:
        raise DqmcError(f"The {option} holds no variable on a grid. It needs the dimensions (time, rows, columns).")
    for name in names or ():
        check_choice(f"variable of task.{option}", name, pieces)
    return [each for name in dict.fromkeys(names or sorted(pieces)) for each in _variables(name, pieces[name])]


def _clocks(stored: list[Stored], by_start: bool) -> list[Clock | None]:
    """With `by_start`, a forecast with several leads, and several starts over all its files, is one example a start."""
    starts = [starts_of(each.layout) if by_start else None for each in stored]
    seen: dict[str, set[str]] = {}
    for each, clock in zip(stored, starts, strict=True):
        seen.setdefault(each.name, set()).update(() if clock is None else map(as_text, clock.stamps))
    return [
        start if start is not None and len(seen[each.name]) > 1 else clock_of(each.layout)
        for each, start in zip(stored, starts, strict=True)
    ]


def _with_all_that_is_stated(name: str, pieces: list[Piece]) -> Layout:
    """The first file's layout, with the coordinates and the period that only later ones have."""
    layout = pieces[0].layout
    for piece in pieces[1:]:
        if len(piece.layout.coords) > len(layout.coords) or (piece.layout.period and not layout.period):
            layout = align(f"{name} in {piece.stored.path.name}", piece.layout, "the first", layout, Kind.FILE).merged()
    return layout


def _variables(name: str, pieces: list[Piece]) -> list[Variable]:
    """A constant field may be repeated in every file. Different ones of one name are different variables."""
    if any(piece.clock is not None for piece in pieces):
        return [Variable.of(name, pieces)]
    distinct: list[tuple[Variable, np.ndarray]] = []
    for variable in (Variable.of(name, [piece]) for piece in pieces):
        values = variable.read(0)
        if not any(np.array_equal(values, earlier, equal_nan=True) for _, earlier in distinct):
            distinct.append((variable, values))
    return [
        replace(each, name=f"{name} ({number})") if number > 1 else each for number, (each, _) in enumerate(distinct, 1)
    ]


def _of_one_example(layout: Layout, clock: Clock | None) -> Layout | None:
    """None if it has no grid."""
    rest = [dim for dim in layout.dims if clock is None or dim not in clock.dims]
    layout = layout.only(rest)
    places = places_of(layout)
    if len(rest) < 2:
        return None
    grid = [dim for dim in rest if role_of_dim(dim, layout) in OF_A_PLACE]
    if places is not None and len(places.dims) == 2:
        grid = list(places.dims)
    grid = grid if len(grid) == 2 else rest[-2:]
    if grid[0].lower() in COLUMNS and grid[1].lower() in ROWS:
        grid.reverse()
    layout = layout.only([*(dim for dim in rest if dim not in grid), *grid])
    # What is left of the time differs from file to file, and the clock has it.
    of_time = [name for name, each in layout.coords.items() if role_of(name, each) in OF_A_TIME and not each.dims]
    is_start = clock is not None and clock.is_start
    dated = [name for name, each in layout.coords.items() if holds_dates(each) and (is_start or not each.dims)]
    return layout.without(of_time + dated)


# The examples that several variables share.


def common_rows(variables: Sequence[Variable], whose: str = "target", lead: Lead | None = None) -> np.ndarray:
    """(examples in time order, variables): each variable's own row. The first variable leads.

    With a `lead`, it is no surprise that the first times, and those after a gap, have nothing to be forecast from.
    """
    clocks = {number: each.clock for number, each in enumerate(variables) if each.clock is not None}
    labelled = [number for number, clock in clocks.items() if clock.scale is not None]
    leader = labelled[0] if labelled else 0
    order = _time_order(variables[leader].name, clocks[leader])
    rows = np.zeros((len(order), len(variables)), int)
    for number, clock in clocks.items():
        name = variables[number].name
        rows[:, number] = order
        if number in labelled and number != leader:
            _time_order(name, clock)
            rows[:, number] = _looked_up(variables[leader].name, clocks[leader], name, clock)[order]
    if len(labelled) < len(clocks):
        if len({len(clock.stamps) for clock in clocks.values()}) > 1:
            counts = " and ".join(f"{variables[number].name} has {len(own.stamps)}" for number, own in clocks.items())
            raise DqmcError(f"Without times, examples are matched in order, but {counts}. Make them agree.")
        if (rows[:, list(clocks)] != order[:, None]).any():
            raise DqmcError("Some variables have no times, and the others' differ. Give them all a time coordinate.")
    is_matched = (rows != UNMATCHED).all(1)
    is_lacking = ~is_matched
    if lead is not None and 2 * is_matched.sum() >= len(rows):
        is_lacking &= _looked_up("", clocks[0], "", lead.after("", clocks[0]))[order] != UNMATCHED
    if is_lacking.any():
        first = int(np.argmax(is_lacking))
        lacking = int(np.argmax(rows[first] == UNMATCHED))
        message = (
            f"{is_lacking.sum()} of the {whose}'s {len(rows)} times have no match, first "
            f"{clocks[0].label(order[first])}: its {_span(variables[0].name, clocks[0])}, and the other "
            f"{_span(variables[lacking].name, clocks[lacking])}."
        )
        if 2 * is_matched.sum() < len(rows):
            cure = "Give both files the same time coordinate." if lead is None else "Give a lead of whole time steps."
            raise DqmcError(f"{message} {cure}")
        warnings.warn(f"{message} Those are left out.", DqmcWarning, stacklevel=2)
    return rows[is_matched]


def _time_order(name: str, clock: Clock) -> np.ndarray:
    dates = clock.dates
    keys = clock.stamps if dates is None else dates.seconds(dates.calendar).round()
    if keys.dtype.kind == "f" and np.isnan(keys).any():
        raise DqmcError(f"{name} has an example whose {clock.source} is missing. Drop it, or give it its time.")
    order = np.argsort(keys, kind="stable")
    if len(repeats := np.flatnonzero(keys[order][1:] == keys[order][:-1])):
        has_leads = len(clock.dims) > 1
        cure = "It holds several forecasts of that time: select one lead." if has_leads else "Give each time once."
        raise DqmcError(f"{name} has the time {clock.label(order[repeats[0]])} twice. {cure}")
    return np.arange(len(keys)) if clock.scale == TEXT else order


def _looked_up(own_name: str, own: Clock, name: str, other: Clock) -> np.ndarray:
    """For each of the `own` times, the row of the `other` clock. Two calendars share the dates that both have."""
    # Each month of a 360-day year drifts against the same month of any other calendar.
    are_both_dates = own.dates is not None and other.dates is not None and "360_day" not in (own.scale, other.scale)
    if own.scale != other.scale and not are_both_dates:
        raise DqmcError(
            f"{own_name} has times in {own.scale!r}, such as {own.label(0)}, and {name} in {other.scale!r}, "
            f"such as {other.label(0)}. Convert them to dates of one calendar."
        )
    if own.dates is not None and other.dates is not None:
        ours, theirs, tolerance = comparable_dates(own.dates, other.dates)
    else:
        both = compare("", Coordinate(("",), own.stamps), "", Coordinate(("",), other.stamps))
        ours, theirs, tolerance = both.ours.points[:, 0], both.theirs.points[:, 0], both.tolerance
    if own.periods is not None and other.periods is not None:
        lengths = [float(np.median(np.diff(each.periods))) for each in (own, other) if each.periods is not None]
        if not are_equally_long(*lengths):
            raise DqmcError(
                f"{own_name} is over periods of {lengths[0] / 3600:g} h by its time bounds, and {name} of "
                f"{lengths[1] / 3600:g} h. Give both over the same periods, or drop one's bounds to pair equal stamps."
            )
        if (rows := _by_period(ours[:, None] + own.periods, theirs[:, None] + other.periods)) is not None:
            return rows
    else:
        _check_closing_stamps(own_name, own)
        _check_closing_stamps(name, other)
    return _within(tolerance, ours, theirs)


def _by_period(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray | None:
    """Means over periods (examples, 2) of one length pair where they mostly overlap, whatever their stamps (CF 7.1)."""
    starts, ends = theirs[np.argsort(theirs[:, 0])].T
    if not (starts[1:] >= (starts + (1 - STEP_SHARE) * (ends - starts))[:-1]).all():
        return None  # those of running means overlap, so several would match
    rows = _within(STEP_SHARE * float(np.median(np.diff(ours))), ours.mean(1), theirs.mean(1))
    return rows if (rows != UNMATCHED).any() else None


def _check_closing_stamps(name: str, clock: Clock) -> None:
    """CESM stamps January's mean with the first of February."""
    if clock.periods is not None and (clock.periods[:, 0] < 0).all() and (clock.periods[:, 1] == 0).all():
        raise DqmcError(
            f"Each time of {name} is the end of its period, and another file has no time bounds, so they may be a "
            f"step apart. Give that file bounds, or drop those of {name} to pair equal stamps."
        )


def _within(tolerance: float, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    order = np.argsort(theirs)
    nearest = order[np.searchsorted(theirs[order], ours - tolerance).clip(max=len(order) - 1)]
    return np.where(np.abs(theirs[nearest] - ours) <= tolerance, nearest, UNMATCHED)


def _span(name: str, clock: Clock) -> str:
    order = _time_order(name, clock)
    return f"{name} runs from {clock.label(order[0])} to {clock.label(order[-1])}"
