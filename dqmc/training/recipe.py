"""How a model is trained, apart from the hardware."""

import inspect
import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from dqmc import limits
from dqmc.devices import CPU
from dqmc.errors import (
    DqmcError,
    check_choice,
    check_integer,
    check_options,
    check_positive,
    check_share,
    first_line,
    make_fields_plain,
)
from dqmc.training.specs import Spec, build


@dataclass(frozen=True)
class Recipe:
    """A denoising loss, lowered for `steps` optimizer steps or `epochs` passes over the data.

    `batch_size` counts the examples of one optimizer step, over all devices and all `accumulate` partial batches,
    so the recipe means the same on any hardware. `init_from` names a checkpoint whose weights are the start, and `seed`
    replaces the job's.
    """

    steps: int | None = None
    epochs: int | None = None
    batch_size: int = 256
    accumulate: int = 1
    learning_rate: float = 1e-3
    warmup: int = 0
    decay: str = "cosine"
    clip_norm: float | None = None
    loss: str = "l2"
    ema: float = 0.999
    label_dropout: float = 0.1
    validate_every: int = 200
    validation_examples: int = 4096
    init_from: str | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        make_fields_plain(self)
        check_integer(*(("training.steps", self.steps) if self.steps is not None else ("training.epochs", self.epochs)))
        limits.TRAINING_BATCH.check("training.batch_size", self.batch_size)
        limits.VALIDATION_EXAMPLES.check("training.validation_examples", self.validation_examples)
        for name in ("accumulate", "validate_every"):
            check_integer(f"training.{name}", getattr(self, name))
        check_integer("training.warmup", self.warmup, minimum=0)
        if self.seed is not None:
            check_integer("training.seed", self.seed, minimum=0)
        check_positive("training.learning_rate", self.learning_rate)
        if self.clip_norm is not None:
            check_positive("training.clip_norm", self.clip_norm)
        check_choice("training.decay", self.decay, ("cosine", "none"))
        check_choice("training.loss", self.loss, ("l1", "l2"))
        check_share("training.ema", self.ema)
        check_share("training.label_dropout", self.label_dropout)

    def total_steps(self, examples: int) -> int:
        """`steps` wins over `epochs`, so one override shortens any experiment."""
        return self.steps or math.ceil((self.epochs or 0) * examples / self.batch_size)

    def partial_batch(self, ranks: int) -> int:
        if self.batch_size % (ranks * self.accumulate):
            raise DqmcError(
                f"training.batch_size ({self.batch_size}) must be a multiple of the number of devices ({ranks}) "
                f"times training.accumulate ({self.accumulate})."
            )
        return self.batch_size // (ranks * self.accumulate)

    def rate_at(self, step: int, total: int) -> float:
        decayed = (1 + math.cos(math.pi * step / total)) / 2 if self.decay == "cosine" else 1.0
        return self.learning_rate * min((step + 1) / (self.warmup + 1), 1.0) * decayed


# The optimizer and the learning-rate scheduler of a training, from their specs.

ADAM: Spec = {"_target_": "torch.optim.Adam", "betas": [0.9, 0.999], "eps": 1e-8, "weight_decay": 0.0, "foreach": True}
# These keys of a scheduler's spec are Lightning's: they say when it steps.
TIMING = ("interval", "frequency", "monitor")


@dataclass(frozen=True)
class Optimization:
    """Without an `lr_scheduler`, the rate follows the recipe's warm-up and decay.

    A scheduler steps every `frequency` optimizer steps, or with `interval: epoch` every `frequency` passes over the
    data. One that waits for a plateau steps after each validation.
    """

    optimizer: Spec = field(default_factory=ADAM.copy)
    lr_scheduler: Spec = field(default_factory=dict)

    def make_optimizer(self, parameters: Iterable[Tensor], rate: float) -> Optimizer:
        return _instance("optimizer", self.optimizer, list(parameters), {"lr": rate})

    def uses_the_rate(self) -> bool:
        """Some schedulers, such as OneCycleLR with its own `max_lr`, set the optimizer's rate aside."""

        def base_rate(rate: float) -> float:
            optimizer = self.make_optimizer([torch.zeros(2, 2, requires_grad=True, device=CPU)], rate)
            self.make_scheduler(optimizer, total_steps=100, period=1)
            return float(optimizer.param_groups[0].get("initial_lr", rate))

        return not self.lr_scheduler or base_rate(0.1) != base_rate(0.2)

    def period(self, steps_per_epoch: float) -> int:
        """The optimizer steps between two steps of the scheduler."""
        interval = self.lr_scheduler.get("interval", "step")
        check_choice("lr_scheduler.interval", interval, ("step", "epoch"))
        frequency = check_integer("lr_scheduler.frequency", self.lr_scheduler.get("frequency", 1))
        return frequency if interval == "step" else max(round(frequency * steps_per_epoch), 1)

    def make_scheduler(self, optimizer: Optimizer, total_steps: int, period: int) -> LRScheduler:
        length, rate = math.ceil(total_steps / period), optimizer.param_groups[0]["lr"]
        spec = {key: value for key, value in self.lr_scheduler.items() if key not in TIMING}
        return _scheduler(spec, optimizer, {"T_max": length, "total_steps": length, "max_lr": rate})


def _scheduler(spec: Spec, optimizer: Optimizer, offered: dict[str, Any]) -> LRScheduler:
    if "schedulers" not in spec:
        return _instance("lr_scheduler", spec, optimizer, offered)
    # SequentialLR and ChainedScheduler take others, which need the optimizer too.
    parts = [_scheduler(part, optimizer, offered) for part in spec["schedulers"]]
    return _instance("lr_scheduler", spec | {"schedulers": parts}, optimizer, offered)


def _instance(group: str, spec: Any, subject: Any, offered: dict[str, Any]) -> Any:
    """Call the spec's target on `subject`. What is `offered` fills the arguments that it declares and leaves null."""
    if not isinstance(spec, dict) or "_target_" not in spec:
        raise DqmcError(f"{group} is {spec!r}, but must be a config with a _target_. See the options with --help.")
    maker = build(spec | {"_partial_": True}, trust=True)
    check_options(group, maker.func, maker.keywords)
    declared = inspect.signature(maker.func).parameters
    filled = {key: value for key, value in offered.items() if key in declared and spec.get(key) is None}
    try:
        if group == "lr_scheduler" and "optimizer" in declared:
            return maker(optimizer=subject, **filled)
        return maker(subject, **filled)
    except (TypeError, ValueError, RuntimeError) as error:
        raise DqmcError(
            f"Cannot build the {group} {spec['_target_']}: {first_line(error)}. Check its options."
        ) from error


def fast_forward(scheduler: LRScheduler, steps: int) -> None:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # PyTorch misses the optimizer's steps
        for _ in range(steps):
            scheduler.step()
