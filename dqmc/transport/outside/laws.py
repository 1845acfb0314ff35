"""PyTorch's random operations, as functions of standard normals.

If z is standard normal, then u = Phi(z) is uniform, and F^-1(u) has the distribution function F. `LAWS` has that map
for each operation. All maps of one number rise with z, so points that are even in z are even in the value too.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from dqmc.devices import chunk_values
from dqmc.transfers import upload

Shape = tuple[int, ...]
Arguments = Mapping[str, Any]
# Our coarsest normals resolve 24 bits, so each of these integers gets 16 cells or more. A wider range is nearly always
# that of a seed, and is left to PyTorch. So are larger counts, for which SciPy's search grows slow and then fails.
MAX_INTEGERS = 2**20
# -scale x alpha of the SELU, which alpha dropout puts in place of a dropped value.
SELU_SATURATION = -1.7580993408473766


class Inversion(NamedTuple):
    """`values(z)` is the operation's result, for standard normals z of this `shape`.

    If it `couples_last_axis`, as a permutation does, values along that axis are dependent, and it cannot hold members.
    """

    shape: Shape
    values: Callable[[Tensor], Tensor]
    couples_last_axis: bool = False


class Law(NamedTuple):
    """`invert(result, arguments)` gives None for a call that it does not cover.

    parameters   the names of the operation's positional arguments
    is_layer     its result is a differentiable function of its input, as dropout's is
    """

    parameters: tuple[str, ...]
    invert: Callable[[Tensor, Arguments], Inversion | None]
    is_normal: bool = False
    is_layer: bool = False


def _elementwise(quantile: Callable[[Tensor, Arguments], Tensor]) -> Callable[[Tensor, Arguments], Inversion]:
    return lambda result, given: Inversion(tuple(result.shape), lambda z: quantile(z, given))


def _open_unit(z: Tensor) -> Tensor:
    """Phi(z), which rounding must not take to 0 or 1."""
    limits = torch.finfo(z.dtype)
    # erfc keeps the relative precision of the lower tail.
    return (torch.erfc(-z / math.sqrt(2)) / 2).clamp(limits.tiny, 1 - limits.eps / 2)


def _unit_exponential(z: Tensor) -> Tensor:
    """-log(1 - Phi(z)), exact in both tails."""
    return -torch.where(z < 0, torch.log1p(-_open_unit(z)), _open_unit(-z).log())


def _normal(z: Tensor, given: Arguments) -> Tensor:
    return given.get("mean", 0.0) + given.get("std", 1.0) * z


def _log_normal(z: Tensor, given: Arguments) -> Tensor:
    return (given.get("mean", 1.0) + given.get("std", 2.0) * z).exp()


def _exponential(z: Tensor, given: Arguments) -> Tensor:
    return _unit_exponential(z) / given.get("lambd", 1.0)


def _geometric(z: Tensor, given: Arguments) -> Tensor:
    return (_unit_exponential(z) / -math.log1p(-given["p"])).ceil().clamp(min=1)


def _cauchy(z: Tensor, given: Arguments) -> Tensor:
    return given.get("median", 0.0) + given.get("sigma", 1.0) * (math.pi * (ndtr(z) - 0.5)).tan()


def _is_success(z: Tensor, p: Tensor | float) -> Tensor:
    return _open_unit(-z) < (upload(p, z.device) if isinstance(p, Tensor) else p)


def _bernoulli(z: Tensor, given: Arguments) -> Tensor:
    return _is_success(z, given.get("p", given.get("input", 0.5)))


def _uniform(result: Tensor, given: Arguments) -> Inversion | None:
    if result.is_complex():
        return None
    low, high = given.get("from", given.get("a", 0.0)), given.get("to", given.get("b", 1.0))

    def values(z: Tensor) -> Tensor:
        x = (low + (high - low) * _open_unit(z)).to(result.dtype)
        top = torch.full((), high, dtype=x.dtype, device=x.device)
        bottom = torch.full_like(top, low)
        # `high` itself is excluded. In half precision, many values round to it, and PyTorch sends those to `low`.
        return x.where(x < top, bottom if x.element_size() < 4 else top.nextafter(bottom))

    return Inversion(tuple(result.shape), values)


def _integers(result: Tensor, given: Arguments) -> Inversion | None:
    """One bound is the upper one, as in randint(high, size), and two are both."""
    names = ("low", "from", "first", "second", "high", "to")
    bounds = [given[name] for name in names if name in given and not isinstance(given[name], tuple | list)]
    if not bounds or any(bound is None or isinstance(bound, Tensor) for bound in bounds):
        return None
    low, high = bounds if len(bounds) == 2 else (0, bounds[0])
    count = int(high - low)
    if count > MAX_INTEGERS:
        return None
    return Inversion(tuple(result.shape), lambda z: low + (count * ndtr(z)).long().clamp(max=count - 1))


def _permutation(result: Tensor, given: Arguments) -> Inversion:
    return Inversion(tuple(result.shape), torch.argsort, couples_last_axis=True)


def _categorical(result: Tensor, given: Arguments) -> Inversion:
    """`multinomial`, for weights (rows, categories) or (categories,)."""
    weights, count = given["input"], result.shape[-1]

    def with_replacement(z: Tensor) -> Tensor:
        """The first category whose cumulative weight reaches u times the total."""
        rows, u = torch.atleast_2d(weights), torch.atleast_2d(_open_unit(z))
        size, parts = max(chunk_values(z.device) // rows.shape[1], 1), []
        for some_rows, their_u in zip(rows.split(size), u.split(size), strict=True):
            cumulative = some_rows.cumsum(1, dtype=z.dtype)
            parts.append(torch.searchsorted(cumulative, (their_u * cumulative[:, -1:]).contiguous()))
        return torch.cat(parts).view(result.shape)

    def without_replacement(z: Tensor) -> Tensor:
        """The first to arrive in a race, where category i takes an exponential time of rate weights[i]."""
        return (weights.to(z.dtype).log() - _unit_exponential(-z).log()).topk(count).indices

    if count == 1 or given.get("replacement"):
        return Inversion(tuple(result.shape), with_replacement)
    return Inversion(tuple(weights.shape), without_replacement, couples_last_axis=True)


def _gumbel_softmax(result: Tensor, given: Arguments) -> Inversion:
    logits, axis = given["logits"], given.get("dim", -1)

    def values(z: Tensor) -> Tensor:
        gumbels = -_unit_exponential(-z).log()
        soft = ((logits + gumbels.to(logits.dtype)) / given.get("tau", 1.0)).softmax(axis)
        if not given.get("hard"):
            return soft
        one_hot = torch.zeros_like(soft).scatter_(axis, soft.argmax(axis, keepdim=True), 1.0)
        return one_hot - soft.detach() + soft  # with the gradient of the soft sample

    return Inversion(tuple(logits.shape), values, couples_last_axis=axis in (-1, logits.ndim - 1))


def _dropout(result: Tensor, given: Arguments, mask_axes: Callable[[int], int], is_alpha: bool) -> Inversion:
    """One mask value for each index of the first `mask_axes(ndim)` axes."""
    x, p = given["input"], given.get("p", 0.5)
    shape = tuple(x.shape[: mask_axes(x.ndim)])

    def values(z: Tensor) -> Tensor:
        is_kept = _is_success(z, 1 - p).reshape(shape + (1,) * (x.ndim - len(shape)))
        if p == 1:
            return x * is_kept
        if not is_alpha:
            return x * is_kept / (1 - p)
        # The affine map that restores a mean of 0 and a variance of 1.
        scale = ((1 - p) * (1 + p * SELU_SATURATION**2)) ** -0.5
        return scale * (x.where(is_kept, SELU_SATURATION) - p * SELU_SATURATION)

    return Inversion(shape, values)


def _dropout_law(mask_axes: Callable[[int], int], is_alpha: bool = False) -> Law:
    return Law(("input", "p", "training"), partial(_dropout, mask_axes=mask_axes, is_alpha=is_alpha), is_layer=True)


def _on_host(quantile: Callable[..., np.ndarray], z: Tensor, *parameters: Tensor) -> Tensor:
    """For the laws that only SciPy can invert. `quantile` gets u and the parameters, all of z's shape."""
    arrays = (part.detach().cpu().double().expand(z.shape).numpy() for part in (_open_unit(z), *parameters))
    return upload(torch.from_numpy(np.asarray(quantile(*arrays), float)), z.device, z.dtype)


def _gamma(z: Tensor, given: Arguments) -> Tensor:
    from scipy.special import gammaincinv

    concentration = given["input"]
    x = _on_host(lambda u, a: gammaincinv(a, u), z, concentration)
    return x.clamp(min=max(torch.finfo(concentration.dtype).tiny, torch.finfo(x.dtype).tiny))


def _dirichlet(result: Tensor, given: Arguments) -> Inversion:
    def values(z: Tensor) -> Tensor:
        # The floor of the result's own type would make the smallest gammas tie.
        gammas = _gamma(z, {"input": given["input"].to(z.dtype)})
        limits = torch.finfo(result.dtype)
        return (gammas / gammas.sum(-1, keepdim=True)).clamp(limits.tiny, 1 - limits.eps / 2)

    return Inversion(tuple(result.shape), values, couples_last_axis=True)


def _poisson(result: Tensor, given: Arguments) -> Inversion | None:
    from scipy.stats import poisson

    def quantile(u: np.ndarray, rate: np.ndarray) -> np.ndarray:
        counts = np.zeros(u.shape)
        is_positive = u > np.exp(-rate)  # most counts of a small rate are 0, and need no search
        counts[is_positive] = poisson.ppf(u[is_positive], rate[is_positive])
        return counts

    if (given["input"] > MAX_INTEGERS).any():
        return None
    return Inversion(tuple(result.shape), lambda z: _on_host(quantile, z, given["input"]))


def _binomial(result: Tensor, given: Arguments) -> Inversion | None:
    from scipy.stats import binom

    count, prob = given["count"], given["prob"]
    if (count.frac() != 0).logical_or(count > MAX_INTEGERS).any():
        return None
    return Inversion(tuple(result.shape), lambda z: _on_host(binom.ppf, z, count.clamp(min=0), prob.clamp(0, 1)))


_STANDARD_NORMAL = Law((), _elementwise(lambda z, given: z), is_normal=True)
_UNIT_UNIFORM = Law((), _uniform)
_DROPOUTS = {
    "dropout": _dropout_law(lambda ndim: ndim),
    "feature_dropout": _dropout_law(lambda ndim: 2),
    "alpha_dropout": _dropout_law(lambda ndim: ndim, is_alpha=True),
    "feature_alpha_dropout": _dropout_law(lambda ndim: 2, is_alpha=True),
}

LAWS: dict[str, Law] = {
    "randn": _STANDARD_NORMAL,
    "randn_like": _STANDARD_NORMAL,
    "normal": Law(("mean", "std"), _elementwise(_normal), is_normal=True),
    "normal_": Law(("self", "mean", "std"), _elementwise(_normal), is_normal=True),
    "log_normal_": Law(("self", "mean", "std"), _elementwise(_log_normal)),
    "rand": _UNIT_UNIFORM,
    "rand_like": _UNIT_UNIFORM,
    "uniform_": Law(("self", "from", "to"), _uniform),
    "randint": Law(("first", "second"), _integers),
    "randint_like": Law(("self", "first", "second"), _integers),
    "random_": Law(("self", "first", "second"), _integers),
    "randperm": Law((), _permutation),
    "bernoulli": Law(("input", "p"), _elementwise(_bernoulli)),
    "bernoulli_": Law(("self", "p"), _elementwise(_bernoulli)),
    "multinomial": Law(("input", "num_samples", "replacement"), _categorical),
    "gumbel_softmax": Law(("logits", "tau", "hard", "eps", "dim"), _gumbel_softmax, is_layer=True),
    "exponential_": Law(("self", "lambd"), _elementwise(_exponential)),
    "geometric_": Law(("self", "p"), _elementwise(_geometric)),
    "cauchy_": Law(("self", "median", "sigma"), _elementwise(_cauchy)),
    "_standard_gamma": Law(("input",), _elementwise(_gamma)),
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
    """Whether this is a dropout that drops nothing."""
    return "dropout" in name and not (given.get("p", 0.5) and given.get("training", given.get("train", True)))
