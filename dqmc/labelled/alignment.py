"""The rule: whatever two layouts both state about a value must agree, or be brought to agree.

xarray aligns index coordinates of one name and exactly equal values. Here any coordinate can order a dimension: under
another name, in other units or another calendar, rounded, auxiliary or 2-D.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import numpy as np

from dqmc.errors import DqmcError
from dqmc.labelled.comparisons import Comparison, Statement, compare, comparisons
from dqmc.labelled.roles import OF_A_PLACE, Role, differing_names, is_plain_index
from dqmc.labelled.times import are_equally_long
from dqmc.labelled.units import Conversion, units_of, values_conversion
from dqmc.structure import PERIODS, Coordinate, Layout, laid_along

# Stands in for a missing label, far from any real one, so that it equals another missing one.
FAR = 1e150
PANDAS_AXES = ("index", "columns")
# These say where values came from, and not what they are. ERA5's latest months have another expver.
PROVENANCE = re.compile(r"expver|(experiment|source|model|member|dataset)(_id)?|scenario|version")


class Kind(Enum):
    """What is being aligned.

    A TRUTH was paired with the samples by its user, and may have any name. A variable in a FILE is known by its name.
    WEIGHTS and THRESHOLDS are looked up: they may lack dimensions, and have more labels than are needed.
    """

    TRUTH = 1
    FILE = 2
    WEIGHTS = 3
    THRESHOLDS = 4

    @property
    def is_looked_up(self) -> bool:
        return self in (Kind.WEIGHTS, Kind.THRESHOLDS)


@dataclass(frozen=True, eq=False)
class Alignment:
    """Brings values in the layout `theirs` to the layout `ours`.

    `index` has, for each of their dimensions, the position that each of our values takes from it. Each broadcasts
    against our shape.
    """

    theirs: Layout
    ours: Layout
    index: Mapping[str, np.ndarray]
    convert: Conversion = field(default_factory=Conversion)

    @property
    def keeps_the_order(self) -> bool:
        """Whether the values lie alike on both sides, apart from axes of length 1."""
        own, other = ([dim for dim, size in each.sizes.items() if size > 1] for each in (self.ours, self.theirs))
        return len(own) == len(other) and all(
            self.theirs.sizes[theirs] == self.ours.sizes[ours]
            and np.array_equal(self.index[theirs], _all_of(ours, self.ours))
            for ours, theirs in zip(own, other, strict=True)
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Axes in front of their layout's are kept."""
        leading = values.shape[: values.ndim - len(self.theirs.shape)]
        if self.keeps_the_order:
            return self.convert(values.reshape(leading + self.ours.shape))
        positions: list[Any] = [self.index[dim] for dim in self.theirs.dims]
        taken = values[(..., *positions)] if positions else values.reshape(leading + (1,) * len(self.ours.shape))
        return np.broadcast_to(self.convert(taken), leading + self.ours.shape)

    def moved(self, coordinate: Coordinate) -> Coordinate:
        """One of their coordinates, along our dimensions."""
        if not coordinate.dims:
            return coordinate
        values = coordinate.values[tuple(self.index[dim] for dim in coordinate.dims)]
        dims = tuple(dim for dim, size in zip(self.ours.dims, values.shape, strict=True) if size > 1)
        dims = dims or tuple(dim for dim in coordinate.dims if self.ours.sizes.get(dim) == 1)
        encoding = {key: value for key, value in coordinate.encoding.items() if key != PERIODS}
        return Coordinate(dims, values.reshape([self.ours.sizes[dim] for dim in dims]), coordinate.attrs, encoding)

    def merged(self) -> Layout:
        """Our layout, with what only they state. Where both have a scalar, such as the date, theirs counts."""
        coords = dict(self.ours.coords)
        renamed = set(self.theirs.dims) - set(self.ours.dims)
        for key, each in self.theirs.coords.items():
            is_new = key not in coords and not (key in renamed and each.values.size > 1 and self._is_labelled(each))
            if is_new or (key in coords and not coords[key].dims and not each.dims):
                coords[key] = self.moved(each)
        attrs = dict(self.theirs.attrs) | dict(self.ours.attrs)
        name, period = self.ours.name or self.theirs.name, self.ours.period or self.theirs.period
        return replace(self.ours, coords=coords, attrs=attrs, name=name, period=period)

    def _is_labelled(self, coordinate: Coordinate) -> bool:
        return all(dim in self.ours.coords for dim in self.moved(coordinate).dims)


def align(what: str, theirs: Layout, whose: str, ours: Layout, kind: Kind, kept: Collection[str] = ()) -> Alignment:
    """How to bring `what`, in the layout `theirs`, to `ours`, which is that of `whose`. Or else, why not.

    Our `kept` coordinates are only those of a condition, so the truth may be of a later date or another level.
    """
    sides = _Sides(what, theirs, whose, ours, kind)
    if not kind.is_looked_up:
        sides.check_the_variable()
    convert = sides.conversion()
    shared = [each for each in comparisons(ours, theirs) if not sides.ignores(each)]
    failed = [each for each in shared if not sides.order_by(each)]
    for comparison in list(sides.renamed(shared)):
        if not sides.order_by(comparison) and _share_some_names(comparison):
            shared.append(comparison)
            failed.append(comparison)
    unsettled = [each for each in failed if not set(each.theirs.dims) <= sides.index.keys()]
    if hopeless := next(filter(sides.cannot_lie_alike, unsettled), None):
        raise DqmcError(sides.on_another_grid(hopeless))
    sides.order_the_rest()
    # A station's name or number counts for more than its place or height, which may be those of the nearest cell.
    stations = [each.theirs.dims for each in shared if each not in failed and each.role is None]
    for comparison in (each for each in shared if not each.only_orders):
        if (difference := sides.disagreement(comparison)) is None:
            continue
        if comparison in unsettled and comparison.ours.dims and comparison.theirs.dims:
            raise DqmcError(sides.on_another_grid(comparison))
        names = comparison.ours.name.removesuffix(" bounds").split(" + ")
        is_earlier = comparison.role is Role.TIME and comparison.theirs.points.min() < comparison.ours.points.min()
        is_kept = comparison.role not in OF_A_PLACE and set(names) <= set(kept) and not is_earlier
        is_of_a_station = comparison.role is not Role.TIME and comparison.theirs.dims in stations
        if not (is_kept or is_of_a_station or PROVENANCE.fullmatch(comparison.theirs.name)):
            cure = "join the files along that coordinate" if kind is Kind.FILE else "drop a label that is out of date"
            raise DqmcError(f"{difference} Make them agree, or {cure}.")
    return Alignment(theirs, ours, sides.index, convert)


@dataclass
class _Sides:
    """The two layouts, and the `index` as far as it is known. `taken` are our dimensions that it covers."""

    what: str
    theirs: Layout
    whose: str
    ours: Layout
    kind: Kind
    index: dict[str, np.ndarray] = field(default_factory=dict)
    taken: set[str] = field(default_factory=set)

    def conversion(self) -> Conversion:
        if self.kind is Kind.WEIGHTS:
            return Conversion()
        described = ({**each.attrs, "name": each.name} for each in (self.theirs, self.ours))
        if (convert := values_conversion(*described)) is None:
            raise DqmcError(
                f"{self.what} has the units {units_of(self.theirs.attrs)!r}, and {self.whose} "
                f"{units_of(self.ours.attrs)!r}, with no exact conversion. Convert one, and set its units attribute."
            )
        return convert

    def check_the_variable(self) -> None:
        if names := differing_names(self.theirs, self.ours, by_name=self.kind is Kind.FILE):
            raise DqmcError(
                f"{self.what} is the variable {names[0]!r}, and {self.whose} {names[1]!r}. Give the same variable, or "
                "correct its standard_name or cell_methods."
            )
        theirs, ours = self.theirs.period, self.ours.period
        if theirs and ours and not are_equally_long(theirs, ours):
            raise DqmcError(
                f"{self.what} is over periods of {theirs / 3600:g} h by its time bounds, and {self.whose} of "
                f"{ours / 3600:g} h. Give values over the same period, with their bounds."
            )

    def ignores(self, comparison: Comparison) -> bool:
        """A mask or a climatology often keeps the date of the field that it was made from."""
        is_one_time = comparison.role in (Role.TIME, Role.START) and comparison.theirs.points[..., 0].size == 1
        return self.kind.is_looked_up and is_one_time

    def order_by(self, comparison: Comparison) -> bool:
        """Settle its dimensions, unless others have. False if its labels cannot."""
        ours, theirs = comparison.ours, comparison.theirs
        if not theirs.dims or self.index.keys() & theirs.dims or self.taken & set(ours.dims):
            return False
        has_others = theirs.points[..., 0].size > ours.points[..., 0].size
        if (has_others and not self.kind.is_looked_up) or (numbers := _looked_up(comparison)) is None:
            return False
        for dim, positions in zip(theirs.dims, np.unravel_index(numbers, theirs.points.shape[:-1]), strict=True):
            self.index[dim] = _along_one_axis_if_possible(laid_along(np.asarray(positions), ours.dims, self.ours.dims))
        self.taken |= set(ours.dims)
        return True

    def renamed(self, shared: list[Comparison]) -> Iterator[Comparison]:
        """Coordinates that share no name or role may still hold the same labels, as "site" and "station" do."""
        paired = {name for each in shared for name in (each.ours.name, each.theirs.name)}
        for other, theirs in self.theirs.coords.items():
            for own, ours in self.ours.coords.items():
                is_free = len(theirs.dims) == len(ours.dims) == 1 and not {own, other} & paired
                # Numbers may agree by chance, so those must be an index, or named alike as "id" and "wmo_id" are.
                is_related = (own,) == ours.dims or (other,) == theirs.dims or own in other or other in own
                is_numbered = other in PANDAS_AXES or (theirs.dims == ours.dims and is_related)
                is_named = theirs.values.dtype.kind in "OUSM" or is_numbered
                if is_free and is_named and not (is_plain_index(ours) and is_plain_index(theirs)):
                    yield compare(own, ours, other, theirs)

    def cannot_lie_alike(self, comparison: Comparison) -> bool:
        """Whether not even the names and sizes of its dimensions could pair them."""
        sizes = {dim: self.theirs.sizes[dim] for dim in comparison.theirs.dims if dim not in self.index}
        return any(size > 1 and self.ours.sizes.get(dim) != size for dim, size in sizes.items())

    def order_the_rest(self) -> None:
        """Dimensions of one name and size lie alike."""
        dims = f"{self.what} has the dimensions {_sized(self.theirs)}, and {self.whose} {_sized(self.ours)}."
        for dim, size in self.theirs.sizes.items():
            if dim in self.index:
                continue
            if dim not in self.taken and self.ours.sizes.get(dim) == size:
                self.index[dim] = _all_of(dim, self.ours)
                self.taken.add(dim)
            elif size == 1:
                self.index[dim] = np.zeros((1,) * len(self.ours.dims), int)
            elif dim in self.ours.dims:
                raise DqmcError(f"{dims} They must agree.")
            else:
                raise DqmcError(f"{dims} Along {dim}, select one label; or rename it, if it is one of those.")
        lacking = [dim for dim, size in self.ours.sizes.items() if size > 1 and dim not in self.taken]
        if lacking and not self.kind.is_looked_up:
            raise DqmcError(f"{dims} They must agree.")

    def disagreement(self, comparison: Comparison) -> str | None:
        """The first value whose labels differ once it is in order, in words."""
        ours, theirs = comparison.ours, comparison.theirs
        own = laid_along(_numbered(ours), ours.dims, self.ours.dims)
        own, other = np.broadcast_arrays(own, _numbered(theirs)[tuple(self.index[dim] for dim in theirs.dims)])
        agrees = _are_close(_flat(ours)[own], _flat(theirs)[other], comparison.tolerance)
        if agrees.all():
            return None
        first = np.argmin(agrees)
        return (
            f"{self.what} has {theirs.name} = {theirs.label(other.flat[first])} where {self.whose} "
            f"{'has' if self.kind is Kind.FILE else 'have'} {ours.name} = {ours.label(own.flat[first])}."
        )

    def on_another_grid(self, comparison: Comparison) -> str:
        ours, theirs = comparison.ours, comparison.theirs
        message = f"{self.what} is on another grid than {self.whose}: its {theirs.name} has {_span(theirs)}"
        lacked = np.flatnonzero(np.isinf(_nearest(comparison)[0][:, 0]))
        lacks = f" It lacks {ours.label(lacked[0])}." if len(lacked) else ""
        lacks_units = comparison.role is Role.LEVEL and (ours.units is None) != (theirs.units is None)
        cure = "Give both their units attribute." if lacks_units else "Regrid it, or select the same labels."
        return f"{message}, against {_span(ours)}.{lacks} {cure}"


def _share_some_names(comparison: Comparison) -> bool:
    """Then two coordinates of text are one kind of label, as two lists of stations are."""
    ours, theirs = comparison.ours, comparison.theirs
    are_names = all(each.labels.dtype.kind in "OUS" for each in (ours, theirs))
    are_distinct = all(len(np.unique(each.points)) == each.points.size > 1 for each in (ours, theirs))
    return are_names and are_distinct and bool(np.isin(ours.points, theirs.points).any())


def _looked_up(comparison: Comparison) -> np.ndarray | None:
    """For each of our points, the flat number of theirs that agrees. None unless there is always exactly one."""
    ours, theirs = comparison.ours, comparison.theirs
    is_in_place = ours.points.shape == theirs.points.shape and bool(
        _are_close(_flat(ours), _flat(theirs), comparison.tolerance).all()
    )
    if is_in_place and comparison.repeats_are_alike:
        return _numbered(theirs)
    distances, numbers = _nearest(comparison)
    is_unique = comparison.repeats_are_alike or np.isinf(distances[:, 1]).all()
    return numbers[:, 0].reshape(ours.points.shape[:-1]) if is_unique and np.isfinite(distances[:, 0]).all() else None


def _nearest(comparison: Comparison) -> tuple[np.ndarray, np.ndarray]:
    """The distances and numbers (our points, 2) of their two nearest. A distance beyond the tolerance is infinite."""
    from scipy.spatial import KDTree

    # Many equal points, as missing ones are, would make a balanced tree very slow to build.
    tree = KDTree(_flat(comparison.theirs), balanced_tree=False, compact_nodes=False)
    bound = np.nextafter(comparison.tolerance, np.inf) + 1e-100
    return tree.query(_flat(comparison.ours), k=2, p=np.inf, distance_upper_bound=bound)


def _flat(statement: Statement) -> np.ndarray:
    points = statement.points.reshape(-1, statement.points.shape[-1])
    return points if np.isfinite(points).all() else np.nan_to_num(points, nan=FAR, posinf=-FAR, neginf=-FAR)


def _numbered(statement: Statement) -> np.ndarray:
    return np.arange(statement.points[..., 0].size).reshape(statement.points.shape[:-1])


def _are_close(ours: np.ndarray, theirs: np.ndarray, tolerance: float) -> np.ndarray:
    return np.asarray((np.abs(ours - theirs) <= tolerance).all(-1))


def _all_of(dim: str, layout: Layout) -> np.ndarray:
    return laid_along(np.arange(layout.sizes[dim]), (dim,), layout.dims)


def _along_one_axis_if_possible(positions: np.ndarray) -> np.ndarray:
    for axis in range(positions.ndim):
        if (positions == positions.take([0], axis)).all():
            positions = positions.take([0], axis)
    return positions


def _sized(layout: Layout) -> str:
    return "(" + ", ".join(f"{dim}: {size}" for dim, size in layout.sizes.items()) + ")"


def _span(statement: Statement) -> str:
    count = statement.points[..., 0].size
    return statement.label(0) if count == 1 else f"{count:,} values from {statement.label(0)} to {statement.label(-1)}"
