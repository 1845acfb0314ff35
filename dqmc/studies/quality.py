"""How near a model's samples are to reference data: the Fréchet distance and KID, with intervals."""

import math
import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from dqmc.devices import CPU, PRECISIONS
from dqmc.errors import DqmcError, check_choice, check_integer, first_line
from dqmc.estimators.driver import Term, driver_for
from dqmc.estimators.estimation import prepare, warn_all
from dqmc.estimators.integrand import Evaluated, Integrand
from dqmc.estimators.plan import Plan, Record, Runner, Saving
from dqmc.files import atomic_path, check_version, remove, value_digest, writing
from dqmc.samplers import IID
from dqmc.samplers.points import torch_generator
from dqmc.studies.distances import GROUPS, ROWS_PER_DIMENSION, Distance, Group, frechet, kid, mean_interval
from dqmc.studies.examples import examples_of
from dqmc.studies.features import NETWORKS, Features, are_alike, as_bytes, as_images, as_pillow, check_features
from dqmc.studies.study import Findings, Study, check_plain_plan
from dqmc.tasks import ExpectationTask
from dqmc.tasks.image_files import ImageSource, open_images
from dqmc.tasks.images import ImageExamples
from dqmc.tasks.task import BringsModel, ChoosesClass, HasReference, has_cases
from dqmc.training.batches import Examples, TensorExamples, as_training_data, fixed_order
from dqmc.training.checkpoint import TrainedTransport, read_tensors, write_tensors
from dqmc.transport import Transport
from dqmc.transport.flow import class_number

CACHE_VERSION = 1
USUAL_SAMPLES, MIN_SAMPLES = 10_000, 4 * GROUPS
READ_AT_ONCE = 256
RESERVED_NAMES = ("", "..", "replicates", "checkpoints", "wandb", "lightning_logs")
# Features are known again by those of so many references, of which so many values are kept.
PROBED_ROWS, PROBED_VALUES = 16, 64
# A sampler overshoots black and white, but clipping does not take this share of its images' variance.
MAX_CLIPPED = 0.1
# Nor do its images stay within this share of their range.
MIN_SPAN = 0.05
USUAL_RANGES = ((-1, 1), (0, 255))


@dataclass(frozen=True)
class Quality(Study):
    """The Fréchet distance and KID between n times replicates independent samples and a reference.

    Args:
        features: "dinov2", "inception", "pixels" or "module.function". The default is the first for images, and else
            the samples' own values.
        reference: A folder, a NumPy file or a Hugging Face data set. By default it is the task's training data.
        references: The most of them to use.
        range: The samples' black and white. By default they are the checkpoint's, or else 0 and 1. False says that they
            are no images, and leaves their values as they are.
        precision: Of the features' network.
        output: A folder in the run's, for the samples as PNG files.
        cache: Where the reference's features are kept.
    """

    features: str | None = None
    reference: str | None = None
    references: int = 50_000
    range: Sequence[float] | Literal[False] | None = None
    precision: str = "float32"
    output: str | None = None
    cache: str = "data/features"
    report = "dqmc.reporting.ranking.QualityReport"

    def __post_init__(self) -> None:
        if self.output is not None:
            object.__setattr__(self, "output", str(self.output).rstrip("/"))

    @property
    def defaults(self) -> dict[str, Any]:
        parts = {"sampler": "iid", "estimator": "plain", "base": "gaussian"}
        return parts | {"n": USUAL_SAMPLES, "replicates": 1, "rotation": "none"}

    def unused_keys(self, task: Any, plan: Plan) -> dict[str, str]:
        reasons = dict.fromkeys(("task.f", "task.names", "task.exact"), "this study takes study.features")
        has_network = self.features in NETWORKS or self.features is None
        return reasons | ({} if has_network else {"study.precision": "these features have no network of dqmc's"})

    def check(self, task: Any, plan: Plan) -> None:
        check_plain_plan(plan, "quality")
        check_features(self.features)
        check_choice("study.precision", self.precision, PRECISIONS)
        check_integer("study.references", self.references, minimum=MIN_SAMPLES)
        if plan.n * plan.replicates < MIN_SAMPLES:
            raise DqmcError(
                f"An interval needs at least {MIN_SAMPLES} samples, not {plan.n * plan.replicates}. Raise n."
            )
        if not isinstance(plan.sampler, IID):
            raise DqmcError("Even points move the bias of both distances, so the quality study takes only sampler=iid.")
        if not isinstance(task, ExpectationTask) or (isinstance(task, BringsModel) and has_cases(task)):
            raise DqmcError(f"The {type(task).__name__} task's model needs a condition. Use study=scores.")
        if self.reference is None and (isinstance(task, BringsModel) or task.wants_weights):
            raise DqmcError(
                "This task has no data to compare its samples with. Give study.reference=FOLDER or FILE.npy."
            )
        if self.output is not None and (Path(self.output).name != self.output or self.output in RESERVED_NAMES):
            raise DqmcError(f"study.output is {self.output!r}. Give a name for a new folder in the run's, as samples.")
        ends = self.range if isinstance(self.range, list | tuple) else []
        is_range = len(ends) == 2 and all(isinstance(end, int | float) for end in ends) and ends[0] < ends[1]
        if not (is_range or self.range is None or self.range is False):
            raise DqmcError(f"study.range must be the values of black and of white, as [-1,1], not {self.range}.")

    def run(self, task: Any, transport: Transport, plan: Plan, runner: Runner, progress: bool) -> Findings:
        started, sizes = time.perf_counter(), [len(part) for part in _groups(plan.n * plan.replicates)]
        plan = replace(plan, n=sizes[0], replicates=GROUPS)
        integrand = prepare(Integrand(None, transport), plan, runner).integrand
        examples = examples_of(integrand.transport, plan, task.shown_samples, runner)
        value_range = self._value_range(transport, examples)
        features = Features(self.features or ("dinov2" if value_range else "pixels"), transport.device, self.precision)
        reference = self._reference(task, transport, examples, value_range, features)
        (first,) = runner("examples-features", 1, lambda _: {"probe": reference.probe})
        if not are_alike(first["probe"], reference.probe, features.tolerance):
            raise DqmcError(
                f"study.features={features.name} or the reference is not what it was when this job began, or on its "
                "first rank. Seed any random weights, or use another hydra.run.dir."
            )
        # This shares out the filling of the cache.
        group_of = cache(reference.group)
        runner("reference", GROUPS, lambda number: {"rows": group_of(number).rows})

        saved = runner.folder if isinstance(runner, Saving) else Path("replicates")
        pictures, driver = None if self.output is None else saved / "images", driver_for(integrand, plan, runner)

        def compute(number: int) -> Record:
            term = Term(integrand, [plan.replicate_points(number, sizes[number])], range(sizes[number]))
            (sums,) = driver.accumulate(term, lambda: _Sums(features, value_range, pictures, sum(sizes[:number])))
            return sums.group._asdict()

        records = driver.stage("group", GROUPS, compute)
        ours = [Group(*(record[field] for field in Group._fields)) for record in records]
        theirs = [group_of(number) for number in range(GROUPS)]
        distances = {"frechet": frechet(ours, theirs), "kid": kid(ours, theirs)}

        n, dimensions = sum(sizes), len(ours[0].mean)
        costs = {"cost": n * transport.cost, "network_calls": n * transport.calls_per_sample()}
        rows = [_row(name, distance) | {"n": n} | costs for name, distance in distances.items()]
        summary = {"study": "quality", "samples": n, "dimensions": dimensions, **costs, **reference.summary}
        summary |= {name: row["mean"] for name, row in zip(distances, rows, strict=True) if row["values"]}
        summary["seconds"] = time.perf_counter() - started
        if pictures is not None:
            summary["output"] = _published(pictures, saved.parent / str(self.output), n, runner)
        if distances["frechet"].values is None:
            message = (
                f"The Fréchet distance of {dimensions:,} features needs {ROWS_PER_DIMENSION * dimensions:,} samples "
                f"and references, and has {n:,} and {len(reference.numbers):,}. So its error is infinite; KID's is not."
            )
            warn_all([message])
        arrays = {} if (shown := as_images(examples)) is None else {"images": shown.float().numpy()}
        return Findings(rows, summary, arrays, headline=summary.get("frechet", math.inf))

    def _value_range(self, transport: Transport, examples: Tensor) -> Sequence[float] | None:
        """None unless the samples are images."""
        if as_images(examples) is None or self.range is False:
            wanted = {"features": self.features in NETWORKS, "output": self.output, "range": self.range}
            wanted["precision"] = self.precision != "float32"
            for option in filter(wanted.get, wanted):
                raise DqmcError(
                    f"These samples are no grey or colour images, as this study.{option} needs. Leave it out."
                )
            return None
        if self.range:
            _check_span("samples", examples, self.range, "Give a narrower study.range.")
        if stated := self.range or (transport.spec.value_range if isinstance(transport, TrainedTransport) else None):
            return stated
        usual = (0, 255 if examples.dtype == torch.uint8 else 1)
        likely = "[-1,1]" if examples.min() < 0 else "[0,255]"
        cure = f"Give their black and white, as study.range={likely}, or study.range=false if they are no images."
        _check_range("samples", examples, usual, cure)
        _check_span("samples", examples, usual, "Give their black and white as study.range.")
        return usual

    def _range_of(self, reference: ImageSource, of_samples: Any) -> Sequence[float]:
        """Samples within 0 to 1 are in an image file's own units. Others need a known black and white to meet one."""
        black, white = of_samples
        if not reference.has_own_range or 0 <= black < white <= 1:
            return black, white
        if not self.range and (black, white) not in USUAL_RANGES:
            raise DqmcError(
                f"The training's values ran from {black:.4g} to {white:.4g}, which need not be the reference's black "
                "and white. Say which values are, as study.range=[0,255] or study.range=[-1,1]."
            )
        return 0, 1

    def _reference(
        self, task: Any, model: Any, examples: Tensor, value_range: Sequence[float] | None, features: Features
    ) -> "_Reference":
        images = None if value_range is None else as_images(examples)
        label = task.chosen_class() if isinstance(task, ChoosesClass) else None
        name = None if label is None else list(model.classes)[class_number(label, model.classes)]
        data: Examples
        if self.reference is None and isinstance(task, HasReference):
            data = task.reference(model)
        elif self.reference is None:
            data = _training_examples(task, model)
        elif images is None:
            data = _read_rows(self.reference, examples.shape[1:])
        else:
            source = open_images(self.reference, None, None if name else False, images.shape[1], "study.reference")
            data = ImageExamples(source, np.arange(len(source)), tuple(images.shape[1:]))
            value_range = self._range_of(source, value_range)
        place = self.reference or "the task's data"
        if isinstance(data, ImageExamples):
            place = f"{data.source.part} in {data.source.place}" if data.source.part else data.source.place
        order = fixed_order(len(data))
        if name is not None and (is_of_class := _is_of_class(data, name, list(model.classes))) is not None:
            order, place = order[is_of_class[order]], f"{place}, class {name}"
        if len(order) < MIN_SAMPLES:
            raise DqmcError(f"The reference, {place}, has {len(order)} examples, and an interval needs {MIN_SAMPLES}.")
        if value_range is not None:
            cure = "Save them as bytes, from 0 to 1, or in the samples' study.range."
            some = data.read(order[:MIN_SAMPLES], 0)[0]
            _check_range("references", some, value_range, cure)
            _check_span(
                "references", some, value_range, "Give a narrower study.range, or save them in the samples' units."
            )
        return _Reference(
            str(place), data, order[: self.references], value_range, features, Path(self.cache).expanduser()
        )


def _training_examples(task: Any, model: Transport) -> Examples:
    data = as_training_data(task.training_data(0, False), task.shape, task.condition_shape)
    then = model.origin.get("traits", {}) if isinstance(model, TrainedTransport) else {}
    if any(then.get(key, now) != now for key, now in data.traits.items()):
        raise DqmcError(
            f"The model was not trained on {data.description}. Repeat the task's settings, or give study.reference."
        )
    return data.train


def _is_of_class(data: Examples, name: str, names: list[str]) -> Tensor | None:
    """For each example, if they have classes. Conditions are one-hot in the order of the model's `names`."""
    if isinstance(data, ImageExamples):
        labels, own = data.source.labels, list(data.source.names)
        return (
            None
            if labels is None
            else torch.from_numpy(labels[data.numbers] == (own.index(name) if name in own else -1))
        )
    parts = [data.read(part, 0)[1] for part in torch.arange(len(data), device=CPU).split(READ_AT_ONCE)]
    conditions = [part[:, names.index(name)] for part in parts if part is not None]
    return torch.cat(conditions) > 0 if conditions else None


def _check_range(name: str, x: Tensor, value_range: Sequence[float], cure: str) -> None:
    x, (black, white) = x.float(), value_range
    if (x - x.clamp(black, white)).square().mean() > MAX_CLIPPED * x.var():
        raise DqmcError(f"The {name} run from {x.min():.3g} to {x.max():.3g}, and not from {black} to {white}. {cure}")


def _check_span(name: str, x: Tensor, value_range: Sequence[float], cure: str) -> None:
    """As bytes, faint images would all be alike, unless they were bytes already."""
    (low, high), (black, white) = x.float().aminmax(), value_range
    levels = (x.float() - black) * (255 / (white - black))
    if 0 < high - low < MIN_SPAN * (white - black) and not torch.allclose(levels, levels.round(), rtol=1e-4, atol=0):
        raise DqmcError(f"The {name} run only from {low:.3g} to {high:.3g}, of {black:.3g} to {white:.3g}. {cure}")


def _groups(count: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), GROUPS)


def _as_compared(x: Tensor, value_range: Sequence[float] | None) -> Tensor:
    images = as_images(x)
    return (
        x.to(torch.promote_types(x.dtype, torch.float32))
        if value_range is None or images is None
        else as_bytes(images, value_range)
    )


def _read_rows(path: str, shape: Sequence[int]) -> Examples:
    wanted = f"study.reference must be a .npy file of numbers, with rows of shape {tuple(shape)}"
    try:
        rows = torch.from_numpy(np.load(Path(str(path)).expanduser()).astype(float))
    except (OSError, ValueError, TypeError, AttributeError, EOFError) as error:
        raise DqmcError(f"{wanted} ({first_line(error)[:80]}).") from error
    if not rows.ndim or rows.shape[1:].numel() != math.prod(shape):
        raise DqmcError(f"{wanted}, and not {tuple(rows.shape[1:])}.")
    return TensorExamples(rows.reshape(len(rows), *shape))


def _row(quantity: str, distance: Distance) -> dict[str, Any]:
    row = {"quantity": quantity, "lead": None, "plain": distance.plain}
    if distance.values is None:
        return row | {"mean": distance.plain, "stderr": math.inf, "low": 0.0, "high": math.inf, "values": None}
    (mean, low, high), stderr = mean_interval(distance.values), distance.values.std().item() / GROUPS**0.5
    return row | {"mean": mean, "stderr": stderr, "low": low, "high": high, "values": distance.values.tolist()}


class _Sums:
    """The accumulator of one group. It writes each image to the folder `pictures`, numbered from `first`."""

    group: Group

    def __init__(
        self, features: Features, value_range: Sequence[float] | None, pictures: Path | None, first: int
    ) -> None:
        self.features, self.value_range, self.pictures = features, value_range, pictures
        self.first, self.rows = first, 0

    def add(self, batch: Evaluated) -> None:
        assert batch.values is not None
        x = _as_compared(batch.values, self.value_range)
        if self.pictures is not None:
            with writing(self.pictures):
                self.pictures.mkdir(parents=True, exist_ok=True)
                for number, image in enumerate(x, self.first + self.rows):
                    as_pillow(image).save(self.pictures / f"{number:06d}.png")
        more = Group.of(self.features(x))
        self.group = self.group.joined(more) if self.rows else more
        self.rows += len(x)


def _published(pictures: Path, folder: Path, count: int, runner: Runner) -> str:
    """The `folder` appears whole, or not at all."""

    def publish(_: int) -> Record:
        with atomic_path(folder) as partial:
            partial.mkdir()
            for number in range(count):
                shutil.copy(pictures / f"{number:06d}.png", partial)
        return {}

    def tidy(_: int) -> Record:
        remove(pictures)
        return {}

    runner("output", 1, publish)
    runner("tidied", 1, tidy)
    return str(folder)


@dataclass(frozen=True)
class _Reference:
    """The examples with these `numbers`. Each group's features are kept in the `cache`, under the fingerprint."""

    place: str
    data: Examples
    numbers: Tensor
    value_range: Sequence[float] | None
    features: Features
    cache: Path

    @cached_property
    def fingerprint(self) -> str:
        """Distances can be compared if they have the same, and the same `probe`."""
        if isinstance(self.data, ImageExamples):  # hashing files is much faster than decoding them
            content = [self.data.source.images_digest, self.data.numbers[self.numbers.numpy()], self.data.shape]
        else:
            content = [value_digest(self._read(part)) for part in self.numbers.split(READ_AT_ONCE)]
        features = [self.features.name, self.features.is_rounded]
        return value_digest([content, self.value_range and [*map(float, self.value_range)], features])[:32]

    @cached_property
    def probe(self) -> list[float]:
        """It tells features of one name apart, as when their weights or their library's resizing have changed."""
        values = self.features(self._read(self.numbers[:PROBED_ROWS])).flatten().double()
        mixing = torch.randn(PROBED_VALUES, len(values), generator=torch_generator(0), dtype=values.dtype, device=CPU)
        return (mixing @ values).tolist()

    @property
    def summary(self) -> dict[str, Any]:
        """What a run's distances were measured against."""
        described = {"features": self.features.name, "reference": self.place, "references": len(self.numbers)}
        known_by = {"fingerprint": self.fingerprint, "probe": self.probe, "probe_tolerance": self.features.tolerance}
        return described | known_by

    def _read(self, numbers: Tensor) -> Tensor:
        return _as_compared(self.data.read(numbers, 0)[0], self.value_range)

    def group(self, number: int) -> Group:
        own, path = self.numbers.tensor_split(GROUPS)[number], self.cache / self.fingerprint / f"{number}.pt"
        if path.exists():
            content = read_tensors(path, "a cache of features", "Delete it, and it will be computed again.")
            check_version(path, content.get("format_version"), CACHE_VERSION)
            if are_alike(content["probe"], self.probe, self.features.tolerance):
                return Group(**content["group"])
            remove(path)
        group = reduce(Group.joined, (Group.of(self.features(self._read(part))) for part in own.split(READ_AT_ONCE)))
        content = {"format_version": CACHE_VERSION, "probe": self.probe, "group": group._asdict()}
        write_tensors(path, content, owner=None)
        return group
