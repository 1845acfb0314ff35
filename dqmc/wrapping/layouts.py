"""Where the members of a call lie in its random draws.

In a call of n = 3 members, `randn(3, 8)` is Draw((3, 8)), and fits Pattern(axis=0, shape=(1, 8)). The probes keep the
patterns that hold for every n, and `by_member` turns them into a rule for the interceptor.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from dqmc.wrapping.laws import Shape


class Draw(NamedTuple):
    """The shape of the normals that one random operation needs. For the other fields, see `Law` and `Inversion`."""

    shape: Shape
    is_normal: bool = True
    couples_last_axis: bool = False

    @property
    def independent_shape(self) -> Shape:
        """Its leading axes along which values are independent. Only those can run over the members."""
        return self.shape[:-1] if self.couples_last_axis else self.shape


class Pattern(NamedTuple):
    """A kind of draw whose `axis` runs over the members. `shape` is that of one member's part, with that axis kept."""

    axis: int
    shape: Shape
    is_normal: bool


AxisRule = Callable[[Draw], int | None]
"""The members' axis in a draw; WHOLE if all of it belongs to one point, and None if it is left to PyTorch."""
WHOLE = -1


def whole(draw: Draw) -> int:
    """The rule for stratifying over calls: every draw is replaced, and all of a call's noise is one point."""
    return WHOLE


def untouched(draw: Draw) -> None:
    """The rule for watching the function as it is: nothing is replaced."""


def patterns_in(draws: Iterable[Draw], n: int) -> frozenset[Pattern]:
    """Every way in which these draws could hold n members.

    A member of a normal draw has one row. In other draws it may have several in a run, since `multinomial` takes the
    tokens of a batch as one flat list.
    """
    patterns = set()
    for draw in draws:
        for axis, size in enumerate(draw.independent_shape):
            fits = size == n if draw.is_normal else size % n == 0
            if fits:
                members_part = (*draw.shape[:axis], size // n, *draw.shape[axis + 1 :])
                patterns.add(Pattern(axis, members_part, draw.is_normal))
    return frozenset(patterns)


def by_member(patterns: frozenset[Pattern], n: int, of_the_call: frozenset[Draw] = frozenset()) -> AxisRule:
    """The rule for a call of n members: a draw has their axis if it fits exactly one of the `patterns`.

    The draws `of_the_call` have one size for any n, and stay without an axis where that size fits by chance.
    """
    if n == 1:
        return whole

    def axis_of(draw: Draw) -> int | None:
        fitting = patterns_in([draw], n) & patterns
        if len(fitting) != 1 or draw in of_the_call:
            return None
        (pattern,) = fitting
        return pattern.axis

    return axis_of


def of_normals(patterns: frozenset[Pattern]) -> frozenset[Pattern]:
    """Without the patterns of choices, which a rule then leaves to PyTorch."""
    return frozenset(pattern for pattern in patterns if pattern.is_normal)
