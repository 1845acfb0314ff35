"""What a stage's steps share: the device, a folder, and dqmc's commands."""

import json
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from benchmarks.measuring import ROOT, Line
from dqmc.training.hardware import available_accelerator

# This warning is an error here, or a line that says "compiled" might come from eager code.
FALLBACK = "Compilation failed"


class CannotRun(Exception):
    """A step needs what this machine lacks."""


@dataclass(frozen=True)
class Bench:
    """Jobs run in `work`, which is deleted with the stage. Its table and figures go to `output`."""

    stage: str
    work: Path
    output: Path

    @cached_property
    def cards(self) -> int:
        kind = available_accelerator()
        return torch.get_device_module(kind).device_count() if kind else 0

    @property
    def is_small(self) -> bool:
        return not self.cards

    @property
    def device(self) -> torch.device:
        return torch.device("cpu") if self.is_small else torch.device(available_accelerator(), 0)

    @property
    def table(self) -> Path:
        return self.output / f"{self.stage}.txt"

    def say(self, text: str) -> None:
        text = text.replace(str(ROOT), ".").replace(str(Path.home()), "~")  # for a bug report
        print(text, flush=True)
        with self.table.open("a", encoding="utf-8") as table:
            print(text, file=table)

    def sized(self, full: Any, small: Any) -> Any:
        return small if self.is_small else full

    def command(self, script: str, name: str, overrides: str) -> list[str]:
        """A sweep in the folder `name`. Run again, it resumes."""
        shared = f"-m hydra.sweep.dir={name} logger=none progress=false trainer={self.sized('gpu', 'cpu')}"
        return [sys.executable, str(ROOT / script), *shared.split(), *overrides.split()]

    def job(self, script: str, name: str, overrides: str) -> float:
        """Its seconds, with the start of its process and any compiling."""
        started = time.perf_counter()
        if subprocess.run(self.command(script, name, overrides), cwd=self.work).returncode:
            raise RuntimeError(f"{script} {overrides} failed")
        seconds = time.perf_counter() - started
        for log in self.work.glob(f"{name}/*/*.log"):
            if found := re.search(f"{FALLBACK}.*", log.read_text(encoding="utf-8")):
                raise RuntimeError(found[0])
        return seconds

    def best(self, name: str) -> Path:
        return self.work / name / "0/checkpoints/best.ckpt"

    def rows(self, name: str, job: int) -> list[dict[str, Any]]:
        return json.loads((self.work / name / str(job) / "results.json").read_text())["rows"]

    def clocked(self, name: str, overrides: str) -> dict[str, float]:
        """What `Clock` measures in this training."""
        path, steps = self.work / f"{name}.json", self.sized(20, 2)
        clock = f"+callbacks.clock={{_target_:benchmarks.gpu.clock.Clock,path:{path.name},steps:{steps}}}"
        self.job("train.py", name, f"{overrides} {clock}")
        return json.loads(path.read_text())

    def report(self, sweep: str) -> None:
        """Keep the sweep's figures, and its numbers beside the paper's."""
        pages = self.work / "pages"
        report = [sys.executable, "-c", "from dqmc.cli.report import main; main()"]
        printed = subprocess.check_output([*report, self.work / sweep, "--paper", "--output", pages], encoding="utf-8")
        self.say("\n".join(line for line in printed.splitlines() if not line.startswith(("Missing:", "Page:"))))
        for figure in pages.rglob("*.png"):
            shutil.copy(figure, self.output / f"{self.stage}-{figure.name}")


Step = Callable[[Bench], Iterator[Line]]
