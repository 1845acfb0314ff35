"""Run a stage. Each step has its own process, so that one's failure or memory leaves the others as they are."""

import multiprocessing
import os
import platform
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import torch

import dqmc
from benchmarks.gpu import check, mixture, vorticity
from benchmarks.gpu.bench import FALLBACK, Bench, CannotRun, Step
from dqmc.errors import first_line

STAGES = {"check": check.STEPS, "mixture": mixture.STEPS, "vorticity": vorticity.STEPS}
# Of its stage's time, so that a step that hangs leaves some for the others.
MAX_SHARE = 0.7
VERDICTS = {0: "passed", 2: "MISSED A BOUND", 3: "not run", None: "OUT OF TIME"}


def machine(bench: Bench) -> Iterator[str]:
    """It makes no tensor on a card, which would keep that from the steps' processes."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "lightning", "numpy"))
    yield f"dqmc {dqmc.__version__}, Python {platform.python_version()}, {libraries}, {platform.platform(terse=True)}"
    if bench.is_small:
        yield f"No GPU was found. This ran at a small size on {torch.get_num_threads()} CPU threads."
    elif bench.device.type == "cuda":
        card, build = torch.cuda.get_device_properties(bench.device), torch.version.cuda or torch.version.hip
        yield f"{bench.cards} x {card.name}, {card.total_memory / 2**30:.0f} GiB, CUDA {build}"
    else:
        yield f"{bench.cards} x {bench.device.type}"


def _in_its_process(step: Step, bench: Bench) -> None:
    os.setpgrp()  # so that its jobs end with it
    warnings.filterwarnings("error", FALLBACK)
    is_missed = False
    try:
        for line in step(bench):
            bench.say(f"  {line}")
            is_missed |= line.is_missed
    except CannotRun as reason:
        bench.say(f"  {reason}")
        sys.exit(3)
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        bench.say(f"  {type(error).__name__}: {first_line(error)}")
        raise
    sys.exit(2 * is_missed)


def verdict(step: Step, bench: Bench, deadline: float) -> str:
    process = multiprocessing.get_context("spawn").Process(target=_in_its_process, args=(step, bench))
    if time.monotonic() < deadline:
        process.start()
    status = None
    try:
        if process.pid:
            process.join(deadline - time.monotonic())
            status = process.exitcode
    finally:
        if process.is_alive():
            _end(process)
    return VERDICTS.get(status, "FAILED")


def _end(process: multiprocessing.process.BaseProcess) -> None:
    """Ctrl-C first, so that tests end the jobs that they started."""
    for number in (signal.SIGINT, signal.SIGKILL):
        try:
            os.killpg(process.pid, number)
        except ProcessLookupError:  # it has ended, or has no group yet
            process.kill()
        process.join(10)


def run_stage(stage: str, output: Path, minutes: float | None, skipped: list[str]) -> set[str]:
    """The verdicts of its steps that did not pass."""
    with tempfile.TemporaryDirectory(prefix="dqmc-gpu-") as work:
        bench, started, verdicts = Bench(stage, Path(work), output), time.monotonic(), set()
        seconds = 60 * (minutes or (8 if bench.cards == 1 else 20))
        bench.table.write_text("")
        bench.say("\n".join(machine(bench)))
        for step in STAGES[stage]:
            bench.say(f"\n{stage}: {step.__name__}")
            begun = time.monotonic()
            deadline = min(started + seconds, begun + MAX_SHARE * seconds)
            verdicts.add(said := "not run" if step.__name__ in skipped else verdict(step, bench, deadline))
            bench.say(f"  {said}, {time.monotonic() - begun:.0f} s")
        bench.say(f"\n{(time.monotonic() - started) / 60:.1f} minutes\n")
    return verdicts - {"passed", "not run"}
