"""Unconstrained draws as a network's training data."""

import dataclasses

import torch
from torch import Tensor

from dqmc.apps.posteriors.problem import Problem
from dqmc.apps.posteriors.whitening import Whitening
from dqmc.errors import DqmcError
from dqmc.training.batches import TensorExamples, TrainingData
from dqmc.transfers import CPU

VALIDATION_DIVISOR = 8
MIN_RESAMPLED = 2**15
# float32 must resolve a parameter's standard deviation this finely, or the samples come in float64.
RESOLUTION = 1e-4
# So they do if float32 could not hold their squares.
FLOAT32_RANGE = 1e17


def resampled(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Rows in proportion to their weights, by systematic resampling, in a random order."""
    cumulative = weights.cumsum(0)
    strata = torch.randperm(count, generator=generator, device=CPU)
    positions = (strata + torch.rand((), generator=generator, device=CPU).double()) / count
    return torch.searchsorted(cumulative, positions * cumulative[-1]).clamp(max=len(weights) - 1)


def without_examples(problem: Problem, coordinates: Whitening, description: str) -> TrainingData:
    """All that a model knows of the problem, apart from its network."""
    axes = torch.eye(problem.dim, dtype=torch.float64, device=CPU)
    typical = coordinates.decode(torch.cat([torch.zeros_like(axes[:1]), axes]))  # the centre, and a step on each axis
    centre = typical[0]
    std = (typical[1:] - centre).norm(dim=0)
    is_fine = problem.draws is None and ((std > 0) & (std < RESOLUTION * centre.abs())).any()
    sizes = typical.abs().amax(0)
    is_extreme = ((sizes > FLOAT32_RANGE) | ((sizes > 0) & (sizes < 1 / FLOAT32_RANGE))).any()
    dtype = "float64" if problem.dtype == torch.float64 or is_fine or is_extreme else "float32"
    shapes = problem.parameters and {name: list(shape) for name, shape in problem.parameters.shapes.items()}
    nothing = TensorExamples(typical[:0])
    return TrainingData(nothing, nothing, description, coordinates, problem.names, dtype, shapes or None)


def of_draws(problem: Problem, generator: torch.Generator) -> TrainingData:
    draws = problem.draws
    assert draws is not None
    free = problem.box.encode(draws.values.double())
    if not free.isfinite().all():
        row, column = (~free.isfinite()).nonzero()[0].tolist()
        # A block has fewer unconstrained values than columns, so they no longer match.
        value = "a value" if problem.box.blocks else f"{draws.values[row, column].item():g} in column {column + 1},"
        raise DqmcError(f"Sample {row + 1} has {value} on or outside its constraint.")
    description = f"{len(free):,} {'samples' if draws.weights is None else 'weighted samples'}"
    if draws.notes:
        description += f" (without {'; '.join(draws.notes)})"
    coordinates = Whitening.of(free, problem.box, draws.weights)
    return training_data(problem, free, draws.weights, coordinates, description, generator)


def training_data(
    problem: Problem,
    free: Tensor,
    weights: Tensor | None,
    coordinates: Whitening,
    description: str,
    generator: torch.Generator,
) -> TrainingData:
    order = torch.randperm(len(free), generator=generator, device=CPU)
    held = len(order) // VALIDATION_DIVISOR
    parts = [order[held:], order[:held]]
    if weights is not None:  # after the split, so that no draw is in both parts
        parts = [rows[resampled(weights[rows], max(len(rows), MIN_RESAMPLED), generator)] for rows in parts]
    x = problem.box.inside(problem.box.decode(free))
    train, validation = (TensorExamples(x[rows]) for rows in parts)
    return dataclasses.replace(without_examples(problem, coordinates, description), train=train, validation=validation)
