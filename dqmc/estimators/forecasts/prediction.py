"""`dqmc.predict`."""

import itertools
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Sized
from pathlib import Path
from typing import Any

from dqmc.errors import DqmcError, optional_module
from dqmc.estimators.ensembles.drawing import Drawn
from dqmc.estimators.estimation import planned_sampler, showing_work
from dqmc.estimators.forecasts.forecaster import Forecaster, conditional_model
from dqmc.estimators.forecasts.outputs import Output, check_replaceable, check_writable, members_dataset, provenance
from dqmc.estimators.plan import Plan
from dqmc.estimators.rules import Plain
from dqmc.files import StrPath
from dqmc.labelled.datasets import case_dim
from dqmc.labelled.files.conditions import Condition, is_labelled_source
from dqmc.labelled.joining import concat_cases
from dqmc.labelled.labels import Labels
from dqmc.labelled.layout import is_xarray
from dqmc.labelled.times import lone_time
from dqmc.samplers import Sampler
from dqmc.transport import Transport

NO_CONDITIONS = "There are no conditions. If they come from a generator, it may have been used up: make a new one."


def predict_case(forecaster: Forecaster, number: int, condition: Any) -> tuple[Any, dict[str, int]]:
    """One case's members as a Dataset, and its count of random numbers."""

    def draw() -> tuple[Transport, Drawn]:
        model = forecaster.model.given(condition)
        return model, forecaster.draw(model, forecaster.seeds.assign(number, model))

    model, drawn = forecaster.driver.falling_back_to_host(draw)
    dataset = members_dataset(model.labels or Labels.plain(drawn.members.shape[2:]), drawn.members)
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
    seed: int = 0,
    sampler: str | Sampler = "auto",
    batch_size: int | None = None,
    output: StrPath | None = None,
) -> Any:
    """Draw an ensemble for each of many conditions, and return them as an xarray Dataset.

    Its dimensions are (time, member, ...) for a model of `experiment=paired`, and (case, member, ...) for any other.
    Each case gets `replicates` independent sets of `n` stratified members, from noise of its own, as
    in `score`. The attributes record the model, the seed and which members depend on each other.

    Args:
        sample: A conditional model from `load`, or a function `sample(n, condition)`, as for `score`.
        conditions: Any iterable of them, or an xarray object, which gives one for each time. A model of
            `experiment=paired` also takes files, by a path, a glob or a list. It brings them to its own grid.
        n: Members in a replicate.
        replicates: With 1, the members forecast best. A fair CRPS or an unbiased spread needs 2.
        seed: The same seed gives the same members. The noise follows a case's place among the `conditions`, so give
            each part of a series another seed. That of a model of `experiment=paired` follows the time instead.
        sampler: The kind of points, as for `estimate`. "iid" gives ordinary ensembles.
        batch_size: No call of `sample` asks for more members.
        output: A .nc or .zarr to write as it goes, with one case in memory at a time. The result is then read from it.

    Examples:
        >>> members = dqmc.predict(lambda n, level: level + torch.randn(n, 5), [0.0, 10.0, 20.0])
        >>> members["x"].shape
        (3, 8, 5)
    """
    plan = Plan(planned_sampler(sampler), Plain(), n, replicates, seed, batch_size=batch_size)
    xarray = optional_module("xarray", "xarray")
    if output is None:
        kept: list[Any] = []
        count, attrs, by_time = _draw_all(sample, conditions, plan, lambda _, dataset: kept.append(dataset))
        return concat_cases(kept.__getitem__, count, by_time, lazily=False).assign_attrs(attrs)
    path = Path(output).expanduser()
    check_writable(path)
    check_replaceable(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        pieces = tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent)
    except OSError as error:
        raise DqmcError(f"Cannot write {path}: {error.strerror}. Give another output.") from error
    with pieces:
        file = Output(Path(pieces.name) / "pieces", path)
        count, attrs, by_time = _draw_all(sample, conditions, plan, file.write)
        file.merge(count, attrs, by_time)
    return xarray.open_dataset(path, engine="zarr" if path.suffix == ".zarr" else "h5netcdf")


def _draw_all(
    sample: Any, conditions: Any, plan: Plan, keep: Callable[[int, Any], None]
) -> tuple[int, dict[str, Any], bool]:
    """Hand each case's number and Dataset to `keep`.

    Returns the number of cases, the attributes of their file, and whether they are times of a model of paired fields.
    """
    conditions = _one_by_one(sample, conditions)
    rest = iter(conditions)
    try:
        first = next(rest)
    except StopIteration:
        raise DqmcError(NO_CONDITIONS) from None
    model = conditional_model("predict", sample, first, plan.batch_size)
    forecaster = Forecaster(model, first, plan)
    noise = Counter[str]()
    count = 0
    samples = len(conditions) * plan.n * plan.replicates if isinstance(conditions, Sized) else None
    with showing_work("Predicting", model, samples):
        for number, condition in enumerate(itertools.chain([first], rest)):
            dataset, own_noise = predict_case(forecaster, number, condition)
            keep(number, dataset)
            noise.update(own_noise)
            count += 1
    by_time = model is sample and (isinstance(first, Condition) or is_labelled_source(first))
    return count, provenance(forecaster, forecaster.account(count, noise)), by_time


def _one_by_one(sample: Any, conditions: Any) -> Iterable[Any]:
    """The conditions in files, in an object of xarray's, or in any collection."""
    if hasattr(sample, "conditions_in") and is_labelled_source(conditions):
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
