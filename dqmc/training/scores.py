"""Regression targets with less noise, for data whose own score is known.

The noised score is the conditional mean of -noise / sigma, and also of score(x_0) / alpha (the target score identity).
Any mixture of the two trains the same model. The mixture used here has no variance at all on Gaussian data.
"""

from typing import NamedTuple

from torch import Tensor

STEIN_TOLERANCE = 0.1


class Scores(NamedTuple):
    """The gradient of the log-density at each encoded sample (n, d), and its inverse mean square (d,)."""

    values: Tensor
    variance: Tensor

    @classmethod
    def checked(cls, y: Tensor, values: Tensor) -> "Scores | None":
        """None unless Stein's identities hold, as they do not for a density with a jump or a partial gradient."""
        defect = (values.mean(0).abs() + ((y * values).mean(0) + 1).abs()).max()
        return cls(values.float(), 1 / values.float().square().mean(0)) if defect < STEIN_TOLERANCE else None

    def steadied(self, x: Tensor, noise: Tensor, alpha: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """Stand-ins for the clean sample and its noise, with the same conditional means and the same noised sum."""
        shift = self.variance * (alpha * noise + sigma * self.values) / (alpha**2 * self.variance + sigma**2)
        return x + sigma * shift, noise - alpha * shift
