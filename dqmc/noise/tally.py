"""How much of a model's noise came from RQMC points."""

from collections.abc import Mapping
from typing import NamedTuple

SPREAD = "spread"
INDEPENDENT = "independent points"


class NoiseShare(NamedTuple):
    """The share of the random values that were spread, None if some were not counted; and the others' sources."""

    share: float | None
    unspread: tuple[str, ...]

    @classmethod
    def of(cls, tally: Mapping[str, int]) -> "NoiseShare":
        spread, others = tally.get(SPREAD, 0), {name: count for name, count in tally.items() if name != SPREAD}
        sources = tuple(sorted(others))
        if not spread:
            return cls(0.0, sources)
        return cls(spread / sum(tally.values()) if all(others.values()) else None, sources)

    def __str__(self) -> str:
        if self.unspread == (INDEPENDENT,):
            return "independent noise"
        if not self.unspread:
            return f"{self.share:.0%} of the noise spread"
        amount = "part" if self.share is None else f"{min(self.share, 0.99):.0%}"  # never rounded up to 100%
        return f"{amount} of the noise spread (not spread: {', '.join(self.unspread)})"
