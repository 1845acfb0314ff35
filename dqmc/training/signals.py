"""The signals with which a scheduler says that a job is about to end."""

import os
import signal
import threading
from typing import Any

from dqmc.errors import DqmcError


class Preempted(DqmcError):
    """Training saved its state and stopped because of the signal `number`."""

    def __init__(self, message: str, number: int = signal.SIGTERM) -> None:
        super().__init__(message)
        self.number = number


def current_handlers() -> dict[int, Any]:
    """Empty outside the main thread, where Python allows no handlers."""
    names = ("SIGTERM", "SIGUSR1", "SIGUSR2") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    return {number: signal.getsignal(number) for number in numbers}


def restore_handlers(handlers: dict[int, Any]) -> None:
    for number, handler in handlers.items():
        signal.signal(number, signal.SIG_DFL if handler is None else handler)


def pass_on(number: int) -> None:
    """Call the signal's handler, if it has one in Python. Submitit's handler of SIGUSR2 requeues the job."""
    if callable(handler := signal.getsignal(number)):
        handler(number, None)


def outlast_preemption(worker: int) -> None:
    """Keep a data loader alive through a signal to the whole job, so that training can finish its step and save.

    It still ends on its parent's SIGTERM, which is how Python stops it.
    """
    numbers, parent = set(current_handlers()), os.getppid()
    if not hasattr(signal, "sigwaitinfo"):
        restore_handlers(dict.fromkeys(numbers, signal.SIG_IGN))
        return

    def wait() -> None:
        while signal.sigwaitinfo(numbers).si_pid != parent:
            pass
        os._exit(0)

    # Threads that started earlier do not block the signals, so they need a handler that does nothing.
    restore_handlers(dict.fromkeys(numbers, lambda number, frame: None))
    signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    threading.Thread(target=wait, daemon=True).start()
