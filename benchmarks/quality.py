"""The quality study's intervals, on Gaussian features with known distances; and the study's own time and memory."""

import tempfile
import time
from collections import Counter
from collections.abc import Iterator

import torch
from torch import Tensor

import dqmc
from benchmarks.measuring import Line, in_a_new_process, peak_memory
from dqmc.estimators.plan import Plain, Plan, run_here
from dqmc.studies import Quality
from dqmc.studies.distances import GROUPS, Group, frechet, kid, mean_interval

# Dimensions, samples and trials, and the trials that have KID too. It keeps 10,240 samples at most.
GRID = [
    (2, 1_000, 400, 400),
    (64, 1_000, 200, 200),
    (384, 1_000, 300, 300),
    (2, 50_000, 200, 0),
    (16, 10_000, 100, 100),
    (384, 50_000, 100, 0),
]
Law = tuple[Tensor, Tensor]


def laws(d: int) -> dict[str, Law]:
    """Means and deviations of independent features. The variances fall like 1 / k, as a network's do."""
    k = torch.arange(1.0, d + 1, dtype=torch.float64)
    deviation = (d / k / (1 / k).sum()).sqrt()
    return {"reference": (0 * k, deviation), "other": (0.2 * deviation * k.cos(), deviation * (1 + 0.3 * k.sin()))}


def exact_frechet(first: Law, second: Law) -> float:
    return sum((a - b).square().sum().item() for a, b in zip(first, second, strict=True))


def exact_kid(first: Law, second: Law) -> float:
    def mean_kernel(*pair: Law) -> float:
        """E (x . y / d + 1)^3, from the cumulants of x . y, which add up over the features."""
        moments = [torch.stack([m, m**2 + s**2, m**3 + 3 * m * s**2]) for m, s in pair]
        (m_1, m_2, m_3), d = moments[0] * moments[1], len(first[0])
        mean, variance = m_1.sum() / d + 1, (m_2 - m_1**2).sum() / d**2
        return (mean**3 + 3 * mean * variance + (m_3 - 3 * m_2 * m_1 + 2 * m_1**3).sum() / d**3).item()

    return mean_kernel(first, first) + mean_kernel(second, second) - 2 * mean_kernel(first, second)


def normal_groups(n: int, d: int) -> list[Group]:
    return [Group.of(part) for part in torch.randn(n, d).tensor_split(GROUPS)]


def with_law(groups: list[Group], law: Law) -> list[Group]:
    m, s = law
    return [Group(each.rows, m + s * each.mean, s[:, None] * each.scatter * s, m + s * each.kept) for each in groups]


def coverage(d: int, n: int, trials: int, with_kid: int) -> dict[str, float]:
    """One model has the reference's law. Another shares its noise, and is also sampled with other noise."""
    reference, other = laws(d).values()
    covered, tried = Counter[str](), Counter[str]()
    for trial in range(trials):
        theirs, noise, again = with_law(normal_groups(n, d), reference), normal_groups(n, d), normal_groups(n, d)
        models = with_law(noise, reference), with_law(noise, other), with_law(again, other)
        for distance, exact in [(frechet, exact_frechet), (kid, exact_kid)][: 1 + (trial < with_kid)]:
            perfect, worse, repeated = (distance(model, theirs).values for model in models)
            truth = exact(reference, other)
            cases = {"of 0": (perfect, 0), "above 0": (worse, truth), "difference": (worse - perfect, truth)}
            for name, (values, true) in (cases | {"difference of one model": (worse - repeated, 0)}).items():
                _, low, high = mean_interval(values)
                tried[label := f"{distance.__name__}, {name}"] += 1
                covered[label] += low <= true <= high
    return {label: covered[label] / count for label, count in tried.items()}


class Normals(dqmc.tasks.ExpectationTask):
    shape = (384,)

    def training_data(self, seed: int, progress: bool) -> dqmc.tasks.TrainingData:
        examples = dqmc.tasks.TensorExamples(torch.randn(10_000, 384))
        return dqmc.tasks.TrainingData(examples, examples, "normals")

    def quantities(self, example: Tensor) -> dqmc.tasks.Quantities:
        raise NotImplementedError


def own_memory_and_seconds(n: int) -> tuple[int, float]:
    """With no network, all is the study's own."""
    model, plan = dqmc.from_callable(torch.clone, 384), Plan(dqmc.samplers.IID(), Plain(), n, 1)
    with tempfile.TemporaryDirectory() as cache:
        started = time.perf_counter()
        Quality(cache=cache).run(Normals(), model, plan, run_here, False)
        return peak_memory(), time.perf_counter() - started


def networks_seconds() -> float:
    """For one sample: 12 calls of the default U-Net on 28 x 28 pixels, and one of DINOv2."""
    from dqmc.studies.features import Features

    network = dqmc.networks.UNet(
        [1, 28, 28], width=48, multipliers=(1, 2), blocks=1, attention=False, groups=8, patch=2
    )
    model = dqmc.transport.FlowTransport(network, (1, 28, 28), objective="flow", solver=dqmc.transport.DPM(12))
    features = Features("dinov2", torch.device("cpu"), "float32")
    features(torch.zeros(1, 1, 28, 28, dtype=torch.uint8))
    started = time.perf_counter()
    features((255 * model(torch.randn(32, 1, 28, 28)).sigmoid()).byte())
    return (time.perf_counter() - started) / 32


def run() -> Iterator[Line]:
    for d, n, trials, with_kid in GRID:
        for label, share in coverage(d, n, trials, with_kid).items():
            count = with_kid if label.startswith("kid") else trials
            yield Line(
                f"{d} features, {n:,} samples: {label}", share, f"{count} trials", at_least=0.9, is_binding=count >= 100
            )
    (few, _), (many, seconds) = (in_a_new_process(own_memory_and_seconds, n) for n in (5_000, 50_000))
    yield Line(
        "peak memory, 50,000 samples over 5,000", many / few, f"{few / 1e6:.0f} and {many / 1e6:.0f} MB", at_most=1.15
    )
    yield Line("our own time over the two networks', at 50,000", seconds / (50_000 * networks_seconds()), at_most=0.1)
