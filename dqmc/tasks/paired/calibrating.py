"""Fits the factors on a model's noise at which its spread equals its error, on the validation times.

For the cosine coefficients of M members x and the truth y, summed over the times and over one octave of one channel,

    spread^2 = the members' variance        skill^2 = (their mean - y)^2 - spread^2 / M

Each round multiplies that octave's factor by skill / spread. A model that is linear in its noise needs one round. All
rounds use the same noise, so that they converge.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.estimators.integrands.integrand import Integrand
from dqmc.samplers.streams import Purpose, integer_seed, torch_generator
from dqmc.transfers import CPU, upload
from dqmc.transport import FlowTransport
from dqmc.transport.calibration import Calibration, cosine_basis

ROUNDS = 2
# A round draws about this many samples, and at least 2 for each time.
SAMPLES, MOST_MEMBERS = 384, 8
# The network never saw noise that is far from standard.
LOWEST_GAIN, HIGHEST_GAIN = 0.5, 2.0


class Fitted(NamedTuple):
    """`gains` is (channels, octaves). `before` is each channel's spread over its skill without them."""

    gains: list[list[float]]
    before: list[float]


def fitted_calibration(
    model: FlowTransport, pair: Callable[[int], tuple[Tensor, Tensor]], times: Sequence[int], seed: int
) -> Fitted:
    """`pair(time)` gives a target and its condition."""
    times = times[:: math.ceil(2 * len(times) / SAMPLES)]
    model, ratios = model.uncalibrated(), []
    octaves = int(cosine_basis(*model.latent_shape[1:]).octaves.max()) + 1
    gains = torch.ones(model.latent_shape[0], octaves, dtype=torch.float64, device=CPU)
    for _ in range(ROUNDS):
        model.calibration = Calibration(gains.tolist(), model.latent_shape)
        with torch.random.fork_rng(devices=[]):  # a solver may add noise of its own
            torch.default_generator.manual_seed(integer_seed(seed, Purpose.CALIBRATION))
            variance, squared_error = _by_octave(model, pair, times, seed)
        ratios.append((variance.sum(1) / squared_error.sum(1)).sqrt().tolist())
        factors = (squared_error.clamp(min=0) / variance).sqrt().nan_to_num(1.0, 1.0)
        gains = (gains * factors).clamp(LOWEST_GAIN, HIGHEST_GAIN)
    return Fitted(gains.round(decimals=3).tolist(), ratios[0])


def _by_octave(
    model: FlowTransport, pair: Callable[[int], tuple[Tensor, Tensor]], times: Sequence[int], seed: int
) -> tuple[Tensor, Tensor]:
    """spread^2 and skill^2, each (channels, octaves)."""
    members = min(max(SAMPLES // len(times), 2), MOST_MEMBERS)
    basis, batch_size = cosine_basis(*model.latent_shape[1:]), min(Integrand(None, model).default_batch_size, 64)
    sums = torch.zeros(2, *model.latent_shape, dtype=torch.float64, device=CPU)
    at_once = max(batch_size // members, 1)
    for chunk in (times[start : start + at_once] for start in range(0, len(times), at_once)):
        truths, conditions = (torch.stack(each) for each in zip(*map(pair, chunk), strict=True))
        generators = [torch_generator(seed, Purpose.CALIBRATION, time) for time in chunk]
        z = torch.cat([torch.randn(members, *model.latent_shape, generator=each, device=CPU) for each in generators])
        each_its_own = copy.copy(model)
        each_its_own.condition = upload(conditions.repeat_interleave(members, 0), model.device)
        x = each_its_own(z).cpu().double().unflatten(0, (len(chunk), members))
        errors = basis.coefficients((x - truths[:, None]).nan_to_num(0.0))
        variance = errors.var(1)
        sums += torch.stack([variance, errors.mean(1).square() - variance / members]).sum(1)
    in_octave = torch.nn.functional.one_hot(basis.octaves.flatten()).double()
    variance, squared_error = sums.flatten(2) @ in_octave
    return variance, squared_error
