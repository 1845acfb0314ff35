"""Networks whose flows are known in closed form, and small helpers built on them."""

import torch
from torch import nn

from dqmc.networks import MLP
from dqmc.transport import ContinuousVP, Euler, FlowTransport

SCHEDULE = ContinuousVP()


class MixtureField(nn.Module):
    """The ideal network for equal parts of N(mean, std^2 I); a condition shifts every mean."""

    def __init__(self, means, std=1.0, prediction="drift", schedule=SCHEDULE):
        super().__init__()
        self.means = nn.Parameter(torch.tensor(means, dtype=torch.float64), requires_grad=False)
        self.std, self.prediction, self.schedule = std, prediction, schedule

    def forward(self, x, t, condition=None):
        alpha, sigma = self.schedule.scales_at(t[0].item())
        variance = (alpha * self.std) ** 2 + sigma**2
        means = self.means if condition is None else self.means + condition[:, None]
        offsets = x[:, None] - alpha * means
        shares = (-offsets.square().sum(-1) / (2 * variance)).softmax(1)
        noise = sigma * (shares[..., None] * offsets).sum(1) / variance
        sample = (x - sigma * noise) / alpha
        velocity = alpha * noise - sigma * sample
        outputs = {"noise": noise, "sample": sample, "v": velocity, "velocity": velocity, "drift": velocity / sigma}
        return outputs[self.prediction]


def mixture_flow(means, std=1.0, solver=None, prediction="drift", schedule=SCHEDULE):
    network = MixtureField(means, std, prediction, schedule)
    options = {"schedule": schedule, "prediction": prediction, "solver": solver or Euler(8), "dtype": torch.float64}
    return FlowTransport(network, len(means[0]), **options)


def random_mlp(shape, condition_shape=None, scale=0.1, seed=0, **options):
    """An untrained float64 MLP whose output is not zero."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = MLP(shape, condition_shape, **{"width": 16, "blocks": 2} | options).double()
        nn.init.normal_(network.head.weight, std=scale)
    return network


def standard_normal(x):
    return torch.distributions.Normal(0.0, 1.0).log_prob(x).sum(1)


def squared_norm(x):
    return x.square().sum(1)
