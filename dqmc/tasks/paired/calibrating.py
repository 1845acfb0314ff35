"""Fits a model's `Calibration` on the validation times.

For the cosine coefficients of M members x and the truth y, summed over the times and over one octave of one channel,

    spread^2 = the members' variance        skill^2 = (their mean - y)^2 - spread^2 / M

Each round multiplies that octave's factor by skill / spread, so a model that is linear in its noise needs one round.
All rounds use the same noise, so that they converge.

A network blurs an atom, and its members then drizzle where the truth is dry. So each round also moves the border of
each atom, until the members lie on it as often as the truth does.
"""

import copy
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.errors import DqmcWarning
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.samplers.streams import Purpose, integer_seed, torch_generator
from dqmc.samplers.thinning import thinned
from dqmc.transfers import CPU, upload
from dqmc.transport import FlowTransport
from dqmc.transport.coordinates.bounds import Bounds, BoundsTransform
from dqmc.transport.coordinates.calibration import Calibration, cosine_basis
from dqmc.transport.coordinates.regression import Regression

log = logging.getLogger(__name__)

CLOSE_ENOUGH = 0.15
Pair = Callable[[int], tuple[Tensor, Tensor]]
ROUNDS = 2
# A round draws about this many samples, and at least 2 for each time.
SAMPLES, MAX_MEMBERS, LARGEST_BATCH = 384, 8, 64
# The network never saw noise that is far from standard.
LOWEST_GAIN, HIGHEST_GAIN = 0.5, 2.0
# The log of a factor from k coefficients has the variance 1 / 2k, and is a priori within about 1/4 of 0.
PRIOR_COEFFICIENTS = 8
# The shifts that are tried, in gaps. A border stays short of its atom.
SHIFTS = torch.linspace(-0.75, 2, 111, dtype=torch.float64, device=CPU)


class CalibrationFit(NamedTuple):
    """Each channel's spread over its skill `before` the `calibration`, and as it should be `after` it."""

    calibration: Calibration
    before: list[float]
    after: list[float]


def fitted_calibration(model: FlowTransport, pair: Pair, times: Sequence[int], seed: int) -> CalibrationFit:
    """`pair(time)` gives a target and its condition."""
    fit, times = model.coordinates, [times[number] for number in thinned(len(times), SAMPLES // 2)]
    assert isinstance(fit, Regression)
    channels, basis = len(fit.scale), cosine_basis(*fit.scale.shape[1:])
    in_octave = torch.nn.functional.one_hot(basis.octaves.flatten()).double()
    gains = torch.ones(channels, in_octave.shape[1], dtype=torch.float64, device=CPU)
    calibration, ratios = Calibration(fit, gains.tolist(), [[0.0, 0.0]] * channels), []
    coefficients = len(times) * in_octave.sum(0)
    trust = coefficients / (coefficients + PRIOR_COEFFICIENTS)
    for _ in range(ROUNDS):
        bounds = calibration.coordinates.bounds or [{}] * channels
        transform, atoms = BoundsTransform(bounds), [_Atoms(Bounds(**each)) for each in bounds]
        sums = torch.zeros(2, *fit.scale.shape, dtype=torch.float64, device=CPU)
        for free, truths in _free_samples(model, calibration, pair, times, seed):
            errors = basis.coefficients((transform.to_bounded(free) - truths).nan_to_num(0.0))
            variance = errors.var(1)
            sums += torch.stack([variance, errors.mean(1).square() - variance / errors.shape[1]]).sum(1)
            for each, own, truth in zip(atoms, free.unbind(2), transform.to_free(truths).unbind(2), strict=True):
                each.add(own, truth)
        variance, squared_error = sums.flatten(2) @ in_octave
        ratios.append((variance.sum(1) / squared_error.sum(1)).sqrt().tolist())
        factors = (squared_error.clamp(min=0) / variance).sqrt().nan_to_num(1.0, 1.0)
        tried, gains = gains, (gains * factors.clamp(min=LOWEST_GAIN) ** trust).clamp(LOWEST_GAIN, HIGHEST_GAIN)
        shifts = [each.shifts() for each in atoms]
        calibration = Calibration(fit, gains.round(decimals=3).tolist(), shifts, repr(model.solver))
    after = ((variance * (gains / tried) ** 2).sum(1) / squared_error.sum(1)).sqrt()
    return CalibrationFit(calibration, ratios[0], after.tolist())


def report_calibration(channels: Sequence[str], fit: CalibrationFit) -> None:
    for channel, before, after, gains in zip(channels, fit.before, fit.after, fit.calibration.gains, strict=True):
        factors = ", ".join(f"{gain:.2f}" for gain in gains)
        log.info(f"  {channel}: spread over skill from {before:.2f} to {after:.2f}, by {factors} (large scales first)")
        if abs(after - 1) > CLOSE_ENOUGH and {LOWEST_GAIN, HIGHEST_GAIN} & set(gains):
            message = (
                f"The spread of {channel} stays at {after:.2f} of its error, since a factor is at its limit. Train "
                "longer, take more solver steps, or check the validation times for a drift."
            )
            warnings.warn(message, DqmcWarning, stacklevel=2)


def _free_samples(
    model: FlowTransport, calibration: Calibration, pair: Pair, times: Sequence[int], seed: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Members (times, members, *shape) before their bounds, and truths (times, 1, *shape), in float64 on the CPU."""
    members = min(max(SAMPLES // len(times), 2), MAX_MEMBERS)
    at_once = max(min(Integrand(None, model).default_batch_size, LARGEST_BATCH) // members, 1)
    free = copy.copy(model)
    free.calibration = Calibration(replace(calibration.coordinates, bounds=None), **calibration.as_record())
    for chunk in (times[start : start + at_once] for start in range(0, len(times), at_once)):
        truths, conditions = (torch.stack(each) for each in zip(*map(pair, chunk), strict=True))
        generators = [torch_generator(seed, Purpose.CALIBRATION, time) for time in chunk]
        z = torch.cat([torch.randn(members, *model.latent_shape, generator=each, device=CPU) for each in generators])
        free.condition = upload(conditions.repeat_interleave(members, 0), model.device)  # one for each row
        with torch.random.fork_rng(devices=[]):  # a solver may add noise of its own
            torch.default_generator.manual_seed(integer_seed(seed, Purpose.CALIBRATION, chunk[0], 1))
            samples = free(z).cpu().double()
        yield samples.unflatten(0, (len(chunk), members)), truths[:, None].double()


class _Atoms:
    """For each atom of one channel and each of `SHIFTS`: the members beyond its border, minus the truths on it."""

    def __init__(self, bounds: Bounds) -> None:
        self.borders, self.gaps = bounds.borders, (bounds.lower_gap, bounds.upper_gap)
        self.excess = torch.zeros(2, len(SHIFTS), dtype=torch.float64, device=CPU)

    def add(self, free: Tensor, truths: Tensor) -> None:
        is_known = ~(truths.isnan() | free[:, :1].isnan())
        for side, inwards in enumerate((1, -1)):
            if self.gaps[side]:
                depths = inwards * (free[is_known.expand_as(free)] - self.borders[side]) / self.gaps[side]
                beyond = torch.searchsorted(depths.sort().values, SHIFTS) / free.shape[1]
                self.excess[side] += beyond - (inwards * (truths[is_known] - self.borders[side]) <= 0).sum()

    def shifts(self) -> list[float]:
        """Of equally good ones, the smallest."""
        best = (self.excess.abs() + 1e-6 * SHIFTS.abs()).argmin(1)
        return [float(f"{gap * SHIFTS[number]:.4g}") for gap, number in zip(self.gaps, best, strict=True)]
