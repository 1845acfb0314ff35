"""`dqmc.fit`: from samples or a density to a trained transport, leaving nothing behind."""

from typing import Any

from torch.distributions import Distribution

from dqmc.errors import check_integer
from dqmc.estimators.integrands.densities import LogProb
from dqmc.fitting.problem import Problem
from dqmc.training.checkpoint import TrainedTransport
from dqmc.training.hardware import Hardware
from dqmc.training.recipe import Recipe
from dqmc.training.specs import ModelSpec, describe
from dqmc.transport import ContinuousVP, Heun


def fit(
    samples: Any = None,
    *,
    log_prob: LogProb | Distribution | None = None,
    dim: int | None = None,
    constraints: Any = None,
    seed: int = 0,
    train_steps: int = 4000,
    width: int = 128,
    accelerator: str = "cpu",
    progress: bool = False,
    **table: Any,
) -> TrainedTransport:
    """Train a small diffusion model on `samples`, or on pilot draws from `log_prob` if there are none.

    samples       an (N, d) tensor, array or data frame, or a .npy, .npz, .csv or .tsv file
    log_prob      a function from (n, dim) to (n,), normalized or not, or a torch distribution
    constraints   from torch.distributions.constraints: one for all coordinates, a list, or {index or name: one}
    accelerator   where to train: "cpu", "gpu" or "auto". The transport comes back on the CPU.
    table         how to read an ambiguous file: header, delimiter, decimal, encoding, index or key
    """
    for name, value, minimum in (("seed", seed, 0), ("train_steps", train_steps, 1), ("width", width, 1)):
        check_integer(name, value, minimum)
    hardware = Hardware(accelerator)
    problem = Problem(samples, log_prob, dim, constraints, table=table)
    data = problem.training_data(seed)
    spec = ModelSpec(
        shape=[problem.dim],
        condition_shape=None,
        network={"_target_": "dqmc.networks.MLP", "width": width, "blocks": 3},
        schedule=describe(ContinuousVP(training_power=3)),
        prediction="drift",
        solver=describe(Heun(12, "quadratic")),
        coordinates=describe(data.coordinates),
        names=data.names,
        dtype=data.dtype,
    )
    recipe = Recipe(
        steps=train_steps,
        batch_size=1024,
        learning_rate=3e-3,
        warmup=50,
        clip_norm=1.0,
        validate_every=250,
        validation_examples=32768,
    )
    from dqmc.training.loop import train

    origin = {"experiment": "custom", "task": problem.identity(), "data": data.description}
    best = train(spec, data, recipe, hardware, seed=seed, origin=origin, progress=progress)
    return TrainedTransport(spec, best["weights"], best["origin"], trust=False)
