"""The hooks that let quiet networks bypass interception leave nothing behind."""

import warnings

import torch
from torch import nn

import dqmc


def test_no_warning_filter_outlasts_a_block_whose_learning_ends_inside_the_users_own_filters():
    network = torch.compile(nn.Tanh(), backend="eager")
    network(torch.ones(4, 2))  # compiling imports modules, which may set filters of their own
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*global hooks")
        before = list(warnings.filters)
        with dqmc.stratify(4, seed=0), warnings.catch_warnings():
            for _ in range(5):
                network(torch.randn(4, 2))
            assert warnings.filters == before
        assert warnings.filters == before
