"""`dqmc.predict`."""

import glob
import itertools
import math
import os
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Sized
from functools import cached_property
from pathlib import Path
from typing import Any

from torch.utils.data import DataLoader

from dqmc.apps.forecasts.forecaster import Condition, FieldModel, Forecaster, conditional_model, is_labelled_source
from dqmc.apps.forecasts.outputs import (
    Output,
    call_digest,
    check_alike,
    check_writable,
    concat_cases,
    members_dataset,
    provenance,
)
from dqmc.ensembles.drawing import Drawn
from dqmc.errors import DqmcError, optional_module
from dqmc.estimators.estimation import planned_sampler, showing_work, warn_all
from dqmc.estimators.plan import Plain, Plan
from dqmc.files import Owner, StrPath, check_place, check_replaceable, value_digest, writing
from dqmc.labelled.datasets import case_dim
from dqmc.labelled.times import lone_time
from dqmc.limits import check_memory
from dqmc.samplers import Sampler
from dqmc.samplers.points import chosen_seed
from dqmc.structure import Labels, is_xarray
from dqmc.transport import Transport
from dqmc.wrapping.calling import Meant

NO_CONDITIONS = "There are no conditions. If they come from a generator, it may have been used up: make a new one."


def predict_case(forecaster: Forecaster, number: int, condition: Any) -> tuple[Any, dict[str, int]]:
    """One case's members as a Dataset, and its count of random numbers. Without its condition, a time is left empty."""
    is_empty = isinstance(condition, Condition) and condition.absent
    if is_empty:
        warn_all([f"The condition {condition.absent} is missing at {condition.time}, so those members are NaN."])
        condition = condition._replace(absent=None)

    def draw() -> tuple[Transport, Drawn]:
        model = forecaster.model.given(condition)
        return model, forecaster.draw(model, forecaster.seed_of(number, model))

    model, drawn = forecaster.driver.falling_back_to_host(draw)
    members = drawn.members * math.nan if is_empty else drawn.members
    dataset = members_dataset(model.output.labels or Labels.plain(members.shape[2:]), members)
    # The samples may be for a later time than their condition's, so that one keeps a name of its own.
    time = None if "time" in dataset.coords else lone_time(condition)
    if time is not None:
        dataset = dataset.assign_coords(condition_time=time)
    return dataset, drawn.noise()


def predict(
    sample: Callable[[int, Any], Any] | Transport,
    conditions: Any,
    n: int = 8,
    replicates: int = 1,
    *,
    seed: int | None = None,
    sampler: str | Sampler = "iid",
    batch_size: int | None = None,
    output: StrPath | None = None,
    overwrite: bool = False,
    keep_seeds: bool = False,
    allow_state: bool = False,
) -> Any:
    """Draw an ensemble for each of many conditions, and return them as an xarray Dataset.

    Its dimensions are (time, member, ...) for a model of `experiment=paired`, and (case, member, ...) for any other.
    Each case gets `n x replicates` members from noise of its own. They are independent, as other tools assume, unless
    you name a `sampler`. The attributes record the model, the seed and which members depend on each other.

    Args:
        sample: A conditional model from `load`, or a function `sample(n, condition)`, as for `score`.
        conditions: Any iterable of them, or an xarray object, which gives one for each time. A model of
            `experiment=paired` also takes files, by a path, a glob or a list. It brings them to its own grid.
        n: Members in a replicate.
        replicates: Independent sets of `n` members. With a `sampler`, a fair CRPS or an unbiased spread needs 2.
        seed: The same seed gives the same members. By default it comes from PyTorch's global generator. The noise
            follows the seed and a case's place among the `conditions`, or for a model of `experiment=paired` its time.
        sampler: The kind of points, as for `estimate`. "auto" stratifies each replicate, as in `score`. Its mean is
            then better, but a fair CRPS or a variance must pair only members of different replicates.
        batch_size: No call of `sample` asks for more members.
        output: A .nc or .zarr to write as it goes, with one case in memory at a time. The result is then read from it.
            It replaces only what the same call wrote.
        overwrite: Let `output` replace any file but the conditions' own.
        keep_seeds: As for `from_sampler`.
        allow_state: As for `from_sampler`.

    Examples:
        >>> members = dqmc.predict(lambda n, level: level + torch.randn(n, 5), [0.0, 10.0, 20.0])
        >>> members["x"].shape
        (3, 8, 5)
    """
    plan = Plan(planned_sampler(sampler), Plain(), n, replicates, chosen_seed(seed), batch_size=batch_size)
    xarray = optional_module("xarray", "xarray")
    path = None if output is None else Path(output).expanduser()
    if path is not None:
        check_writable(path)
        check_place(path.parent, [path], _files_of(conditions))
        check_replaceable([] if overwrite else [path], ["predict"])
    prediction = _Prediction(sample, conditions, plan, seed, Meant(keep_seeds, allow_state))
    if path is None:
        kept: list[Any] = []

        def keep(number: int, dataset: Any) -> None:
            kept.append(dataset)
            cases = len(prediction.conditions) if isinstance(prediction.conditions, Sized) else len(kept)
            check_memory(f"The members of {cases:,} cases", cases * dataset.nbytes, "Give output=, which keeps none.")
            check_alike(number, dataset, kept[0])

        attrs = prediction.draw(keep)
        return concat_cases(kept.__getitem__, len(kept), prediction.by_time, lazily=False).assign_attrs(attrs)
    if path.exists() and not overwrite:
        check_replaceable([path], prediction.owner(is_drawn=False))
    with writing(path):
        pieces = tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent)
    with pieces:
        file = Output(Path(pieces.name) / "pieces", path)
        attrs = prediction.draw(file.write, is_named=True)
        file.merge(prediction.count, attrs, prediction.by_time, prediction.owner(is_drawn=True), overwrite)
    return xarray.open_dataset(path, engine="zarr" if path.suffix == ".zarr" else "h5netcdf")


class _Prediction:
    """One call's cases. They are `by_time` if they are times of a model of paired fields."""

    def __init__(self, sample: Any, conditions: Any, plan: Plan, given_seed: int | None, meant: Meant) -> None:
        self.conditions, self.plan, self.given_seed = _one_by_one(sample, conditions), plan, given_seed
        rest = iter(self.conditions)
        try:
            first = next(rest)
        except StopIteration:
            raise DqmcError(NO_CONDITIONS) from None
        self.first, self._all = first, itertools.chain([first], rest)
        self.model = conditional_model("predict", sample, first, plan.batch_size, meant)
        self.by_time = self.model is sample and (isinstance(first, Condition) or is_labelled_source(first))
        self.count, self._digests = 0, list[str]()

    @cached_property
    def _begun(self) -> list[str]:
        return ["predict", value_digest([call_digest(self.model, self.plan, self.given_seed), self.first])]

    def owner(self, is_drawn: bool) -> Owner:
        """The job. Conditions that come only once are known by the first of them until they are drawn."""
        begun = self._begun
        if is_drawn:
            return [*begun, value_digest(self._digests)]
        is_repeatable = isinstance(self.conditions, Sized) and not isinstance(self.conditions, DataLoader)
        return [*begun, value_digest(list(map(value_digest, self.conditions)))] if is_repeatable else begun

    def draw(self, keep: Callable[[int, Any], None], is_named: bool = False) -> dict[str, Any]:
        """Hand each case's number and Dataset to `keep`, and return the attributes of their file."""
        plan, noise = self.plan, Counter[str]()
        forecaster = Forecaster(self.model, self.first, plan)
        samples = len(self.conditions) * plan.n * plan.replicates if isinstance(self.conditions, Sized) else None
        with showing_work("Predicting", self.model, samples):
            for condition in self._all:
                self._digests += [value_digest(condition)] if is_named else []
                dataset, own_noise = predict_case(forecaster, self.count, condition)
                keep(self.count, dataset)
                noise.update(own_noise)
                self.count += 1
        return provenance(forecaster, forecaster.account(self.count, noise))


def _files_of(conditions: Any) -> list[Path]:
    """Those that the conditions name, or that xarray has opened for them."""
    found = []
    for each in conditions if isinstance(conditions, list | tuple) else [conditions]:
        if isinstance(each, str | Path):
            found += [each, *glob.glob(os.path.expanduser(each), recursive=True)]
        elif is_xarray(each):
            found += [part.encoding.get("source") for part in (each, *getattr(each, "data_vars", {}).values())]
    return [Path(name) for name in found if name and os.path.exists(name)]


def _one_by_one(sample: Any, conditions: Any) -> Iterable[Any]:
    """The conditions in files, in an object of xarray's, or in any collection."""
    if isinstance(sample, FieldModel) and is_labelled_source(conditions):
        return sample.conditions_in(conditions)
    if is_xarray(conditions):
        return _ByTime(conditions)
    is_indexed = hasattr(conditions, "__getitem__") and isinstance(conditions, Sized)
    if isinstance(conditions, str | Path | dict) or not (isinstance(conditions, Iterable) or is_indexed):
        raise DqmcError(f"conditions is a {type(conditions).__name__}. Give a list or another iterable of conditions.")
    # Python would index a torch Dataset until it fails, which may be far past its length.
    return conditions if isinstance(conditions, Iterable) else map(conditions.__getitem__, range(len(conditions)))


class _ByTime:
    """An object of xarray's, along the one dimension that holds its cases."""

    def __init__(self, whole: Any) -> None:
        self.whole = whole
        self.dim = case_dim(whole)

    def __len__(self) -> int:
        return int(self.whole.sizes[self.dim])

    def __iter__(self) -> Any:
        return (self.whole.isel({self.dim: number}) for number in range(len(self)))
