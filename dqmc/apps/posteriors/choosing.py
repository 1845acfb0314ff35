"""From a problem to a checkpoint: which rung it gets, the reason in words, and the doubts."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import torch

from dqmc.apps.posteriors.assessing import Assessment, base_width
from dqmc.apps.posteriors.bijections import Edge
from dqmc.apps.posteriors.defending import defence
from dqmc.apps.posteriors.examples import of_draws, without_examples
from dqmc.apps.posteriors.ladder import DEFENCE, Candidate, Ladder, in_words
from dqmc.apps.posteriors.network_rung import Network, fit_network, model_of
from dqmc.apps.posteriors.poles import precision_and_losses
from dqmc.apps.posteriors.problem import Problem
from dqmc.apps.posteriors.target import Target
from dqmc.errors import DqmcError, DqmcWarning
from dqmc.formatting import format_number
from dqmc.progress import showing_progress
from dqmc.samplers.streams import Purpose, spawn, torch_generator
from dqmc.training.checkpoint import Checkpoint, Trainer, checkpoint_content
from dqmc.training.specs import DTYPES, ModelSpec
from dqmc.transfers import CPU
from dqmc.transport.adapters import describe_sample

# A model gets a warning below this effective sample size, or above this uncovered mass.
POOR_ESS, POOR_UNCOVERED = 0.2, 0.01
MAX_LISTED_MODES = 4


class _Choice(NamedTuple):
    model: Candidate | Network
    reason: str

    @property
    def rung(self) -> str:
        return "network" if isinstance(self.model, Network) else self.model.rung


def fit_problem(problem: Problem, spec: ModelSpec, seed: int, train: Trainer, progress: bool | None) -> Checkpoint:
    """The content of the checkpoint. `spec` is the model to train, if one is."""
    if problem.draws is not None:
        return train(of_draws(problem, torch_generator(seed, Purpose.DATA)), 0)
    ladder = Ladder(problem, seed)
    choice = _choose(ladder, train, progress)
    model, target = choice.model, ladder.target
    if isinstance(model, Network):
        content, width = model.content, 1.0
    else:
        content, width = _zero_network_checkpoint(problem, spec, model), base_width(problem.dim)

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
        found = defence(target, *mapping, width, model.assessment.log_normalizer, spawn(ladder.stream, DEFENCE))
        far_laws = [[law.reach, law.direction and list(law.direction)] for law in found.laws]
        if found.is_cut_off:
            doubts.append(_cut_off(target))
    _refuse(problem, doubts)
    if _is_poor(model.assessment):
        warnings.warn(_poor_fit_warning(choice), DqmcWarning, stacklevel=3)

    record: dict[str, Any] = {
        "rung": choice.rung,
        "reason": choice.reason,
        "evaluations": target.calls,
        "base_width": width,
    }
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


def _choose(ladder: Ladder, train: Trainer, progress: bool | None) -> _Choice:
    rung = ladder.problem.rung
    asked = "" if rung == "auto" else f"rung={rung} was asked for; "
    with showing_progress("Fitting", None, "evaluations", progress):
        candidate = ladder.without_network()
    if candidate is not None:
        return _Choice(candidate, f"{asked}{candidate}")

    _refuse(ladder.problem, ladder.target.doubts)  # before minutes of training
    network = fit_network(ladder, train)
    candidate = ladder.best
    if rung == "auto" and candidate is not None and _is_better(candidate, network):
        return _Choice(candidate, f"a network did no better; {candidate}")
    return _Choice(network, f"{asked}{candidate or 'no Gaussian could be fitted'}; {_network_in_words(network)}")


def _is_better(candidate: Candidate, network: Network) -> bool:
    if candidate.missed or network.assessment is None:
        return False
    return candidate.assessment.quality > network.assessment.quality


def _is_poor(assessment: Assessment | None) -> bool:
    return assessment is None or assessment.ess < POOR_ESS or assessment.uncovered > POOR_UNCOVERED


def _zero_network_checkpoint(problem: Problem, spec: ModelSpec, candidate: Candidate) -> Checkpoint:
    data = without_examples(problem, candidate.coordinates, "the density alone")
    plain = dataclasses.replace(spec.for_data(data), network={"_target_": "dqmc.networks.mlp.Zero"})
    return checkpoint_content(plain, {}, {"data": data.description, "step": 0, "validation_loss": None})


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


def _cut_off(target: Target) -> str:
    return (
        f"log_prob raises errors far out, where the density has not yet died away (first {target.failure}). "
        "Mend that, or return -inf where the density is zero."
    )


def _poor_fit_warning(choice: _Choice) -> str:
    is_network = choice.rung == "network"
    cure = "Raise train_steps or max_evaluations" if is_network else "Raise max_evaluations, leave out rung="
    return (
        f"The model fits the density poorly: {choice.reason}. Its intervals will be wide. {cure}, or write a "
        "hierarchical model in its non-centred form. With several scales or dozens of parameters, use NUTS."
    )
