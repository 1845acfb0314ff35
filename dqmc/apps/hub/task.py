"""A model that was trained elsewhere: a sampling function, or a diffusers pipeline."""

import copy
import functools
import hashlib
import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, cast

import torch
from torch import Tensor

from dqmc.apps.hub.pipelines import load_pipeline, locate, pipeline_transport
from dqmc.devices import CPU, widest_float
from dqmc.errors import DqmcError, check_integer
from dqmc.files import content_digest
from dqmc.structure import Parameters
from dqmc.tasks.cases import Cases
from dqmc.tasks.task import ExpectationTask, OwnModel, Quantities, imported, own_quantities
from dqmc.training.batches import TrainingData
from dqmc.wrapping.calling import Meant
from dqmc.wrapping.sampling import SamplingFunctionTransport

# A sample of more values than this is reported as a field, and not value by value.
MAX_LISTED = 16
PIPELINE_STEPS = 50
NOTHING_TO_TRAIN = "This task's model is trained already. Evaluate it, with evaluate.py or dqmc-evaluate."


class Pretrained(ExpectationTask):
    """`sample(n)`, or `sample(n, steps)` if `steps` is given; or the pipeline in `folder`. Both get `arguments` too.

    `folder` may also be a name on the Hugging Face Hub, with a `revision`.
    With `cases`, a function that yields pairs (condition, truth), the model is `sample(n, condition)`. For a
    prediction it may yield conditions alone, unless they are pairs themselves.
    """

    shown_samples = 2
    _needs_truths = True

    def __init__(
        self,
        sample: Callable[..., Any] | str | None = None,
        folder: str | None = None,
        steps: int | None = None,
        arguments: dict[str, Any] | None = None,
        scheduler: str | None = None,
        f: Callable[[Tensor], Any] | str | None = None,
        names: Sequence[str] | None = None,
        exact: Sequence[float] | float | None = None,
        cases: Callable[..., Any] | str | None = None,
        revision: str | None = None,
        keep_seeds: bool = False,
        allow_state: bool = False,
        allow_overflow: bool = False,
    ) -> None:
        if (sample is None) == (folder is None):
            raise DqmcError(
                "Give either a function (task.sample=module.function) or a diffusers pipeline (task.folder=PATH, or "
                "its name on the hub)."
            )
        for name, value in (("scheduler", scheduler), ("revision", revision)):
            if value is not None and folder is None:
                raise DqmcError(f"task.{name} is for a diffusers pipeline, given as task.folder. Leave it out.")
        if cases is not None and folder is not None:
            raise DqmcError("task.cases needs a function sample(n, condition). Call the pipeline from task.sample.")
        self._cases, self._device, self._parameters = imported("cases", cases), CPU, cast(Parameters | None, None)
        self.lacks_cases = cases is None
        self.sample, self.folder = sample, None if folder is None else Path(str(folder)).expanduser()
        self.steps = None if steps is None else check_integer("task.steps", steps)
        self.arguments, self.scheduler = arguments or {}, None if scheduler is None else str(scheduler)
        self.revision = None if revision is None else str(revision)
        self.meant = Meant(keep_seeds, allow_state, allow_overflow)
        self.f, self.names, self.exact = imported("f", f), names, exact

    @property
    def shape(self) -> tuple[int, ...]:
        raise DqmcError(NOTHING_TO_TRAIN)

    def training_data(self, seed: int, progress: bool) -> TrainingData:
        raise DqmcError(NOTHING_TO_TRAIN)

    def unused_options(self) -> dict[str, str]:
        is_overridden = self.folder is not None and "num_inference_steps" in self.arguments
        return {"steps": "task.arguments.num_inference_steps takes its place"} if is_overridden else {}

    def cases(self, count: int | None, progress: bool) -> Cases:
        given = self._cases
        return Cases.of(_on(self._device, given) if callable(given) else lambda: given, count, self._needs_truths)

    def without_truths(self) -> Self:
        changed = copy.copy(self)
        changed._needs_truths = False
        return changed

    def own_model(self, device: torch.device, batch_size: int | None = None) -> OwnModel:
        if self.folder is not None:
            return self._pipeline(self.folder, device, batch_size)
        sample = imported("sample", self.sample)
        if not callable(sample):
            raise DqmcError(f"task.sample must be a function sample(n), not a {type(sample).__name__}.")
        self._device, function = device, sample.func if isinstance(sample, functools.partial) else sample
        conditions = () if self.lacks_cases else (self.cases(1, False).read(0).condition,)
        transport = SamplingFunctionTransport(
            _on(device, sample, **self.arguments), self.steps, batch_size, conditions, self.meant
        )
        self._parameters = transport.output.parameters
        sources = [
            getattr(inspect.getmodule(each), "__file__", None) for each in (function, self._cases) if each is not None
        ]
        name = getattr(function, "__qualname__", type(function).__name__)
        return OwnModel(transport, _digest([Path(source) for source in sources if source]), f"the function {name}")

    def _pipeline(self, name: Path, device: torch.device, batch_size: int | None) -> OwnModel:
        folder, revision = found = locate(name.as_posix(), self.revision)
        pipeline, steps = load_pipeline(found, device), self.steps or PIPELINE_STEPS
        transport = pipeline_transport(pipeline, self.scheduler, steps, self.arguments, batch_size, self.meant)
        if revision is not None:  # other programs add files to the cache, so their hash would not last
            digest = hashlib.sha256(revision.encode()).hexdigest()
            return OwnModel(transport, digest, f"{name.as_posix()} at revision {revision}", revision)
        files = sorted(path for path in folder.rglob("*") if path.is_file() and ".git" not in path.parts)
        return OwnModel(transport, _digest(files), f"the diffusers pipeline in {folder}")

    def quantities(self, example: Tensor) -> Quantities:
        is_field = example[0].numel() > MAX_LISTED
        f, names = self.f, self.names
        if is_field and f is None:
            f, names = _average, names or (None if self._parameters else ["average"])
        found = own_quantities(f, example, names, self.exact, self._parameters)
        return replace(found, has_field=is_field)


def _on(device: torch.device, function: Callable[..., Any], /, **arguments: Any) -> Callable[..., Any]:
    with suppress(ValueError):  # a built-in has no signature
        arguments = ({"device": device} if "device" in inspect.signature(function).parameters else {}) | arguments
    return functools.partial(function, **arguments)


def _average(x: Any) -> Any:
    if isinstance(x, dict):
        return {name: _average(part) for name, part in x.items()}
    return x.reshape(len(x), -1).to(widest_float(x.device)).nanmean(1)


def _digest(files: list[Path]) -> str:
    return hashlib.sha256("".join(map(content_digest, files)).encode()).hexdigest()
