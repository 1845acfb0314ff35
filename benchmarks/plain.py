"""The rivals of our tuned path: eager float32 loops, as a paper's authors would write them."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from dqmc.transport import Diffusion, FlowTransport, Gaussian, Schedule


class PlainMLP(nn.Module):
    """The function of one of our MLPs, layer by layer."""

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.layers = network

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        layers = self.layers
        hidden, shifts = layers.stem(x), layers.time(layers.embedding(t)).chunk(len(layers.inner), dim=1)
        for inner, outer, shift in zip(layers.inner, layers.outer, shifts, strict=True):
            hidden = hidden + outer(functional.silu(inner(hidden) + shift))
        return layers.head(hidden)


@torch.no_grad()
def ddim_samples(flow: FlowTransport, n: int) -> Tensor:
    """Of a network that predicts the noise, with zeros as its condition if it takes one."""
    x = torch.randn(n, *flow.latent_shape, device=flow.device)
    condition = [x.new_zeros(n, *flow.condition_shape)] if flow.condition_shape else []
    for t, s in pairwise(flow.solver.times()):
        (alpha, sigma), (next_alpha, next_sigma) = flow.schedule.scales_at(t), flow.schedule.scales_at(s)
        noise = flow.network(x, x.new_full((n,), t), *condition)
        x = next_alpha / alpha * (x - sigma * noise) + next_sigma * noise
    return x


def ddim_mean(flow: FlowTransport, batches: int, size: int) -> Tensor:
    return sum(ddim_samples(flow, size).sum(0) for _ in range(batches)).cpu() / (batches * size)


def mlp_model(flow: FlowTransport) -> Diffusion:
    """Like ours, it embeds the time once for the whole batch."""
    network = PlainMLP(flow.network)
    return Diffusion(lambda x, t: network(x, x.new_full((1,), t)), flow.schedule, flow.prediction)


def euler_estimate(flow: FlowTransport, n: int, log_prob: Callable[[Tensor], Tensor] | None = None) -> float:
    """One replicate's mean of |x|^2, with importance weights from autograd's Jacobians if there is a `log_prob`."""
    model, x = mlp_model(flow), torch.randn(n, flow.dim, device=flow.device)
    log_density = Gaussian().log_prob(x)
    for t, s in pairwise(flow.solver.times()):
        with torch.set_grad_enabled(log_prob is not None):
            y = x.requires_grad_(log_prob is not None) + (s - t) * model.velocity(x, t)
            if log_prob is not None:
                rows = [torch.autograd.grad(part.sum(), x, retain_graph=True)[0] for part in y.unbind(1)]
                log_density = log_density - torch.linalg.slogdet(torch.stack(rows, dim=1)).logabsdet
        x = y.detach()
    weights = 1 if log_prob is None else (log_prob(x) - log_density).exp()
    return (weights * x.square().sum(1)).mean().item()


def training_step(network: nn.Module, schedule: Schedule, clean: Tensor, *condition: Tensor) -> Callable[[], None]:
    """One step of Adam on the noise's squared error. Its batch is on the device already, and it keeps no average."""
    optimizer = torch.optim.Adam(network.train().parameters(), 1e-4)
    times = torch.linspace(0.001, 1, 1000, dtype=torch.float64)
    table = torch.stack([times, *schedule.scales(times)]).to(clean)

    def step() -> None:
        t, *scales = table[:, torch.randint(len(times), (len(clean),), device=clean.device)]
        alpha, sigma = (scale.view(-1, *[1] * (clean.ndim - 1)) for scale in scales)
        noise = torch.randn_like(clean)
        optimizer.zero_grad()
        functional.mse_loss(network(alpha * clean + sigma * noise, t, *condition), noise).backward()
        optimizer.step()

    return step
