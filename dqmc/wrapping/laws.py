"""PyTorch's random operations, as functions of standard normals.

`LAWS` has an entry for each operation, by its name. The entry reads a call's arguments, with PyTorch's defaults, and
says how many normals the call needs and which map of `inverse_cdfs` makes its result from them.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dqmc.wrapping import inverse_cdfs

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


def _elementwise(result: Tensor, inverse_cdf: Callable[..., Tensor], *parameters: Any) -> Inversion:
    """One normal z for each value of the `result`, which becomes `inverse_cdf(z, *parameters)`."""
    return Inversion(tuple(result.shape), lambda z: inverse_cdf(z, *parameters))


def _standard_normal(result: Tensor, given: Arguments) -> Inversion:
    return _elementwise(result, lambda z: z)


def _normal(result: Tensor, given: Arguments) -> Inversion:
    """For a complex result, PyTorch adds a mean that is a number to both parts."""
    mean = given.get("mean", 0.0)
    if result.is_complex() and not isinstance(mean, Tensor):
        mean = complex(mean, mean)
    return _elementwise(result, inverse_cdfs.normal, mean, given.get("std", 1.0))


def _log_normal(result: Tensor, given: Arguments) -> Inversion:
    return _elementwise(result, inverse_cdfs.log_normal, given.get("mean", 1.0), given.get("std", 2.0))


def _exponential(result: Tensor, given: Arguments) -> Inversion:
    return _elementwise(result, inverse_cdfs.exponential, given.get("lambd", 1.0))


def _geometric(result: Tensor, given: Arguments) -> Inversion:
    return _elementwise(result, inverse_cdfs.geometric, given["p"])


def _cauchy(result: Tensor, given: Arguments) -> Inversion:
    return _elementwise(result, inverse_cdfs.cauchy, given.get("median", 0.0), given.get("sigma", 1.0))


def _bernoulli(result: Tensor, given: Arguments) -> Inversion:
    """The probability is `p` if that is given, and else the input tensor."""
    return _elementwise(result, inverse_cdfs.bernoulli, given.get("p", given.get("input", 0.5)))


def _uniform(result: Tensor, given: Arguments) -> Inversion | None:
    """`nn.init.uniform_` arrives under the same name as the tensor's method, and calls its bounds a and b."""
    if result.is_complex():
        return None
    low = given.get("from", given.get("a", 0.0))
    high = given.get("to", given.get("b", 1.0))
    return _elementwise(result, inverse_cdfs.uniform, low, high, result.dtype)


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
    return _elementwise(result, inverse_cdfs.integers, low, count)


def _permutation(result: Tensor, given: Arguments) -> Inversion:
    """All orders of independent normals are equally likely."""
    return Inversion(tuple(result.shape), torch.argsort, couples_last_axis=True)


def _categorical(result: Tensor, given: Arguments) -> Inversion:
    """`multinomial` needs a normal for each pick; or, for several picks without replacement, for each category."""
    weights = given["input"]
    picks = result.shape[-1]
    if picks == 1 or given.get("replacement"):
        return _elementwise(result, inverse_cdfs.categorical, weights)
    values = partial(inverse_cdfs.categorical_without_replacement, weights=weights, picks=picks)
    return Inversion(tuple(weights.shape), values, couples_last_axis=True)


def _gumbel_softmax(result: Tensor, given: Arguments) -> Inversion:
    logits = given["logits"]
    axis = given.get("dim", -1)
    tau = given.get("tau", 1.0)
    values = partial(inverse_cdfs.gumbel_softmax, logits=logits, tau=tau, axis=axis, is_hard=given.get("hard", False))
    return Inversion(tuple(logits.shape), values, couples_last_axis=axis in (-1, logits.ndim - 1))


def _gamma(result: Tensor, given: Arguments) -> Inversion:
    return _elementwise(result, inverse_cdfs.gamma, given["input"])


def _dirichlet(result: Tensor, given: Arguments) -> Inversion:
    values = partial(inverse_cdfs.dirichlet, concentration=given["input"], dtype=result.dtype)
    return Inversion(tuple(result.shape), values, couples_last_axis=True)


def _poisson(result: Tensor, given: Arguments) -> Inversion | None:
    rate = given["input"]
    if (rate > MAX_INTEGERS).any():
        return None
    return _elementwise(result, inverse_cdfs.poisson, rate)


def _binomial(result: Tensor, given: Arguments) -> Inversion | None:
    count = given["count"]
    is_fractional = count.frac() != 0  # PyTorch accepts such a count, and SciPy does not
    if (is_fractional | (count > MAX_INTEGERS)).any():
        return None
    return _elementwise(result, inverse_cdfs.binomial, count, given["prob"])


def _dropout_law(mask_axes: Callable[[int], int], is_alpha: bool = False) -> Law:
    """For a dropout with one mask value for each index of the first `mask_axes(ndim)` axes of its input."""

    def invert(result: Tensor, given: Arguments) -> Inversion:
        x = given["input"]
        values = partial(inverse_cdfs.dropout, x=x, p=given.get("p", 0.5), is_alpha=is_alpha)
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
    "log_normal_": Law(("self", "mean", "std"), _log_normal),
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
    "exponential_": Law(("self", "lambd"), _exponential),
    "geometric_": Law(("self", "p"), _geometric),
    "cauchy_": Law(("self", "median", "sigma"), _cauchy),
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
