import torch

import dqmc
from dqmc.tasks import Custom
from dqmc.training.scores import Scores
from tests.exact import standard_normal


def test_on_gaussian_data_the_target_is_the_exact_conditional_mean():
    std, alpha, sigma = 0.3, torch.tensor(0.8), torch.tensor(0.6)
    x, noise = (dqmc.randn(4096, 2, seed=0) * torch.tensor([std, 1.0])).split(1, dim=1)
    noised = alpha * x + sigma * noise
    clean, steadied = Scores.checked(x, -x / std**2).steadied(x, noise, alpha, sigma)
    torch.testing.assert_close(steadied, sigma * noised / ((alpha * std) ** 2 + sigma**2), atol=5e-3, rtol=0)
    torch.testing.assert_close(alpha * clean + sigma * steadied, noised)


def test_a_gradient_that_misleads_is_not_used():
    def scores(log_prob, samples):
        return Custom(samples, log_prob).training_data(0, False).train.scores

    z = dqmc.randn(4096, 1, seed=0)
    assert scores(standard_normal, z) is not None
    assert scores(lambda x: standard_normal(x).masked_fill(x[:, 0] < 0, -torch.inf), z.abs()) is None
    assert scores(lambda x: -(x.numpy() ** 2).sum(1) / 2, z) is None
