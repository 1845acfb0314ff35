"""One rank of a job that `ranks.spawn` started. The job arrives on standard input from that parent."""

import logging
import os
import pickle
import sys
import threading

from dqmc.cli.messages import explain
from dqmc.errors import first_line


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # returns only when the parent's end of the pipe closes
    os._exit(1)


def main() -> None:
    job = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    handlers: list[logging.Handler] = [
        logging.StreamHandler(sys.stdout),
        logging.FileHandler(job.folder / f"{job.kind}.log", delay=True),
    ]
    logging.basicConfig(level=logging.INFO, format="%(message)s", handlers=handlers)
    from dqmc.cli.execution import execute

    try:
        execute(job)
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        # The parent reports the first failure; the others are only the ranks losing each other.
        from dqmc.reporting.results import recorded_failure

        if explain(error) is None and first_line(error) in (recorded_failure(job.folder) or ""):
            raise
        sys.exit(1)


if __name__ == "__main__":
    main()
