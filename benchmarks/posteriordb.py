"""`dqmc.fit` and `dqmc.estimate` beside NumPyro's NUTS, on posteriordb. POSTERIORDB is the path of a checkout of it."""

import json
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import dqmc
from benchmarks.measuring import Line, timed
from benchmarks.posteriordb_models import MODELS, Model, logistic

REGRESSIONS = list(MODELS)[:3]
LOGISTIC_ROWS, LOGISTIC_DIMS = 400, (8, 32, 64, 128)


class Nuts(NamedTuple):
    effective: float
    seconds: float
    seconds_with_compiling: float
    mean: np.ndarray
    error: np.ndarray
    # Each parameter's 5% quantile, and the least effective draws for the chance of lying below it.
    low: np.ndarray
    effective_low: float


def run_nuts(model: Model, data: dict[str, np.ndarray]) -> Nuts:
    """Dense mass, 4 chains of 1,000 draws after 1,000 of warm-up, in float64."""
    import jax
    import numpyro
    from numpyro.distributions import ImproperUniform, constraints

    numpyro.enable_x64()
    data = {name: jax.numpy.asarray(values) for name, values in data.items()}

    def joint() -> None:
        p = {}
        for name, shape in model.shapes.items():
            kind = model.constraints.get(name, "real")
            support = getattr(constraints, kind + "_vector" * kind.endswith("ordered"))
            p[name] = numpyro.sample(name, ImproperUniform(support, (), shape))
        numpyro.factor("density", model.log_prob(jax.numpy, p, data))

    @jax.jit
    def chain(key: Any) -> dict:
        kernel = numpyro.infer.NUTS(joint, dense_mass=True)
        sampler = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False)
        sampler.run(key)
        return sampler.get_samples()

    keys = jax.random.split(jax.random.PRNGKey(0), 4)
    compiled, compiling = timed(lambda: chain.lower(keys[0]).compile())
    chains, seconds = timed(lambda: jax.block_until_ready([compiled(key) for key in keys]))
    parts = model.reported({name: np.stack([draws[name] for draws in chains]) for name in model.shapes})
    draws = np.concatenate([part.reshape(4, 1000, -1) for part in parts], axis=2)
    low = np.quantile(draws, 0.05, axis=(0, 1))
    sizes, tails = (numpyro.diagnostics.effective_sample_size(x) for x in (draws, 1.0 * (draws < low)))
    error = draws.std((0, 1)) / sizes**0.5
    return Nuts(float(sizes.min()), seconds, seconds + compiling, draws.mean((0, 1)), error, low, float(tails.min()))


class Ours(NamedTuple):
    transport: Any
    mean: np.ndarray
    error: np.ndarray
    effective: float
    seconds: float
    effective_low: float
    warned: list[str]


def in_torch(model: Model, data: dict[str, np.ndarray]) -> tuple[Callable, Callable]:
    """The model's log-density, and its reported parameters side by side."""
    tensors = {name: torch.from_numpy(values) for name, values in data.items()}

    def log_prob(p: dict) -> torch.Tensor:
        return model.log_prob(torch, p, tensors)

    def reported(p: dict) -> torch.Tensor:
        return torch.cat([part.reshape(len(part), -1) for part in model.reported(p)], dim=1).double()

    return log_prob, reported


def run_ours(model: Model, data: dict[str, np.ndarray], low: np.ndarray, **options: Any) -> Ours:
    log_prob, reported = in_torch(model, data)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", dqmc.DqmcWarning)
        transport, fitting = timed(
            partial(dqmc.fit, log_prob=log_prob, dim=model.shapes, constraints=model.constraints, **options)
        )
        result, estimating = timed(partial(dqmc.estimate, reported, transport, log_prob=log_prob))
        below = dqmc.estimate(lambda p: reported(p) < torch.from_numpy(low), transport, log_prob=log_prob, seed=0)
    mean, error = result.value.numpy(), result.error.numpy()
    with warnings.catch_warnings(action="ignore"):  # only its scale matters here
        variance = dqmc.estimate(
            lambda p: (reported(p) - result.value) ** 2, transport, log_prob=log_prob, n=512, seed=0
        ).value
    effective, effective_low = (
        (variance / result.error**2).min(),
        (below.value * (1 - below.value) / below.error**2).min(),
    )
    warned = [str(each.message) for each in said if each.category is dqmc.DqmcWarning]
    return Ours(transport, mean, error, float(effective), fitting + estimating, float(effective_low), warned)


def compared(name: str, ours: Ours, nuts: Nuts, target: float) -> Iterator[Line]:
    rate = ours.effective / ours.seconds
    note = f"{ours.effective:.2g} in {ours.seconds:.1f} s against {nuts.effective:.0f} in {nuts.seconds:.2f} s"
    yield Line(f"{name}: effective draws a second over NUTS's", rate * nuts.seconds / nuts.effective, note, target)
    with_compiling = rate * nuts.seconds_with_compiling / nuts.effective
    yield Line("  with NUTS's compiling", with_compiling, f"{nuts.seconds_with_compiling:.1f} s", target)
    yield Line("  for a 5% tail, without", ours.effective_low / ours.seconds * nuts.seconds / nuts.effective_low)
    yield Line("  warnings", len(ours.warned), " ".join(ours.warned)[:100])


def read_case(root: Path, name: str) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    with zipfile.ZipFile(root / f"data/data/{name.split('-')[0]}.json.zip") as archive:
        data = {key: np.array(value, float) for key, value in json.loads(archive.read(archive.namelist()[0])).items()}
    if name.startswith("diamonds"):
        data["centred"] = data["X"][:, 1:] - data["X"][:, 1:].mean(0)
    reference = root / f"reference_posteriors/summary_statistics/mean_value/mean_value/{name}.json"
    return data, json.loads(reference.read_text())


def logistic_cases() -> dict[int, tuple[Model, dict[str, np.ndarray]]]:
    rng, cases = np.random.default_rng(0), {}
    for dim in LOGISTIC_DIMS:
        inputs = rng.normal(size=(LOGISTIC_ROWS, dim))
        signs = np.sign(inputs @ rng.normal(size=dim) * 2 / dim**0.5 + rng.logistic(size=LOGISTIC_ROWS))
        cases[dim] = Model(logistic, {"beta": (dim,)}, {}), {"signed": inputs * signs[:, None]}
    return cases


def run() -> Iterator[Line]:
    if "POSTERIORDB" not in os.environ:
        print("  skipped: set POSTERIORDB to a checkout of stan-dev/posteriordb")
        return
    dqmc.fit(log_prob=torch.distributions.Gamma(2.0, 1.0), seed=0)  # neither side's imports are timed
    for name, model in MODELS.items():
        data, reference = read_case(Path(os.environ["POSTERIORDB"]) / "posterior_database", name)
        nuts, is_regression = run_nuts(model, data), name in REGRESSIONS
        ours = run_ours(model, data, nuts.low)
        yield from compared(name.split("-")[0], ours, nuts, 1000 if is_regression else 10)
        misses = np.abs(ours.mean - reference["mean_value"]) / np.hypot(ours.error, reference["mcse_mean"])
        yield Line("  largest miss of the reference, in combined standard errors", misses.max(), at_most=4)
        calls, limit = ours.transport.evaluations, 50_000 if is_regression else 1e6
        yield Line("  density calls in the fit", calls, f"{calls:,}; {ours.transport.reason}", at_most=limit)
        if is_regression:
            yield Line(
                "  seconds over NUTS's, with its compiling", ours.seconds / nuts.seconds_with_compiling, at_most=1
            )
            yield Line("  seconds over NUTS's, without", ours.seconds / nuts.seconds)

    for dim, (model, data) in logistic_cases().items():
        nuts = run_nuts(model, data)
        ours = run_ours(model, data, nuts.low, rung="gaussian")
        yield from compared(f"logistic regression, {dim} dimensions", ours, nuts, -np.inf)
        miss = (np.abs(ours.mean - nuts.mean) / np.hypot(ours.error, nuts.error)).max()
        yield Line(
            "  largest miss of NUTS's means, in combined standard errors", miss, at_most=np.inf if ours.warned else 4.5
        )
