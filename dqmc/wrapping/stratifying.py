"""`dqmc.stratify`: one stratified ensemble from any code, with no wrapper."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, Self

from dqmc import limits
from dqmc.devices import cards_from_current
from dqmc.errors import DqmcError, DqmcWarning, check_integer
from dqmc.noise.rqmc import INDEPENDENT, NoiseShare, RQMCNoise
from dqmc.samplers import IID, Sampler, as_sampler
from dqmc.samplers.points import Seed, fresh_seed, keeping_seeds_fresh, spawn
from dqmc.samplers.randomization import Randomization
from dqmc.wrapping.bypassing import intercepting
from dqmc.wrapping.interception import WHOLE, Draw, Interceptor, Origin
from dqmc.wrapping.state import counting_others


class stratify:
    """Within the block, random draws whose first axis has length `n` are stratified along that axis.

    Each member still sees independent numbers of the right law, provided that this axis runs over the members and
    that they do not interact. A block cannot check that; `from_sampler` does. Members are not independent of each
    other, so take error bars and spreads from `ensemble`.

    Args:
        n: The number of members.
        seed: The same seed gives the same ensemble. None takes a new one from PyTorch's global generator. The seed
            of a generator within the block has no effect on the draws that are stratified.
        sampler: The kind of points, by name or as an object.
        axis: The members' axis, if it is not the first, or if the second has length `n` too.
        keep_seeds: Leave alone all draws from a generator that the code passes or seeds, as constants must be.

    Examples:
        >>> with dqmc.stratify(4, seed=0):
        ...     z = torch.randn(4, 1000)
        >>> (z > 0).sum(0).unique()  # in each column, two members lie above the median
        tensor([2])

        Code that makes one member a call goes in a loop over the block:

        >>> with dqmc.stratify(4, seed=0) as members:
        ...     z = torch.stack([torch.randn(1000) for _ in members])
        >>> print(members)
        4 members, 100% of the noise stratified
    """

    def __init__(
        self,
        n: int,
        *,
        seed: Seed | None = None,
        sampler: str | Sampler = "auto",
        axis: int | None = None,
        keep_seeds: bool = False,
    ) -> None:
        self.n = limits.POINTS.check("n", n)
        self.sampler = as_sampler(sampler)
        self.seed, self.keep_seeds = seed, keep_seeds
        self.axis = axis if axis is None else check_integer("axis", axis, minimum=0)
        # The state of the block. `_stack` is None outside it, and the tally outlasts it, for `stratified_share`.
        self._stack: ExitStack | None = None
        self._tally: Counter[str] = Counter()
        self._is_looping = False
        self._is_ambiguous = False

    def _rows(self, start: int, stop: int) -> RQMCNoise:
        """The noise of these members, counted in the block's one tally."""
        noise = RQMCNoise(self._randomization, start, stop)
        noise.tally = self._tally
        return noise

    def _axis_of(self, draw: Draw) -> int | None:
        """The block's `AxisRule`. It also notes a normal draw whose members could lie along either of two axes."""
        if self._is_looping:  # with no trials, a choice cannot be told from a seeded constant
            return WHOLE if draw.is_normal else None
        shape = draw.independent_shape
        if self.axis is None and self.n > 1 and shape[:2] == (self.n, self.n):
            self._is_ambiguous |= draw.is_normal
            return None
        axis = self.axis or 0
        has_members = axis < len(shape) and shape[axis] == self.n
        return axis if has_members else None

    def _is_constant(self, origin: Origin) -> bool:
        return self.keep_seeds and not origin.follows_seed

    def _refuse_a_replaced_constant(self, first_turn: list[Origin], turn: list[Origin]) -> None:
        """A normal draw with no row that comes again for another member is a constant, which the first turn hid."""
        repeated = {origin for origin in turn if origin.is_normal and origin.state} & set(first_turn)
        places = sorted(origin.place for origin in repeated if origin.shape[:1] != (1,))
        if places and not self.keep_seeds:
            raise DqmcError(
                f"Every member seeds {places[0]} alike, so it may be a constant. If it is, pass keep_seeds=True to "
                "stratify. If it is noise, remove the seed."
            )

    def __enter__(self) -> Self:
        seed = fresh_seed() if self.seed is None else self.seed
        self._randomization = Randomization(self.sampler, self.n, spawn(seed))
        self._tally.clear()
        noise = self._rows(0, self.n)
        self._stack = ExitStack()
        self._stack.enter_context(keeping_seeds_fresh())
        self._stack.enter_context(counting_others(noise))
        mode = Interceptor(noise, self._axis_of, is_constant=self._is_constant, devices=cards_from_current())
        self._mode = self._stack.enter_context(intercepting(mode))
        return self

    def __iter__(self) -> Iterator[int]:
        """The members' numbers. All normals that are drawn in one turn of the loop belong to that member."""
        if self._stack is None:
            raise DqmcError("Loop inside the block: `with dqmc.stratify(n) as members:`, then `for i in members:`.")
        # Every member numbers its draws from `first`. After the loop, the block goes on beyond all that were used.
        first = self._mode.next_normal
        first_unused = first
        self._is_looping = True
        first_turn: list[Origin] = []
        try:
            for member in range(self.n):
                self._mode.restart(self._rows(member, member + 1), first)
                self._mode.origins = []
                yield member
                self._refuse_a_replaced_constant(first_turn, self._mode.origins)
                first_turn = first_turn or self._mode.origins
                first_unused = max(first_unused, self._mode.next_normal)
        finally:
            self._is_looping = False
            first_unused = max(first_unused, self._mode.next_normal)  # a `break` skips the same line above
            self._mode.restart(self._rows(0, self.n), first_unused)

    def __exit__(self, kind: Any, *details: Any) -> None:
        assert self._stack is not None
        self._stack.close()
        self._stack = None
        if kind is not None:
            return
        if self._is_ambiguous:
            warnings.warn(
                f"A draw began with two axes of length {self.n}, and was not stratified. Say which holds the members, "
                f"as in dqmc.stratify({self.n}, axis=0).",
                DqmcWarning,
                stacklevel=2,
            )
        elif NoiseShare.of(self._tally).share == 0:
            warnings.warn(
                f"No draw in the block had {self.n} rows, so nothing was stratified. Only PyTorch's draws are seen. "
                "For code that makes one member a call, write `as members` and `for _ in members:`.",
                DqmcWarning,
                stacklevel=2,
            )

    @property
    def _share(self) -> NoiseShare:
        return NoiseShare(0.0, (INDEPENDENT,)) if isinstance(self.sampler, IID) else NoiseShare.of(self._tally)

    @property
    def stratified_share(self) -> float | None:
        """The share of the block's random values that were stratified; None if the others could not be counted."""
        return self._share.share

    def __repr__(self) -> str:
        return f"{self.n} members, {self._share}"
