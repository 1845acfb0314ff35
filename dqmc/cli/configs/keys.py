"""Which keys of the config belong to which stage."""

from collections.abc import Iterable

# These make a model. Given to an evaluation, they choose among the finished trainings.
TRAINING_KEYS = ("network", "schedule", "prediction", "training", "optimizer", "lr_scheduler", "callbacks")
LENGTH_KEYS = ("training.steps", "training.epochs")
PLAN_KEYS = ("n", "replicates", "rotation", "control_steps", "abs_tol", "rel_tol", "max_n", "allow_folds", "batch_size")
EVALUATION_KEYS = ("study", "method", "sampler", "base", "estimator", "precision", "compile", *PLAN_KEYS)
# Keys and values that mean the same as another, which is the one that is recorded.
ALIASES = {"optimizer.lr": "training.learning_rate"}
SYNONYMS = {("prediction", "velocity"): "v", ("callbacks", "none"): "default", ("lr_scheduler", "none"): "default"}


def task_keys(options: Iterable[str] | None) -> list[str]:
    return [f"task.{option}" for option in options or ()]


def recorded_value(key: str, value: object) -> object:
    return SYNONYMS.get((key, value), value) if isinstance(value, str) else value
