"""Whether the runs that keep their shift cover, on events of rising curvature.

The score is z_0 + c (chi2(k) - k), in k + 1 dimensions, at a probability of 1e-5. An event's curvature is the standard
deviation of the second term, c sqrt(2 k). The pilot's constants were chosen on the `development` half of the family
alone; `python -m benchmarks.tails_curved` runs that half, and `make bench` the other.
"""

import math
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from scipy import optimize, stats

import dqmc
from benchmarks.measuring import Line
from benchmarks.tails import Event, gain

DIMENSIONS, CURVATURES = (2, 10, 100, 1000), (-0.5, 0.1, 0.15, 0.2, 0.27, 0.35, 0.45, 0.6)
PROBABILITY, SEEDS = 1e-5, 100
# A coverage of 90% gives so many misses or more in only this share of benchmarks.
SIGNIFICANCE = 0.01


def curved(others: int, curvature: float, probability: float = PROBABILITY) -> Event:
    c, chi2 = curvature / math.sqrt(2 * others), stats.chi2(others)
    squares = np.linspace(chi2.ppf(1e-14), chi2.isf(1e-14), 20_001)

    def excess(threshold: float) -> float:
        beyond = np.trapezoid(chi2.pdf(squares) * stats.norm.sf(threshold - c * (squares - others)), squares)
        return math.log(beyond / probability)

    threshold = optimize.brentq(excess, 0, 15)
    return Event(lambda x: x[:, 0] + c * (x[:, 1:].square().sum(1) - others), others + 1, threshold, probability)


def family(development: bool) -> Iterator[tuple[int, float]]:
    """The two halves are the colours of a chessboard."""
    for row, others in enumerate(DIMENSIONS):
        for column, curvature in enumerate(CURVATURES):
            if (row + column) % 2 == development:
                yield others, curvature


def outcomes(event: Event) -> torch.Tensor:
    """For each seed: the estimate over the truth, whether it covers, whether it shifted, and the samples."""
    rows, latents = [], dqmc.from_callable(torch.clone, event.dim)
    for seed in range(SEEDS):
        with warnings.catch_warnings(action="ignore"):
            tail = dqmc.tail(event.score, latents, threshold=event.threshold, gradient=True, seed=seed)
        low, high = tail.answer.interval()
        covers = low <= event.probability <= high
        rows.append(
            [
                tail.answer.value / event.probability,
                covers,
                tail.method.endswith("of the noise") and "splitting" not in tail.method,
                tail.samples,
            ]
        )
    return torch.tensor(rows, dtype=torch.float64)


def run(development: bool = False) -> Iterator[Line]:
    kept_runs = []
    for others, curvature in family(development):
        event = curved(others, curvature)
        ratios, covers, is_kept, samples = outcomes(event).T
        kept = covers[is_kept.bool()]
        kept_runs.append(kept)
        value, interval = gain(event, ratios, samples.mean().item())
        of_all = f"{covers.mean():.0%}, gain {value:,.0f} {interval}, bias {ratios.mean() - 1:+.0%}"
        note = f"{len(kept)} kept; all runs: {of_all}"
        name = f"k = {others}, curvature {curvature}: coverage of kept runs"
        if len(kept):
            yield Line(name, kept.mean().item(), note, stats.binom(len(kept), 0.9).ppf(SIGNIFICANCE) / len(kept))
        else:
            yield Line(name.replace("kept", "all"), covers.mean().item(), note)
    yield Line("all events: coverage of kept runs", torch.cat(kept_runs).mean().item(), at_least=0.9)


if __name__ == "__main__":
    for line in run(development=True):
        print(line, flush=True)
