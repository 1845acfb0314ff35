"""Inverse-CDF sampling from standard normals.

If z is standard normal, then u = Phi(z) is uniform, and F^-1(u) has the distribution function F. Every map of one
number here rises with z, so points that are stratified in z are stratified in the value too.

Unless a docstring gives shapes, a function works element by element: its parameters broadcast against z, and the result
has z's shape. Each formula solves F(x) = u for the law that PyTorch's operation draws from.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from dqmc.devices import chunk_values
from dqmc.transfers import upload

# -scale x alpha of the SELU, which alpha dropout puts in place of a dropped value.
SELU_SATURATION = -1.7580993408473766


def open_unit(z: Tensor) -> Tensor:
    """u = Phi(z) = erfc(-z / sqrt(2)) / 2, which rounding must not take to 0 or 1.

    erfc keeps the relative precision of the lower tail. For that of the upper tail, take 1 - u as `open_unit(-z)`.
    """
    u = torch.erfc(-z / math.sqrt(2)) / 2
    return _inside_unit_interval(u, z.dtype)


def _inside_unit_interval(u: Tensor, dtype: torch.dtype) -> Tensor:
    limits = torch.finfo(dtype)
    return u.clamp(limits.tiny, 1 - limits.eps / 2)


def normal(z: Tensor, mean: Tensor | complex, std: Tensor | float) -> Tensor:
    """mean + std z."""
    return mean + std * z


def log_normal(z: Tensor, mean: float, std: float) -> Tensor:
    """exp(mean + std z)."""
    return normal(z, mean, std).exp()


def unit_exponential(z: Tensor) -> Tensor:
    """-log(1 - u), for F(x) = 1 - exp(-x). Each tail takes the form that keeps its precision."""
    return -torch.where(z < 0, torch.log1p(-open_unit(z)), open_unit(-z).log())


def exponential(z: Tensor, rate: float) -> Tensor:
    """-log(1 - u) / rate."""
    return unit_exponential(z) / rate


def gumbel(z: Tensor) -> Tensor:
    """-log(-log u), for F(x) = exp(-exp(-x))."""
    return -unit_exponential(-z).log()


def geometric(z: Tensor, p: float) -> Tensor:
    """ceil(log(1 - u) / log(1 - p)), for F(k) = 1 - (1 - p)^k: the tries k >= 1 until the first success."""
    return (unit_exponential(z) / -math.log1p(-p)).ceil().clamp(min=1)


def cauchy(z: Tensor, median: float, sigma: float) -> Tensor:
    """median + sigma tan(pi (u - 1/2))."""
    u = ndtr(z)
    return median + sigma * (math.pi * (u - 0.5)).tan()


def bernoulli(z: Tensor, p: Tensor | float) -> Tensor:
    """True where 1 - u < p. Written so, a tiny p keeps its precision."""
    if isinstance(p, Tensor):
        p = upload(p, z.device)
    return open_unit(-z) < p


def uniform(z: Tensor, low: float, high: float, dtype: torch.dtype) -> Tensor:
    """low + (high - low) u, in [low, high) even after rounding to `dtype`."""
    x = (low + (high - low) * open_unit(z)).to(dtype)
    top = torch.full((), high, dtype=dtype, device=x.device)
    bottom = torch.full_like(top, low)
    # In half precision, many values round to `high`, and PyTorch sends those to `low`.
    is_half = dtype.itemsize < torch.float32.itemsize
    in_place_of_top = bottom if is_half else top.nextafter(bottom)
    return x.where(x < top, in_place_of_top)


def integers(z: Tensor, low: int, count: int) -> Tensor:
    """low + floor(count u): each of `count` integers with the same probability."""
    u = ndtr(z)
    return low + (count * u).long().clamp(max=count - 1)


def categorical(z: Tensor, weights: Tensor) -> Tensor:
    """With replacement: the least k at which w_0 + ... + w_k >= u (w_0 + ... + w_last).

    z is (rows, picks), and so is the result. The weights w are (rows, categories). Both may lack their first axis.
    """
    w = torch.atleast_2d(weights)
    u = torch.atleast_2d(open_unit(z))
    # The cumulative sums are in z's wide type, so a large vocabulary takes a few rows at a time.
    rows_at_once = max(chunk_values(z.device) // w.shape[1], 1)
    picks = []
    for some_w, some_u in zip(w.split(rows_at_once), u.split(rows_at_once), strict=True):
        cumulative = some_w.cumsum(1, dtype=z.dtype)
        total = cumulative[:, -1:]
        picks.append(torch.searchsorted(cumulative, (some_u * total).contiguous()))
    return torch.cat(picks).view(z.shape)


def categorical_without_replacement(z: Tensor, weights: Tensor, picks: int) -> Tensor:
    """The indices (..., picks) of the largest log w_k + gumbel(z_k), for z and weights w of shape (..., categories).

    This is a race in which category k arrives after an exponential time of rate w_k. Such times have no memory, so each
    next arrival is k with a probability proportional to w_k, among those that are left.
    """
    keys = weights.to(z.dtype).log() + gumbel(z)
    return keys.topk(picks).indices


def gumbel_softmax(z: Tensor, logits: Tensor, tau: float, axis: int, is_hard: bool) -> Tensor:
    """softmax((logits + gumbel(z)) / tau) along `axis`. If it `is_hard`, the one-hot vector of its largest entry."""
    soft = ((logits + gumbel(z).to(logits.dtype)) / tau).softmax(axis)
    if not is_hard:
        return soft
    one_hot = torch.zeros_like(soft).scatter_(axis, soft.argmax(axis, keepdim=True), 1.0)
    return one_hot - soft.detach() + soft  # with the gradient of the soft sample


def dropout(z: Tensor, x: Tensor, p: float, is_alpha: bool) -> Tensor:
    """x, masked by m = bernoulli(z, 1 - p). z has x's leading axes, and the mask is constant along the others.

        ordinary   m x / (1 - p)
        alpha      (m x + (1 - m) s - p s) / sqrt((1 - p) (1 + p s^2)), with s = SELU_SATURATION

    The first keeps x's mean. The second keeps a mean of 0 and a variance of 1.
    """
    trailing_axes = (1,) * (x.ndim - z.ndim)
    m = bernoulli(z, 1 - p).reshape(tuple(z.shape) + trailing_axes)
    if p == 1:
        return x * m
    if not is_alpha:
        return x * m / (1 - p)
    s = SELU_SATURATION
    scale = ((1 - p) * (1 + p * s**2)) ** -0.5
    return scale * (x.where(m, s) - p * s)


def gamma(z: Tensor, concentration: Tensor) -> Tensor:
    """The x > 0 at which P(concentration, x) = u, for the regularized lower incomplete gamma function P."""
    from scipy.special import gammaincinv

    x = _on_host(lambda u, a: np.where(a == 0, 0.0, gammaincinv(a, u)), z, concentration)
    smallest = max(torch.finfo(concentration.dtype).tiny, torch.finfo(x.dtype).tiny)
    return x.clamp(min=smallest)


def dirichlet(z: Tensor, concentration: Tensor, dtype: torch.dtype) -> Tensor:
    """g / sum(g) along the last axis, with g = gamma(z, concentration). No share rounds to 0 or 1 in `dtype`."""
    # In z's wide type: the floor of a narrower one would make the smallest gammas tie.
    g = gamma(z, concentration.to(z.dtype))
    return _inside_unit_interval(g / g.sum(-1, keepdim=True), dtype)


def poisson(z: Tensor, rate: Tensor) -> Tensor:
    """The least k with F(k) >= u, by SciPy's search."""
    from scipy import stats

    def quantile(u: np.ndarray, rate: np.ndarray) -> np.ndarray:
        k = np.zeros(u.shape)
        is_positive = u > np.exp(-rate)  # F(0): most counts of a small rate are 0, and need no search
        k[is_positive] = stats.poisson.ppf(u[is_positive], rate[is_positive])
        return k

    return _on_host(quantile, z, rate)


def binomial(z: Tensor, count: Tensor, p: Tensor) -> Tensor:
    """The least k with F(k) >= u, for the successes in `count` tries, by SciPy's search."""
    from scipy import stats

    return _on_host(stats.binom.ppf, z, count.clamp(min=0), p.clamp(0, 1))


def _on_host(quantile: Callable[..., np.ndarray], z: Tensor, *parameters: Tensor) -> Tensor:
    """For the laws that only SciPy can invert: `quantile(u, *parameters)`, on float64 arrays of z's shape."""
    arrays = [part.detach().cpu().double().expand(z.shape).numpy() for part in (open_unit(z), *parameters)]
    x = np.asarray(quantile(*arrays), float)
    return upload(torch.from_numpy(x), z.device, z.dtype)
