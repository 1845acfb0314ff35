"""The start and the end of a multirun."""

import sys
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import OmegaConf

_started: list[Path] = []


class RememberSweep(Callback):
    """Hydra skips its end-of-sweep hook when a job fails, so the entry point ends the sweep and needs its folder."""

    def on_multirun_start(self, config: Any, **kwargs: Any) -> None:
        _started.append(Path(config.hydra.sweep.dir).absolute())


def job_name(sweep_folder: Path, overrides: list[str]) -> str:
    """This job's overrides of the keys that the sweep varies."""
    record, parser = sweep_folder / "multirun.yaml", OverridesParser.create()
    command_line = OmegaConf.to_container(OmegaConf.load(record).hydra.overrides.task) if record.exists() else []
    given = parser.parse_overrides([str(override) for override in command_line or []])
    fixed = {override.key_or_group for override in given if not override.is_sweep_override()}
    varied = [override for override in overrides if parser.parse_override(override).key_or_group not in fixed]
    return " ".join(varied or overrides) or "default"


def finish(kind: str) -> int:
    """Compare the jobs of the sweep that just ran, if one did, and return how many of them failed."""
    if not _started or not (folder := _started.pop()).is_dir():
        return 0
    from dqmc.cli.tracking import tracking
    from dqmc.reporting.report import write_report
    from dqmc.reporting.results import find_runs
    from dqmc.reporting.status import find_failures

    failures = find_failures([folder])
    runs = find_runs([folder]) if kind == "evaluate" else []
    if runs:
        report = write_report(runs, failures, folder)
        config = runs[0].config
        with tracking(
            config["logger"], folder, "comparison", folder.name, "comparison", {"jobs": len(runs)}
        ) as tracker:
            report.send_to(tracker)
    else:
        for failure in failures:
            print(failure, file=sys.stderr)
    return len(failures)
