"""A mixture of unit Gaussians, for which everything is known exactly."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dqmc import limits
from dqmc.devices import CPU, resident, widest_float
from dqmc.errors import DqmcError, check_integer, check_nesting
from dqmc.estimators.densities import LogProb
from dqmc.samplers.points import Purpose, torch_generator
from dqmc.tasks.task import ExpectationTask, Quantities
from dqmc.training.batches import TensorExamples, TrainingData
from dqmc.training.checkpoint import Checkpoint
from dqmc.training.specs import describe
from dqmc.transport import DPM

REFERENCES = 2**18


def _widened(x: Tensor) -> Tensor:
    return x.to(widest_float(x.device))


class GaussianMixture(ExpectationTask):
    """Equal parts of N(mean, I) for each of `means`; the quantity is |x|^2."""

    normalized = True
    training_options = ("examples",)
    seed_draws_validation = True

    def __init__(self, means: Sequence[Sequence[float]] = ((3, 3), (-3, -3)), examples: int = 2**20) -> None:
        check_integer("task.examples", examples)
        check_nesting("task.means", means)
        try:
            self.means = torch.tensor(means, dtype=torch.float64, device=CPU)
            _, self.dim = self.means.shape
        except (TypeError, ValueError) as error:
            raise DqmcError(f"task.means must list points of one length, as [[3,3],[-3,-3]], not {means}.") from error
        needed = int(examples) * (self.dim * torch.float32.itemsize + torch.int64.itemsize)  # and their shuffled order
        limits.check_memory(f"{examples:,} examples", needed, "Lower task.examples.")
        self.examples = examples

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.dim,)

    def identity(self) -> dict[str, Any]:
        return {"means": self.means.tolist()}

    def usual_solver(self, checkpoint: Checkpoint, configured: dict[str, Any]) -> dict[str, Any]:
        """On other paths than the paper's, its few Euler steps narrow the samples, and the weights get a heavy tail."""
        return describe(DPM(24)) if "objective" in checkpoint["model"] else configured

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        component = torch.randint(len(self.means), (n,), generator=generator, device=CPU)
        return self.means[component].float() + torch.randn(n, self.dim, generator=generator, device=CPU)

    def reference(self, model: Any) -> TensorExamples:
        """Exact draws that no training has seen."""
        return TensorExamples(self.sample(REFERENCES, torch_generator(0, Purpose.DATA, 1)))

    def log_prob(self, x: Tensor) -> Tensor:
        distances = (_widened(x)[:, None] - resident(self.means, x.device, widest_float(x.device))).square().sum(-1)
        return (-distances / 2).logsumexp(1) - math.log(len(self.means)) - self.dim / 2 * math.log(2 * math.pi)

    def density(self) -> LogProb:
        return self.log_prob

    def quantities(self, example: Tensor) -> Quantities:
        exact = self.means.square().sum(1).mean().item() + self.dim
        return Quantities(lambda x: _widened(x).square().sum(1, keepdim=True), ["squared_norm"], [exact])

    def training_data(self, seed: int, progress: bool) -> TrainingData:
        generator = torch_generator(seed, Purpose.DATA)
        train, validation = (TensorExamples(self.sample(n, generator)) for n in (self.examples, 2**16))
        return TrainingData(train, validation, f"{self.examples:,} exact draws from the mixture")
