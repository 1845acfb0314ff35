"""Fits a model's `Calibration` on the validation times.

For the cosine coefficients of M members x and the truth y, summed over the times and over one octave of one channel,

    spread^2 = the members' variance        skill^2 = (their mean - y)^2 - spread^2 / M

Each round multiplies that octave's factor by skill / spread, so a model that is linear in its noise needs one round.
All rounds use the same noise, so that they converge.

A network blurs an atom, and its members then drizzle where the truth is dry. So each round also moves the border of
each atom, until the members lie on it as often as the truth does.

The method and its constants are dqmc's own heuristic.
"""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.apps.paired.bounds import Bounds, BoundsTransform
from dqmc.apps.paired.model import Calibration, PairedTransport, cosine_basis
from dqmc.apps.paired.regression import Regression
from dqmc.devices import CPU, upload
from dqmc.errors import DqmcWarning
from dqmc.estimators.integrand import Integrand
from dqmc.estimators.plan import split_rows
from dqmc.formatting import format_number
from dqmc.samplers.points import Purpose, integer_seed, thinned, torch_generator

log = logging.getLogger(__name__)

Pair = Callable[[int], tuple[Tensor, Tensor]]
"""From a time's number to its target and its condition."""

ROUNDS = 2
# A round draws about this many samples. A variance needs two for each time, so that bounds the times too.
SAMPLES, MIN_MEMBERS, MAX_MEMBERS = 384, 2, 8
MAX_BATCH_SIZE = 64
# A spread over skill that stays further than this from 1 gets a warning, if a factor is at its limit.
CLOSE_ENOUGH = 0.15
# The network never saw noise that is far from standard.
MIN_GAIN, MAX_GAIN = 0.5, 2.0
# The log of a factor from k coefficients has the variance 1 / 2k, and is a priori within about 1/4 of 0.
PRIOR_COEFFICIENTS = 8
# The shifts that are tried, in gaps. A border stays short of its atom.
SHIFTS = torch.linspace(-0.75, 2, 111, dtype=torch.float64, device=CPU)
# Far less than one member's count, so that a shift's size only breaks ties.
COST_OF_SHIFTING = 1e-6


class CalibrationFit(NamedTuple):
    """Each channel's spread over its skill `before` the `calibration`, and as it should be `after` it."""

    calibration: Calibration
    before: list[float]
    after: list[float]


class _Round(NamedTuple):
    """What one round's members show: spread^2 and skill^2 (channels, octaves), and each channel's atoms' shifts."""

    squared_spread: Tensor
    squared_skill: Tensor
    shifts: list[list[float]]

    def spread_over_skill(self, factors: Tensor | float = 1.0) -> list[float]:
        """For each channel, as it would be if each octave's spread were multiplied by its factor."""
        return ((self.squared_spread * factors**2).sum(1) / self.squared_skill.sum(1)).sqrt().tolist()


def fitted_calibration(model: PairedTransport, pair: Pair, times: Sequence[int], seed: int) -> CalibrationFit:
    """Each round multiplies the gain of an octave that has k coefficients over all `times` by

        (skill / spread)^trust,    trust = k / (k + PRIOR_COEFFICIENTS)

    That is the posterior mean of the factor's logarithm, so an octave with few coefficients moves less.
    """
    fit = model.coordinates
    assert isinstance(fit, Regression)
    times = [times[number] for number in thinned(len(times), SAMPLES // MIN_MEMBERS)]
    channels = len(fit.scale)
    octaves = cosine_basis(*fit.scale.shape[1:]).octaves
    in_octave = torch.nn.functional.one_hot(octaves.flatten()).double()  # (coefficients, octaves)
    k = len(times) * in_octave.sum(0)
    trust = k / (k + PRIOR_COEFFICIENTS)

    gains = torch.ones(channels, in_octave.shape[1], dtype=torch.float64, device=CPU)
    calibration = Calibration(fit, gains.tolist(), [[0.0, 0.0]] * channels)
    rounds = []
    for _ in range(ROUNDS):
        found = _measure(_free_samples(model, calibration, pair, times, seed), calibration.coordinates, in_octave)
        rounds.append(found)
        factors = (found.squared_skill.clamp(min=0) / found.squared_spread).sqrt().nan_to_num(1.0, 1.0)
        measured_gains = gains
        gains = (gains * factors.clamp(min=MIN_GAIN) ** trust).clamp(MIN_GAIN, MAX_GAIN)
        calibration = Calibration(fit, gains.round(decimals=3).tolist(), found.shifts, repr(model.solver))
    before = rounds[0].spread_over_skill()
    after = rounds[-1].spread_over_skill(gains / measured_gains)
    return CalibrationFit(calibration, before, after)


def _measure(samples: Iterator[tuple[Tensor, Tensor]], fit: Regression, in_octave: Tensor) -> _Round:
    """The module's two formulas, for the `_free_samples` of one round. Its members are independent."""
    basis = cosine_basis(*fit.scale.shape[1:])
    bounds = fit.bounds or [{}] * len(fit.scale)
    transform = BoundsTransform(bounds)
    atoms = [_Atoms(Bounds(**of_channel)) for of_channel in bounds]
    squared_spread = torch.zeros(fit.scale.shape, dtype=torch.float64, device=CPU)
    squared_skill = torch.zeros_like(squared_spread)
    for free, truths in samples:
        errors = basis.coefficients((transform.to_bounded(free) - truths).nan_to_num(0.0))
        members = errors.shape[1]
        variance = errors.var(1)
        squared_spread += variance.sum(0)
        squared_skill += (errors.mean(1).square() - variance / members).sum(0)
        free_truths = transform.to_free(truths)
        for channel, of_channel in enumerate(atoms):
            of_channel.add(free[:, :, channel], free_truths[:, :, channel])
    shifts = [of_channel.shifts() for of_channel in atoms]
    return _Round(squared_spread.flatten(1) @ in_octave, squared_skill.flatten(1) @ in_octave, shifts)


def report_calibration(channels: Sequence[str], fit: CalibrationFit) -> None:
    """Log each channel's factors, and warn of those that a limit keeps from being calibrated."""
    for channel, before, after, gains in zip(channels, fit.before, fit.after, fit.calibration.gains, strict=True):
        factors = ", ".join(format_number(gain, ".2f") for gain in gains)
        first, last = format_number(before, ".2f"), format_number(after, ".2f")
        log.info(f"  {channel}: spread over skill from {first} to {last}, by {factors} (large scales first)")
        is_at_a_limit = MIN_GAIN in gains or MAX_GAIN in gains
        if abs(after - 1) > CLOSE_ENOUGH and is_at_a_limit:
            message = (
                f"The spread of {channel} stays at {last} of its error, since a factor is at its limit. Train longer, "
                "take more solver steps, or check the validation times for a drift."
            )
            warnings.warn(message, DqmcWarning, stacklevel=2)


def _free_samples(
    model: PairedTransport, calibration: Calibration, pair: Pair, times: Sequence[int], seed: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Members (times, members, *shape) before their bounds, and truths (times, 1, *shape), in float64 on the CPU."""
    members = min(max(SAMPLES // len(times), MIN_MEMBERS), MAX_MEMBERS)
    at_once = max(min(Integrand(None, model).default_batch_size, MAX_BATCH_SIZE) // members, 1)
    free = model.calibrated(Calibration(replace(calibration.coordinates, bounds=None), **calibration.as_record()))
    for numbers in split_rows(range(len(times)), at_once):
        chunk = [times[number] for number in numbers]
        pairs = [pair(time) for time in chunk]
        truths = torch.stack([target for target, _ in pairs])
        conditions = torch.stack([condition for _, condition in pairs])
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
        self.borders = bounds.borders
        self.gaps = bounds.lower_gap, bounds.upper_gap
        self.excess = torch.zeros(2, len(SHIFTS), dtype=torch.float64, device=CPU)

    def add(self, free: Tensor, truths: Tensor) -> None:
        """Count members (times, members, ...) and truths (times, 1, ...), both before their bounds."""
        is_known = ~(truths.isnan() | free[:, :1].isnan())
        for side, inwards in enumerate((1, -1)):  # the lower bound, then the upper one
            if not self.gaps[side]:  # it has no atom
                continue
            depths = inwards * (free[is_known.expand_as(free)] - self.borders[side]) / self.gaps[side]
            members_beyond = torch.searchsorted(depths.sort().values, SHIFTS) / free.shape[1]
            truths_on_atom = (inwards * (truths[is_known] - self.borders[side]) <= 0).sum()
            self.excess[side] += members_beyond - truths_on_atom

    def shifts(self) -> list[float]:
        """For each side, the shift that leaves the least excess, to four digits. Of equally good ones, the smallest."""
        best = (self.excess.abs() + COST_OF_SHIFTING * SHIFTS.abs()).argmin(1)
        shifts = [(gap * SHIFTS[index]).item() for gap, index in zip(self.gaps, best, strict=True)]
        return [float(format_number(shift, ".4g")) for shift in shifts]
