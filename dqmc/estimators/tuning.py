"""Settle what a plan leaves automatic: the points, the base and the rotation.

If there are several candidates, a race picks one. If there is one, and it comes to a Latin hypercube, a second kind of
pilot may replace that by cosine points. At most one of the two runs.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from dqmc.devices import CPU, is_out_of_memory
from dqmc.errors import DqmcError
from dqmc.estimators.driver import map_batches
from dqmc.estimators.integrand import Integrand
from dqmc.estimators.mirroring import PointsChoice, choose_points, mirroring_may_pay
from dqmc.estimators.plan import DEFAULT_N, AutomaticBase, AutomaticSampler, Plan, Record, Runner, Saving, run_here
from dqmc.estimators.result import as_float64
from dqmc.estimators.rounds import calls_of, cost_of, fixed_levels, run_rounds
from dqmc.noise.bases import Defensive, Rotation
from dqmc.samplers import IID, BlockedSobol, Cosine, Lattice, Mirrored, Sampler, lattice
from dqmc.samplers.latin import Automatic
from dqmc.samplers.points import Purpose, Seed, integer_seed, spawn, torch_generator
from dqmc.transport import Base, Gaussian, Transport
from dqmc.transport.model import invertible

DIRECTION_SAMPLES = 256
MAX_LATTICE_DIM = 6
# Under a tolerance, the points are chosen for a set that has grown this many times.
EXPECTED_GROWTH = 4
# The keys of streams below the pilots' seed. `levels` has 2, and `mirroring` has 3.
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
    baseline = Candidate(transport.proposal.base_width if may_widen else 1.0, rotation=given_rotation)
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
    scale = integrand.transport.proposal.base_width
    if isinstance(base, AutomaticBase):
        base, scale = Gaussian(candidate.scale), candidate.scale
    if integrand.log_prob is None or not integrand.transport.proposal.far_laws or isinstance(base, Defensive):
        return base
    base = Defensive(base, scale, integrand.transport.proposal.far_laws)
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


# Compare ways to estimate the same thing, by a short run of each.
#
# The rule and its margins are dqmc's own. Variances from so few replicates are rough, so the baseline stays unless a
# candidate is clearly better.

TRIAL_REPLICATES = 8
# A trial has at most one part in this many of the run's points, in a replicate and in all.
TRIAL_DIVISOR = 16
MIN_TRIAL_SIZE, MAX_TRIAL_SIZE = 64, 1024
# A candidate wins only with this many times less variance than the baseline.
WINNING_MARGIN = 3.0
# Once one has this many times less, the others need not run.
DECISIVE_MARGIN = 30.0

C = TypeVar("C")


def trial_size(plan: Plan) -> int:
    """The points in one replicate of a trial: a power of two, or 0 if the run is too small to pay for a race."""
    n = plan.n
    if plan.has_tolerance:  # the final size is unknown, so the default one stands in for it
        n = max(n, min(DEFAULT_N, plan.max_n))
    by_replicate = n // TRIAL_DIVISOR
    by_total = n * plan.replicates // (TRIAL_DIVISOR * TRIAL_REPLICATES)
    size = min(by_replicate, by_total, MAX_TRIAL_SIZE)
    if size < MIN_TRIAL_SIZE:
        return 0
    return 1 << (size.bit_length() - 1)


def race(
    candidates: Sequence[C], set_up: Callable[[C], tuple[Integrand, Plan]], size: int, seed: Seed
) -> tuple[C, int]:
    """The winner, and the samples spent. The baseline is the first of the `candidates`, and the boldest is the last.

    A candidate's variance ratio is the mean over f's components j of (stderr_j / the baseline's stderr_j)^2. Unlike a
    ratio of sums, it does not let gains in some components hide harm to another.
    """

    def trial(number: int) -> Tensor:
        integrand, plan = set_up(candidates[number])
        return _trial_stderr(integrand, plan, size, spawn(seed, number))

    baseline_stderr = trial(0)
    trials = 1
    winner, best_ratio = candidates[0], 1 / WINNING_MARGIN
    for number in reversed(range(1, len(candidates))):  # the boldest has the best rate, so it may end the race
        if best_ratio < 1 / DECISIVE_MARGIN:
            break
        trials += 1
        try:
            stderr = trial(number)
        except DqmcError:  # a wider base reaches points where the map folds or a function is undefined
            continue
        ratio = (stderr / baseline_stderr).square().nan_to_num(1.0).mean().item()
        if ratio < best_ratio:
            winner, best_ratio = candidates[number], ratio
    return winner, trials * TRIAL_REPLICATES * size


def _trial_stderr(integrand: Integrand, plan: Plan, size: int, seed: Seed) -> Tensor:
    """The standard error of each component of f, from TRIAL_REPLICATES replicates of `size` points."""
    short = replace(
        plan, n=size, replicates=TRIAL_REPLICATES, seed=integer_seed(seed), abs_tol=None, rel_tol=None, watched=0
    )
    (result,) = run_rounds(integrand, short).results
    return as_float64(result.stderr)


# The active subspace: the few latent directions along which the integrand changes most.
#
# Both methods stack derivatives at pilot latents as the rows of a matrix A. Its leading right singular vectors are the
# leading eigenvectors of A^T A. A rotation turns them into the first coordinates, which Sobol' points stratify best.
# Constantine and Gleich (arXiv 1408.0545) study this Monte Carlo estimate of the subspace.

MAX_RANK = 8
# A Jacobian costs about one pass of the network for each dimension.
MAX_JACOBIAN_DIM = 64
# A backward pass stores every step's activations, so its batches are this many times smaller.
BACKWARD_BATCH_DIVISOR = 8
# Standardizing f's components takes two samples.
MIN_BACKWARD_BATCH = 2
# The gradient of an f outside this range could leave float32's, so such an f is rescaled first.
MIN_MAGNITUDE, MAX_MAGNITUDE = 1e-20, 1e20
# Floors on divisors, for an f that is zero and for a component that is constant.
MIN_UNIT, MIN_STD = 1e-300, 1e-30
# The keys of streams below the pilot's seed.
LATENTS, SIGNS = 0, 1


def gradient_directions(integrand: Integrand, count: int, seed: Seed) -> Tensor:
    """The leading eigenvectors (rank, dim) of C = E[g g^T], for g the gradient of f(x(z)) in z, from `count` latents.

    If f has several components, g = sum_j s_j grad f_j / std(f_j), with new random signs s_j for each sample. The cross
    terms have mean zero, so one backward pass estimates the sum of the standardized components' own C.
    """
    gradients_at = partial(_gradients, integrand, torch_generator(seed, SIGNS))
    batch_size = max(integrand.default_batch_size // BACKWARD_BATCH_DIVISOR, MIN_BACKWARD_BATCH)
    with torch.inference_mode(False), torch.enable_grad():
        gradients = map_batches(gradients_at, _pilot_latents(integrand, count, seed), batch_size)
    return _leading_directions(torch.cat(gradients))


def jacobian_directions(integrand: Integrand, count: int, seed: Seed) -> Tensor:
    """The leading eigenvectors (rank, dim) of C = E[(J - E J)^T (J - E J)], for J the Jacobian of the map x(z).

    The map is least linear along them. This is dqmc's own variant for importance weights, which vary with J whatever f.
    """
    transport = integrand.transport
    if transport.dim > MAX_JACOBIAN_DIM:
        raise DqmcError(f"rotation=jacobian stops at {MAX_JACOBIAN_DIM} dimensions. Use rotation=gradient.")
    z = _pilot_latents(integrand, count, seed)
    jacobians = torch.cat(map_batches(invertible(transport).jacobian, z, integrand.default_batch_size))
    deviations = jacobians - jacobians.mean(0)  # (count, dim, dim)
    return _leading_directions(deviations.flatten(0, 1))


METHODS = {"gradient": gradient_directions, "jacobian": jacobian_directions}


def _pilot_latents(integrand: Integrand, count: int, seed: Seed) -> Tensor:
    """RQMC points of N(0, I), (count, *latent_shape)."""
    transport = integrand.transport
    points = BlockedSobol().points(count, transport.dim, spawn(seed, LATENTS), transport.device)
    return points.normal(dtype=transport.latent_dtype).view(count, *transport.latent_shape)


def _gradients(integrand: Integrand, generator: torch.Generator, z: Tensor) -> Tensor:
    """g, (batch, dim), at the latents z, (batch, *latent_shape)."""
    z = z.clone().requires_grad_()
    try:
        x = integrand.transport.push(z)
        f = x if integrand.f is None else integrand.f(x)
        f = _in_safe_units(f.reshape(len(z), -1).cpu().double())
        if f.shape[1] > 1:
            signs = 2 * torch.randint(2, f.shape, generator=generator, device=CPU).to(f) - 1
            std = f.detach().std(0).nan_to_num(1.0).clamp(min=MIN_STD)
            f = signs * f / std
        (g,) = torch.autograd.grad(f.sum(), z)
    except (RuntimeError, TypeError, AttributeError) as error:
        if is_out_of_memory(error):
            raise
        raise DqmcError(
            "rotation=gradient needs f and the transport to be differentiable torch code. Use "
            "rotation=jacobian or rotation=none."
        ) from error
    return g.flatten(1)


def _in_safe_units(f: Tensor) -> Tensor:
    """f over its largest magnitude if that is extreme, and else f itself."""
    magnitude = f.detach().abs().max()
    if MIN_MAGNITUDE < magnitude < MAX_MAGNITUDE:
        return f
    return f / magnitude.clamp(min=MIN_UNIT)


def _leading_directions(a: Tensor) -> Tensor:
    """The right singular vectors (rank, d) of A, (m, d), that stand out from noise: at least 1, and up to MAX_RANK.

    With independent entries of variance s^2 = |A|_F^2 / (m d), the largest singular value would be about

        s (sqrt(m) + sqrt(d)) = |A|_F (1 / sqrt(d) + 1 / sqrt(m))

    A direction no stronger than that would only stir axes that may be well placed already.
    """
    a = a.cpu().double().nan_to_num(0.0, 0.0, 0.0)
    m, d = a.shape
    _, singular_values, directions = torch.linalg.svd(a, full_matrices=False)
    noise_level = a.norm() * (1 / math.sqrt(d) + 1 / math.sqrt(m))
    significant = int((singular_values > noise_level).sum())
    return directions[: min(max(significant, 1), MAX_RANK)]
