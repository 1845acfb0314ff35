"""Settle what a plan leaves automatic: the points, the base and the rotation.

If there are several candidates, a race picks one. If there is one, and it comes to a Latin hypercube, a second kind of
pilot may replace that by cosine points. At most one of the two runs.
"""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.averaging.terms import calls_of, cost_of, fixed_levels
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.pieces import Record, Runner, Saving, run_here
from dqmc.estimators.pilots.directions import MAX_JACOBIAN_DIM, METHODS
from dqmc.estimators.pilots.mirroring import PointsChoice, choose_points, mirroring_may_pay
from dqmc.estimators.pilots.race import race, trial_size
from dqmc.estimators.plan import AutomaticBase, AutomaticSampler, Plan
from dqmc.noise.defensive import Defensive
from dqmc.noise.rotation import Rotation
from dqmc.samplers import IID, BlockedSobol, Cosine, Lattice, Mirrored, Sampler, lattice
from dqmc.samplers.automatic import Automatic
from dqmc.samplers.streams import Purpose, spawn
from dqmc.transport import Base, Gaussian, Transport

DIRECTION_SAMPLES = 256
MAX_LATTICE_DIM = 6
# Under a tolerance, the points are chosen for a set that has grown this many times.
EXPECTED_GROWTH = 4
# The keys of streams below the pilots' seed. `level_pairs` has 2, and `mirroring` has 3.
DIRECTIONS, RACE = 0, 1


class Candidate(NamedTuple):
    """One way to fill a plan's gaps: the Gaussian base's standard deviation, whether on a lattice, and the rotation.

    A saved pilot lists these fields in this order.
    """

    scale: float = 1.0
    lattice: bool = False
    rotation: str = "none"


@dataclass(frozen=True)
class Tuned:
    """A run that is ready to start, its `description` for the result, and what its pilots have spent.

    `evaluations` counts samples, and `cost` solver steps times samples.
    """

    integrand: Integrand
    plan: Plan
    description: str
    evaluations: int = 0
    seconds: float = 0.0
    cost: int = 0
    network_calls: int = 0


def tune(integrand: Integrand, plan: Plan, runner: Runner = run_here, smallest: int | None = None) -> Tuned:
    """Settle whatever `plan` leaves automatic, and learn the rotation that it asks for.

    `smallest` is the shortest prefix of the points that will give an estimate of its own.
    """
    transport = integrand.transport
    if transport.traits.adds_noise:
        if plan.rotation not in ("none", "auto"):
            raise DqmcError("A rotation needs a model that adds no noise. Leave it out.")
        plan = replace(plan, rotation="none")
    candidates = _candidates(integrand, plan)
    if len(candidates) == 1 and candidates[0].rotation == "none":
        tuned = _apply(integrand, plan, candidates[0], {}, smallest)
        return _try_mirroring(tuned, runner) if isinstance(plan.sampler, AutomaticSampler) else tuned

    (record,) = runner("pilot", 1, lambda _: _pilot(integrand, plan, candidates))
    tuned = _apply(integrand, plan, Candidate(*record["choice"]), record["directions"], smallest)
    direction_samples = DIRECTION_SAMPLES * len(record["directions"])
    for_directions = {_cheapest(integrand, plan).transport.cost: direction_samples}
    for_the_race = fixed_levels(plan, transport.cost, record["evaluations"] - direction_samples)
    spent = (for_directions, for_the_race)
    return replace(
        tuned,
        evaluations=record["evaluations"],
        seconds=record["seconds"],
        cost=sum(cost_of(levels) for levels in spent),
        network_calls=sum(calls_of(levels, transport.calls_per_sample) for levels in spent),
    )


def _candidates(integrand: Integrand, plan: Plan) -> list[Candidate]:
    """The baseline, and then ever bolder ones: a wider base, also a learned rotation, also a lattice.

    What the plan fixes is the same in all. The baseline is alone if the run is too small to pay for a race.
    """
    transport = integrand.transport
    has_density = integrand.log_prob is not None
    given_rotation = "none" if plan.rotation == "auto" else plan.rotation
    may_widen = isinstance(plan.base, AutomaticBase) and has_density
    baseline = Candidate(transport.base_width if may_widen else 1.0, rotation=given_rotation)
    if not trial_size(plan):
        return [baseline]

    # With weights, a width of 1 + 1 / dim gives up only a bounded share of the effective sample size in any dimension.
    scale = 1 + 1 / transport.dim if may_widen else 1.0
    rotation = given_rotation
    if plan.rotation == "auto" and transport.dim > 1 and not isinstance(plan.sampler, IID):
        rotation = "jacobian" if has_density and transport.dim <= MAX_JACOBIAN_DIM else "gradient"
    candidates = [baseline, Candidate(scale, rotation=given_rotation), Candidate(scale, rotation=rotation)]

    # A lattice needs an integrand that vanishes at the faces of the cube, as it does under a wider base.
    is_wider = scale > 1 or plan.base.needs_weights
    largest_n = plan.max_n if plan.has_tolerance else plan.n
    has_lattice = transport.dim <= MAX_LATTICE_DIM and largest_n <= 2**lattice.MAX_BITS
    if isinstance(plan.sampler, AutomaticSampler) and is_wider and has_lattice:
        candidates.append(Candidate(scale, lattice=True, rotation=rotation))
    return list(dict.fromkeys(candidates))


def _pilot(integrand: Integrand, plan: Plan, candidates: list[Candidate]) -> Record:
    """Learn the directions, and race the candidates that have theirs."""
    started = time.perf_counter()
    directions = _learn_directions(integrand, plan, candidates)
    evaluations = DIRECTION_SAMPLES * len(directions)
    candidates = [each for each in candidates if each.rotation == "none" or each.rotation in directions]

    def set_up(candidate: Candidate) -> tuple[Integrand, Plan]:
        tuned = _apply(integrand, plan, candidate, directions)
        return tuned.integrand, tuned.plan

    winner = candidates[0]
    if len(candidates) > 1:
        winner, samples = race(candidates, set_up, trial_size(plan), spawn(plan.seed, Purpose.PILOT, RACE))
        evaluations += samples
    seconds = time.perf_counter() - started
    return {"choice": list(winner), "directions": directions, "evaluations": evaluations, "seconds": seconds}


def _cheapest(integrand: Integrand, plan: Plan) -> Integrand:
    """Directions need not be exact, so they are learned at a control variate's step count, if there is one."""
    return integrand.at(plan.control_steps) if isinstance(plan.control_steps, int) else integrand


def _learn_directions(integrand: Integrand, plan: Plan, candidates: list[Candidate]) -> dict[str, Tensor]:
    """(rank, dim) for each of the candidates' rotations. One that fails is left out, unless the user asked for it."""
    cheapest = _cheapest(integrand, plan)
    seed = spawn(plan.seed, Purpose.PILOT, DIRECTIONS)
    directions = {}
    for method in {candidate.rotation for candidate in candidates} - {"none"}:
        try:
            directions[method] = METHODS[method](cheapest, DIRECTION_SAMPLES, seed)
        except DqmcError:
            if plan.rotation != "auto":
                raise
    return directions


def _try_mirroring(tuned: Tuned, runner: Runner) -> Tuned:
    """In place of a Latin hypercube, images may get cosine points."""
    integrand, plan = tuned.integrand, tuned.plan
    transport = integrand.transport
    is_latin = isinstance(plan.sampler, Automatic) and not plan.sampler.prefers_sobol(plan.n, transport.dim)
    if not is_latin or plan.control_steps or not mirroring_may_pay(transport, plan):
        return tuned

    def pilot(_: int) -> Record:
        started = time.perf_counter()
        # Replicates that were saved without this pilot are Latin hypercubes, and the others must match them.
        is_begun = isinstance(runner, Saving) and runner.holds_replicates
        choice = PointsChoice() if is_begun else choose_points(integrand, plan)
        return {"verdict": list(choice), "seconds": time.perf_counter() - started}

    (record,) = runner("mirroring", 1, pilot)
    choice = PointsChoice(*record["verdict"])
    if choice.cosine:
        sampler = Mirrored(Cosine()) if choice.mirrored else Cosine()
        tuned = _apply(integrand, replace(plan, sampler=sampler, rotation="none"), Candidate(), {})
    return replace(
        tuned,
        evaluations=choice.samples,
        seconds=record["seconds"],
        cost=choice.samples * transport.cost,
        network_calls=choice.samples * transport.calls_per_sample(),
    )


def _apply(
    integrand: Integrand, plan: Plan, candidate: Candidate, directions: dict[str, Tensor], smallest: int | None = None
) -> Tuned:
    """The run with the plan's gaps filled from the `candidate`, and nothing spent yet."""
    if isinstance(plan.sampler, AutomaticSampler):
        plan = replace(plan, sampler=_sampler_for(plan, candidate, smallest))
    if candidate.rotation == "none":
        rotation = None
        rotation_words = "no rotation"
    else:
        rotation = Rotation.onto(directions[candidate.rotation])
        rotation_words = f"a {candidate.rotation} rotation of rank {len(rotation.normals)}"
    plan = replace(plan, base=_base_for(integrand, plan.base, candidate, rotation))
    description = f"{_describe_points(plan, integrand.transport)}, {plan.base}, {rotation_words}"
    return Tuned(replace(integrand, base=plan.base, rotation=rotation), plan, description)


def _base_for(integrand: Integrand, base: Base, candidate: Candidate, rotation: Rotation | None) -> Base:
    """No race and no named base drops a model's defensive part: a run that misses the far mass looks better for it."""
    scale = integrand.transport.base_width
    if isinstance(base, AutomaticBase):
        base, scale = Gaussian(candidate.scale), candidate.scale
    if integrand.log_prob is None or not integrand.transport.far_laws or isinstance(base, Defensive):
        return base
    base = Defensive(base, scale, integrand.transport.far_laws)
    return base if rotation is None else base.before(rotation)


def _sampler_for(plan: Plan, candidate: Candidate, smallest: int | None) -> Sampler:
    if candidate.lattice:
        return Lattice()
    # Weights and rotations are for problems with a few important directions, where Sobol' points are best.
    if plan.estimator.weighted or candidate.rotation != "none":
        return BlockedSobol()
    expected_n = min(EXPECTED_GROWTH * plan.n, plan.max_n) if plan.has_tolerance else plan.n
    return Automatic(expected_n, smallest or plan.n)


def _describe_points(plan: Plan, transport: Transport) -> str:
    if isinstance(plan.sampler, Mirrored):
        return f"mirrored {type(plan.sampler.of).__name__} points"
    if not isinstance(plan.sampler, Automatic):
        return f"{type(plan.sampler).__name__} points"
    if not plan.sampler.prefers_sobol(plan.n, transport.dim):
        return "Latin hypercube points"
    if transport.traits.adds_noise:
        return "BlockedSobol points with a Latin hypercube for the added noise"
    return "BlockedSobol points"
