"""How much of a model's noise was stratified, which is to say that it came from RQMC points."""

from collections.abc import Mapping
from typing import NamedTuple

# The sources in a tally. Saved replicates hold the first under this word.
STRATIFIED = "spread"
INDEPENDENT = "independent points"


class NoiseShare(NamedTuple):
    """The share of the random values that were stratified, and the sources of the others.

    The share is None if some of the others could not be counted.
    """

    share: float | None
    unstratified: tuple[str, ...]

    @classmethod
    def of(cls, tally: Mapping[str, int]) -> "NoiseShare":
        """From the number of random values by source, which is 0 where they could not be counted."""
        stratified = tally.get(STRATIFIED, 0)
        others = {source: count for source, count in tally.items() if source != STRATIFIED}
        sources = tuple(sorted(others))
        if not stratified:
            return cls(0.0, sources)
        if not all(others.values()):
            return cls(None, sources)
        return cls(stratified / sum(tally.values()), sources)

    def __str__(self) -> str:
        if self.unstratified == (INDEPENDENT,):
            return "independent noise"
        if not self.unstratified:
            return f"{self.share:.0%} of the noise stratified"
        amount = "part" if self.share is None else f"{min(self.share, 0.99):.0%}"  # never rounded up to 100%
        return f"{amount} of the noise stratified (not stratified: {', '.join(self.unstratified)})"
