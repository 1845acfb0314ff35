"""The command line. The exit status is 1 if a step fails, misses a bound or runs out of time."""

import argparse
import sys
from pathlib import Path

from benchmarks.gpu.stages import STAGES, VERDICTS, run_stage


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description="Check and time dqmc on a GPU.")
    steps = [step.__name__ for each in STAGES.values() for step in each]
    parser.add_argument("stage", nargs="?", choices=list(STAGES), help="by default, all three")
    parser.add_argument("--output", type=Path, default=Path("outputs/gpu"), help="by default, %(default)s")
    parser.add_argument("--minutes", type=float, help="a stage's limit: 8 on one GPU, else 20")
    parser.add_argument("--skip", nargs="+", default=[], choices=steps, metavar="STEP", help=", ".join(steps))
    options = parser.parse_args()
    if options.minutes is not None and not 0 < options.minutes < 10_000:
        parser.error("--minutes must lie between 0 and 10,000.")
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"{options.output} cannot be a folder ({error.strerror}). Give another --output.")
    stages = [options.stage] if options.stage else STAGES
    output = options.output.resolve()
    problems = set().union(*(run_stage(name, output, options.minutes, options.skip) for name in stages))
    print(f"The tables and figures are in {options.output}.")
    if problems:
        cure = "Give more --minutes" if problems == {VERDICTS[None]} else "Report it with the tables"
        sys.exit(f"Error: not every step passed ({', '.join(sorted(problems)).lower()}). {cure}.")


if __name__ == "__main__":
    main()
