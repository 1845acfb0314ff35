"""From noise to values: the base and the rotation, the model, and then f and the importance weight."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dqmc.devices import batch_scale, has_float64, is_out_of_memory
from dqmc.errors import DqmcError, FoldError
from dqmc.estimators.integrands.densities import Density, LogProb, checked_densities, with_stand_ins
from dqmc.estimators.integrands.evaluated import Evaluated
from dqmc.estimators.integrands.far_points import far_rows, with_far_points
from dqmc.estimators.integrands.finiteness import (
    BAD_SAMPLES,
    VARYING_NAN,
    checked_values,
    finite_rows,
    nan_mask,
    nan_mask_of_f,
    refuse_unless_finite,
)
from dqmc.estimators.integrands.quantity import Quantity
from dqmc.estimators.uncertainty.unmet import Variable, variables_of
from dqmc.noise.bases import STANDARD, WidenedNoise
from dqmc.noise.defensive import Defensive
from dqmc.noise.interface import Noise
from dqmc.noise.rotation import RotatedNoise, Rotation
from dqmc.noise.rqmc import RQMCNoise
from dqmc.precision import full_precision
from dqmc.progress import advance
from dqmc.transfers import CPU, to_host, upload
from dqmc.transport import Base, Gaussian, Transport
from dqmc.transport.adapters import Adapter
from dqmc.transport.model import folded_steps
from dqmc.transport.traits import invertible, stepped

# With fewer values a sample, copying them to the host costs less than the launches that would sum them on the device.
MIN_FIELD_VALUES = 256
# Limits of a default batch on a CPU: the values in its latents or in its Jacobians, and its samples.
MAX_LATENT_VALUES = 2**17
MAX_JACOBIAN_VALUES = 2**20
MIN_BATCH_SIZE, MAX_BATCH_SIZE = 4, 4096
# A message lists this many of the steps that folded.
MAX_LISTED_FOLDS = 8


class _OnSupport(NamedTuple):
    """f at the samples `x`, which stand in for a batch's. If it raised a `failure`, or never ran, it has no values."""

    x: Tensor
    values: Tensor | None = None
    failure: Exception | None = None


@dataclass(frozen=True)
class Integrand:
    """f(x) and log w for a batch of samples x = transport(z), whose noise z comes from `base` and then `rotation`.

    With `log_prob` = log pi, the product w f is the integrand h of Chen and Yu ("Transport map and importance
    sampling", section 2.3; for a discretized flow, section 3.3). They differentiate the whole map from the cube. Here
    its first part, the inverse normal CDF, has the known determinant 1 / N(z), where N is the standard normal density:

        log w = log pi(x) - log N(z) + log |det dx/dz| + noise.log_weight

    The last term is log N(z) - log q(z) for noise of another law q, such as a wider base. With no `log_prob`, it is the
    only one. With no `f`, the values are the samples themselves. A batch reads from the device once, at its end.

    An integrand belongs to one run, and holds all that the run learns; its copies share that. `transport` becomes the
    run's own view of the model. `f` and `log_prob` become adapters, which keep their calling conventions. `masks` keeps
    where the first sample ("samples") and its value ("f") were NaN, since all later ones must agree.
    """

    f: Callable[[Tensor], Any] | None
    transport: Transport
    log_prob: LogProb | None = None
    base: Base = field(default_factory=Gaussian)
    rotation: Rotation | None = None
    allow_folds: bool = False
    masks: dict[str, Tensor] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "transport", self.transport.for_a_run())
        if self.f is not None and not isinstance(self.f, Adapter):
            object.__setattr__(self, "f", Quantity(self.f, self.transport))
        if self.log_prob is not None and not isinstance(self.log_prob, Adapter):
            invertible(self.transport)  # refuses a model that has no density
            density = Density(self.log_prob, self.transport.device, self.transport.named_parameters)
            object.__setattr__(self, "log_prob", density)

    def at(self, steps: int) -> "Integrand":
        """The same integrand, with another number of solver steps."""
        return replace(self, transport=stepped(self.transport).with_steps(steps))

    @property
    def default_batch_size(self) -> int:
        """A power of two that keeps a batch's latents, or its Jacobians, within a number of values for the device."""
        dim = self.transport.dim
        scale = batch_scale(self.transport.device)
        size = scale * MAX_LATENT_VALUES // dim
        if self.log_prob is not None:
            size = scale * MAX_JACOBIAN_VALUES // dim**2
        size = min(max(size, MIN_BATCH_SIZE), scale * MAX_BATCH_SIZE)
        return 2 ** (size.bit_length() - 1)

    @torch.no_grad()
    def __call__(self, noise: Noise) -> Evaluated:
        widened = None
        if isinstance(noise, RQMCNoise) and self.base != STANDARD:
            noise = widened = WidenedNoise(noise, self.base)
        if self.rotation is not None:
            noise = RotatedNoise(noise, self.rotation)
        if self.log_prob is None:
            evaluated = self._plain(noise)
        else:
            with full_precision(self.transport.device):
                evaluated = self._weighted(noise, widened)
        advance(noise.members * self.transport.cost)
        return evaluated

    def _plain(self, noise: Noise) -> Evaluated:
        """f(x) (n, ...), with log w = noise.log_weight (n,)."""
        x = self.transport.generate(noise)
        if _wants_host(self.f):
            x = x.cpu()
        masks = {"samples": nan_mask(x, self.masks.get("samples"))}
        samples_are_finite = finite_rows(x, masks["samples"]).all()

        if self.f is None:
            values = x
            values_are_finite = samples_are_finite
        else:
            values = _values_of(self.f, x, samples_are_finite)
            masks["f"] = nan_mask_of_f(values, self.masks.get("f"), masks["samples"])
            values_are_finite = finite_rows(values, masks["f"])

        if _stays_on_device(values):
            samples_are_finite, values_are_finite = to_host(samples_are_finite, values_are_finite)
        else:
            samples_are_finite, values_are_finite, values = to_host(samples_are_finite, values_are_finite, values)
        if not samples_are_finite:
            raise DqmcError(VARYING_NAN)
        refuse_unless_finite(values_are_finite, x)
        self.masks.update(masks)

        variables = self._variables(values)
        if self.f is not None:  # samples keep their own type
            values = values.double()
        log_w = torch.zeros(len(x), dtype=torch.float64, device=CPU) + noise.log_weight
        return Evaluated(values, log_w, noise=dict(noise.tally), variables=variables)

    def _weighted(self, noise: Noise, widened: WidenedNoise | None) -> Evaluated:
        """f(x) (n, ...) and log w (n,) by the class's formula, for latents z (n, dim).

        All the work is queued before anything is read, so the checks come last, from causes to their effects.
        """
        assert isinstance(self.log_prob, Density)
        z = noise.draw(0, self.transport.dim, CPU, torch.float64)
        x, log_det, folds = invertible(self.transport).traced(z.view(-1, *self.transport.latent_shape))
        if _wants_host(self.log_prob) or _wants_host(self.f):
            x, log_det, folds = to_host(x, log_det, folds)
        # Far out, log N(z) is so large that a difference with it would lose the base's own density.
        log_q = STANDARD.log_prob(z) - noise.log_weight if widened is None else widened.log_q
        if self.transport.is_proposal or isinstance(self.base, Defensive):
            is_far = far_rows(z if widened is None else widened.latents, log_q, self.base)
            x, log_det, log_pi = with_far_points(self.log_prob, x, log_det, log_q, is_far)
        else:
            if x.device == CPU:  # here it is free to look before the users' functions do
                self._check_map(x.isfinite().all(), folds.cpu())
            log_pi = self.log_prob(x)
        on_support = self._f_on_support(x, log_pi)

        is_finite = x.isfinite().all()
        values = on_support.values
        if values is None:
            is_finite, log_det, folds, log_pi = to_host(is_finite, log_det, folds, log_pi)
        else:
            is_finite, log_det, folds, log_pi, values = to_host(is_finite, log_det, folds, log_pi, values)
        folded = self._check_map(is_finite, folds)
        log_pi = checked_densities(log_pi.double(), x)

        log_w = log_pi - log_q + log_det
        if not (log_w < math.inf).all():
            raise DqmcError("A step's Jacobian is not finite. Use more solver steps, or train the model again.")
        if not (log_w > -math.inf).any():
            return Evaluated(None, log_w, folded, log_pi)
        if on_support.failure is not None:
            raise on_support.failure
        assert values is not None
        variables = self._variables(values)
        if self.f is not None:
            values = checked_values(values, on_support.x)
        return Evaluated(values, log_w, folded, log_pi, variables=variables, constant_step=self.log_prob.constant_step)

    def _variables(self, values: Tensor) -> tuple[Variable, ...]:
        return variables_of(values, self.f.labels if isinstance(self.f, Quantity) else self.transport.labels)

    def _f_on_support(self, x: Tensor, log_pi: Tensor) -> _OnSupport:
        """f may be undefined where the density is zero, so a sample on the support stands in for each of those.

        Their weights are zero, so their values do not count. A failure is held back: on an accelerator it is not yet
        known whether the samples are finite, or whether any is on the support.
        """
        is_on_support = upload(log_pi > -math.inf, x.device)
        if x.device == CPU and not is_on_support.any():
            return _OnSupport(x)
        x = with_stand_ins(x, is_on_support)
        if self.f is None:
            return _OnSupport(x, values=x)
        try:
            return _OnSupport(x, values=self.f(x))
        except Exception as error:
            return _OnSupport(x, failure=error)

    def _check_map(self, is_finite: Tensor, folds: Tensor) -> frozenset[int]:
        """Refuse samples that are not finite, and `folds` (steps,) unless they are allowed. Return the folded steps."""
        folded = folded_steps(folds)
        if folded and not self.allow_folds:
            raise FoldError(fold_message(folded))
        if not is_finite:
            raise DqmcError(BAD_SAMPLES)
        return folded


def _wants_host(function: Callable[..., Any] | None) -> bool:
    return isinstance(function, Adapter) and function.wants_host


def _values_of(f: Callable[[Tensor], Any], x: Tensor, samples_are_finite: Tensor) -> Tensor:
    """f(x). If f fails on samples that are not finite, the error blames the model."""
    try:
        return f(x).detach()
    except Exception as error:
        if is_out_of_memory(error) or samples_are_finite:
            raise
        raise DqmcError(BAD_SAMPLES) from None


def _stays_on_device(values: Tensor) -> bool:
    """Whole fields are summed where they are, if that device can do it in float64."""
    return values.shape[1:].numel() >= MIN_FIELD_VALUES and has_float64(values.device)


def fold_message(steps: frozenset[int]) -> str:
    """For the error, or for the warning if folds are allowed."""
    listed = ", ".join(map(str, sorted(steps)[:MAX_LISTED_FOLDS]))
    return (
        f"The map folded at step {listed}: a Jacobian determinant is not positive, so the map is not one-to-one and "
        "importance weights are wrong. Use more solver steps."
    )
