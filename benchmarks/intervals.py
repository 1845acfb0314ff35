"""How often the 95% intervals that studies and comparisons print hold the truth, and how wide they are.

Real errors come from a pool of replicates of dqmc's own points. All samplers have one seed, as the jobs of a sweep do.
A trial draws the same few replicates from each sampler's pool, and the truth is the whole pool's figure.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

import dqmc
from benchmarks.measuring import Line
from dqmc.devices import CPU
from dqmc.estimators import Plain
from dqmc.estimators.plan import Plan
from dqmc.estimators.ratios import (
    Deviation,
    Interval,
    ReplicateDeviations,
    context_rsd,
    deviation_interval,
    deviation_ratio,
    fitted_slope,
    paired_variance_ratio,
    variance_ratio,
)
from dqmc.estimators.result import t_quantile
from dqmc.samplers import IID, Antithetic, BlockedSobol, LatinHypercube, Sampler, Sobol
from dqmc.studies.convergence import size_of_bias
from dqmc.studies.forecasts import calibration
from dqmc.studies.stability import field_distances, score_statistics

TRIALS, WHOLE_RUNS, POOL = 500, 150, 1500
SIZES = [32 * 2**k for k in range(8)]
# Of cifar10, of pretrained, and the default, which is the paper's too.
REPLICATES = (4, 8, 20)
# Contexts and replicates: the default, the paper's, and small ones.
STUDIES = ((4, 16), (20, 20), (2, 16), (4, 4), (4, 2))


class Tally:
    """The intervals of each figure, in each of several cells. A figure's line is that of its worst cell."""

    def __init__(self) -> None:
        self.trials: dict[str, dict[str, list[tuple[bool, float]]]] = defaultdict(lambda: defaultdict(list))

    def add(self, figure: str, cell: str, interval: Interval | None, truth: float, by_ratio: bool = True) -> None:
        """The width is high / low, or else high - low. A trial with no interval claims nothing, and is left out."""
        if interval and interval.low is not None and interval.high is not None:
            width = interval.high / interval.low if by_ratio else interval.high - interval.low
            self.trials[figure][cell].append((interval.low <= truth <= interval.high, width))

    def lines(self, title: str) -> Iterator[Line]:
        for figure, cells in self.trials.items():
            covers = {cell: np.mean([held for held, _ in trials]) for cell, trials in cells.items()}
            widths = [np.median([width for _, width in trials]) for trials in cells.values()]
            worst = min(covers, key=covers.__getitem__)
            note = f"{worst}; best {max(covers.values()):.0%}; median widths {min(widths):.3g} to {max(widths):.3g}"
            # The rule of all error bars here: 90%, less two standard errors of the count.
            floor = 0.9 - 2 * math.sqrt(0.9 * 0.1 / len(cells[worst]))
            yield Line(f"{title}: {figure}", covers[worst], note, at_least=round(floor, 3))


def pool(sampler: Sampler, n: int, dim: int, statistic: Callable[[Tensor], Tensor]) -> np.ndarray:
    """The statistic of each replicate's latents (n, dim), as (POOL, ...)."""
    plan = Plan(sampler, Plain(), n, POOL)
    latents = (plan.replicate_points(replicate).points(0, dim, CPU).normal() for replicate in range(POOL))
    return np.stack([statistic(z.double()).numpy() for z in latents])


def normal_scores(rng: np.random.Generator, scales: np.ndarray, replicates: int, correlation: float) -> np.ndarray:
    """(contexts, replicates), with these standard deviations (contexts, 1)."""
    shared, own = rng.standard_normal(replicates), rng.standard_normal((len(scales), replicates))
    return scales * (correlation**0.5 * shared + (1 - correlation) ** 0.5 * own)


def simulated_stability(rng: np.random.Generator) -> Iterator[Line]:
    """Unequal contexts have lognormal scales, and a lognormal gain of their own. Every mean variance is 1."""
    for contexts, replicates in STUDIES:
        tally = Tally()
        for correlation, sigma, _ in product((0, 0.5, 0.95), (0, 0.5), range(TRIALS)):
            scales, gains = (np.exp(s * rng.standard_normal((contexts, 1)) - s**2) for s in (sigma, sigma / 2))
            baseline, method = (normal_scores(rng, each, replicates, correlation) for each in (scales, scales * gains))
            cell = f"correlation {correlation}, {'unequal' if sigma else 'equal'} contexts"
            tally.add("RSD", cell, context_rsd(baseline), 1)
            tally.add("VRF", cell, paired_variance_ratio(baseline, method), 1)
        yield from tally.lines(f"stability, normal scores, {contexts} x {replicates}")


def real_stability(rng: np.random.Generator) -> Iterator[Line]:
    """A member is tanh(z + condition) at 16 points, and the score is the MAE of the mean of 32."""
    conditions = torch.from_numpy(rng.standard_normal((60, 1, 16)) * rng.uniform(0.5, 2, (60, 1, 1)))
    truths = np.tanh(conditions[:, 0].numpy() + rng.standard_normal((60, 16)))
    samplers = {"iid": IID(), "blocked": BlockedSobol(8), "antithetic": Antithetic()}
    means = {name: pool(each, 32, 16, lambda z: (z + conditions).tanh().mean(1)) for name, each in samplers.items()}
    scores = {name: np.abs(each - truths).mean(2).T for name, each in means.items()}  # (contexts, POOL)
    variance = {name: each.var(1).mean() for name, each in scores.items()}
    field_variance = {name: each.var(0).mean() for name, each in means.items()}
    for name in list(samplers)[1:]:
        squares = [np.square(scores[each] - scores[each].mean(1, keepdims=True)).mean(0) for each in ("iid", name)]
        # An interval for independent methods is too narrow only if this is negative.
        label = f"correlation of a replicate's squares: iid and {name}"
        yield Line(label, np.corrcoef(squares)[0, 1], at_least=round(-3 / POOL**0.5, 3))
    for contexts, replicates in STUDIES:
        tally = Tally()
        for _ in range(TRIALS):
            c, r = rng.integers(len(truths), size=contexts), rng.integers(POOL, size=replicates)
            drawn = {name: each[np.ix_(c, r)] for name, each in scores.items()}
            fields = {name: torch.from_numpy(each[np.ix_(r, c)])[:, :, None, None] for name, each in means.items()}
            scatter = {name: ReplicateDeviations(field_distances(x).numpy(), math.inf) for name, x in fields.items()}
            for name in list(samplers)[1:]:
                row = score_statistics(drawn[name])
                tally.add("score", name, around(row["mean"], row["stderr"], replicates), scores[name][c].mean(), False)
                tally.add("RSD", name, context_rsd(drawn[name]), variance[name] ** 0.5)
                ratio = paired_variance_ratio(drawn["iid"], drawn[name])
                tally.add("VRF", name, ratio, variance["iid"] / variance[name])
                ratio = deviation_ratio(scatter["iid"], scatter[name])
                tally.add("field VRF", name, ratio, field_variance["iid"] / field_variance[name])
        yield from tally.lines(f"stability, real points, {contexts} x {replicates}")


def quantities(z: Tensor) -> Tensor:
    """From latents (n, 2), (n, 3): |x|^2 under the exact map to the paper's mixture, an event, and a lognormal."""
    along, across = (z[:, 0] + z[:, 1]) / 2**0.5, (z[:, 0] - z[:, 1]) / 2**0.5
    x = torch.from_numpy(np.interp(-along.abs().numpy(), MIXTURE_LATENTS, MIXTURE_VALUES))
    return torch.stack([x**2 + across**2, (along > 0.5).double(), (along / 2**0.5).exp()], dim=1)


MIXTURE_VALUES = np.linspace(-12, 0, 2001)
MIXTURE_LATENTS = special.ndtri((special.ndtr(MIXTURE_VALUES + 18**0.5) + special.ndtr(MIXTURE_VALUES - 18**0.5)) / 2)
QUANTITIES = ("mixture", "event", "lognormal")


def convergence(rng: np.random.Generator) -> Iterator[Line]:
    """A biased estimator misses by the RSD that Sobol' points have at the middle size."""
    sizes = torch.tensor(SIZES)
    iid, sobol = (
        pool(sampler, SIZES[-1], 2, lambda z: quantities(z).cumsum(0)[sizes - 1] / sizes[:, None]).T
        for sampler in (IID(), Sobol())
    )  # (quantities, sizes, POOL)
    for name, values in zip(QUANTITIES, sobol, strict=True):
        yield Line(f"kurtosis of Sobol' errors: {name}", stats.kurtosis(values[-1], fisher=False))

    def slope_of(mean_squares: np.ndarray) -> float:
        return float(np.polyfit(np.log(SIZES), np.log(mean_squares) / 2, 1)[0])

    for replicates in REPLICATES:
        tally = Tally()
        for name, a, b in zip(QUANTITIES, iid, sobol, strict=True):
            exact = {name: b[-1].mean(), f"{name}, biased": b[-1].mean() + b[len(SIZES) // 2].std()}
            mse = {cell: [np.square(each - mean).mean(1) for each in (a, b)] for cell, mean in exact.items()}
            slopes = {cell: slope_of(of_sobol) for cell, (_, of_sobol) in mse.items()}
            slopes_of_rsd = slope_of(a.var(1)), slope_of(b.var(1))
            variances = a[-1].var(), b[-1].var()
            for _ in range(TRIALS):
                r = rng.integers(POOL, size=replicates)
                tally.add("RSD", name, deviation_interval(ReplicateDeviations.of(b[-1, r])), variances[1] ** 0.5)
                tally.add("variance reduction", name, variance_ratio(a[-1, r], b[-1, r]), variances[0] / variances[1])
                if name == "mixture":
                    tally.add("slope", "iid", fitted_slope(SIZES, a[:, r], None), slopes_of_rsd[0], False)
                    tally.add("slope", "of the RSD", fitted_slope(SIZES, b[:, r], None), slopes_of_rsd[1], False)
                for cell, mean in exact.items():
                    errors = [ReplicateDeviations.of_errors(each[-1, r] - mean) for each in (a, b)]
                    tally.add("RMSE", cell, deviation_interval(errors[1]), mse[cell][1][-1] ** 0.5)
                    tally.add("gain", cell, deviation_ratio(*errors), mse[cell][0][-1] / mse[cell][1][-1])
                    tally.add("slope", cell, fitted_slope(SIZES, b[:, r], mean), slopes[cell], False)
        yield from tally.lines(f"convergence, {replicates} replicates")

    tally = Tally()
    for seed in range(WHOLE_RUNS):
        found = dqmc.compare(lambda z: quantities(z)[:, 0], torch.clone, latent_shape=2, samplers="sobol", seed=seed)
        tally.add("variance reduction", "mixture", found["sobol"], iid[0, 0].var() / sobol[0, 0].var())
    yield from tally.lines("dqmc.compare at its defaults")


def fields(rng: np.random.Generator) -> Iterator[Line]:
    """Fields of 64 values, which move together or each on its own. IID's variance comes from 256 single samples."""
    shapes: dict[str, Callable[[Tensor], Tensor]] = {
        "together": lambda z: (z / 3 + z.mean(1, keepdim=True) * 8 + 0.5).tanh(),
        "apart": lambda z: (z + z.roll(1, 1) + 0.5).tanh(),
    }
    tallies = {replicates: Tally() for replicates in REPLICATES}
    for shape, field in shapes.items():
        x = field(torch.from_numpy(rng.standard_normal((50_000, 64))))
        centre = x.mean(0)
        for moment, power in (("mean", 1), ("spread", 2)):
            singles = (x - centre).pow(power).numpy()
            means = pool(LatinHypercube(), 32, 64, lambda z, f=field, c=centre, p=power: (f(z) - c).pow(p).mean(0))
            of_iid, of_lhs, cell = singles.var(0).sum() / 32, means.var(0).sum(), f"{moment}, {shape}"
            for _ in range(TRIALS):
                units = ReplicateDeviations.of(singles[rng.integers(len(singles), size=256)])
                baseline = Deviation(units.size / 32**0.5, units.degrees_of_freedom)
                tallies[4].add("RSD from single samples", cell, deviation_interval(baseline), of_iid**0.5)
                for replicates, tally in tallies.items():
                    own = ReplicateDeviations.of(means[rng.integers(POOL, size=replicates)])
                    tally.add("RSD", cell, deviation_interval(own), of_lhs**0.5)
                    tally.add("variance reduction", cell, deviation_ratio(baseline, own), of_iid / of_lhs)
    for replicates, tally in tallies.items():
        yield from tally.lines(f"fields, {replicates} replicates")


def around(value: float, stderr: float, replicates: int) -> Interval:
    return Interval(value, value - t_quantile(replicates) * stderr, value + t_quantile(replicates) * stderr)


def step_biases() -> Iterator[Line]:
    """A sample is the square of a normal of variance 1 + 1 / steps, so the bias is 1 / steps - 1 / 16."""
    transport = dqmc.from_sampler(lambda n, steps=16: torch.randn(n, 8).square() * (1 + 1 / steps), steps=16)
    tally = Tally()
    for replicates, seed in product(REPLICATES, range(WHOLE_RUNS)):
        result = dqmc.estimate(torch.clone, transport, n=64, replicates=replicates, control_steps=[2, 4], seed=seed)
        for steps, bias in result.step_bias.items():
            cell, truth = f"{replicates} replicates, {steps} steps", 1 / steps - 1 / 16
            tally.add("a quantity", cell, around(float(bias.value[0]), float(bias.error[0]), replicates), truth, False)
            size = size_of_bias("field", steps, bias)
            tally.add("a field", cell, around(size["bias"], size["stderr"], replicates), truth, False)
    yield from tally.lines("step bias")


def calibrations(rng: np.random.Generator) -> Iterator[Line]:
    """Standard normal members at 16 points, in 4 contexts. The interval is Student's t times the printed error."""
    y = rng.standard_normal((4, 1, 16))
    crps = y * (2 * special.ndtr(y) - 1) + 2 * stats.norm.pdf(y) - math.pi**-0.5
    truths, tally = {"crps": crps.mean(), "spread_skill": np.square(y).mean() ** -0.5}, Tally()
    for name, sampler in {"iid": IID(), "blocked": BlockedSobol(8)}.items():
        latents = torch.from_numpy(pool(sampler, 32, 16, torch.clone))[:, :, None, None].expand(-1, -1, 4, 1, -1)
        for replicates, _ in product((4, 16, 20), range(TRIALS)):
            (row,) = calibration(latents[rng.integers(POOL, size=replicates)], torch.from_numpy(y), (0.0,))
            for key, truth in truths.items():
                found = around(row[key], row[f"{key}_stderr"], replicates)
                tally.add(key, f"{name}, {replicates} replicates", found, truth, False)
    yield from tally.lines("calibration")


def scores(rng: np.random.Generator) -> Iterator[Line]:
    """The default of `experiment=paired`, 2 hypercubes of 4 members, on 30 cases of 16 standard normal values."""
    strata = [stats.truncnorm(*special.ndtri([k / 4, (k + 1) / 4])) for k in range(4)]
    noise, centres = np.mean([each.var() for each in strata]) / 8, np.array([each.mean() for each in strata])
    distance = 2 / math.pi**0.5  # between independent normals
    pairs = 2 * np.abs(centres - centres[:, None]).sum() + 32 * distance
    own = {"rmse": (1 + noise) ** 0.5, "crps": distance - pairs / 128}
    of_iid = {"rmse": (9 / 8) ** 0.5, "crps": distance / 2 * 9 / 8}
    worth = {"rmse": 1 / noise, "crps": distance / (2 * own["crps"] - distance)}
    transport, tally = (lambda n, mean: mean + torch.randn(n, 16)), Tally()
    for seed in range(WHOLE_RUNS):
        cases = [(0.0, truth) for truth in rng.standard_normal((30, 16))]
        even, iid = (dqmc.score(transport, cases, 4, 2, sampler=name, seed=seed) for name in ("lhs", "iid"))
        for key in own:
            for figure, result, truth in (
                ("improvement", even.improvement[key], 100 * (1 - own[key] / of_iid[key])),
                ("worth", even.worth[key], worth[key]),
                ("minus IID", (even - iid)[key], own[key] - of_iid[key]),
            ):
                tally.add(figure, key, Interval(float(result.value), *map(float, result.interval())), truth, False)
    yield from tally.lines("scores")


def run() -> Iterator[Line]:
    with warnings.catch_warnings(action="ignore", category=dqmc.DqmcWarning):
        for part in (simulated_stability, real_stability, convergence, fields, calibrations, scores):
            yield from part(np.random.default_rng(0))
        yield from step_biases()
