"""A network, a schedule and what the network predicts, seen as a probability-flow ODE.

The ODE is dx/dt = f(x, t) - g(t)^2 score(x, t) / 2 (Chen and Yu, section 2.4). A variance-preserving schedule has
f = -beta x / 2 and g^2 = beta.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dqmc.errors import check_choice
from dqmc.transport.diffusion.schedules import Schedule

# "velocity" is the released spelling of "v". Everywhere else the word means dx/dt.
PREDICTIONS = ("noise", "v", "sample", "drift", "velocity")


def input_and_target(
    prediction: str, output: Tensor, x: Tensor, noise: Tensor, alpha: Tensor, sigma: Tensor
) -> tuple[Tensor, Tensor]:
    """The two tensors whose distance is the training loss, for clean data `x` and the `noise` added to it.

    `output` is the network's at alpha x + sigma noise. All three are (n, *event), and `alpha` and `sigma` broadcast to
    that. A drift is compared as v = sigma drift, so that its target stays finite as sigma goes to 0.
    """
    if prediction == "noise":
        return output, noise
    if prediction == "sample":
        return output, x
    predicted_v = sigma * output if prediction == "drift" else output
    return predicted_v, alpha * noise - sigma * x


@dataclass(frozen=True)
class Diffusion:
    """What a solver sees. With x_t = alpha x_0 + sigma noise, `network(x_t, t)` predicts one of:

    - `noise`: the noise;
    - `sample`: x_0;
    - `v`: alpha noise - sigma x_0;
    - `drift`: v / sigma, so that the ODE's field is beta alpha / 2 times the output, with no pole at t = 0.

    `fresh_noise(x)` gives standard normals of the shape of `x`, stratified over its rows during an estimate.
    """

    network: Callable[[Tensor, float], Tensor]
    schedule: Schedule
    prediction: str = "noise"
    fresh_noise: Callable[[Tensor], Tensor] = torch.randn_like

    def __post_init__(self) -> None:
        check_choice("prediction", self.prediction, PREDICTIONS)

    def _predicted_v(self, x: Tensor, t: float, alpha: float, sigma: float) -> Tensor:
        """Any kind of output as v, by noise = sigma x + alpha v and x_0 = alpha x - sigma v."""
        output = self.network(x, t)
        if self.prediction == "noise":
            return (output - sigma * x) / alpha
        if self.prediction == "sample":
            return (alpha * x - output) / sigma
        if self.prediction == "drift":
            return sigma * output
        return output

    def denoise(self, x: Tensor, t: float) -> tuple[Tensor, Tensor]:
        """The predicted x_0 = alpha x - sigma v and noise = sigma x + alpha v, for a batch `x`, (n, *event)."""
        alpha, sigma = self.schedule.scales_at(t)
        v = self._predicted_v(x, t, alpha, sigma)
        return alpha * x - sigma * v, sigma * x + alpha * v

    def velocity(self, x: Tensor, t: float) -> Tensor:
        """The field of the probability-flow ODE at a batch `x`, (n, *event). With score = -noise / sigma,

            dx/dt = -beta (x + score) / 2 = beta alpha v / (2 sigma)

        Chen and Yu call this field v_theta. It is not the prediction v.
        """
        alpha, sigma = self.schedule.scales_at(t)
        beta = self.schedule.beta(t)
        v = self._predicted_v(x, t, alpha, sigma)
        return beta * alpha / (2 * sigma) * v
