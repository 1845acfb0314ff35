"""Densities with known expectations. Those of TARGETS are normalized."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Categorical, Gamma, Independent, MixtureSameFamily, MultivariateNormal, Normal, StudentT


@dataclass(frozen=True)
class Target:
    log_prob: object
    dim: int
    f: Callable[[Tensor], Tensor]
    truth: float


def squared_norm(x: Tensor) -> Tensor:
    return x.double().square().sum(1)


def with_second_moment(distribution: torch.distributions.Distribution) -> Target:
    truth = (distribution.mean.double() ** 2 + distribution.variance).sum().item()
    return Target(distribution, distribution.mean.numel(), squared_norm, truth)


def mixture(weights: list[float], means: Tensor, scales: list[float]) -> Target:
    parts = Independent(Normal(means, torch.tensor(scales)[:, None].expand_as(means)), 1)
    return with_second_moment(MixtureSameFamily(Categorical(torch.tensor(weights)), parts))


def banana(x: Tensor) -> Tensor:
    return Normal(0.0, 1.0).log_prob(x[:, 0]) + Normal(x[:, 0] ** 2, 0.5).log_prob(x[:, 1])


def funnel(x: Tensor) -> Tensor:
    scale = (x[:, :1] / 2).exp()
    return Normal(0.0, 3.0).log_prob(x[:, 0]) + Normal(0.0, scale).log_prob(x[:, 1:]).sum(1)


def clutter(dim: int) -> Target:
    """Minka's clutter problem, and normals beside it. If all four values are outliers, the mean has its wide prior."""
    y = torch.tensor([1.2, 0.4, 2.2, 1.9], dtype=torch.float64)

    def log_prob(x: Tensor) -> Tensor:
        x = x.double()
        terms = (Normal(x[:, :1], 1.0).log_prob(y) + math.log(0.9), Normal(0.0, 10.0).log_prob(y) + math.log(0.1))
        return torch.logaddexp(*terms).sum(1) - (x[:, 0] / 100) ** 2 / 2 - squared_norm(x[:, 1:]) / 2

    grid = torch.linspace(-800, 800, 400_001, dtype=torch.float64)
    truth = log_prob(grid[:, None]).softmax(0) @ grid**2
    return Target(log_prob, dim, lambda x: x[:, 0].double() ** 2, truth.item())


def correlated_gaussian(dim: int) -> Target:
    """Neighbours have a correlation of 0.9, and the scales span four decades; f is a product of two coordinates."""
    scales, index = torch.logspace(-2, 2, dim), torch.arange(dim)
    root = scales[:, None] * torch.linalg.cholesky(0.9 ** (index[:, None] - index).abs())
    target = MultivariateNormal(scales, scale_tril=root)
    return Target(target, dim, lambda x: x[:, 0].double() * x[:, -1], 1 + 0.9 ** (dim - 1))


TARGETS = {
    "gamma, 1-D": with_second_moment(Gamma(3.0, 2.0)),
    "banana, 2-D": Target(banana, 2, squared_norm, 1 + 3 + 0.25),
    "unequal mixture, 2-D": mixture([0.75, 0.25], torch.tensor([[4.0, -1.0], [-2.0, 1.5]]), [1.0, 0.6]),
    "Student t(8), 5-D": with_second_moment(StudentT(torch.full((5,), 8.0))),
    "mixture, 10-D": mixture(
        [0.6, 0.4], torch.stack([torch.arange(10.0).cos(), -torch.arange(10.0).cos()]) * 1.5, [1, 1.0]
    ),
    "centred funnel, 10-D": Target(funnel, 10, lambda x: x[:, 0] ** 2, 9.0),
    "correlated Gaussian, 30-D": correlated_gaussian(30),
    "gammas, 30-D": with_second_moment(Gamma(torch.linspace(2, 8, 30), 2.0)),
}
