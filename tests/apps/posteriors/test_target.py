"""A fitted model answers for its density, and for itself only when asked to."""

import copy
import pickle

import pytest
import torch

import dqmc

# For the density exp(-x^6 / 6), E x^6 = 1. A Gaussian of the same variance has 2.9.
SIZE = {"n": 256, "replicates": 8, "seed": 0}


def log_prob(x):
    return -(x**6).sum(1) / 6


def sixth(x):
    return x[:, 0] ** 6


@pytest.fixture(scope="module")
def fitted():
    return dqmc.fit(log_prob=log_prob, dim=1, rung="gaussian", seed=0)


def test_a_fitted_model_is_weighted_by_its_density(fitted):
    for model in (fitted, copy.deepcopy(fitted), fitted.using(steps=3)):
        assert dqmc.estimate(sixth, model, **SIZE).value == pytest.approx(1, abs=0.01)
    assert float(dqmc.ensemble(fitted, **SIZE).mean(sixth).value) == pytest.approx(1, abs=0.01)
    gains = [dqmc.compare(sixth, fitted, samplers="lhs", seed=0, **told) for told in ({}, {"log_prob": log_prob})]
    assert gains[0] == gains[1] != dqmc.compare(sixth, fitted, samplers="lhs", seed=0, estimator="plain")


def test_another_density_or_none_can_be_named(fitted):
    narrow = torch.distributions.Normal(0.0, 0.5)
    assert dqmc.estimate(sixth, fitted, log_prob=narrow, **SIZE).value == pytest.approx(15 / 64, abs=0.01)
    assert dqmc.ensemble(fitted, estimator="plain", **SIZE).mean(sixth).value > 2
    with pytest.raises(dqmc.DqmcError, match="Leave out one"):
        dqmc.estimate(sixth, fitted, log_prob=narrow, estimator="plain")


def test_a_model_that_has_lost_its_density_is_refused(fitted, tmp_path):
    fitted.save(tmp_path / "model.ckpt")
    for model in (dqmc.load(tmp_path / "model.ckpt"), pickle.loads(pickle.dumps(fitted))):
        for run in (dqmc.ensemble, lambda m: dqmc.estimate(sixth, m), lambda m: dqmc.compare(sixth, m)):
            with pytest.raises(dqmc.DqmcError, match=r'log_prob=.*estimator="plain"'):
                run(model)
        assert dqmc.estimate(sixth, model, log_prob=log_prob, **SIZE).value == pytest.approx(1, abs=0.01)
        assert dqmc.ensemble(model, estimator="plain", **SIZE).weights is None


def test_a_tail_is_not_the_proposals_unless_that_is_meant(fitted):
    with pytest.raises(dqmc.DqmcError, match='estimator="plain"'):
        dqmc.tail(sixth, fitted, threshold=1.0)
    assert 0.1 < dqmc.tail(sixth, fitted, threshold=1.0, estimator="plain").probability().value < 0.3


def test_a_density_whose_data_have_changed_is_refused():
    centre = torch.zeros(1)
    fitted = dqmc.fit(log_prob=lambda x: -(x[:, 0] - centre).square(), dim=1, seed=0)
    centre += 0.5
    with pytest.raises(dqmc.DqmcError, match="data have changed"):
        dqmc.ensemble(fitted)
