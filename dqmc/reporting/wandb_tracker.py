"""One wandb run for each job."""

import logging
import os
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dqmc.errors import check_choice, check_positive, first_line
from dqmc.files import write_text
from dqmc.reporting.trackers import OutsideTracker, columns_of, with_short_names

log = logging.getLogger(__name__)

ID_FILE, NAME_FILE = "wandb-id.txt", "wandb-name.txt"


def recorded_run(folder: Path) -> dict[str, str]:
    """The id and the name of the wandb run that the job in `folder` had, if it had one."""
    files = {"id": folder / ID_FILE, "name": folder / NAME_FILE}
    return {key: path.read_text(encoding="utf-8").strip() for key, path in files.items() if path.exists()}


class WandbTracker(OutsideTracker):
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
        super().__init__("wandb")
        check_choice("logger.mode", mode, ("offline", "online", "disabled", "dryrun"))
        check_positive("logger.timeout", timeout)
        self.mode = "offline" if mode == "dryrun" else mode
        self.project, self.entity, self.log_checkpoints, self.timeout = project, entity, log_checkpoints, timeout
        self.name, self.group, self.notes = (None if text is None else str(text) for text in (name, group, notes))
        self.tags = [str(tag) for tag in tags] if isinstance(tags, list | tuple) else [str(tags)] if tags else []
        self.run: Any = None
        self._charted: set[str] = set()

    def start(self, folder: Path, name: str, group: str | None, kind: str, config: dict[str, Any]) -> None:
        if kind != "comparison":
            name = self.name or os.environ.get("WANDB_NAME") or name
        # A wandb agent hands its job an id. The jobs of one of Hydra's sweeps cannot all have it.
        given_id = os.environ.get("WANDB_RUN_ID") if group is None else None
        identity = given_id or recorded_run(folder).get("id") or uuid.uuid4().hex[:16]
        write_text(folder / ID_FILE, identity)
        write_text(folder / NAME_FILE, name)
        if "WANDB_SWEEP_ID" in os.environ and self.mode != "online":
            log.warning("Warning: wandb is offline, so its sweep will not hear of this run. Add logger.mode=online.")
        run = {"dir": folder, "id": identity, "name": name, "tags": self.tags or None, "notes": self.notes}
        run["group"] = self.group or os.environ.get("WANDB_RUN_GROUP") or group
        run["job_type"] = os.environ.get("WANDB_JOB_TYPE") or kind
        config = with_short_names(config)
        with self._surviving():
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

    def log(self, metrics: dict[str, float], axis: str) -> None:
        with self._surviving():
            for name in metrics.keys() - self._charted:
                self.run.define_metric(name, **({"hidden": True} if name == axis else {"step_metric": axis}))
                self._charted.add(name)
            self.run.log(metrics)

    def summarize(self, figures: dict[str, Any]) -> None:
        with self._surviving():
            self.run.summary.update(figures)

    def attach_table(self, name: str, rows: Sequence[dict[str, Any]]) -> None:
        with self._surviving():
            import wandb

            columns: list[Any] = columns_of(rows)
            data = [[row.get(column) for column in columns] for row in rows]
            self.run.log({name: wandb.Table(columns=columns, data=data, allow_mixed_types=True)})

    def attach_figures(self, paths: Sequence[Path]) -> None:
        with self._surviving():
            import wandb

            self.run.log({f"figures/{path.stem}": wandb.Image(str(path)) for path in paths})

    def attach_checkpoint(self, path: Path) -> None:
        if self.log_checkpoints:
            with self._surviving():
                self.run.log_artifact(str(path), name=f"model-{self.run.id}", type="model")

    def finish(self, failed: bool) -> None:
        with self._surviving():
            self.run.finish(exit_code=int(failed))
        with self._surviving():
            self._shut_down()

    def _shut_down(self) -> None:
        import wandb

        wandb.teardown()
