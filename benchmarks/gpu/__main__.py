"""The command line. The exit status is 1 if a step fails, misses a bound or runs out of time."""

import argparse
import sys
from pathlib import Path

from benchmarks.gpu.stages import STAGES, run_stage


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description="Check and time dqmc on a GPU.")
    steps = [step.__name__ for each in STAGES.values() for step in each]
    parser.add_argument("stage", nargs="?", choices=list(STAGES), help="by default, all three")
    parser.add_argument("--output", type=Path, default=Path("outputs/gpu"), help="for each stage's table and figures")
    parser.add_argument("--minutes", type=float, help="a stage's limit: 8 on one GPU, else 20")
    parser.add_argument("--skip", nargs="+", default=[], choices=steps, metavar="STEP", help=", ".join(steps))
    options = parser.parse_args()
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"{options.output} cannot be a folder ({error.strerror}). Give another --output.")
    stages = [options.stage] if options.stage else STAGES
    failed = [name for name in stages if not run_stage(name, options.output.resolve(), options.minutes, options.skip)]
    print(f"The tables and figures are in {options.output}.")
    sys.exit(f"Error: a step of {' and '.join(failed)} did not pass. Report it with the table." if failed else 0)


if __name__ == "__main__":
    main()
