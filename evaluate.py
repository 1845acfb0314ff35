"""The `dqmc-evaluate` command, for a checkout: python evaluate.py experiment=gmm"""

from dqmc.cli.main import evaluate

if __name__ == "__main__":
    evaluate()
