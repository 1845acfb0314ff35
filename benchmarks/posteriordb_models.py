"""Eight of posteriordb's models, each written once for PyTorch and for JAX. `xp` is either, and `p` may be a batch."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Model:
    """`reported` gives the reference's parameters, in its order; by default they are the model's own."""

    log_prob: Callable[[Any, dict, dict], Any]
    shapes: dict[str, tuple[int, ...]]
    constraints: dict[str, str]
    reported: Callable[[dict], list] = field(default=lambda p: list(p.values()))


def normal(xp: Any, x: Any, mean: Any, scale: Any) -> Any:
    """The sum over the last axis, without constants; `scale` has one value for all of it."""
    return -((x - mean) ** 2).sum(-1) / (2 * scale**2) - x.shape[-1] * xp.log(scale)


def student(xp: Any, x: Any, df: float, centre: float, scale: float) -> Any:
    return -(df + 1) / 2 * xp.log1p(((x - centre) / scale) ** 2 / df)


def line(xp: Any, p: dict, x: Any, y: Any) -> Any:
    return normal(xp, y, p["beta"][..., :1] + p["beta"][..., 1:] * x, p["sigma"])


def blr(xp: Any, p: dict, data: dict) -> Any:
    prior = -((p["beta"] ** 2).sum(-1) + p["sigma"] ** 2) / 200
    return prior + normal(xp, data["y"], p["beta"] @ data["X"].T, p["sigma"])


def diamonds(xp: Any, p: dict, data: dict) -> Any:
    prior = -(p["b"] ** 2).sum(-1) / 2 + student(xp, p["intercept"], 3, 8, 10) + student(xp, p["sigma"], 3, 0, 10)
    return prior + normal(xp, data["Y"], p["intercept"][..., None] + p["b"] @ data["centred"].T, p["sigma"])


def fold(xp: Any, step: Callable[[Any, Any], Any], state: Any, series: Any) -> Any:
    if xp.__name__ != "torch":
        from jax.lax import scan

        return scan(lambda state, y: (step(state, y), None), state, series)[0]
    for y in series.tolist():
        state = step(state, y)
    return state


def garch(xp: Any, p: dict, data: dict) -> Any:
    """alpha1 and beta1 are positive with a sum below 1, which makes them two parts of a simplex."""
    mu, alpha0, alpha1, beta1 = p["mu"], p["alpha0"], p["shares"][..., 0], p["shares"][..., 1]

    def step(state: Any, y: Any) -> Any:
        variance, total = state
        square = (y - mu) ** 2
        return alpha0 + alpha1 * square + beta1 * variance, total - (square / variance + xp.log(variance)) / 2

    return fold(xp, step, (0 * mu + data["sigma1"] ** 2, 0 * mu), data["y"])[1]


def mixture(xp: Any, p: dict, data: dict) -> Any:
    def part(k: int, share: Any) -> Any:
        mu, sigma = p["mu"][..., k, None], p["sigma"][..., k, None]
        return xp.log(share[..., None] / sigma) - ((data["y"] - mu) / sigma) ** 2 / 2

    prior = -(p["mu"] ** 2 + p["sigma"] ** 2).sum(-1) / 8 + 4 * xp.log(p["theta"] * (1 - p["theta"]))
    return prior + xp.logaddexp(part(0, p["theta"]), part(1, 1 - p["theta"])).sum(-1)


def hmm(xp: Any, p: dict, data: dict) -> Any:
    mu, moves = p["mu"], xp.log(p["theta"])

    def step(state: Any, y: Any) -> Any:
        return xp.logaddexp(state[..., :1] + moves[..., 0, :], state[..., 1:] + moves[..., 1, :]) - (y - mu) ** 2 / 2

    last = fold(xp, step, -((data["y"][0] - mu) ** 2) / 2, data["y"][1:])
    return xp.logaddexp(last[..., 0], last[..., 1]) - ((mu[..., 0] - 3) ** 2 + (mu[..., 1] - 10) ** 2) / 2


def effects(p: dict) -> Any:
    return p["mu"][..., None] + p["tau"][..., None] * p["eta"]


def schools(xp: Any, p: dict, data: dict) -> Any:
    prior = -(p["eta"] ** 2).sum(-1) / 2 - p["mu"] ** 2 / 50 + student(xp, p["tau"], 1, 0, 5)
    return prior - (((data["y"] - effects(p)) / data["sigma"]) ** 2).sum(-1) / 2


def logistic(xp: Any, p: dict, data: dict) -> Any:
    margins = p["beta"] @ data["signed"].T
    return -(p["beta"] ** 2).sum(-1) / 2 - xp.logaddexp(0 * margins, -margins).sum(-1)


SCALE = {"sigma": "positive"}
MODELS = {
    "kidiq-kidscore_momiq": Model(
        lambda xp, p, data: student(xp, p["sigma"], 1, 0, 2.5) + line(xp, p, data["mom_iq"], data["kid_score"]),
        {"beta": (2,), "sigma": ()},
        SCALE,
    ),
    "earnings-earn_height": Model(
        lambda xp, p, data: line(xp, p, data["height"], data["earn"]), {"beta": (2,), "sigma": ()}, SCALE
    ),
    "sblrc-blr": Model(blr, {"beta": (5,), "sigma": ()}, SCALE),
    "diamonds-diamonds": Model(diamonds, {"b": (24,), "intercept": (), "sigma": ()}, SCALE),
    "garch-garch11": Model(
        garch,
        {"mu": (), "alpha0": (), "shares": (3,)},
        {"alpha0": "positive", "shares": "simplex"},
        lambda p: [p["mu"], p["alpha0"], p["shares"][..., :2]],
    ),
    "low_dim_gauss_mix-low_dim_gauss_mix": Model(
        mixture, {"mu": (2,), "sigma": (2,), "theta": ()}, SCALE | {"mu": "ordered", "theta": "unit_interval"}
    ),
    "hmm_example-hmm_example": Model(
        hmm, {"theta": (2, 2), "mu": (2,)}, {"theta": "simplex", "mu": "positive_ordered"}
    ),
    "eight_schools-eight_schools_noncentered": Model(
        schools, {"eta": (8,), "mu": (), "tau": ()}, {"tau": "positive"}, lambda p: [effects(p), p["mu"], p["tau"]]
    ),
}
