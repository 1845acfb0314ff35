"""The paired task: a target's fields, given a condition's fields at the same time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from dqmc.errors import DqmcError, check_positive, optional_module
from dqmc.estimators.scores.cases import Case, Cases
from dqmc.samplers.streams import Seed
from dqmc.tasks.paired.matching import Regridding, common_times
from dqmc.tasks.paired.reading import Variable, read_variables
from dqmc.tasks.task import Task
from dqmc.training.batches import TrainingData
from dqmc.transport.labels import Labels
from dqmc.transport.regression import Regression

Files = str | Sequence[str] | None
# The linear fit and the scales come from up to this many training examples.
MOST_FITTED = 2048
FEWEST_TRAINED = 8


@dataclass(frozen=True)
class _Examples:
    pair: Callable[[int], tuple[Tensor, Tensor]]
    numbers: range
    has_gaps: bool = True

    def __len__(self) -> int:
        return len(self.numbers)

    def read(self, indices: Tensor, seed: Seed) -> tuple[Tensor, Tensor | None]:
        targets, conditions = zip(*(self.pair(self.numbers[index]) for index in indices.tolist()), strict=True)
        return torch.stack(targets), torch.stack(conditions)


class Paired(Task):
    """`target` and `condition` name netCDF, zarr or .npy files, as a path, a glob or a list.

    All their gridded variables are used, unless `variables` or `condition_variables` choose some. The last share `test`
    of the times is scored, and the share `validation` before it chooses the checkpoint.
    """

    weights = "latitude"
    training_options = ()

    def __init__(
        self,
        target: Files = None,
        condition: Files = None,
        variables: Files = None,
        condition_variables: Files = None,
        validation: float = 0.1,
        test: float = 0.1,
    ) -> None:
        if not target or not condition:
            raise DqmcError("Give task.target=FILE and task.condition=FILE: netCDF, zarr or .npy, or globs of them.")
        check_positive("task.validation", validation)
        check_positive("task.test", test)
        if validation + test >= 1:
            raise DqmcError("task.validation and task.test are shares of the times. Keep their sum below 1.")
        self.target, self.condition, self.shares = target, condition, (validation, test)
        self.variables, self.condition_variables = variables, condition_variables

    @cached_property
    def _targets(self) -> list[Variable]:
        found = [each for each in read_variables("target", self.target or (), self.variables) if None not in each.rows]
        if not found:
            raise DqmcError("task.target has no variable that changes in time. It needs (time, rows, columns).")
        if not all(each.lies_like(found[0], last=2) for each in found):
            listed = ", ".join(f"{each.name} {each.dims}" for each in found)
            raise DqmcError(
                f"task.target has variables on different grids: {listed}. Choose with task.variables=[...]."
            )
        return found

    @cached_property
    def _conditions(self) -> list[tuple[Variable, Regridding]]:
        found, targets = read_variables("condition", self.condition or (), self.condition_variables), self._targets
        for each in found:
            if any(set(each.files) & set(own.files) and each.name in (own.name, "condition") for own in targets):
                raise DqmcError(
                    f"{each.name} of {each.files[0].name} would be both target and condition. Choose with "
                    "task.variables=[...] and task.condition_variables=[...]."
                )
        return [(each, Regridding(each, targets[0])) for each in found]

    @cached_property
    def _times(self) -> list[tuple[Any, ...]]:
        return common_times([*self._targets, *(each for each, _ in self._conditions)])

    @cached_property
    def _splits(self) -> tuple[range, range, range]:
        count = len(self._times)
        validation, test = (max(round(share * count), 1) for share in self.shares)
        if (train := count - validation - test) < FEWEST_TRAINED:
            raise DqmcError(f"Of {count} times, fewer than {FEWEST_TRAINED} are left to train on. Give more data.")
        return range(train), range(train, count - test), range(count - test, count)

    @property
    def shape(self) -> tuple[int, ...]:
        return sum(math.prod(each.shape[:-2]) for each in self._targets), *self._targets[0].shape[-2:]

    @property
    def condition_shape(self) -> tuple[int, ...]:
        return sum(math.prod(each.shape[:-2]) for each, _ in self._conditions), *self.shape[1:]

    @property
    def keep(self) -> list[str]:  # type: ignore[override]
        return list(dict.fromkeys(dim for each in self._targets for dim in each.dims[:-2]))

    def identity(self) -> dict[str, Any]:
        def described(each: Variable) -> str:
            return each.name + f" in {each.attrs.get('units')}" * ("units" in each.attrs)

        axes = (self._targets[0].axis(index) for index in (-2, -1))
        return super().identity() | {
            "variables": list(map(described, self._targets)),
            "condition": [described(each) for each, _ in self._conditions],
            "grid": [None if axis is None else f"{axis[0]:.5g} to {axis[-1]:.5g}" for axis in axes],
        }

    def traits(self) -> dict[str, Any]:
        """With another split, test cases may have been trained on."""
        fields = [field for split in self._splits[:2] for field in self._pair(split[-1])]
        return {
            "split": [str(self._times[split[-1]][0]) for split in self._splits[:2]],
            "data set": [field.double().abs().nansum().log1p().item() for field in fields],
        }

    def _pair(self, number: int) -> tuple[Tensor, Tensor]:
        times = iter(self._times[number])
        targets = [torch.from_numpy(each.read(next(times))) for each in self._targets]
        conditions = [regridded(torch.from_numpy(each.read(next(times)))) for each, regridded in self._conditions]
        return torch.cat(targets), torch.cat(conditions)

    def training_data(self, seed: int, progress: bool) -> TrainingData:
        train, validation, _ = self._splits

        def fitted_on() -> Iterator[tuple[Tensor, Tensor]]:
            count = min(len(train), MOST_FITTED)
            return (self._pair(number * len(train) // count) for number in range(count))

        coordinates = Regression.fitted(fitted_on)
        for side, means in (("target", coordinates.intercept), ("condition", coordinates.condition_mean)):
            if means.isnan().flatten(1).all(1).any():
                raise DqmcError(f"A variable of task.{side} is missing at all of the training times. Leave it out.")
        names = [", ".join(each.name for each in side) for side in (self._targets, (c for c, _ in self._conditions))]
        description = f"{len(train):,} times of {names[0]} given {names[1]}, up to {self._times[train[-1]][0]}"
        return TrainingData(_Examples(self._pair, train), _Examples(self._pair, validation), description, coordinates)

    def cases(self, count: int | None, progress: bool) -> Cases:
        test, targets = self._splits[2][:count], self._targets
        coords = {key: value for each in targets for key, value in each.coords.items()}
        labels = Labels(
            {each.name: each.shape for each in targets},
            dims={each.name: each.dims for each in targets},
            coords=coords,
            attrs={each.name: each.attrs for each in targets},
        )

        def case(index: int) -> Case:
            (truth, condition), stamp = self._pair(test[index]), targets[0].stamps[self._times[test[index]][0]]
            when = {} if stamp is None else {"time": optional_module("xarray", "paired").Variable((), stamp)}
            truth = truth.flatten() if len(targets) > 1 else truth.view(targets[0].shape)
            return Case(condition, truth, replace(labels, coords=coords | when))

        return Cases(case, lambda: len(test))
