"""The last rung: a network trained on the pilot's draws, and again on its own weighted samples while that helps."""

from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.apps.posteriors.assessing import Assessment, Model, assess
from dqmc.apps.posteriors.examples import resampled
from dqmc.apps.posteriors.ladder import GOOD_ESS, NETWORK, ONE_TO_ONE_CHECK, Ladder, suffices
from dqmc.apps.posteriors.target import Target, power_of_two_below
from dqmc.apps.posteriors.whitening import Whitening
from dqmc.samplers import BlockedSobol
from dqmc.samplers.streams import Seed, spawn
from dqmc.training.checkpoint import Checkpoint, TrainedTransport, Trainer
from dqmc.training.specs import ModelSpec, describe
from dqmc.transport.coordinates.changes import Coordinates

MAX_REFITS = 2
# An assessment has about this many values, within these numbers of points.
ASSESSED_VALUES, MIN_POINTS, MAX_POINTS = 2**15, 1024, 4096
# It takes at most one part in so many of the calls that are left, and needs more than so many points a dimension.
ASSESSMENT_DIVISOR, MIN_POINTS_PER_DIMENSION = 3, 4
# A refit draws this many times an assessment's points, and tempers their weights until one in so many is effective.
REFIT_FACTOR, EFFECTIVE_DIVISOR = 8, 20
# A batch holds about this many values of Jacobians.
JACOBIAN_VALUES, MIN_BATCH = 2**20, 4
MAX_STEPS = 48
# The keys of a refit's two streams.
ASSESSMENT, REFIT_DRAWS = 0, 1


class Network(NamedTuple):
    """The best network's checkpoint, its assessment if the budget allowed one, and the refits that were made."""

    content: Checkpoint
    assessment: Assessment | None
    refits: int


def fit_network(ladder: Ladder, train: Trainer) -> Network:
    target, seed = ladder.target, spawn(ladder.stream, NETWORK)
    count = min(max(ASSESSED_VALUES // target.dim, MIN_POINTS), MAX_POINTS)
    content = train(ladder.pilot_examples(), 0)
    assessment = _assess(content, target, count, spawn(seed, 0, ASSESSMENT))
    refits = 0
    while assessment is not None and not suffices(assessment, GOOD_ESS) and refits < MAX_REFITS:
        own = _assess(content, target, REFIT_FACTOR * count, spawn(seed, refits, REFIT_DRAWS))
        if own is None or target.left < ASSESSMENT_DIVISOR * count:
            break
        refits += 1
        draws = _refit_draws(ladder, own)
        description = f"{len(draws):,} draws, half of them an earlier model's, by weight"
        refitted = train(ladder.examples(draws, description), refits)
        reassessment = _assess(refitted, target, count, spawn(seed, refits, ASSESSMENT))
        if reassessment is None or reassessment.quality < assessment.quality:
            break
        content, assessment = refitted, reassessment
    return Network(_one_to_one(content, count, spawn(ladder.stream, ONE_TO_ONE_CHECK)), assessment, refits)


def _refit_draws(ladder: Ladder, own: Assessment) -> Tensor:
    """The network's own, resampled by weight, and up to as many of the pilot's, which knows of modes that it lost."""
    assert ladder.draws is not None
    count = len(own.free)
    from_pilot = ladder.some_of(ladder.draws, count)
    rows = resampled(own.tempered(count / EFFECTIVE_DIVISOR), count, ladder.generator)
    return torch.cat([from_pilot, own.free[rows]])


def _flow(content: Checkpoint) -> TrainedTransport:
    return TrainedTransport(ModelSpec(**content["model"]), content["weights"], {}, trust=True)


def _batches(latents: Tensor) -> tuple[Tensor, ...]:
    return latents.split(max(JACOBIAN_VALUES // latents.shape[1] ** 2, MIN_BATCH))


def _assess(content: Checkpoint, target: Target, wanted_count: int, seed: Seed) -> Assessment | None:
    """None also if the calls that are left are too few."""
    count = power_of_two_below(min(wanted_count, target.left / ASSESSMENT_DIVISOR))
    if count <= MIN_POINTS_PER_DIMENSION * target.dim:
        return None
    return assess(target, model_of(content)[0], count, seed)


def model_of(content: Checkpoint) -> tuple[Model, Whitening]:
    """A checkpoint's map from latents to unconstrained values, and the coordinates that are its last part."""
    flow = _flow(content)
    coordinates = flow.coordinates
    assert isinstance(coordinates, Whitening)
    # The target takes unconstrained values, so the flow must stop short of its coordinates.
    flow.coordinates, flow.dtype = Coordinates(), torch.float64

    def model(latents: Tensor) -> tuple[Tensor, Tensor]:
        parts = [flow.with_log_det(z) for z in _batches(latents)]
        free, log_det = coordinates.to_free(torch.cat([part.samples for part in parts]))
        return free, log_det + torch.cat([part.log_det for part in parts])

    return model, coordinates


def _one_to_one(content: Checkpoint, count: int, seed: Seed) -> Checkpoint:
    """With more solver steps, if a step's determinant turns negative as far out as a wide base may reach."""
    flow = _flow(content)
    # The start of a whole Sobol' set, since a warning about the size would be of no use to the user.
    points = BlockedSobol().points(power_of_two_below(2 * count - 1), flow.dim, seed)
    width = min(1 + 2 / flow.dim, 2)
    batches = _batches(width * points.normal(0, count))

    def folds(steps: int) -> bool:
        return any(flow.using(steps=steps).with_log_det(z).folded_steps for z in batches)

    steps = flow.solver.steps
    while 2 * steps <= MAX_STEPS and folds(steps):
        steps *= 2
    solver = describe(flow.using(steps=steps).solver)
    return content | {"model": content["model"] | {"solver": solver}}
