"""Densities without a finite mass are called improper, and their proper neighbours are not."""

import math

import pytest
import torch
from torch.nn.functional import logsigmoid

import dqmc
from dqmc.apps.posteriors.problem import Problem
from dqmc.apps.posteriors.search import find_peaks

COVARIATES = torch.randn(30, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
SEPARATED = COVARIATES * (COVARIATES[:, :1] - 2 * COVARIATES[:, 1:2]).sign()


def separated(x):
    return logsigmoid(x @ SEPARATED.T).sum(1)


def ridge(x):
    return -(x[:, 0] + 0.37 * x[:, 1] - 2).square()


def funnel(x):
    scale, effects = x[:, 0], x[:, 1:].square().sum(1)
    return -scale.square().log1p() - 2 * scale.log() - effects / (2 * scale**2) - effects / 200


IMPROPER = {
    "level on one side": (lambda x: logsigmoid(-x[:, 0]) - x[:, 1].square(), 2),
    "a low plateau": (lambda x: ((-x[:, 0].square()).exp() + 1e-3 * x[:, 0].sigmoid()).log(), 1),
    "a ridge": (ridge, 2),
    "half a ridge": (lambda x: ridge(x) + logsigmoid(x[:, 0]), 2),
    "separated data": (separated, 3),
    "1 / x": (lambda x: -x[:, 0].abs().log1p() - x[:, 1].square(), 2),
    "1 / r^2 in a plane": (lambda x: -x.square().sum(1).log1p(), 2),
    "a flat scale": (lambda x: 0 * x[:, 0], 1, "positive"),
    "a pole at 0": (lambda x: -x[:, 0].log() - x[:, 0], 1, "positive"),
    "a pole at 1": (lambda x: 2 * x[:, 0].log() - (-x[:, 0]).log1p(), 1, "unit_interval"),
}
PROPER = {
    "Student's t of 0.1": (lambda x: -0.55 * x[:, 0].square().log1p(), 1),
    "Cauchy in a plane": (lambda x: -1.5 * x.square().sum(1).log1p(), 2),
    "very wide": (lambda x: -(x / 1e12).square().sum(1), 2),
    "a long ridge": (lambda x: ridge(x) - (x / 1e7).square().sum(1), 2),
    "separated data with a prior": (lambda x: separated(x) - (x / 1e3).square().log1p().sum(1), 3),
    "a floor for zero": (lambda x: ((-x.square().sum(1)).exp() + 1e-12).log(), 3),
    "a wide box": (lambda x: torch.where(x.abs().amax(1) < 1e6, 0.0, -math.inf), 2),
    "a funnel": (funnel, 3, {0: "positive"}),
    "Gamma(0.001, 0.001)": (lambda x: -0.999 * x[:, 0].log() - 0.001 * x[:, 0], 1, "positive"),
    "close to a bound": (lambda x: -1e11 * (x[:, 0] - 1), 1, (1, None)),
}


def peaks_of(*density):
    return find_peaks(Problem(None, *density, max_evaluations=50_000).target(), seed=0)


@pytest.mark.parametrize("name", IMPROPER)
def test_an_improper_density_is_called_so(name):
    with pytest.raises(dqmc.DqmcError, match="improper"):
        peaks_of(*IMPROPER[name])


@pytest.mark.parametrize("name", PROPER)
def test_a_proper_density_passes(name):
    assert peaks_of(*PROPER[name])
