"""Run the named benchmarks, or all of them. The exit status is 1 if a target is missed."""

import platform
import sys
from importlib import import_module

import torch

NAMES = ["cost", "sobol", "simulator", "transport", "unet", "scaling", "mixture", "posteriors", "mnist", "coverage"]
NAMES += ["reading", "stratifying", "points", "multilevel", "posteriordb", "posterior_warnings"]
NAMES += ["evidence", "scores", "tails"]
NAMES += [
    "tails_curved",
    "tails_hidden",
    "tails_rollouts",
    "tails_mnist",
    "tails_paired",
    "tails_tokens",
    "tails_openturns",
]
NAMES += ["tails_memory", "mnist_slope", "launches", "cifar10", "regridding", "chunks", "intervals"]
NAMES += ["image_loading", "quality", "quality_checks"]


def main() -> None:
    chosen = sys.argv[1:] or NAMES
    if unknown := set(chosen) - set(NAMES):
        sys.exit(f"Error: there is no benchmark {unknown.pop()!r}. Choose from: {', '.join(NAMES)}.")
    print(f"{platform.machine()} CPU, {torch.get_num_threads()} threads, torch {torch.__version__}")
    missed = 0
    for name in chosen:
        print(f"\n{name}", flush=True)
        torch.manual_seed(0)
        for line in import_module(f"benchmarks.{name}").run():
            print(f"  {line}", flush=True)
            missed += line.is_missed
    sys.exit(f"\n{missed} target(s) missed." if missed else 0)


if __name__ == "__main__":
    main()
