"""The settings that make a model, in one form for a new job, a checkpoint and a folder of an earlier release."""

from typing import Any

from dqmc.cli.configs.keys import TRAINING_KEYS, recorded_value
from dqmc.cli.job import Job
from dqmc.training.optimization import ADAM

Settings = dict[str, Any]


def training_settings(config: dict[str, Any]) -> Settings:
    """From a config, or from the settings.json of any release. A setting that has two spellings gets one."""
    optimizer, training = dict(config.get("optimizer") or ADAM), {"init_from": None} | config["training"]
    if (rate := optimizer.pop("lr", None)) is not None:
        training["learning_rate"] = rate
    if training.get("seed") is None:
        training["seed"] = config["seed"]
    return {
        "task": config["task"],
        "network": config["network"],
        "schedule": config["schedule"],
        "prediction": recorded_value("prediction", config["prediction"]),
        "training": training,
        "optimizer": optimizer,
        "lr_scheduler": config.get("lr_scheduler") or {},
        "callbacks": config.get("callbacks") or {},
    }


def settings_of(job: Job) -> Settings:
    """A callback that writes into its job's folder is the same callback in every job."""

    def relative(node: Any) -> Any:
        if isinstance(node, dict):
            return {key: relative(value) for key, value in node.items()}
        return node.replace(str(job.folder), "${hydra:runtime.output_dir}") if isinstance(node, str) else node

    settings = training_settings(job.config)
    return settings | {"callbacks": relative(settings["callbacks"])}


def training_choices(job: Job) -> dict[str, str]:
    return {
        group: str(recorded_value(group, option)) for group, option in job.choices.items() if group in TRAINING_KEYS
    }
