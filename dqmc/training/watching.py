"""What a training shows of itself: its progress, its curves, and samples from fixed noise."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from dqmc.devices import CPU, to_host
from dqmc.progress import progress_bar
from dqmc.samplers.points import torch_generator
from dqmc.training.batches import TrainingData
from dqmc.training.callbacks import finished_step
from dqmc.training.specs import build
from dqmc.transport import FlowTransport

MetricSink = Callable[[dict[str, float]], None]
PictureSink = Callable[[Tensor, int], None]
"""Takes pictures (rows, columns, channels, height, width) with values from 0 to 1, and the step."""
# A grid stays small beside the training between two validations.
MAX_ROWS, MAX_COLUMNS, MAX_GRID_VALUES, MAX_GRID_STEPS = 10, 8, 2**18, 8


class Progress(Callback):
    """One bar over optimizer steps, and the curves for the job's loggers."""

    def __init__(self, show: bool, sink: MetricSink, every: int) -> None:
        self.show, self.sink, self.every = show, sink, every
        self.losses: dict[str, float] = {}
        self.bar: Any = None
        self._rate, self._norm = 0.0, torch.zeros((), device=CPU)
        self._since = (0, 0.0)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        show = self.show and trainer.is_global_zero
        self.bar = progress_bar("Training", module.total_steps, "step", show, initial=trainer.global_step)
        self._since = trainer.global_step, time.perf_counter()

    def on_before_optimizer_step(self, trainer: Trainer, module: Any, optimizer: Any) -> None:
        """The gradient has not been clipped yet."""
        if (trainer.global_step + 1) % self.every == 0:
            gradients = [weight.grad for weight in module.network.parameters() if weight.grad is not None]
            self._rate, self._norm = optimizer.param_groups[0]["lr"], torch.nn.utils.get_total_norm(gradients)

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if not finished_step(trainer, batch_idx):
            return
        if trainer.global_step % self.every == 0:
            loss, norm = (each.item() for each in to_host(outputs["loss"].detach(), self._norm))
            (step, then), self._since = self._since, (trainer.global_step, time.perf_counter())
            speed = (trainer.global_step - step) * module.recipe.batch_size / (self._since[1] - then)
            curves = {"learning_rate": float(self._rate), "gradient_norm": norm, "examples_per_second": speed}
            # Lightning hands over the loss divided by the number of partial batches.
            self._record(trainer, "train_loss", loss * trainer.accumulate_grad_batches, curves)
        self.bar.update()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self._record(trainer, "validation_loss", module.validation_loss, {})

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, batch_idx: int) -> None:
        """The speed leaves out validating and saving."""
        if batch_idx % (module.recipe.validate_every * module.recipe.accumulate) == 0:
            self._since = trainer.global_step, time.perf_counter()

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        if self.bar is not None:
            self.bar.close()

    def _record(self, trainer: Trainer, name: str, loss: float, others: dict[str, float]) -> None:
        self.losses[name] = loss
        self.bar.set_postfix(self.losses, refresh=False)
        self.sink({"step": trainer.global_step, name: loss} | others)


class SampleGrid(Callback):
    """After each validation, the average's samples for the same noise: a row for each class, or for some conditions."""

    def __init__(self, data: TrainingData, sink: PictureSink) -> None:
        self.data, self.sink = data, sink

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        spec = module.known_spec
        solver = build(spec.solver, trust=True)
        options = {"objective": module.objective, "solver": solver, "coordinates": self.data.coordinates}
        model = FlowTransport(module.average, spec.shape, condition_shape=spec.condition_shape, **options)
        model = model.using(steps=min(solver.steps, MAX_GRID_STEPS))
        count = MAX_GRID_VALUES // model.dim
        columns = min(max(math.isqrt(count), 1), MAX_COLUMNS)
        conditions = self._conditions(min(max(count // columns, 1), MAX_ROWS))
        z = torch.randn(len(conditions), columns, *spec.shape, generator=torch_generator(0), device=CPU)
        torch.manual_seed(0)  # for a solver that adds noise; each training step seeds itself
        rows = [
            (model if each is None else model.given(each))(own).cpu() for each, own in zip(conditions, z, strict=True)
        ]
        self.sink(as_pictures(torch.stack(rows), spec.value_range), trainer.global_step)

    def _conditions(self, rows: int) -> list[Any]:
        if self.data.classes:
            return list(torch.eye(len(self.data.classes), device=CPU)[:rows])
        rows, examples = min(rows, MAX_ROWS // 2), self.data.validation
        conditions = examples.read(torch.arange(rows, device=CPU) * len(examples) // rows, 0)[1]
        return [None] * rows if conditions is None else list(conditions)


def as_pictures(samples: Tensor, value_range: list[float] | None) -> Tensor:
    """Samples (..., channels, height, width) from 0 to 1. Of a field with no range, only the first channel."""
    samples = samples.float().nan_to_num()
    if value_range is None or samples.shape[-3] != 3:
        samples = samples[..., :1, :, :]
    low, high = value_range or (samples.min().item(), samples.max().item())
    return ((samples - low) / (high - low or 1)).clamp(0, 1)
