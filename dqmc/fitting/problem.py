"""A user's own problem: samples, a density, or both."""

import dataclasses
import hashlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from dqmc.draws.reading import read_samples
from dqmc.draws.text import TableOptions
from dqmc.errors import DqmcError, check_choice, check_integer, first_line
from dqmc.estimators.integrands.densities import LogProb, as_log_prob, checked_log_prob, support_of
from dqmc.fitting.constraints import as_box
from dqmc.fitting.smc import PARTICLES, tempered_samples
from dqmc.samplers.streams import Purpose, torch_generator
from dqmc.training.batches import TensorExamples, TrainingData
from dqmc.training.scores import Scores
from dqmc.transport.coordinates import Whitening

PILOT_DRAWS = 2**19
FAR_OUT = 5.0
MAX_DENSITY_DIM = 256


class Problem:
    """The model is trained on `samples` if there are any, and otherwise on pilot draws from `log_prob`."""

    def __init__(
        self,
        samples: Any = None,
        log_prob: LogProb | Distribution | None = None,
        dim: int | None = None,
        constraints: Any = None,
        table: dict[str, Any] | None = None,
    ) -> None:
        if samples is None and log_prob is None:
            raise DqmcError(
                "There is nothing to fit. Give samples (task.samples=FILE), or a density and its dimension "
                "(task.log_prob=module.function task.dim=D)."
            )
        for option in table or {}:
            check_choice("table option", option, [field.name for field in dataclasses.fields(TableOptions)])
        self.samples = None if samples is None else read_samples(samples, TableOptions(**(table or {})))
        target = log_prob
        self.log_prob = None if target is None else as_log_prob(target)
        self.columns = None if self.samples is None else self.samples.names

        dims = {} if dim is None else {"dim": dim}
        if self.samples is not None:
            dims["the samples' width"] = self.samples.values.shape[1]
        if isinstance(target, Distribution):
            dims["the distribution's size"] = (target.batch_shape + target.event_shape).numel()
            constraints = support_of(target) if constraints is None else constraints
        if len(set(dims.values())) != 1:
            stated = " and ".join(f"{source} is {size}" for source, size in dims.items())
            raise DqmcError(
                f"{stated}; they must agree." if dims else "Give dim, the number of parameters of log_prob."
            )
        self.dim = next(iter(dims.values()))
        check_integer("dim", self.dim)
        if self.samples is None and self.dim > MAX_DENSITY_DIM:
            raise DqmcError(f"A density alone is fitted up to {MAX_DENSITY_DIM} dimensions. Give samples from it.")
        self.box = as_box(constraints, self.dim, self.columns)

    def identity(self) -> dict[str, Any]:
        digest = None if self.samples is None else hashlib.sha256(self.samples.values.numpy().tobytes()).hexdigest()
        return {"shape": [self.dim], "samples": digest, "bounds": [self.box.lower, self.box.upper]}

    @cached_property
    def dtype(self) -> torch.dtype:
        """What the user's functions get: the samples' own dtype, or the default one unless log_prob refuses it."""
        dtype = torch.get_default_dtype() if self.samples is None else self.samples.values.dtype
        if self.log_prob is None:
            return dtype
        probe = self.box.decode(torch.linspace(-1, 1, 7 * self.dim, dtype=torch.float64).view(7, -1))
        other = torch.float32 if dtype == torch.float64 else torch.float64
        try:
            self.log_prob(probe.to(dtype))
        except (RuntimeError, IndexError) as error:
            try:
                self.log_prob(probe.to(other))
            except (RuntimeError, IndexError):
                raise DqmcError(
                    f"log_prob failed on a batch of shape (7, {self.dim}): {first_line(error)}. It must take "
                    "(n, dim) and return (n,); check dim."
                ) from error
            return other
        except DqmcError:
            raise
        except ValueError as error:
            raise DqmcError(f"log_prob refused a point ({first_line(error)[:200]}). Give its constraints.") from error
        return dtype

    def training_data(self, seed: int) -> TrainingData:
        generator = torch_generator(seed, Purpose.DATA)
        if self.samples is None:
            free = tempered_samples(self._free_log_prob, self.dim, PILOT_DRAWS, generator)
            description = f"{len(free):,} pilot draws from the density"
        else:
            free = self.box.encode(self.samples.values.double())
            for row, column in (~free.isfinite()).nonzero()[:1].tolist():
                value = self.samples.values[row, column].item()
                raise DqmcError(f"Sample {row + 1} has {value:g} in column {column + 1}, on or outside its constraint.")
            description = f"{len(free):,} samples"
        coordinates = Whitening.of(free, self.box)
        x = self.box.inside(self.box.decode(free[torch.randperm(len(free), generator=generator)]))
        scores = self._scores(coordinates.encode(x), coordinates)
        train, validation = (
            TensorExamples(x[part], scores and scores._replace(values=scores.values[part]))
            for part in (slice(len(x) // 8, None), slice(len(x) // 8))
        )
        dtype = "float64" if self.dtype == torch.float64 else "float32"
        return TrainingData(train, validation, description, coordinates, self.columns, dtype)

    def _scores(self, y: Tensor, coordinates: Whitening) -> Scores | None:
        """The density's gradient in the network's coordinates, if it has a usable one."""
        if self.log_prob is None:
            return None
        gradients = []
        with torch.inference_mode(False), torch.enable_grad():
            for batch in y.split(PARTICLES):
                batch = batch.clone().requires_grad_()
                try:
                    log_density = self.log_prob(coordinates.decode(batch).to(self.dtype)) + coordinates.log_det(batch)
                    gradients.append(torch.autograd.grad(log_density.sum(), batch)[0])
                except (RuntimeError, TypeError, ValueError):  # written in NumPy, say
                    return None
        return Scores.checked(y, torch.cat(gradients))

    @torch.no_grad()
    def _free_log_prob(self, free: Tensor) -> Tensor:
        """The log-density of the unconstrained parameters, for a pilot that starts very wide.

        Far out, ordinary formulas overflow: there, a NaN counts as zero density. Near the origin it is a mistake.
        """
        assert self.log_prob is not None
        x = self.box.decode(free).to(self.dtype)
        usable = (x.isfinite() & (x == self.box.inside(x))).all(1)
        values = free.new_full((len(free),), -math.inf)
        if usable.any():
            far_out = free[usable].abs().amax(1) > FAR_OUT
            with _unvalidated_distributions():
                found = checked_log_prob(self.log_prob, x[usable], forgiven=far_out)
            values[usable] = found + self.box.log_det(free[usable])
        return values


@contextmanager
def _unvalidated_distributions() -> Iterator[None]:
    """One particle whose scale underflows to zero would otherwise make torch refuse the whole batch."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)
