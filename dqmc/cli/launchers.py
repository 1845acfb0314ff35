"""What a sweep needs of its launcher: to be the one that was named, and to stop as a whole.

A signal unwinds a sweep's process as Ctrl-C does, except that a training first saves. The local launcher passes it on
to its workers, and waits for them.
"""

import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from joblib.parallel import BACKENDS, LokyBackend, register_parallel_backend
from omegaconf import OmegaConf

from dqmc.errors import DqmcError
from dqmc.training.hardware import Preempted, current_handlers, restore_handlers


def check_launcher(config: Any) -> None:
    """Hydra chooses the launcher and the sweeper before it reads the options that are swept, and ignores theirs."""
    loader, own = GlobalHydra.instance().config_loader(), _unresolved(config)
    in_files = [f"{key}={values}" for key, values in (own["sweeper"].get("params") or {}).items()]
    parsed = OverridesParser.create(loader).parse_overrides([*in_files, *own["overrides"]["task"]])
    fixed = [str(each.input_line) for each in parsed if not each.is_sweep_override()]
    for swept in (each for each in parsed if each.is_choice_sweep() and loader.get_group_options(each.key_or_group)):
        for option in (f"{swept.get_key_element()}={value}" for value in swept.sweep_string_iterator()):
            with suppress(HydraException):  # the sweeper reports it, if the job's other options do not mend it
                theirs = _unresolved(loader.load_sweep_config(config, [*fixed, option]))
                for part in ("launcher", "sweeper"):
                    if theirs[part] != own[part]:
                        raise DqmcError(
                            f"{option} has its own {part} settings, but a sweep's {part} is chosen before its swept "
                            f"options are read. Give hydra/{part}=NAME and its hydra.{part} keys on the command line, "
                            f"or run {option} in a command of its own."
                        )


def _unresolved(config: Any) -> Any:
    return OmegaConf.to_container(config.hydra, resolve=False)


class Stopped(BaseException):
    """A signal, whose number is the argument, ends the sweep. Hydra would go on to the next job after an Exception."""


class _Stop:
    """The signal handler of a sweep's processes. An idle worker only takes note, since its end would kill the rest."""

    def __init__(self) -> None:
        self.received: int | None = None
        self.is_working = False

    def __call__(self, number: int, frame: Any) -> None:
        self.received = number
        if not self.is_working or _stop_under_way() is not None:
            return
        if frame is None:  # passed on by a training that has saved, or by the parent of ranks that have
            raise Preempted(f"Stopped by {signal.Signals(number).name}: to go on, run the sweep again.", number)
        raise Stopped(number)

    def check(self) -> None:
        if self.received is not None:
            raise Stopped(self.received)


_stop = _Stop()


def _stop_under_way() -> BaseException | None:
    error = sys.exception()
    while error is not None and not isinstance(error, Stopped | Preempted):
        error = error.__context__
    return error


@contextmanager
def stoppable() -> Iterator[None]:
    """Work that does not begin after a signal, and ends in `Stopped` if one comes."""
    was_working = _stop.is_working
    try:
        _stop.is_working = True
        _stop.check()
        yield
    finally:
        _stop.is_working = was_working
        _stop.check()


@contextmanager
def stopping_on_signals(launcher: str) -> Iterator[None]:
    """For a `launcher` class whose jobs run on this machine. A cluster's jobs get their signals from its scheduler."""
    with ExitStack() as stack:
        if launcher.endswith(".JoblibLauncher"):
            stack.callback(register_parallel_backend, "loky", BACKENDS["loky"])
            register_parallel_backend("loky", _Workers)  # Hydra allows no other name
        if launcher.endswith((".JoblibLauncher", ".BasicLauncher")):
            stack.callback(setattr, _stop, "received", None)
            stack.callback(restore_handlers, current_handlers())
            stack.enter_context(stoppable())
            _listen()
        yield


def _listen() -> None:
    restore_handlers(dict.fromkeys(current_handlers(), _stop))


def _start_worker() -> None:
    _listen()
    # Joblib makes its own way of starting processes the default, and a data loader's workers cannot start in that way.
    multiprocessing.set_start_method(None, force=True)


class _Workers(LokyBackend):
    """Joblib's worker processes, which it would kill before they have saved."""

    def configure(self, *args: Any, **kwargs: Any) -> Any:
        return super().configure(*args, **kwargs | {"initializer": _start_worker})

    def abort_everything(self, ensure_ready: bool = True) -> None:
        if isinstance(stop := _stop_under_way(), Stopped):
            for worker in multiprocessing.active_children():
                with suppress(ProcessLookupError):
                    os.kill(worker.pid, stop.args[0])  # type: ignore[arg-type]
            self._workers.shutdown(wait=True)
        super().abort_everything(ensure_ready)
