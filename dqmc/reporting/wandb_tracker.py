"""The logger that gives each job one wandb run."""

import logging
import os
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dqmc.errors import check_choice, check_positive, first_line
from dqmc.files import write_text
from dqmc.reporting.loggers import Outcome, surviving
from dqmc.reporting.results import WANDB_ID, WANDB_NAME, columns_of, recorded_run
from dqmc.reporting.trackers import Tracker

log = logging.getLogger(__name__)


class WandbTracker(Tracker):
    """A name, a group, tags and notes come from these arguments, or else from wandb's own variables."""

    def __init__(
        self,
        mode: str = "offline",
        project: str = "dqmc",
        entity: str | None = None,
        log_checkpoints: bool = False,
        timeout: float = 60,
        name: str | None = None,
        group: str | None = None,
        tags: Sequence[str] | str | None = None,
        notes: str | None = None,
    ) -> None:
        check_choice("logger.mode", mode, ("offline", "online", "disabled", "dryrun"))
        check_positive("logger.timeout", timeout)
        self.mode = "offline" if mode == "dryrun" else mode
        self.project, self.entity, self.log_checkpoints, self.timeout = project, entity, log_checkpoints, timeout
        self.run_name, self.group, self.notes = (None if text is None else str(text) for text in (name, group, notes))
        self.tags = [str(tag) for tag in tags] if isinstance(tags, list | tuple) else [str(tags)] if tags else []
        self.run: Any = None
        self._charted: set[str] = set()

    def start(self, folder: Path, name: str, group: str | None, kind: str, config: dict[str, Any]) -> None:
        if kind != "comparison":
            name = self.run_name or os.environ.get("WANDB_NAME") or name
        # A wandb agent hands its job an id. The jobs of one of Hydra's sweeps cannot all have it.
        given_id = os.environ.get("WANDB_RUN_ID") if group is None else None
        identity = given_id or recorded_run(folder).get("id") or uuid.uuid4().hex[:16]
        write_text(folder / WANDB_ID, identity)
        write_text(folder / WANDB_NAME, name)
        if "WANDB_SWEEP_ID" in os.environ and self.mode != "online":
            log.warning("Warning: wandb is offline, so its sweep will not hear of this run. Add logger.mode=online.")
        run = {"dir": folder, "id": identity, "name": name, "tags": self.tags or None, "notes": self.notes}
        run["group"] = self.group or os.environ.get("WANDB_RUN_GROUP") or group
        run["job_type"] = os.environ.get("WANDB_JOB_TYPE") or kind
        if self.mode == "online":
            try:
                self._open("online", config=config, resume="allow", **run)
                return
            except Exception as error:
                log.warning(f"Warning: wandb cannot go online ({first_line(error)}). Logging offline instead.")
                self._shut_down()
        self._open("offline" if self.mode == "online" else self.mode, config=config, **run)

    def _open(self, mode: str, **run: Any) -> None:
        if mode != "online":
            os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # offline means no traffic at all
        import wandb

        if mode == "online" and not wandb.login(prompt=False, verify=False):
            raise RuntimeError("there is no API key: run `wandb login` or set WANDB_API_KEY")
        settings: dict[str, Any] = {"silent": True, "console": "off", "init_timeout": self.timeout}
        settings |= {"finish_timeout": self.timeout, "login_timeout": 1, "mode": mode}
        self.run = wandb.init(project=self.project, entity=self.entity, settings=wandb.Settings(**settings), **run)
        if mode == "online":
            log.info(f"wandb run: {self.run.url}")

    def log_point(self, metrics: dict[str, float], axis: str) -> None:
        for name in metrics.keys() - self._charted:
            self.run.define_metric(name, **({"hidden": True} if name == axis else {"step_metric": axis}))
            self._charted.add(name)
        self.run.log(metrics)

    def log_image(self, name: str, paths: Sequence[str], step: int) -> None:
        import wandb

        self.run.log({name: wandb.Image(paths[0]), f"{self.prefix}step": step})

    def log_outcome(self, outcome: Outcome) -> None:
        import wandb

        self.run.summary.update(outcome.summary)
        with surviving(self):
            if outcome.figures:
                self.run.log({f"figures/{path.stem}": wandb.Image(str(path)) for path in outcome.figures})
        for name, rows in outcome.tables.items():
            columns: list[Any] = columns_of(rows)
            data = [[row.get(column) for column in columns] for row in rows]
            with surviving(self):
                self.run.log({name: wandb.Table(columns=columns, data=data, allow_mixed_types=True)})
        if outcome.checkpoint and self.log_checkpoints:
            self.run.log_artifact(str(outcome.checkpoint), name=f"model-{self.run.id}", type="model")

    def finish(self, failed: bool) -> None:
        try:
            self.run.finish(exit_code=int(failed))
        finally:
            self._shut_down()

    def _shut_down(self) -> None:
        import wandb

        wandb.teardown()
