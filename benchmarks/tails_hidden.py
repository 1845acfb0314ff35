"""Whether a route is found that the score hides: the larger of z_0 and exp(3 (z_1 - a)), above 5."""

import math
import warnings
from collections.abc import Iterator

import torch
from scipy import stats

import dqmc
from benchmarks.measuring import Line

THRESHOLD, SEEDS = 5.0, 100
# The hidden route's probability over the plain one's.
RATIOS = (100, 10, 3)


def run() -> Iterator[Line]:
    plain, latents = stats.norm.sf(THRESHOLD), dqmc.from_callable(torch.clone, 4)
    for ratio in RATIOS:
        a = stats.norm.isf(ratio * plain) - math.log(THRESHOLD) / 3

        def score(z: torch.Tensor, a: float = a) -> torch.Tensor:
            return torch.maximum(z[:, 0], (3 * (z[:, 1] - a)).exp())

        rows = []
        for seed in range(SEEDS):
            with warnings.catch_warnings(action="ignore"):
                tail = dqmc.tail(score, latents, threshold=THRESHOLD, seed=seed)
            low, high = tail.answer.interval()
            truth = (1 + ratio) * plain
            rows.append([low <= truth <= high, "missed a route" in tail.method, tail.answer.value / truth])
        covers, is_mended, ratios = torch.tensor(rows).T
        note = f"{is_mended.mean():.0%} were done again; the median is {ratios.median():.2f} of the truth"
        name = f"a route {ratio} times as likely: coverage"
        yield Line(name, covers.mean().item(), note, at_least=0.9 if ratio == RATIOS[0] else -math.inf)
