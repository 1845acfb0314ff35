"""A network of two weights, so that a checkpoint with its training state takes a few KB."""

from torch import nn


class Tiny(nn.Linear):
    def __init__(self, **sizes):
        super().__init__(1, 1)

    def forward(self, x, t):
        return super().forward(x[..., None])[..., 0]
