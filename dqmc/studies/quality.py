"""How near a model's samples are to reference data: the Fréchet distance and KID, with intervals."""

import math
import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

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
from dqmc.samplers.points import Purpose, torch_generator
from dqmc.studies.distances import GROUPS, ROWS_PER_DIMENSION, Distance, Group, frechet, kid, mean_interval
from dqmc.studies.examples import examples_of
from dqmc.studies.features import NETWORKS, Features, as_bytes, as_images, as_pillow, check_features
from dqmc.studies.study import Findings, Study, check_plain_plan
from dqmc.tasks import ExpectationTask
from dqmc.tasks.image_files import open_images
from dqmc.tasks.images import ImageExamples
from dqmc.tasks.task import BringsModel, HasReference, has_cases
from dqmc.training.batches import Examples, TensorExamples, as_training_data
from dqmc.training.checkpoint import TrainedTransport, read_tensors, write_tensors
from dqmc.transport import Transport

CACHE_VERSION = 1
USUAL_SAMPLES, MIN_SAMPLES = 10_000, 4 * GROUPS
READ_AT_ONCE = 256
RESERVED_NAMES = ("", "..", "replicates", "checkpoints", "wandb", "lightning_logs")
# So many rows of a cached group are computed again, since a function's weights may have changed.
RECHECKED_ROWS, RECHECK_TOLERANCE = 2, 1e-3
# A sampler that does not clip overshoots black and white, but not with this share of its values by this much.
MAX_OUTSIDE, SLACK = 0.05, 0.3


@dataclass(frozen=True)
class Quality(Study):
    """The Fréchet distance and KID between n times replicates independent samples and a reference.

    Args:
        features: "dinov2", "inception", "pixels" or "module.function". The default is the first for images, and else
            the samples' own values.
        reference: A folder, a NumPy file or a Hugging Face data set. By default it is the task's training data.
        references: The most of them to use.
        range: The samples' black and white. By default they are the checkpoint's, or else 0 and 1.
        precision: Of the features' network.
        output: A folder in the run's, for the samples as PNG files.
        cache: Where the reference's features are kept.
    """

    features: str | None = None
    reference: str | None = None
    references: int = 50_000
    range: Sequence[float] | None = None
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
        check_integer("n times replicates", plan.n * plan.replicates, minimum=MIN_SAMPLES)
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
        is_pair = isinstance(self.range, list | tuple) and len(self.range) == 2
        if self.range is not None and not (
            is_pair and all(isinstance(end, int | float) for end in self.range) and self.range[0] < self.range[1]
        ):
            raise DqmcError(f"study.range must be the values of black and of white, as [-1,1], not {self.range}.")

    def run(self, task: Any, transport: Transport, plan: Plan, runner: Runner, progress: bool) -> Findings:
        started, sizes = time.perf_counter(), [len(part) for part in _groups(plan.n * plan.replicates)]
        plan = replace(plan, n=sizes[0], replicates=GROUPS)
        integrand = prepare(Integrand(None, transport), plan, runner).integrand
        examples = examples_of(integrand.transport, plan, task.shown_samples, runner)
        value_range = self._value_range(transport, examples)
        features = Features(self.features or ("dinov2" if value_range else "pixels"), transport.device, self.precision)
        reference = self._reference(task, transport, examples, value_range, features)
        runner(
            "examples-reference", GROUPS, lambda number: {"rows": reference.group(number).rows}
        )  # which fills the cache

        saved = runner.folder if isinstance(runner, Saving) else Path("replicates")
        pictures, driver = None if self.output is None else saved / "images", driver_for(integrand, plan, runner)

        def compute(number: int) -> Record:
            term = Term(integrand, [plan.replicate_points(number, sizes[number])], range(sizes[number]))
            (sums,) = driver.accumulate(term, lambda: _Sums(features, value_range, pictures, sum(sizes[:number])))
            return sums.group._asdict()

        records = driver.stage("group", GROUPS, compute)
        ours = [Group(*(record[field] for field in Group._fields)) for record in records]
        theirs = [reference.group(number) for number in range(GROUPS)]
        distances = {"frechet": frechet(ours, theirs), "kid": kid(ours, theirs)}

        n, dimensions = sum(sizes), len(ours[0].mean)
        costs = {"cost": n * transport.cost, "network_calls": n * transport.calls_per_sample()}
        rows = [_row(name, distance) | {"n": n} | costs for name, distance in distances.items()]
        summary: dict[str, Any] = {
            "study": "quality",
            "features": features.name,
            "dimensions": dimensions,
            "samples": n,
        }
        summary |= {"references": len(reference.numbers), "reference": reference.fingerprint, **costs}
        summary |= {name: row["mean"] for name, row in zip(distances, rows, strict=True)} | {
            "seconds": time.perf_counter() - started
        }
        if pictures is not None:
            summary["output"] = _published(pictures, saved.parent / str(self.output), n, runner)
        if distances["frechet"].values is None:
            message = (
                f"The Fréchet distance of {dimensions:,} features needs {ROWS_PER_DIMENSION * dimensions:,} samples "
                f"and references, and has {n:,} and {len(reference.numbers):,}. So its error is infinite; KID's is not."
            )
            warn_all([message])
        shown = as_images(examples)
        return Findings(rows, summary, {} if shown is None else {"images": shown.float().numpy()}, rows[0]["mean"])

    def _value_range(self, transport: Transport, examples: Tensor) -> Sequence[float] | None:
        """None unless the samples are images."""
        if as_images(examples) is None:
            if self.features in NETWORKS or self.output is not None or self.range is not None:
                raise DqmcError(
                    f"Samples of shape {tuple(examples.shape[1:])} are no grey or colour images. Use "
                    "study.features=pixels, with no study.output or study.range."
                )
            return None
        stated = self.range or (transport.spec.value_range if isinstance(transport, TrainedTransport) else None)
        if stated is None and examples.dtype == torch.uint8:
            return 0, 255
        if stated is None and ((examples - 0.5).abs() > 0.5 + SLACK).float().mean() > MAX_OUTSIDE:
            low, high = examples.aminmax()
            raise DqmcError(
                f"The samples run from {low:.3g} to {high:.3g}. Give their black and white, as study.range=[-1,1]."
            )
        return stated or (0, 1)

    def _reference(
        self, task: Any, model: Transport, examples: Tensor, value_range: Sequence[float] | None, features: Features
    ) -> "_Reference":
        images = as_images(examples)
        data: Examples
        if self.reference is None and isinstance(task, HasReference):
            data = task.reference(model)
        elif self.reference is None:
            data = as_training_data(task.training_data(0, False), task.shape, task.condition_shape).train
        elif images is None:
            data = _read_rows(self.reference, examples.shape[1:])
        else:
            source = open_images(self.reference, classes=False, channels=images.shape[1], key="study.reference")
            data = ImageExamples(source, np.arange(len(source)), tuple(images.shape[1:]))
            if source.has_own_range:
                value_range = 0, 1
        if len(data) < MIN_SAMPLES:
            raise DqmcError(f"The reference has {len(data)} examples, and an interval needs {MIN_SAMPLES}. Give more.")
        order = torch.randperm(len(data), generator=torch_generator(0, Purpose.DATA), device=CPU)
        return _Reference(data, order[: self.references], value_range, features, Path(self.cache).expanduser())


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
    try:
        rows = torch.from_numpy(np.load(Path(str(path)).expanduser()).astype(float))
        return TensorExamples(rows.view(len(rows), *shape))
    except (OSError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise DqmcError(
            f"study.reference must be a .npy file with rows of shape {tuple(shape)} ({first_line(error)[:80]})."
        ) from error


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
        self.features, self.value_range, self.pictures, self.first, self.rows = (
            features,
            value_range,
            pictures,
            first,
            0,
        )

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

    data: Examples
    numbers: Tensor
    value_range: Sequence[float] | None
    features: Features
    cache: Path

    @cached_property
    def fingerprint(self) -> str:
        """Distances can be compared if they have the same."""
        if isinstance(self.data, ImageExamples):  # hashing files is much faster than decoding them
            content = [self.data.source.digest, self.data.numbers[self.numbers.numpy()], self.data.shape]
        else:
            content = [value_digest(self._read(part)) for part in self.numbers.split(READ_AT_ONCE)]
        return value_digest([content, self.value_range and [*map(float, self.value_range)], self.features.identity])[
            :32
        ]

    def _read(self, numbers: Tensor) -> Tensor:
        return _as_compared(self.data.read(numbers, 0)[0], self.value_range)

    def group(self, number: int) -> Group:
        own, path = self.numbers.tensor_split(GROUPS)[number], self.cache / self.fingerprint / f"{number}.pt"
        if path.exists():
            content = read_tensors(path, "a cache of features", "Delete it, and it will be computed again.")
            check_version(path, content.get("format_version"), CACHE_VERSION)
            group = Group(**content["group"])
            if self.features.name in ("pixels", *NETWORKS) or self._still_gives(own, group.kept):
                return group
            remove(path)
        group = reduce(Group.joined, (Group.of(self.features(self._read(part))) for part in own.split(READ_AT_ONCE)))
        write_tensors(path, {"format_version": CACHE_VERSION, "group": group._asdict()}, owner=None)
        return group

    def _still_gives(self, numbers: Tensor, kept: Tensor) -> bool:
        now, then = self.features(self._read(numbers[:RECHECKED_ROWS])), kept[:RECHECKED_ROWS]
        return now.shape == then.shape and bool((now - then).norm() <= RECHECK_TOLERANCE * then.norm())
