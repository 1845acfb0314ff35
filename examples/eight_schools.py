"""Posterior means and the evidence of Rubin's eight schools, from the density alone."""

import torch
from torch.distributions import HalfCauchy, Normal, constraints

import dqmc

EFFECTS = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])


def log_prob(x):
    """The non-centred joint density of (mu, tau, eta_1, ..., eta_8) and the data."""
    mu, tau, eta = x[:, 0], x[:, 1], x[:, 2:]
    theta = mu[:, None] + tau[:, None] * eta
    prior = Normal(0.0, 5.0).log_prob(mu) + HalfCauchy(5.0).log_prob(tau) + Normal(0.0, 1.0).log_prob(eta).sum(1)
    return prior + Normal(theta, ERRORS.to(x)).log_prob(EFFECTS.to(x)).sum(1)


def quantities(x):
    """mu, tau and theta_1."""
    return torch.stack([x[:, 0], x[:, 1], x[:, 0] + x[:, 1] * x[:, 2]], dim=1)


def main():
    transport = dqmc.fit(log_prob=log_prob, dim=10, constraints={1: constraints.positive}, seed=0)
    result = dqmc.estimate(quantities, transport, seed=0)
    for name, value, half_width in zip(["mu", "tau", "theta_1"], result.value, result.half_width(), strict=True):
        print(f"E[{name}] = {value:.4f} ± {half_width:.4f}")
    print(f"log evidence = {result.log_normalizer:.4f} (standard error {result.log_normalizer_stderr:.4f})")
    print(f"ESS = {result.ess:.2f}")
    return result


if __name__ == "__main__":
    main()
