"""The `dqmc-train` command, for a checkout: python train.py experiment=gmm"""

from dqmc.cli.main import train

if __name__ == "__main__":
    train()
