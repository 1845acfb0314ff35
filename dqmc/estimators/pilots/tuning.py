"""Choose the points, the base and the rotation by a pilot.

The pilot has its own random stream and its samples are thrown away, so the estimate that follows stays unbiased.
"""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.averaging.rounds import calls_of, cost_of, fixed_levels, run_rounds
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.pieces import Record, Runner, run_here
from dqmc.estimators.pilots.directions import MAX_ROTATION_DIM, METHODS
from dqmc.estimators.pilots.mirroring import Verdict, judge_mirroring, may_pay
from dqmc.estimators.plan import DEFAULT_N, AutomaticBase, AutomaticSampler, Plan
from dqmc.estimators.result import as_float64
from dqmc.noise.rotation import Rotation
from dqmc.samplers import IID, BlockedSobol, Cosine, Lattice, Mirrored, lattice
from dqmc.samplers.automatic import Automatic
from dqmc.samplers.streams import Purpose, Seed, integer_seed, spawn
from dqmc.transport import Gaussian, Transport

RACE_REPLICATES = 8
RACE_SHARE = 16
MIN_RACE_SIZE, MAX_RACE_SIZE = 64, 1024
DIRECTION_SAMPLES = 256
MAX_LATTICE_DIM = 6
# Under a tolerance, the points are chosen for a set that has grown this many times.
GROWTH = 4
# Variances from so few replicates are rough, so the default stays unless a rival is this many times better.
WINNING_MARGIN = 3.0
# The boldest rival has the best rate and runs first; if it wins by this much, the others need not run.
DECISIVE_MARGIN = 30.0


class Choice(NamedTuple):
    scale: float = 1.0
    lattice: bool = False
    rotation: str = "none"


@dataclass(frozen=True)
class Tuned:
    integrand: Integrand
    plan: Plan
    description: str
    evaluations: int = 0
    seconds: float = 0.0
    cost: int = 0
    network_calls: int = 0


def tune(integrand: Integrand, plan: Plan, runner: Runner = run_here, smallest: int | None = None) -> Tuned:
    """Settle whatever `plan` leaves automatic, and learn the rotation that it asks for."""
    if integrand.transport.traits.adds_noise:
        if plan.rotation not in ("none", "auto"):
            raise DqmcError("A rotation needs a model that adds no noise. Leave it out.")
        plan = replace(plan, rotation="none")
    choices = _choices(integrand, plan)
    if len(choices) == 1 and choices[0].rotation == "none":
        tuned = _apply(integrand, plan, choices[0], {}, smallest)
        return _try_mirroring(tuned, runner) if isinstance(plan.sampler, AutomaticSampler) else tuned
    (record,) = runner("pilot", 1, lambda _: _pilot(integrand, plan, choices))
    tuned = _apply(integrand, plan, Choice(*record["choice"]), record["directions"], smallest)
    levels = fixed_levels(plan, integrand.transport.cost, record["evaluations"])
    tuned = replace(tuned, cost=cost_of(levels), network_calls=calls_of(levels, integrand.transport.calls_per_sample))
    return replace(tuned, evaluations=record["evaluations"], seconds=record["seconds"])


def _try_mirroring(tuned: Tuned, runner: Runner) -> Tuned:
    """In place of a Latin hypercube, images may get cosine points."""
    integrand, plan, transport = tuned.integrand, tuned.plan, tuned.integrand.transport
    is_latin = isinstance(plan.sampler, Automatic) and not plan.sampler.prefers_sobol(plan.n, transport.dim)
    if not is_latin or plan.control_steps or not may_pay(transport, plan):
        return tuned

    def pilot(_: int) -> Record:
        started = time.perf_counter()
        is_begun = getattr(runner, "holds_replicates", False)  # by a release without this pilot
        verdict = Verdict() if is_begun else judge_mirroring(integrand, plan)
        return {"verdict": list(verdict), "seconds": time.perf_counter() - started}

    (record,) = runner("mirroring", 1, pilot)
    cosine, mirrored, samples = record["verdict"]
    if cosine:
        plan = replace(plan, sampler=Mirrored(Cosine()) if mirrored else Cosine(), rotation="none")
        tuned = _apply(integrand, plan, Choice(), {})
    cost, calls = samples * transport.cost, samples * transport.calls_per_sample()
    return replace(tuned, evaluations=samples, seconds=record["seconds"], cost=cost, network_calls=calls)


def _race_size(plan: Plan) -> int:
    n = max(plan.n, min(DEFAULT_N, plan.max_n)) if plan.has_tolerance else plan.n
    size = min(n // RACE_SHARE, n * plan.replicates // (RACE_SHARE * RACE_REPLICATES), MAX_RACE_SIZE)
    return 1 << (size.bit_length() - 1) if size >= MIN_RACE_SIZE else 0


def _choices(integrand: Integrand, plan: Plan) -> list[Choice]:
    """The default first, then its rivals; none when the run is too small to pay for a race."""
    dim, fixed = integrand.transport.dim, "none" if plan.rotation == "auto" else plan.rotation
    is_free = isinstance(plan.base, AutomaticBase) and plan.estimator.weighted
    default = Choice(integrand.transport.base_width if is_free else 1.0, rotation=fixed)
    if not _race_size(plan):
        return [default]
    # This width costs about the same share of the effective sample size in any dimension.
    scale = 1 + 1 / dim if is_free else 1.0
    learned = fixed
    if plan.rotation == "auto" and dim > 1 and not isinstance(plan.sampler, IID):
        learned = "jacobian" if plan.estimator.weighted and dim <= MAX_ROTATION_DIM else "gradient"
    choices = [default, Choice(scale, False, fixed), Choice(scale, False, learned)]
    fits_lattice = dim <= MAX_LATTICE_DIM and (plan.max_n if plan.has_tolerance else plan.n) <= 2**lattice.MAX_BITS
    if isinstance(plan.sampler, AutomaticSampler) and fits_lattice and (scale > 1 or plan.base.needs_weights):
        choices.append(Choice(scale, True, learned))
    return list(dict.fromkeys(choices))


def _apply(
    integrand: Integrand, plan: Plan, choice: Choice, directions: dict[str, Tensor], smallest: int | None = None
) -> Tuned:
    if isinstance(plan.base, AutomaticBase):
        plan = replace(plan, base=Gaussian(choice.scale))
    if isinstance(plan.sampler, AutomaticSampler):
        # Weights and rotations are for problems with a few important directions, where Sobol' points are best.
        has_structure = plan.estimator.weighted or choice.rotation != "none"
        by_size = Automatic(min(GROWTH * plan.n, plan.max_n) if plan.has_tolerance else plan.n, smallest or plan.n)
        plan = replace(plan, sampler=Lattice() if choice.lattice else BlockedSobol() if has_structure else by_size)
    rotation, words = None, "no rotation"
    if choice.rotation != "none":
        rotation = Rotation.onto(directions[choice.rotation])
        words = f"a {choice.rotation} rotation of rank {len(rotation.normals)}"
    description = f"{_in_words(plan, integrand.transport)}, {plan.base}, {words}"
    return Tuned(replace(integrand, base=plan.base, rotation=rotation), plan, description)


def _in_words(plan: Plan, transport: Transport) -> str:
    if isinstance(plan.sampler, Mirrored):
        return f"mirrored {type(plan.sampler.of).__name__} points"
    if not isinstance(plan.sampler, Automatic):
        return f"{type(plan.sampler).__name__} points"
    if not plan.sampler.prefers_sobol(plan.n, transport.dim):
        return "Latin hypercube points"
    return "BlockedSobol points" + " with a Latin hypercube for the added noise" * transport.traits.adds_noise


def _pilot(integrand: Integrand, plan: Plan, choices: list[Choice]) -> Record:
    started, stream = time.perf_counter(), spawn(plan.seed, Purpose.PILOT)
    directions, evaluations = {}, 0
    cheapest = integrand.at(plan.control_steps) if isinstance(plan.control_steps, int) else integrand
    for method in {choice.rotation for choice in choices} - {"none"}:
        try:
            directions[method] = METHODS[method](cheapest, DIRECTION_SAMPLES, spawn(stream, 0))
            evaluations += DIRECTION_SAMPLES
        except DqmcError:
            if plan.rotation != "auto":
                raise
            choices = [choice for choice in choices if choice.rotation != method]
    winner = choices[0]
    if len(choices) > 1:
        size = _race_size(plan)
        evaluations += size * RACE_REPLICATES
        baseline = _stderr(_apply(integrand, plan, winner, directions), size, spawn(stream, 1, 0))
        best = 1 / WINNING_MARGIN
        for number, rival in reversed(list(enumerate(choices))[1:]):
            if best < 1 / DECISIVE_MARGIN:
                break
            evaluations += size * RACE_REPLICATES
            try:
                stderr = _stderr(_apply(integrand, plan, rival, directions), size, spawn(stream, 1, number))
            except DqmcError:  # a wider base reaches points where the map folds or a function is undefined
                continue
            # The mean of the ratios, so that harm to one component of f is not hidden by gains in the others.
            ratio = (stderr / baseline).square().nan_to_num(1.0).mean().item()
            if ratio < best:
                winner, best = rival, ratio
    seconds = time.perf_counter() - started
    return {"choice": list(winner), "directions": directions, "evaluations": evaluations, "seconds": seconds}


def _stderr(candidate: Tuned, size: int, stream: Seed) -> Tensor:
    race = replace(candidate.plan, n=size, replicates=RACE_REPLICATES, abs_tol=None, rel_tol=None, watched=0)
    (result,) = run_rounds(candidate.integrand, replace(race, seed=integer_seed(stream))).results
    return as_float64(result.stderr)
