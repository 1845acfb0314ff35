"""A user's own problem: samples, a density, or both."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from dqmc.apps.posteriors.fit import fit_problem
from dqmc.apps.posteriors.ladder import Ladder, of_draws
from dqmc.apps.posteriors.problem import Problem
from dqmc.estimators.densities import LogProb
from dqmc.samplers.points import Purpose, torch_generator
from dqmc.tasks.task import ExpectationTask, Quantities, imported, own_quantities
from dqmc.training.batches import TrainingData
from dqmc.training.checkpoint import Checkpoint, Trainer
from dqmc.training.specs import ModelSpec, build


class Custom(ExpectationTask):
    """The model is fitted as `dqmc.fit` fits it. `f` is what to average, with `names` and `exact` for its values."""

    training_options = ("rung", "max_evaluations", "allow_missing_mass")
    evaluation_options = ("f", "names", "exact", "normalized")
    seed_draws_validation = True

    def __init__(
        self,
        samples: Any = None,
        log_prob: LogProb | Distribution | str | None = None,
        dim: int | Mapping[str, Any] | None = None,
        constraints: Any = None,
        normalized: bool = False,
        f: Callable[[Any], Any] | str | None = None,
        names: Sequence[str] | None = None,
        exact: Sequence[float] | float | None = None,
        table: dict[str, Any] | None = None,
        columns: Any = None,
        rung: str = "auto",
        max_evaluations: int | None = None,
        allow_missing_mass: bool = False,
    ) -> None:
        target = imported("log_prob", log_prob)
        self.problem = problem = Problem(
            samples, target, dim, constraints, table, columns, rung, max_evaluations, allow_missing_mass
        )
        self.samples, self.log_prob, self.dim = problem.draws, problem.log_prob, problem.dim
        self.f, self.names, self.exact, self.columns = imported("f", f), names, exact, problem.names
        self.normalized = normalized or isinstance(target, Distribution)
        self.wants_weights = target is not None
        self.defining_options = ("log_prob",) if samples is None else ()

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.dim,)

    def identity(self) -> dict[str, Any]:
        return self.problem.identity()

    def traits(self) -> dict[str, Any]:
        return self.problem.traits()

    def unused_options(self) -> dict[str, str]:
        if self.samples is None:
            return {"table": "there is no file of samples"}
        return dict.fromkeys(self.training_options, "samples always train a network")

    def density(self) -> LogProb | None:
        return self.log_prob

    def quantities(self, example: Tensor) -> Quantities:
        names = self.names or (self.columns if self.f is None else None)
        return own_quantities(self.f, example, names, self.exact, self.problem.parameters)

    def training_data(self, seed: int, progress: bool) -> TrainingData:
        if self.samples is None:
            return Ladder(self.problem, seed).pilot_examples()
        return of_draws(self.problem, torch_generator(seed, Purpose.DATA))

    def fitted(
        self, spec: ModelSpec, seed: int, train: Trainer, progress: bool, begun: Checkpoint | None
    ) -> Checkpoint:
        if self.samples is None and begun is not None and "traits" not in begun["origin"]:
            # A training from before there were rungs goes on as a network, in the coordinates that it has learned.
            return train(Ladder(self.problem, seed).pilot_examples(build(begun["model"]["coordinates"], False)), 0)
        return fit_problem(self.problem, spec, seed, train, progress and None)
