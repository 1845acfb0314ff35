"""Where the members of a call lie in its random draws."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from dqmc.transport.outside.laws import Shape


class Draw(NamedTuple):
    """The shape of the normals that one random operation needs, and what it makes of them."""

    shape: Shape
    is_normal: bool = True
    couples_last_axis: bool = False


class Pattern(NamedTuple):
    """A kind of draw whose `axis` runs over the members. `shape` is that of one member's part, with that axis kept."""

    axis: int
    shape: Shape
    is_normal: bool


# The members' axis in a draw; WHOLE if all of it belongs to one point, and None if it is left to PyTorch.
AxisRule = Callable[[Draw], int | None]
WHOLE = -1


def whole(draw: Draw) -> int:
    return WHOLE


def patterns_in(draws: Iterable[Draw], n: int) -> frozenset[Pattern]:
    """Every way in which these draws could hold n members.

    A member of a normal draw has one row. In other draws it may have several in a run, since `multinomial` takes the
    tokens of a batch as one flat list.
    """
    patterns = set()
    for shape, is_normal, couples_last_axis in draws:
        for axis, size in enumerate(shape[:-1] if couples_last_axis else shape):
            if size == n or (size % n == 0 and not is_normal):
                patterns.add(Pattern(axis, (*shape[:axis], size // n, *shape[axis + 1 :]), is_normal))
    return frozenset(patterns)


def by_member(patterns: frozenset[Pattern], n: int, of_the_call: frozenset[Draw] = frozenset()) -> AxisRule:
    """The rule for a call of n members: a draw has their axis if it fits exactly one of the `patterns`.

    The draws `of_the_call` have one size for any n, and stay without an axis where that size fits by chance.
    """

    def axis_of(draw: Draw) -> int | None:
        fitting = patterns_in([draw], n) & patterns
        return next(iter(fitting)).axis if len(fitting) == 1 and draw not in of_the_call else None

    return whole if n == 1 else axis_of


def of_normals(patterns: frozenset[Pattern]) -> frozenset[Pattern]:
    return frozenset(pattern for pattern in patterns if pattern.is_normal)
