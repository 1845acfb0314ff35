"""From noise to values: the base and the rotation, the model, and then f and the importance weight."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dqmc.devices import batch_scale, has_float64, is_out_of_memory
from dqmc.errors import DqmcError, DqmcWarning, FoldError
from dqmc.estimators.integrands.densities import Density, LogProb, checked_densities, with_stand_ins
from dqmc.labelled.parameters import OfParameters
from dqmc.noise.bases import STANDARD, WidenedNoise
from dqmc.noise.interface import Noise
from dqmc.noise.rotation import RotatedNoise, Rotation
from dqmc.noise.rqmc import RQMCNoise
from dqmc.precision import full_precision
from dqmc.progress import advance
from dqmc.transfers import CPU, to_host, upload
from dqmc.transport import Base, Gaussian, Transport
from dqmc.transport.adapters import Adapter, Convention, LabelledAdapter, describe_sample
from dqmc.transport.maps import folded_steps
from dqmc.transport.texts import RAGGED, are_texts
from dqmc.transport.traits import invertible, stepped

BAD_SAMPLES = "The model produced NaN or infinite samples. Use more solver steps, or train it again."
FICKLE_NAN = f"{BAD_SAMPLES} NaN is left out only where every sample has it, as on a land mask."
# With fewer values a sample, copying them to the host costs less than the launches that would sum them on the device.
FEWEST_FIELD_VALUES = 256
NARROW_INTEGERS = (torch.uint8, torch.int8, torch.int16)


class Evaluated(NamedTuple):
    """f (n, ...) and log-weights (n,). `values` is None where every weight is zero.

    Whole fields of values may still be on the model's device. All else is on the CPU. A tail also gives its `samples`.
    """

    values: Tensor | None
    log_weights: Tensor
    folded_steps: frozenset[int] = frozenset()
    log_densities: Tensor | None = None
    noise: Mapping[str, int] = {}
    samples: Tensor | None = None

    def rows(self, start: int, stop: int | None, step: int = 1) -> "Evaluated":
        """The batch's tally of noise stays with its first rows."""
        rows = slice(start, stop, step)
        parts = self.values, self.log_densities, self.samples
        values, densities, samples = (None if part is None else part[rows] for part in parts)
        tally = {} if start else self.noise
        return Evaluated(values, self.log_weights[rows], self.folded_steps, densities, tally, samples)

    def on_host(self) -> "Evaluated":
        return self if self.values is None else self._replace(values=self.values.cpu())


class Quantity(LabelledAdapter):
    """f gets named variables as a dictionary, or labelled samples as xarray's objects if it fails on tensors."""

    def __init__(self, function: Callable[..., Any], transport: Transport) -> None:
        named, self.given, self.transport = transport.named_parameters, function, transport
        super().__init__("f", function if named is None else OfParameters(function, named), transport.device)

    def conventions(self, x: Tensor) -> dict[Convention, bool]:
        is_labelled = self.transport.labels is not None and self.transport.labels.layouts
        return super().conventions(x) | ({self._with_xarray: True} if is_labelled else {})

    def _with_xarray(self, x: Tensor) -> Any:
        assert self.transport.labels is not None
        dataset = self.transport.labels.to_xarray(x.clone(), ("member",))
        return self.given(dataset if self.transport.labels.are_named else next(iter(dataset.values())))

    def _first_call(self, x: Tensor) -> Tensor:
        values = super()._first_call(x)
        if values.ndim > 1 and values.shape[1] == len(x) > 1 and self(x[:1]).shape[1:] != values.shape[1:]:
            raise DqmcError(
                f"f returned shape {tuple(values.shape)} for {len(x)} samples: inside it, an (n, 1) tensor has "
                "broadcast against an (n,) one. Squeeze the first."
            )
        if x.dtype in NARROW_INTEGERS and self._differs_on_floats(x, values):
            warnings.warn(
                f"The samples are {x.dtype}, and f gives other values for the same numbers as floats. Such integers "
                "wrap around in a product or a difference. Unless f needs them, return the samples as floats.",
                DqmcWarning,
                stacklevel=2,
            )
        return values

    def _differs_on_floats(self, x: Tensor, values: Tensor) -> bool:
        try:
            again = self(x.float())
        except Exception:  # f needs integers
            return False
        again, values = again.cpu().double(), values.cpu().double()
        return again.shape != values.shape or not torch.allclose(again, values, rtol=1e-3, atol=1e-6, equal_nan=True)


@dataclass(frozen=True)
class Integrand:
    """log w = log_prob(x) - log p0(z) + log |det dx/dz|; with no `log_prob`, the weights are the noise's own.

    With no `f`, the values are the samples themselves. A batch reads from the device once, at its end. `masks` has
    the places where the first sample, and f of it, were NaN: all others must agree.
    """

    f: Callable[[Tensor], Any] | None
    transport: Transport
    log_prob: LogProb | None = None
    base: Base = field(default_factory=Gaussian)
    rotation: Rotation | None = None
    allow_folds: bool = False
    masks: dict[str, Tensor] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.f is not None and not isinstance(self.f, Adapter):
            vars(self)["f"] = Quantity(self.f, self.transport)
        if self.log_prob is not None and not isinstance(self.log_prob, Adapter):
            invertible(self.transport)
            vars(self)["log_prob"] = Density(self.log_prob, self.transport.device, self.transport.named_parameters)

    def at(self, steps: int) -> "Integrand":
        return replace(self, transport=stepped(self.transport).with_steps(steps))

    @property
    def default_batch_size(self) -> int:
        """A power of two that keeps a batch's latents, or its Jacobians, within a number of values for the device."""
        dim, scale = self.transport.dim, batch_scale(self.transport.device)
        size = scale * 2**17 // dim if self.log_prob is None else scale * 2**20 // dim**2
        return 1 << (min(max(size, 4), scale * 4096).bit_length() - 1)

    @torch.no_grad()
    def __call__(self, noise: Noise) -> Evaluated:
        if isinstance(noise, RQMCNoise) and self.base != STANDARD:
            noise = WidenedNoise(noise, self.base)
        if self.rotation is not None:
            noise = RotatedNoise(noise, self.rotation)
        if self.log_prob is None:
            evaluated = self._plain(noise)
        else:
            with full_precision(self.transport.device):
                evaluated = self._weighted(noise)
        advance(noise.members * self.transport.cost)
        return evaluated

    def _plain(self, noise: Noise) -> Evaluated:
        x = self.transport.generate(noise)
        if getattr(self.f, "wants_host", False):
            x = x.cpu()
        masks = {"samples": nan_mask(x, self.masks.get("samples"))}
        is_sound = finite_rows(x, masks["samples"]).all()
        try:
            values = x if self.f is None else self.f(x).detach()
        except Exception as error:
            if is_out_of_memory(error) or is_sound:
                raise
            raise DqmcError(BAD_SAMPLES) from None
        is_finite = is_sound
        if self.f is not None:
            masks["f"] = self._mask_of_f(values, masks["samples"])
            is_finite = finite_rows(values, masks["f"])
        if values.shape[1:].numel() >= FEWEST_FIELD_VALUES and has_float64(values.device):
            is_sound, is_finite = to_host(is_sound, is_finite)
        else:
            is_sound, is_finite, values = to_host(is_sound, is_finite, values)
        if not is_sound:
            raise DqmcError(FICKLE_NAN)
        refuse_unless_finite(is_finite, x)
        self.masks.update(masks)
        log_weights = torch.zeros(len(x), dtype=torch.float64, device=CPU) + noise.log_weight
        return Evaluated(values if self.f is None else values.double(), log_weights, noise=dict(noise.tally))

    def _mask_of_f(self, values: Tensor, of_samples: Tensor) -> Tensor:
        """Where f of the first sample had NaN. It may have any only if the samples do."""
        if "f" not in self.masks:
            return values[0].isnan() & of_samples.any().to(values.device)
        if self.masks["f"].shape != values.shape[1:]:
            raise DqmcError("f's values changed their shape between batches. Give them one shape.")
        return self.masks["f"].to(values.device)

    def _weighted(self, noise: Noise) -> Evaluated:
        assert isinstance(self.log_prob, Density)
        z = noise.draw(0, self.transport.dim, CPU, torch.float64)
        x, log_det, folds = invertible(self.transport).traced(z.view(-1, *self.transport.latent_shape))
        if self.log_prob.wants_host or getattr(self.f, "wants_host", False):
            x, log_det, folds = to_host(x, log_det, folds)
        if x.device == CPU:  # here it is free to look before the users' functions do
            self._check_map(x.isfinite().all(), folds.cpu())
        densities = self.log_prob(x)
        values, failure = None, None
        # f may be undefined where the density is zero, so those rows stand in for a living one.
        is_alive = upload(densities > -math.inf, x.device)
        if x.device != CPU or is_alive.any():
            x_alive = with_stand_ins(x, is_alive)
            try:
                values = x_alive if self.f is None else self.f(x_alive)
            except Exception as error:
                failure = error
        finite, log_det, folds, densities, *found = to_host(
            x.isfinite().all(), log_det, folds, densities, *([] if values is None else [values])
        )
        folded = self._check_map(finite, folds)
        densities = checked_densities(densities.double(), x)
        log_weights = densities - STANDARD.log_prob(z) + noise.log_weight + log_det
        if not (log_weights < math.inf).all():
            raise DqmcError("A step's Jacobian is not finite. Use more solver steps, or train the model again.")
        if not (log_weights > -math.inf).any():
            return Evaluated(None, log_weights, folded, densities)
        if failure is not None:
            raise failure
        return Evaluated(
            found[0] if self.f is None else checked_values(found[0], x_alive), log_weights, folded, densities
        )

    def _check_map(self, finite: Tensor, folds: Tensor) -> frozenset[int]:
        if (folded := folded_steps(folds)) and not self.allow_folds:
            raise FoldError(fold_message(folded))
        if not finite:
            raise DqmcError(BAD_SAMPLES)
        return folded


def nan_mask(samples: Tensor, known: Tensor | None) -> Tensor:
    """Where the run's first sample had NaN, unless that is `known`. Texts have none, and may be of any length."""
    if are_texts(samples):
        return samples.new_zeros((), dtype=torch.bool)
    if known is not None and known.shape != samples.shape[1:]:
        raise DqmcError(RAGGED)
    return samples[0].isnan() if known is None else known.to(samples.device)


def finite_rows(values: Tensor, mask: Tensor | bool) -> Tensor:
    """(n,): whether each row is NaN on `mask` and finite elsewhere. Values that are all NaN are never right."""
    is_nan = values.isnan()
    is_wrong = (is_nan ^ mask) | values.isinf()
    return ~(is_wrong.reshape(len(values), -1).any(1) | is_nan.all())


def refuse_unless_finite(is_finite: Tensor, x: Tensor) -> None:
    if not is_finite.all():
        raise DqmcError(
            f"f returned NaN or infinity at {describe_sample(x.cpu()[~is_finite][0])}. It must be finite wherever "
            "the density is not zero, apart from a fixed mask. To average over the other components, use nanmean."
        )


def checked_values(values: Tensor, x: Tensor, mask: Tensor | bool = False) -> Tensor:
    """`mask` is where f may, and must, be NaN."""
    values = values.detach().double()
    refuse_unless_finite(finite_rows(values, mask), x)
    return values


def fold_message(steps: frozenset[int]) -> str:
    listed = ", ".join(map(str, sorted(steps)[:8]))
    return (
        f"The map folded at step {listed}: a Jacobian determinant is not positive, so the map is not one-to-one and "
        "importance weights are wrong. Use more solver steps."
    )
