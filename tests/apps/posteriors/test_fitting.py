import logging
import math
import os
import random
import signal

import numpy as np
import pytest
import torch
from torch import distributions
from torch.distributions import constraints

import dqmc
from dqmc.apps.posteriors.problem import as_box
from tests.exact import standard_normal

QUICK = {"train_steps": 300, "width": 32}


def draws(log_prob, dim):
    return dqmc.tasks.Custom(log_prob=log_prob, dim=dim).training_data(0, False).train.samples


def test_the_pilot_finds_separated_modes_in_their_proportions():
    def log_prob(x):
        return torch.logaddexp(math.log(0.8) + standard_normal(x - 12), math.log(0.2) + standard_normal(x + 12))

    assert (draws(log_prob, 3)[:, 0] > 0).double().mean().item() == pytest.approx(0.8, abs=0.04)


def test_the_pilot_copes_with_bad_scales_and_correlation():
    scales, mean = torch.tensor([1e-4, 1.0, 1e3]).double(), torch.tensor([2.0, -300.0, 5e3]).double()
    correlation = 0.01 * torch.eye(3).double() + 0.99
    target = distributions.MultivariateNormal(mean, correlation * scales * scales[:, None])
    white = torch.linalg.solve(target.scale_tril, (draws(target.log_prob, 3) - mean).T)
    np.testing.assert_allclose(white.mean(1), 0, atol=0.08)
    np.testing.assert_allclose(white.cov(), np.eye(3), atol=0.1)


def test_a_constrained_posterior_and_its_evidence(tmp_path):
    def log_prob(x):  # Gamma(3, 2) and Beta(2, 5), without their constants
        return 2 * x[:, 0].log() - 2 * x[:, 0] + x[:, 1].log() + 4 * (1 - x[:, 1]).log()

    bounds = [constraints.positive, constraints.unit_interval]
    dqmc.fit(log_prob=log_prob, dim=2, constraints=bounds, **QUICK).save(tmp_path / "model.ckpt")
    result = dqmc.estimate(lambda x: x, dqmc.load(tmp_path / "model.ckpt"), log_prob=log_prob, n=1024)
    assert ((result.value - torch.tensor([1.5, 2 / 7])).abs() < 4 * result.stderr).all()
    assert abs(result.log_normalizer - math.log(2 / 8 / 30)) < 4 * result.log_normalizer_stderr < 0.002


def test_a_distribution_brings_its_dimension_support_and_dtype():
    target = distributions.Gamma(torch.tensor([2.0, 5.0]), 1.0)
    assert (dqmc.fit(log_prob=target, train_steps=1, width=4)(3 * dqmc.randn(64, 2, seed=0)) > 0).all()
    matrix = torch.eye(2, dtype=torch.float64)
    assert (
        dqmc.fit(log_prob=lambda x: standard_normal(x @ matrix), dim=2, train_steps=1, width=4).dtype == torch.float64
    )


def test_a_density_that_overflows_far_out_is_fitted():
    def log_prob(x):  # the scale underflows at some of the pilot's first points
        return distributions.Normal(0.0, x[:, 0].exp()).log_prob(x[:, 1]) - 2 * x[:, 0] ** 2

    x = dqmc.fit(log_prob=log_prob, dim=2, train_steps=1, width=4)(dqmc.randn(256, 2, seed=0))
    assert x[:, 0].std().item() == pytest.approx(0.5, abs=0.03)
    with pytest.raises(ValueError, match="scale"):
        distributions.Normal(0.0, -1.0)


def test_fit_from_a_file_keeps_names_and_leaves_no_trace(tmp_path, monkeypatch, capfd):
    import dqmc.training.loop

    values = np.random.default_rng(0).gamma(2.0, size=(4000, 2)) * [1, 100]
    np.savetxt(tmp_path / "draws.csv", values, delimiter=",", header="a,b", comments="")
    monkeypatch.chdir(tmp_path)

    def state():
        loggers = [logging.getLogger(name) for name in (None, "lightning.pytorch", "lightning.fabric")]
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return generators, [(x.level, x.handlers[:]) for x in loggers], dict(os.environ), handlers, os.listdir()

    before = state()
    transport = dqmc.fit("draws.csv", constraints={"a": constraints.positive, 1: "positive"}, **QUICK)
    assert state() == before
    assert capfd.readouterr() == ("", "")
    assert transport.names == ("a", "b")
    np.testing.assert_allclose(dqmc.estimate(lambda x: x, transport, n=1024).value, values.mean(0), rtol=0.05)


def test_the_same_seed_fits_the_same_model():
    x, z = dqmc.randn(256, 2, seed=0).exp(), dqmc.randn(4, 2, seed=0)
    first, again, other = (dqmc.fit(x, seed=seed, train_steps=5, width=8)(z) for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_constraints_become_bounds():
    box = as_box([constraints.real, constraints.less_than(2.0), constraints.interval(-1, 3), [1, None], "positive"], 5)
    assert (box.lower, box.upper) == ([None, None, -1, 1, 0], [None, 2, 3, None, None])


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("pair", [(0, 150), [-0.5, None], (None, np.float32(2)), np.arange(2.0), torch.arange(2)])
def test_one_pair_of_bounds_holds_for_all_parameters(pair, dim):
    box = as_box(pair, dim)
    assert (box.lower, box.upper) == ([pair[0]] * dim, [pair[1]] * dim)


def test_arrays_of_bounds_for_each_parameter():
    assert as_box(np.array([[0, 1], [2, 3], [4, np.inf]]), 3).upper == [1, 3, None]
    assert as_box({"b": np.array([[0, 2], [1, 3]])[:, ::-1]}, 2, ["b[0]", "b[1]"]).upper == [3, 1]


def test_two_pairs_under_one_name_are_refused_if_they_read_two_ways():
    with pytest.raises(dqmc.DqmcError, match=r"\(0, 2\).*for the first.*\(0, 1\).*for the second"):
        as_box({"b": [(0, 1), (2, 3)]}, 2, ["b[0]", "b[1]"])
    assert as_box({"b[0]": (0, 1), "b[1]": (2, 3)}, 2, ["b[0]", "b[1]"]).upper == [1, 3]


def test_two_constraints_are_not_taken_for_a_pair_of_bounds():
    assert as_box([None, (0, 1)], 2).upper == [None, 1]
    with pytest.raises(dqmc.DqmcError, match="one for each"):
        as_box([None, None], 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to fit"),
        ({"log_prob": standard_normal}, "Give dim"),
        ({"log_prob": lambda x: x[:, 5], "dim": 2}, "check dim"),
        ({"log_prob": lambda x: x, "dim": 2}, "must return"),
        ({"log_prob": lambda x: -torch.sum(x**2), "dim": 2}, "last axis only"),
        ({"log_prob": lambda x: x[:, 0].log(), "dim": 1}, "constraints"),
        ({"log_prob": lambda x: x[:, 0] * 0 - math.inf, "dim": 1}, "finite at only 0"),
        ({"log_prob": lambda x: x[:, 0].abs(), "dim": 1}, "proper"),
        ({"log_prob": distributions.Poisson(1.0)}, "not supported"),
        ({"log_prob": standard_normal, "dim": 2, "constraints": ["real"]}, "one for each"),
        ({"samples": dqmc.randn(32, 2, seed=0), "dim": 3}, "must agree"),
        ({"samples": dqmc.randn(32, 2, seed=0), "constraints": "positive"}, "outside its constraint"),
        ({"samples": dqmc.randn(32, 1, seed=0).repeat(1, 2)}, "linearly dependent"),
        ({"samples": dqmc.randn(32, 2, seed=0), "heder": True}, "Did you mean 'header'"),
        ({"log_prob": standard_normal, "dim": 2, "trainsteps": 3}, "Did you mean 'train_steps'"),
        ({"log_prob": standard_normal, "dim": 2, "rung": "gausian"}, "Did you mean 'gaussian'"),
        ({"log_prob": lambda x: 0 * x[:, 0] - 1e10, "dim": 1}, "stands for zero density"),
        ({"log_prob": lambda x: 0 * x[:, 0], "dim": 2}, "proper"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        dqmc.fit(**options)


def test_a_fit_does_not_warn_of_its_own_sizes(recwarn):
    dqmc.fit(
        log_prob=lambda x: -x.square().sum(1), dim=10, rung="network", train_steps=1, width=4, max_evaluations=20_000
    )
    assert not [each for each in recwarn if "power of two" in str(each.message)]
