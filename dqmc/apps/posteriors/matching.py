"""Adaptive importance sampling: fit a model to weighted points, draw new points from it, and repeat.

The rules for stopping are dqmc's own. They compare the `quality` of one round's model with the best so far.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.posteriors.peaks import Peak
from dqmc.apps.posteriors.target import Assessment, Points, Target, assess, power_of_two_below, uncovered_among
from dqmc.apps.posteriors.whitening import Warp, Whitening, hinges
from dqmc.devices import CPU
from dqmc.ensembles.statistics import quantile_function
from dqmc.samplers.points import Seed, spawn

# A round has at most so many points, and takes at most one part in so many of the calls that are left.
MAX_POINTS, ROUND_DIVISOR = 2**15, 8
# A step's weights are tempered until one point in so many is effective, and so many for each dimension.
EFFECTIVE_DIVISOR, EFFECTIVE_PER_DIMENSION = 16, 3

GAUSSIAN_ROUNDS, GAUSSIAN_POINTS, GAUSSIAN_POINTS_PER_DIMENSION = 5, 2048, 256
ABOUT_AS_GOOD = 0.99  # a later Gaussian replaces the best one at this ratio of quality
GAUSSIAN_PROGRESS = 1.03  # below this ratio, its round has stalled
USABLE_ESS = 0.2  # above this, a stalled round is the last
FINAL_ESS = 0.97  # above this, any round but the first is
CONTROL_ESS = 0.5  # above this, the model's own moments are worth using as a control variate
# Floors that keep a covariance positive definite.
MIN_STD, MIN_EIGENVALUE = 1e-150, 1e-11

MIN_SKEWED_ROUNDS, MAX_SKEWED_ROUNDS, SKEWED_POINTS, SKEWED_POINTS_PER_DIMENSION = 3, 15, 4096, 400
# A round of the skewed fit takes time in proportion to its points times their dimension. This bounds their sum.
WARPED_VALUES = 2**20
# Qualities that end its rounds: the first round's, and a later one's.
FINAL_FIRST_QUALITY, FINAL_QUALITY = 0.98, 0.95
# Without this ratio of quality a round has stalled. So many in a row are allowed, unless the fit is steady.
SKEWED_PROGRESS, MAX_STALLED = 1.05, 2
# It is steady at this share of the best quality, with no weight above this many times the mean.
STEADY_QUALITY, STEADY_WEIGHT = 0.9, 30


class Match(NamedTuple):
    """A model without a network, which is its coordinates alone."""

    coordinates: Whitening
    assessment: Assessment


def match_gaussian(target: Target, peak: Peak, seed: Seed) -> Match | None:
    """From the Laplace approximation at the peak to the target's own mean and covariance."""
    best = None
    coordinates = Whitening.with_moments(peak.x, _positive_definite(peak.frame @ peak.frame.T), target.box)
    for number in range(GAUSSIAN_ROUNDS):
        count = _round_size(target, GAUSSIAN_POINTS, GAUSSIAN_POINTS_PER_DIMENSION)
        found = assess(target, coordinates.to_free, count, spawn(seed, number))
        if found is None:
            break
        has_stalled = best is not None and found.quality <= GAUSSIAN_PROGRESS * best.assessment.quality
        if best is None or found.quality > ABOUT_AS_GOOD * best.assessment.quality:
            best = Match(coordinates, found)
        if number > 0 and found.ess > (USABLE_ESS if has_stalled else FINAL_ESS):
            break

        latent_mean, latent_covariance = _latent_moments(found)
        (mean,), _ = coordinates.to_free(latent_mean[None])
        matrix = latent_mean.new_tensor(coordinates.matrix)
        covariance = _positive_definite(matrix @ latent_covariance @ matrix.T)
        coordinates = Whitening.with_moments(mean, covariance, target.box)
    return best


def _latent_moments(found: Assessment) -> tuple[Tensor, Tensor]:
    """The target's mean m, (dim,), and covariance C, (dim, dim), in the model's latent space, by tempered weights.

    Under the model's own weights the same sums m0 and C0 estimate 0 and I, and share most of their noise if the model
    is good. The estimates are then m - m0 and C + I - C0.
    """
    y = found.latents
    weights = found.tempered(_effective_points(found))
    mean, covariance = weights @ y, _covariance(y, weights)
    if found.ess > CONTROL_ESS:
        mean = mean - found.model_weights @ y
        covariance += torch.eye(y.shape[1], device=CPU) - _covariance(y, found.model_weights)
    return mean, covariance


def _covariance(y: Tensor, weights: Tensor) -> Tensor:
    return torch.atleast_2d(torch.cov(y.T, aweights=weights, correction=0))


def _positive_definite(covariance: Tensor) -> Tensor:
    """S V |D| V' S, for the standard deviations S and the correlation matrix V D V', with floors on S and |D|."""
    std = covariance.diagonal().abs().sqrt().clamp(min=MIN_STD)
    d, v = torch.linalg.eigh(covariance / std / std[:, None])
    return std[:, None] * (v * d.abs().clamp(min=MIN_EIGENVALUE)) @ v.T * std


def match_skewed(target: Target, start: Points, to_cover: Points, seed: Seed) -> Match | None:
    """Fit a warp to the `start`, and again to the points of that model while it gets better.

    A model's own points cannot show mass that it has lost, so it must also cover `to_cover` and all earlier rounds.
    """
    affordable = WARPED_VALUES // (_round_size(target, SKEWED_POINTS, SKEWED_POINTS_PER_DIMENSION) * target.dim)
    best, stalled = None, 0
    points, earlier = start, [to_cover]
    tempered: list[Points] = []
    for number in range(min(max(affordable, MIN_SKEWED_ROUNDS), MAX_SKEWED_ROUNDS)):
        coordinates = Whitening.of(points.free, target.box, points.weights, fit_warp(*points))
        count = _round_size(target, SKEWED_POINTS, SKEWED_POINTS_PER_DIMENSION)
        found = assess(target, coordinates.to_free, count, spawn(seed, number))
        if found is None:
            break
        lost = max(uncovered_among(each, coordinates, found.log_normalizer) for each in earlier)
        found = replace(found, uncovered=max(found.uncovered, lost))
        earlier.append(found.points())

        has_stalled = best is not None and found.quality <= SKEWED_PROGRESS * best.assessment.quality
        stalled = stalled + 1 if has_stalled else 0
        if best is None or found.quality > best.assessment.quality:
            best = Match(coordinates, found)
        is_final = found.quality > (FINAL_QUALITY if number > 0 else FINAL_FIRST_QUALITY)
        if is_final or stalled > MAX_STALLED or (has_stalled and _is_steady(found, best.assessment)):
            break

        # The points of the last two rounds together steady a step that rests on a few large weights.
        tempered = [*tempered[-1:], found.points(_effective_points(found))]
        points = _pooled(tempered)
    return best


def _is_steady(found: Assessment, best: Assessment) -> bool:
    largest_weight = found.weights.max().item() * len(found.weights)
    return found.quality > STEADY_QUALITY * best.quality and largest_weight < STEADY_WEIGHT


def _pooled(sets: list[Points]) -> Points:
    """Each set counts in proportion to its effective sample size, 1 / sum w^2."""
    weights = torch.cat([each.weights / each.weights.square().sum() for each in sets])
    free = torch.cat([each.free for each in sets])
    log_densities = torch.cat([each.log_densities for each in sets])
    return Points(free, weights / weights.sum(), log_densities)


def _round_size(target: Target, at_least: int, per_dimension: int) -> int:
    wanted = max(at_least, per_dimension * target.dim)
    return power_of_two_below(min(wanted, MAX_POINTS, target.left / ROUND_DIVISOR))


def _effective_points(found: Assessment) -> float:
    count, dim = found.latents.shape
    return max(count / EFFECTIVE_DIVISOR, EFFECTIVE_PER_DIMENSION * dim)


# Fitting a `Warp` to weighted points, for a Gaussian of any mean and covariance after it.
#
# The objective and its parameters are dqmc's own. Weights sum to 1, so sum w^2 is 1 / the effective sample size, which
# is the level of noise in all the statistics here.

# L-BFGS's first step has length 1, which is far too long in the warp's own units.
FIRST_STEP = 0.1
OPTIONS = {"maxiter": 30, "ftol": 1e-5}
# Stands in for an infinite loss, from which L-BFGS could not back off.
HUGE_LOSS = 1e30
# The median, and about one and two standard deviations on each side.
KNOT_LEVELS = (0.02, 0.16, 0.5, 0.84, 0.98)
MIN_SCALE = 1e-150
# The misfit of the log-density counts this many times the likelihood, and more in the driver's tails by this power.
MISFIT_WEIGHT, TAIL_POWER = 4.0, 0.6
# A funnel's neck is followed to this many of the driver's standard deviations.
MAX_NECK = 6
# The parameters of each coordinate in a warp without curves.
STRAIGHT_PARAMETERS = 5
# Curves must lower the loss by this, beyond what noise would give them.
MIN_CURVE_GAIN = 0.05
# Parabolas are tried if the driver's square explains this share of another coordinate's variance.
MIN_BENT_SHARE = 0.1


def fit_warp(free: Tensor, weights: Tensor, log_densities: Tensor | None = None) -> Warp:
    """To points (n, dim) by maximum likelihood, and by matching the target's `log_densities` if they are known.

    A likelihood hardly feels the last thousandth of the mass, which is where weights go wrong. Densities show the
    shape there from a few points, so only with them may the driver bend the others along curves.
    """
    with torch.inference_mode(False), torch.enable_grad():
        sample = _Sample(free.clone(), weights.clone(), None if log_densities is None else log_densities.clone())
        drivers = promising_drivers(sample.standardized, sample.weights, sample.knots, sample.funnel_shares)
        warps = [_Family(sample, driver).fitted() for driver in drivers]
        if log_densities is not None:
            parabolas = [_Parabolas(sample, driver) for driver in drivers]
            warps += [family.fitted() for family in parabolas if family.is_notable]
        return min(warps, key=lambda warp: sample.loss(warp).item())


class _Sample:
    """Weighted points, and the same `standardized` by their quantiles. `knots` are (KNOT_LEVELS, dim), in that unit."""

    def __init__(self, free: Tensor, weights: Tensor, log_densities: Tensor | None) -> None:
        self.free, self.weights, self.log_densities = free, weights, log_densities
        quantile = quantile_function(free[None], weights[None])
        quantiles = torch.stack([quantile(free.new_full(free.shape[1:], level)) for level in KNOT_LEVELS])
        _, below, self.centre, above, _ = quantiles
        self.scale = ((above - below) / 2).clamp(min=MIN_SCALE)
        self.standardized = (free - self.centre) / self.scale
        self.knots = (quantiles - self.centre) / self.scale
        self.funnel_slopes, self.funnel_shares = funnels(self.standardized, weights)

    def loss(self, warp: Warp, misfit_weights: Tensor | None = None) -> Tensor:
        """The negative log-likelihood of the best Gaussian for u = warp(x), whose covariance is L L', and a misfit:

            log det L - E_w[log |det du/dx|] + sum_i misfit_weights_i rho(e_i),    up to a constant

        e is log p - log q for that model q, less its mean. Too little density does more harm than too much, so rho(e)
        is sqrt(1 + e^2) - 1 for e > 0, and log(1 + e^2) / 2 otherwise.
        """
        w = self.weights
        u, log_det = warp.encode(self.free)
        u = u - w @ u
        root, failed = torch.linalg.cholesky_ex(u.T @ (w[:, None] * u))
        total = root.diagonal().log().sum() - w @ log_det - self.scale.log().sum()
        if misfit_weights is not None and self.log_densities is not None:
            squared_distances = torch.linalg.solve_triangular(root, u.T, upper=False).square().sum(0)
            log_p = self.log_densities.where(misfit_weights > 0, 0.0)
            e = log_p - log_det + squared_distances / 2
            e = e - w @ e
            rho = torch.where(e > 0, (1 + e**2).sqrt() - 1, (e**2).log1p() / 2)
            total = total + misfit_weights @ rho
        if failed or not total.isfinite():
            return total.new_tensor(math.inf)
        return total


class _Family:
    """The warps with one driver, by unbounded parameters. All zeros give the funnel that a regression found."""

    def __init__(self, sample: _Sample, driver: int) -> None:
        self.sample, self.driver = sample, driver
        self.dim = sample.free.shape[1]
        s = sample.standardized[:, driver]
        self.slopes, self.knots = sample.funnel_slopes[driver], sample.knots[:, driver]
        self.curves = curve_basis(hinges(s, self.knots), sample.weights)
        self.misfit_weights = _misfit_weights(s, sample.weights)

        # A funnel's axis is set by the points in its neck, and must be found as finely as the neck is narrow.
        log_widths = self.slopes * s[:, None].clamp(-MAX_NECK, MAX_NECK)
        precision = sample.weights[:, None] * (-2 * log_widths).exp()
        axis = (precision * sample.free).sum(0) / precision.sum(0)
        self.centre = torch.where(self.slopes != 0, axis, sample.centre)
        self.centre_unit = sample.scale * precision.sum(0).rsqrt()

    def fitted(self) -> Warp:
        """Without curves first. They are guesses beyond the points, so they must earn more than noise would."""
        point, loss = self._minimized(np.zeros(STRAIGHT_PARAMETERS * self.dim))
        straight = self._warp(_parameters(point))
        added = (1 + 2 * self.curves.shape[1]) * self.dim
        price = MIN_CURVE_GAIN + added * self.sample.weights.square().sum()
        misfit = self.sample.loss(straight, self.misfit_weights) - self.sample.loss(straight)
        if misfit < price:
            return straight
        point, curved_loss = self._minimized(np.concatenate([point, np.zeros(added)]))
        return self._warp(_parameters(point)) if curved_loss < loss - price else straight

    def _warp(self, parameters: Tensor) -> Warp:
        """From rows of `dim` parameters: the five straight ones, and perhaps a slope and two sets of curves.

        The log-scale and the skew stay within 2 of 0. The tail stays from 1/4 to 5/4, since tails much lighter than a
        Gaussian's would be unsafe.
        """
        straight = parameters[: STRAIGHT_PARAMETERS * self.dim].view(STRAIGHT_PARAMETERS, self.dim)
        shift, log_scale, skew, tail, added_slopes = straight
        line = self.curves.new_zeros(len(self.curves), 1)
        line[1] = 1  # selects s itself among the hinges
        widths = line * (self.slopes + added_slopes) * (self.slopes != 0)
        shifts = torch.zeros_like(widths)

        is_driven = torch.arange(self.dim, device=CPU) != self.driver
        curved = parameters[STRAIGHT_PARAMETERS * self.dim :].view(-1, self.dim) * is_driven
        if len(curved):
            width_curves, shifts = self.curves @ curved[1:].view(2, -1, self.dim)
            widths = widths + line * curved[0] + width_curves

        return Warp(
            centre=self.centre + self.centre_unit * shift,
            scale=self.sample.scale * _within_two(log_scale).exp(),
            skew=_within_two(skew),
            tail=0.25 + (tail + math.log(3)).sigmoid(),
            widths=widths,
            shifts=shifts,
            knots=self.knots,
            driver=self.driver,
        )

    def _objective(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss plus a ridge, so that what the points cannot tell stays put; and its gradient."""
        parameters = _parameters(point).requires_grad_()
        loss = self.sample.loss(self._warp(parameters), self.misfit_weights)
        total = loss + parameters.square().sum() * self.sample.weights.square().sum()
        if not total.isfinite():
            return HUGE_LOSS, np.zeros_like(point)
        (gradient,) = torch.autograd.grad(total, parameters)
        return total.item(), FIRST_STEP * gradient.nan_to_num(0.0, 0.0, 0.0).numpy()

    def _minimized(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        from scipy.optimize import minimize  # importing torch's optimizers would take longer than the whole fit

        found = minimize(self._objective, start, jac=True, method="L-BFGS-B", options=OPTIONS)
        return found.x, found.fun


class _Parabolas(_Family):
    """The warps whose driver shifts the others along parabolas, starting from those that a regression found.

    The hinges' curves end in straight lines, so they lose a banana's ridge beyond the last points.
    """

    def __init__(self, sample: _Sample, driver: int) -> None:
        super().__init__(sample, driver)
        self.slopes, self.centre, self.centre_unit = torch.zeros_like(self.slopes), sample.centre, sample.scale
        self.is_driven = torch.arange(self.dim, device=CPU) != driver
        root_w = sample.weights.sqrt()[:, None]
        powers = root_w * torch.linalg.vander(sample.standardized[:, driver], N=3)
        q, r = torch.linalg.qr(powers)
        y = root_w * sample.standardized
        parts = q.T @ y  # along the constant, the line, and what the square adds to those
        self.coefficients = torch.linalg.solve_triangular(r, parts, upper=True) * self.is_driven
        explained = parts[2] ** 2 / (y.square().sum(0) - parts[0] ** 2) * self.is_driven
        self.is_notable = bool(explained.max() > MIN_BENT_SHARE and self.coefficients.isfinite().all())

    def fitted(self) -> Warp:
        point, _ = self._minimized(np.zeros((STRAIGHT_PARAMETERS + 2) * self.dim))
        return self._warp(_parameters(point))

    def _warp(self, parameters: Tensor) -> Warp:
        """From the five straight rows, and the changes of the slopes and of the bends."""
        straight, changes = parameters.split([STRAIGHT_PARAMETERS * self.dim, 2 * self.dim])
        warp = super()._warp(straight)
        slopes, bends = self.coefficients[1:] + changes.view(2, self.dim) * self.is_driven
        shifts = torch.cat([self.coefficients[:1], slopes[None], warp.shifts[2:]])
        return replace(warp, shifts=shifts, bends=bends)


def _parameters(point: np.ndarray) -> Tensor:
    return FIRST_STEP * torch.from_numpy(point)


def _within_two(value: Tensor) -> Tensor:
    return 2 * (value / 2).tanh()


def _misfit_weights(s: Tensor, weights: Tensor) -> Tensor:
    """In proportion to (r (1 - r))^-TAIL_POWER, (n,), for the rank r in (0, 1) of the driver's value s."""
    r = (s.argsort().argsort().double() + 0.5) / len(s)
    shares = (weights > 0) / (r * (1 - r)) ** TAIL_POWER
    return shares * (MISFIT_WEIGHT / shares.sum())


# Which coordinate should drive a `Warp`: the one that best explains the others' widths and shifts.
#
# The driver and its hinges are defined beside `Warp`, in `whitening`. In a *funnel*, another coordinate's log-width is
# linear in the driver.
#
# Points s are standardized, (n, dim), and their weights w, (n,), sum to 1. The rules are dqmc's own heuristics.

# A funnel needs this correlation, beyond so many of its standard errors.
FUNNEL_CORRELATION, STANDARD_ERRORS = 0.12, 4
# Added to |s| inside a logarithm: for a funnel's slope, and for the curves, which single points must not decide.
FUNNEL_FLOOR, CURVE_FLOOR = 1e-9, 0.1
# A ridge that keeps a curve from turning sharply where there are few points, and one against rounding.
STIFFNESS, JITTER = 1e-2, 1e-12
# A second driver is tried too if it explains this share of what the first does, and at least this much.
SECOND_SHARE, MIN_EXPLAINED = 0.3, 0.05


def promising_drivers(s: Tensor, w: Tensor, knots: Tensor, funnel_shares: Tensor) -> list[int]:
    """The best coordinate, and perhaps the second best."""
    explained = funnel_shares + _curve_shares(s, w, knots)
    first, *others = explained.argsort(descending=True)[:2].tolist()
    needed = max(SECOND_SHARE * explained[first].item(), MIN_EXPLAINED)
    return [first, *(other for other in others if explained[other] > needed)]


def funnels(s: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    """The slopes (i, j) of log |s_j| regressed on s_i, 0 where they are not notable; and each i's sum of R^2 over j."""
    log_sizes = (s.abs() + FUNNEL_FLOOR).log()
    x = s - w @ s
    y = log_sizes - w @ log_sizes
    covariance = x.T @ (w[:, None] * y)
    x_variance, y_variance = w @ x**2, w @ y**2
    correlation = covariance / (x_variance[:, None] * y_variance).sqrt()
    correlation = correlation.nan_to_num(0.0).fill_diagonal_(0)
    is_notable = correlation.abs() > FUNNEL_CORRELATION + STANDARD_ERRORS * w.square().sum().sqrt()
    return covariance / x_variance[:, None] * is_notable, (correlation.square() * is_notable).sum(1)


def curve_basis(h: Tensor, w: Tensor) -> Tensor:
    """Sums of the hinges h, (n, 2 + knots), with their straight parts taken out by a ridged Gram-Schmidt process.

    With R' R the Gram matrix under w plus its ridge, they are R^-1 without its first two columns, (2 + knots, knots).
    Without the ridge they would be orthonormal, and orthogonal to all lines. It shrinks those that few points support.
    """
    gram = h.T @ (w[:, None] * h)
    identity = torch.eye(len(gram), dtype=gram.dtype, device=CPU)
    root, _ = torch.linalg.cholesky_ex(gram + (STIFFNESS + JITTER * gram.trace()) * identity, upper=True)
    return torch.linalg.solve_triangular(root, identity, upper=True)[:, 2:]


def _curve_shares(s: Tensor, w: Tensor, knots: Tensor) -> Tensor:
    """For each i, the shrunken R^2 of asinh(s_j) and log |s_j| on the curves of s_i, less noise, summed over j."""
    y = torch.stack([s.asinh(), (s.abs() + CURVE_FLOOR).log()])  # (2, n, dim)
    y = y - (w @ y)[:, None]
    weighted_y = w[:, None] * y / (w @ y**2).sqrt()[:, None]
    squares = []
    for s_i, own_knots in zip(s.T, knots.T, strict=True):
        h = hinges(s_i, own_knots)
        curves = h @ curve_basis(h, w)
        squares.append((curves.T @ weighted_y).square())  # (2, knots, dim)
    explained = (torch.stack(squares) - w.square().sum()).sum((1, 2))
    return explained.nan_to_num(0.0).fill_diagonal_(0).sum(1)
