"""`dqmc.fit`: from samples or a density to a transport, leaving nothing behind."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from dqmc.apps.posteriors.ladder import (
    DEFENCE,
    Candidate,
    Ladder,
    Network,
    fit_network,
    in_words,
    model_of,
    of_draws,
    without_examples,
)
from dqmc.apps.posteriors.problem import TABLE_OPTIONS, KeptDensity, Problem
from dqmc.apps.posteriors.target import base_width, defence, precision_and_losses
from dqmc.apps.posteriors.whitening import Edge
from dqmc.devices import CPU
from dqmc.errors import DqmcError, DqmcWarning, check_choice, check_integer
from dqmc.estimators.densities import LogProb
from dqmc.formatting import format_number
from dqmc.noise.bases import FarLaw
from dqmc.progress import is_watched, showing_progress
from dqmc.samplers.points import Purpose, chosen_seed, spawn, torch_generator
from dqmc.training.batches import TrainingData
from dqmc.training.checkpoint import Checkpoint, TrainedTransport, Trainer, checkpoint_content
from dqmc.training.hardware import Hardware
from dqmc.training.recipe import Recipe
from dqmc.training.specs import DTYPES, ModelSpec, describe
from dqmc.transport import ContinuousVP, Heun
from dqmc.transport.adapters import describe_sample
from dqmc.transport.flow import Coordinates
from dqmc.transport.model import Proposal

# A model gets a warning below this effective sample size, or above this uncovered mass.
POOR_ESS, POOR_UNCOVERED = 0.2, 0.01
MAX_LISTED_MODES = 4


class FittedTransport(TrainedTransport):
    """A model of draws or of a density.

    Attributes:
        rung: Which kind of model a density got: "gaussian", "skewed" or "network".
        reason: Why.
        evaluations: Of the density, in the fit.
    """

    def __init__(
        self, spec: ModelSpec, weights: dict[str, Tensor], origin: dict[str, Any], trust: bool, **parts: Any
    ) -> None:
        super().__init__(spec, weights, origin, trust, **parts)
        fitting = origin.get("fit", {})
        self.rung: str = fitting.get("rung", "network")
        self.reason: str = fitting.get("reason", "")
        self.evaluations: int = fitting.get("evaluations", 0)
        far_laws = tuple(FarLaw(reach, axis and tuple(axis)) for reach, axis in origin.get("far_laws", ()))
        # Its base is wide already, and a wider one can still miss a far tail, but in silence.
        more = "more train_steps" if self.rung == "network" else "rung='network'"
        cure = (
            f"Fit again with {more}, or in parameters with lighter tails; failing that, use NUTS. Another base may "
            "silence this warning without curing it."
        )
        width = fitting.get("base_width", 1.0)
        self.proposal = Proposal(_was_fitted_to_a_density(origin), None, width, far_laws, cure if self.reason else None)

    def __repr__(self) -> str:
        if not self.reason:
            return super().__repr__()
        fitted = f"Fitted(rung={self.rung!r}, dim={self.dim}, evaluations={self.evaluations:,}: {self.reason})"
        return "\nAllowed to miss mass: ".join([fitted, *self.origin["fit"].get("accepted_doubts", ())])

    def verify(self, weighted: bool, batch_size: int) -> None:
        if weighted and (doubts := self.origin.get("fit", {}).get("doubts")):  # earlier releases only warned of these
            raise DqmcError(f"{' '.join(doubts)} To go on without that mass, fit again with allow_missing_mass=True.")
        super().verify(weighted, batch_size)


def _was_fitted_to_a_density(origin: dict[str, Any]) -> bool:
    """Earlier releases did not record that. There, a user's problem had a density if it had no draws, or by its key."""
    task, options = origin.get("task", {}), origin.get("settings", {}).get("task", {})
    has_density = origin.get("has_density") or task.get("samples") is None or options.get("log_prob") is not None
    return "bounds" in task and "samples" in task and bool(has_density)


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
    transport.proposal = transport.proposal._replace(target=None if log_prob is None else KeptDensity(problem))
    return transport


# From a problem to a checkpoint: which rung it gets, the reason in words, and the doubts.


def fit_problem(problem: Problem, spec: ModelSpec, seed: int, train: Trainer, progress: bool | None) -> Checkpoint:
    """The content of the checkpoint. `spec` is the model to train, if one is."""
    if problem.draws is not None:
        return train(of_draws(problem, torch_generator(seed, Purpose.DATA)), 0)
    ladder = Ladder(problem, seed)
    model, reason = _choose(ladder, train, progress)
    target = ladder.target
    if isinstance(model, Network):
        content, rung, width = model.content, "network", 1.0
    else:
        data = without_examples(problem, model.coordinates, "the density alone")
        plain = dataclasses.replace(spec.for_data(data), network={"_target_": "dqmc.networks.mlp.Zero"})
        content = checkpoint_content(plain, {}, {"data": data.description, "step": 0, "validation_loss": None})
        rung, width = model.rung, base_width(problem.dim)

    doubts, far_laws = list(target.doubts), []
    if isinstance(model, Candidate) and model.missed:
        doubts.append(_missed_modes(ladder, model))
    if model.assessment is not None:
        dtype, losses = precision_and_losses(target, model.assessment, DTYPES[content["model"]["dtype"]])
        if dtype == torch.float64:
            content = content | {"model": content["model"] | {"dtype": "float64"}}
        if losses:
            doubts.append(_lost_at_poles(problem, losses))
        mapping = model_of(content) if isinstance(model, Network) else (model.coordinates.to_free, model.coordinates)
        log_normalizer = model.assessment.log_normalizer
        laws, is_cut_off = defence(target, *mapping, width, log_normalizer, spawn(ladder.stream, DEFENCE))
        far_laws = [[law.reach, law.direction and list(law.direction)] for law in laws]
        if is_cut_off:
            doubts.append(
                f"log_prob raises errors far out, where the density has not yet died away (first {target.failure}). "
                "Mend that, or return -inf where the density is zero."
            )
    _refuse(problem, doubts)
    if model.assessment is None or model.assessment.ess < POOR_ESS or model.assessment.uncovered > POOR_UNCOVERED:
        warnings.warn(_poor_fit_warning(rung, reason), DqmcWarning, stacklevel=3)

    record: dict[str, Any] = {"rung": rung, "reason": reason, "evaluations": target.calls, "base_width": width}
    if doubts:
        record["accepted_doubts"] = doubts
    return content | {"origin": content["origin"] | {"fit": record, "far_laws": far_laws}}


def _refuse(problem: Problem, doubts: list[str]) -> None:
    """Each is of mass that the model would leave out, which no estimate could notice."""
    if doubts and not problem.allow_missing_mass:
        raise DqmcError(
            f"{' '.join(doubts)} To go on without that mass, say allow_missing_mass=True, or in a command "
            "task.allow_missing_mass=true."
        )


def _choose(ladder: Ladder, train: Trainer, progress: bool | None) -> tuple[Candidate | Network, str]:
    """The model, and the reason for it."""
    rung = ladder.problem.rung
    asked = "" if rung == "auto" else f"rung={rung} was asked for; "
    with showing_progress("Fitting", None, "evaluations", progress):
        candidate = ladder.without_network()
    if candidate is not None:
        return candidate, f"{asked}{candidate}"

    _refuse(ladder.problem, ladder.target.doubts)  # before minutes of training
    network = fit_network(ladder, train)
    candidate = ladder.best
    quality = math.inf if network.assessment is None else network.assessment.quality
    if rung == "auto" and candidate is not None and not candidate.missed and candidate.assessment.quality > quality:
        return candidate, f"a network did no better; {candidate}"
    return network, f"{asked}{candidate or 'no Gaussian could be fitted'}; {_network_in_words(network)}"


def _network_in_words(network: Network) -> str:
    subject = "the network"
    if network.refits:
        subject += ", after 1 refit," if network.refits == 1 else f", after {network.refits} refits,"
    if network.assessment is None:
        return f"{subject} could not be judged within max_evaluations"
    return f"{subject} {in_words(network.assessment)}"


def _missed_modes(ladder: Ladder, candidate: Candidate) -> str:
    shares = torch.tensor([peak.log_mass for peak in ladder.peaks], device=CPU).softmax(0)
    modes = []
    for peak, share in zip(ladder.peaks[:MAX_LISTED_MODES], shares, strict=False):
        place = describe_sample(ladder.target.box.decode(peak.x[None]))
        modes.append(f"{100 * share:.2g}% at {place}")
    return (
        f"The density has separate modes ({'; '.join(modes)}), and {candidate}, which estimates would leave out. "
        "Fit each within bounds of its own and weigh the results by their evidence, or use nested sampling."
    )


def _lost_at_poles(problem: Problem, losses: dict[Edge, float]) -> str:
    worst = max(losses, key=losses.__getitem__)
    name = problem.names[worst.column] if problem.names else f"x[{worst.column}]"
    share = format_number(min(sum(losses.values()), 1.0), ".1g")
    return (
        f"The density grows without end towards the bound {name} = {worst.bound:.15g}. Rounding there loses about "
        f"{share} of its mass, which no error bar shows. Write log_prob in the logarithm of the distance from "
        "that bound."
    )


def _poor_fit_warning(rung: str, reason: str) -> str:
    cure = "Raise train_steps or max_evaluations" if rung == "network" else "Raise max_evaluations, leave out rung="
    return (
        f"The model fits the density poorly: {reason}. Its intervals will be wide. {cure}, or write a "
        "hierarchical model in its non-centred form. With several scales or dozens of parameters, use NUTS."
    )
