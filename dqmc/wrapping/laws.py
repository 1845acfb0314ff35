"""PyTorch's random operations, as functions of standard normals.

`LAWS` has an entry for each operation, by its name. The entry reads a call's arguments, with PyTorch's defaults, and
says how many normals the call needs and which inverse CDF makes its result from them.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from dqmc.devices import chunk_values, upload

Shape = tuple[int, ...]
Arguments = Mapping[str, Any]
"""A call's arguments by name, the positional ones included."""

# Our coarsest normals resolve 24 bits, so each of these integers gets 16 cells or more. A wider range is nearly always
# that of a seed, and is left to PyTorch. So are larger counts, for which SciPy's search grows slow and then fails.
MAX_INTEGERS = 2**20


class Inversion(NamedTuple):
    """`values(z)` is the operation's result, for standard normals z of this `shape`.

    If it `couples_last_axis`, as a permutation does, values along that axis are dependent, and it cannot hold members.
    """

    shape: Shape
    values: Callable[[Tensor], Tensor]
    couples_last_axis: bool = False


class Law(NamedTuple):
    """How to replace one of PyTorch's random operations.

    parameters   the names of its positional arguments
    invert       from PyTorch's own result and the arguments to an `Inversion`; None for a call that is left alone
    is_normal    its result is an affine function of z; all other operations are choices
    is_layer     its result is a differentiable function of its input, as dropout's is
    """

    parameters: tuple[str, ...]
    invert: Callable[[Tensor, Arguments], Inversion | None]
    is_normal: bool = False
    is_layer: bool = False


# Inverse-CDF sampling from standard normals.
#
# If z is standard normal, then u = Phi(z) is uniform, and F^-1(u) has the distribution function F. Every map of one
# number here rises with z, so points that are stratified in z are stratified in the value too.
#
# Unless a docstring gives shapes, a function works element by element: its parameters broadcast against z, and the
# result has z's shape. Each formula solves F(x) = u for the law that PyTorch's operation draws from.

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


# Each operation's arguments, read into an `Inversion`.


def _elementwise(result: Tensor, inverse_cdf: Callable[..., Tensor], *parameters: Any) -> Inversion:
    """One normal z for each value of the `result`, which becomes `inverse_cdf(z, *parameters)`."""
    return Inversion(tuple(result.shape), lambda z: inverse_cdf(z, *parameters))


def _standard_normal(result: Tensor, given: Arguments) -> Inversion:
    return _elementwise(result, lambda z: z)


def _method_law(inverse_cdf: Callable[..., Tensor], **defaults: float | None) -> Law:
    """For a tensor's method that fills it in place. The keywords are its parameters, with PyTorch's defaults."""

    def invert(result: Tensor, given: Arguments) -> Inversion:
        return _elementwise(result, inverse_cdf, *(given.get(name, default) for name, default in defaults.items()))

    return Law(("self", *defaults), invert)


def _normal(result: Tensor, given: Arguments) -> Inversion:
    """For a complex result, PyTorch adds a mean that is a number to both parts."""
    mean = given.get("mean", 0.0)
    if result.is_complex() and not isinstance(mean, Tensor):
        mean = complex(mean, mean)
    return _elementwise(result, normal, mean, given.get("std", 1.0))


def _bernoulli(result: Tensor, given: Arguments) -> Inversion:
    """The probability is `p` if that is given, and else the input tensor."""
    return _elementwise(result, bernoulli, given.get("p", given.get("input", 0.5)))


def _uniform(result: Tensor, given: Arguments) -> Inversion | None:
    """`nn.init.uniform_` arrives under the same name as the tensor's method, and calls its bounds a and b."""
    if result.is_complex():
        return None
    low = given.get("from", given.get("a", 0.0))
    high = given.get("to", given.get("b", 1.0))
    return _elementwise(result, uniform, low, high, result.dtype)


def _integers(result: Tensor, given: Arguments) -> Inversion | None:
    """One bound is the upper one, as in randint(high, size), and two are both."""
    names_from_low_to_high = ("low", "from", "first", "second", "high", "to")
    arguments = [given[name] for name in names_from_low_to_high if name in given]
    bounds = [argument for argument in arguments if not isinstance(argument, tuple | list)]  # those are sizes
    if not bounds or any(bound is None or isinstance(bound, Tensor) for bound in bounds):
        return None
    low, high = bounds if len(bounds) == 2 else (0, bounds[0])
    count = int(high - low)
    if count > MAX_INTEGERS:
        return None
    return _elementwise(result, integers, low, count)


def _permutation(result: Tensor, given: Arguments) -> Inversion:
    """All orders of independent normals are equally likely."""
    return Inversion(tuple(result.shape), torch.argsort, couples_last_axis=True)


def _categorical(result: Tensor, given: Arguments) -> Inversion:
    """`multinomial` needs a normal for each pick; or, for several picks without replacement, for each category."""
    weights = given["input"]
    picks = result.shape[-1]
    if picks == 1 or given.get("replacement"):
        return _elementwise(result, categorical, weights)
    values = partial(categorical_without_replacement, weights=weights, picks=picks)
    return Inversion(tuple(weights.shape), values, couples_last_axis=True)


def _gumbel_softmax(result: Tensor, given: Arguments) -> Inversion:
    logits = given["logits"]
    axis = given.get("dim", -1)
    tau = given.get("tau", 1.0)
    values = partial(gumbel_softmax, logits=logits, tau=tau, axis=axis, is_hard=given.get("hard", False))
    return Inversion(tuple(logits.shape), values, couples_last_axis=axis in (-1, logits.ndim - 1))


def _gamma(result: Tensor, given: Arguments) -> Inversion:
    return _elementwise(result, gamma, given["input"])


def _dirichlet(result: Tensor, given: Arguments) -> Inversion:
    values = partial(dirichlet, concentration=given["input"], dtype=result.dtype)
    return Inversion(tuple(result.shape), values, couples_last_axis=True)


def _poisson(result: Tensor, given: Arguments) -> Inversion | None:
    rate = given["input"]
    if (rate > MAX_INTEGERS).any():
        return None
    return _elementwise(result, poisson, rate)


def _binomial(result: Tensor, given: Arguments) -> Inversion | None:
    count = given["count"]
    is_fractional = count.frac() != 0  # PyTorch accepts such a count, and SciPy does not
    if (is_fractional | (count > MAX_INTEGERS)).any():
        return None
    return _elementwise(result, binomial, count, given["prob"])


def _dropout_law(mask_axes: Callable[[int], int], is_alpha: bool = False) -> Law:
    """For a dropout with one mask value for each index of the first `mask_axes(ndim)` axes of its input."""

    def invert(result: Tensor, given: Arguments) -> Inversion:
        x = given["input"]
        values = partial(dropout, x=x, p=given.get("p", 0.5), is_alpha=is_alpha)
        return Inversion(tuple(x.shape[: mask_axes(x.ndim)]), values)

    return Law(("input", "p", "training"), invert, is_layer=True)


# Each of these has a twin that works in place.
_DROPOUTS = {
    "dropout": _dropout_law(lambda ndim: ndim),
    "feature_dropout": _dropout_law(lambda ndim: 2),
    "alpha_dropout": _dropout_law(lambda ndim: ndim, is_alpha=True),
    "feature_alpha_dropout": _dropout_law(lambda ndim: 2, is_alpha=True),
}

LAWS: dict[str, Law] = {
    "randn": Law((), _standard_normal, is_normal=True),
    "randn_like": Law((), _standard_normal, is_normal=True),
    "normal": Law(("mean", "std"), _normal, is_normal=True),
    "normal_": Law(("self", "mean", "std"), _normal, is_normal=True),
    "log_normal_": _method_law(log_normal, mean=1.0, std=2.0),
    "rand": Law((), _uniform),
    "rand_like": Law((), _uniform),
    "uniform_": Law(("self", "from", "to"), _uniform),
    "randint": Law(("first", "second"), _integers),
    "randint_like": Law(("self", "first", "second"), _integers),
    "random_": Law(("self", "first", "second"), _integers),
    "randperm": Law((), _permutation),
    "bernoulli": Law(("input", "p"), _bernoulli),
    "bernoulli_": Law(("self", "p"), _bernoulli),
    "multinomial": Law(("input", "num_samples", "replacement"), _categorical),
    "gumbel_softmax": Law(("logits", "tau", "hard", "eps", "dim"), _gumbel_softmax, is_layer=True),
    "exponential_": _method_law(exponential, lambd=1.0),
    "geometric_": _method_law(geometric, p=None),
    "cauchy_": _method_law(cauchy, median=0.0, sigma=1.0),
    "_standard_gamma": Law(("input",), _gamma),
    "_sample_dirichlet": Law(("input",), _dirichlet),
    "poisson": Law(("input",), _poisson),
    "binomial": Law(("count", "prob"), _binomial),
    # These two take one sample without its batch axis too. dropout2d reads three axes as a batch of signals.
    "dropout1d": _dropout_law(lambda ndim: 2 if ndim == 3 else 1),
    "dropout3d": _dropout_law(lambda ndim: 2 if ndim == 5 else 1),
    "dropout2d": _dropout_law(lambda ndim: 2),
    **_DROPOUTS,
    **{f"{name}_": law for name, law in _DROPOUTS.items()},
}


def is_idle(name: str, given: Arguments) -> bool:
    """Whether this is a dropout that drops nothing, and so is no draw."""
    if "dropout" not in name:
        return False
    is_training = given.get("training", given.get("train", True))
    return not (given.get("p", 0.5) and is_training)
