"""A gridded variable over all its files, each brought to the layout of the first."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dqmc.apps.paired.clocks import Clock, clock_of, starts_of
from dqmc.apps.paired.opening import Stored, paths_of, stored_in
from dqmc.apps.paired.unpacking import Examples, Scratch
from dqmc.errors import DqmcError, check_choice, first_line
from dqmc.labelled.alignment import Alignment, Kind, align
from dqmc.labelled.layout import Layout
from dqmc.labelled.missing import without_flags, without_undeclared_fills
from dqmc.labelled.places import places_of
from dqmc.labelled.roles import OF_A_PLACE, OF_A_TIME, Role, holds_dates, role_of, role_of_dim
from dqmc.labelled.sizes import check_values
from dqmc.labelled.times import as_text
from dqmc.labelled.units import units_of

# A grid keeps its file's order of axes, unless they have these names. Checkpoints depend on that order.
ROWS, COLUMNS = ("lat", "latitude", "rlat", "y"), ("lon", "longitude", "rlon", "x")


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
            if piece.clock is not first.clock and not (
                piece.clock and first.clock and piece.clock.scale == first.clock.scale
            ):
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
            own, wanted = (
                each.without(each.coords) if piece.layout is layout else each for each in (piece.layout, layout)
            )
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
        grid = grid.without(
            [n for n, each in grid.coords.items() if n not in grid.dims and role_of(n, each) not in places]
        )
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
        values = self.alignments[number](without_undeclared_fills(values.astype(float)))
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
