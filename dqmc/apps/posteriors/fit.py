"""`dqmc.fit`: from samples or a density to a transport, leaving nothing behind."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch.distributions import Distribution

from dqmc.apps.posteriors.choosing import fit_problem
from dqmc.apps.posteriors.model import FittedTransport
from dqmc.apps.posteriors.problem import TABLE_OPTIONS, KeptDensity, Problem
from dqmc.errors import check_choice, check_integer
from dqmc.estimators.integrands.densities import LogProb
from dqmc.progress import is_watched
from dqmc.samplers.streams import chosen_seed
from dqmc.training.batches import TrainingData
from dqmc.training.checkpoint import Checkpoint
from dqmc.training.hardware import Hardware
from dqmc.training.recipe import Recipe
from dqmc.training.specs import ModelSpec, describe
from dqmc.transport import ContinuousVP, Heun
from dqmc.transport.coordinates.changes import Coordinates


def fit(
    samples: Any = None,
    *,
    log_prob: LogProb | Distribution | None = None,
    dim: int | Mapping[str, Any] | None = None,
    constraints: Any = None,
    columns: Any = None,
    rung: str = "auto",
    max_evaluations: int | None = None,
    allow_missing_mass: bool = False,
    seed: int | None = None,
    train_steps: int = 4000,
    width: int = 128,
    accelerator: str = "cpu",
    progress: bool | None = None,
    **table: Any,
) -> FittedTransport:
    """Fit a transport to draws, or to a density.

    Draws train a small diffusion model. For a density alone, the fit first tries a Gaussian, matched by importance
    sampling, and then a skewed one. It trains a network only if their weights would be poor. The result's `rung` and
    `reason` say which it is and why. It keeps the density, by which `estimate`, `ensemble` and `compare` weight its
    samples. Nothing is written to disk, and with a `seed`, global random states stay as they were.

    Args:
        samples: An array of shape (draws, d) or (chains, draws, d), a data frame, a dictionary, an ArviZ object, a
            file, or a list or glob of files.
        log_prob: The log-density, up to a constant: a function from (n, dim) to (n,), a NumPy function of one point, or
            a torch distribution.
        dim: The number of parameters. Or their shapes by name, such as `{"mu": (), "theta": 8}`; `log_prob` and `f`
            then take a dictionary.
        constraints: One for all parameters, a list, or a dictionary by index or name. Each is from
            `torch.distributions.constraints`, a pair of bounds, or "positive", "unit_interval", "simplex", "ordered",
            "positive_ordered" or "corr_cholesky".
        columns: The names or numbers of the columns of `samples` to use.
        rung: "auto", or the model to use whatever its weights: "gaussian", "skewed" or "network".
        max_evaluations: The most points at which `log_prob` is evaluated; by default a million.
        allow_missing_mass: Return a model that may leave out a mode, or other mass, in place of refusing.
        seed: The same seed gives the same model. By default it comes from PyTorch's global generator.
        train_steps: Optimizer steps, if a network is trained.
        width: The width of that network.
        accelerator: Where to train it: "cpu", "gpu" or "auto". The transport comes back on the CPU.
        progress: Whether to show progress bars; by default, in a terminal or a notebook.
        **table: How to read an ambiguous file: `header`, `index`, `delimiter`, `decimal`, `encoding`, `key`,
            `weights` or `chains`.

    Examples:
        >>> def log_prob(p):
        ...     return 2 * p["rate"].log() - 2 * p["rate"]  # Gamma(3, 2)
        >>> transport = dqmc.fit(log_prob=log_prob, dim={"rate": ()}, constraints={"rate": "positive"})
        >>> round(dqmc.estimate(lambda p: p["rate"], transport).value, 3)
        1.5
    """
    for option in table:
        check_choice("argument", option, [*list(inspect.signature(fit).parameters)[:-1], *TABLE_OPTIONS])
    given_seed, seed, width = seed, chosen_seed(seed), check_integer("width", width)
    check_integer("train_steps", train_steps)
    hardware = Hardware(accelerator)
    problem = Problem(samples, log_prob, dim, constraints, table, columns, rung, max_evaluations, allow_missing_mass)
    spec = ModelSpec(
        shape=[problem.dim],
        condition_shape=None,
        network={"_target_": "dqmc.networks.MLP", "width": width, "blocks": 3},
        schedule=describe(ContinuousVP(training_power=3)),
        prediction="drift",
        solver=describe(Heun(12, "quadratic")),
        coordinates=describe(Coordinates()),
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

    def train_network(data: TrainingData, number: int) -> Checkpoint:
        from dqmc.training.loop import train  # Lightning takes seconds to import

        shown, origin = is_watched() if progress is None else progress, {"data": data.description}
        here = hardware.on_current_card()
        return train(spec.for_data(data), data, recipe, here, seed=seed, origin=origin, progress=shown)

    content = fit_problem(problem, spec, seed, train_network, progress)
    origin = {"experiment": "custom", "task": problem.identity(), "traits": problem.traits()} | content["origin"]
    origin |= {"seed": seed, "fitted_with": [given_seed, rung, max_evaluations, train_steps, width]}
    origin["has_density"] = log_prob is not None
    transport = FittedTransport(ModelSpec(**content["model"]), content["weights"], origin, trust=False)
    transport.target = None if log_prob is None else KeptDensity(problem)
    return transport
