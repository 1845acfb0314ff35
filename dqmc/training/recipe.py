"""How a model is trained, apart from the hardware."""

import math
from dataclasses import dataclass

from dqmc import limits
from dqmc.errors import DqmcError, check_choice, check_integer, check_positive, make_fields_plain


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
        if not isinstance(self.ema, int | float) or not 0 <= self.ema < 1:
            raise DqmcError(f"training.ema must be at least 0 and below 1, not {self.ema!r}.")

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
