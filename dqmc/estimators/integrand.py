"""From noise to values: the base and the rotation, the model, and then f and the importance weight."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.devices import CPU, batch_scale, full_precision, has_float64, is_out_of_memory, to_host, upload
from dqmc.errors import DqmcError, FoldError
from dqmc.estimators.densities import Density, LogProb, checked_densities, far_rows, with_far_points, with_stand_ins
from dqmc.estimators.error_bars import Variable, variables_of
from dqmc.noise.bases import STANDARD, Defensive, Far, RotatedNoise, Rotation, WidenedNoise
from dqmc.noise.coarse import CoarseNoise
from dqmc.noise.rqmc import Noise, RQMCNoise
from dqmc.progress import advance
from dqmc.structure import OfParameters
from dqmc.transport import Base, Gaussian, Transport
from dqmc.transport.adapters import RAGGED, Adapter, Candidate, LabelledAdapter, are_texts, describe_sample
from dqmc.transport.checks import SAFETY_FACTOR, TRIES, gap_between
from dqmc.transport.model import folded_steps, invertible, stepped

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
            density = Density(self.log_prob, self.transport.device, self.transport.output.parameters)
            object.__setattr__(self, "log_prob", density)

    def at(self, steps: int) -> Integrand:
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
        if self.transport.proposal.needs_weights or isinstance(self.base, Defensive | Far):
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
        return variables_of(values, self.f.labels if isinstance(self.f, Quantity) else self.transport.output.labels)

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


# Two step counts on the same noise. The level correction between them varies little, so few samples estimate it.


def full_steps(transport: Transport, fewer: int = 0) -> int:
    """The model's own step count. It is an error if that cannot be changed, or is not above `fewer`."""
    stepped(transport)
    if fewer >= transport.cost:
        raise DqmcError(f"control_steps ({fewer}) must be well below the solver's {transport.cost} steps.")
    return transport.cost


@dataclass(frozen=True)
class LevelCorrection:
    """One term of the telescoping sum of multilevel Monte Carlo (Giles, 2008):

        correction = fine - coarse = f(x after `steps` steps) - f(x after `coarser` steps)

    Both samples follow the same noise, which `CoarseNoise` sums over the longer steps. The values are the corrections
    (n, ...), in float64. With `with_coarse` they are (n, 2, ...): the coarse value, and then the correction.
    """

    integrand: Integrand
    coarser: int
    steps: int
    with_coarse: bool = False

    def __call__(self, noise: Noise) -> Evaluated:
        coarse_noise = CoarseNoise(noise, self.steps, self.coarser, self.integrand.transport.draw_schedule)
        coarse = self.integrand.at(self.coarser)(coarse_noise)
        fine = self.integrand.at(self.steps)(noise)
        assert coarse.values is not None and fine.values is not None  # levels have no weights, so none is zero
        coarse_value = coarse.values.double()
        correction = fine.values.double() - coarse_value
        if self.with_coarse:
            return fine._replace(values=torch.stack([coarse_value, correction], 1))
        return fine._replace(values=correction)


# What a function of noise returns for one batch.


class Evaluated(NamedTuple):
    """A batch of n samples. Whole fields of values may still be on the model's device. All else is on the CPU.

    values          (n, ...) f at each sample; None if every weight is zero
    log_weights     (n,) in float64
    folded_steps    the solver's steps, counted from 1, whose determinant was not positive at some sample
    log_densities   (n,) the target's log_prob, if there is one
    noise           the tally of the random values that the model used, by source: see `Noise`
    samples         (n, ...) the samples behind the values, which only a tail asks for
    variables       those that f returned
    constant_step   the step to which log_prob's own constants may have been rounded
    """

    values: Tensor | None
    log_weights: Tensor
    folded_steps: frozenset[int] = frozenset()
    log_densities: Tensor | None = None
    noise: Mapping[str, int] = {}
    samples: Tensor | None = None
    variables: tuple[Variable, ...] = ()
    constant_step: float = 0.0

    def rows(self, start: int, stop: int | None, step: int = 1) -> Evaluated:
        """A slice of the batch. The tally of noise stays with the first row, so that it is counted once."""
        rows = slice(start, stop, step)

        def sliced(part: Tensor | None) -> Tensor | None:
            return None if part is None else part[rows]

        return self._replace(
            values=sliced(self.values),
            log_weights=self.log_weights[rows],
            log_densities=sliced(self.log_densities),
            noise=self.noise if start == 0 else {},
            samples=sliced(self.samples),
        )

    def on_host(self) -> Evaluated:
        """With the values on the CPU too."""
        return self if self.values is None else self._replace(values=self.values.cpu())


# Samples and values of f must be finite, apart from a fixed mask of NaN, such as the land in a field of the sea.
#
# A run's first sample sets the mask. The masks and `finite_rows` stay on the device, so that a caller can fetch the
# verdicts together with the values.

BAD_SAMPLES = "The model produced NaN or infinite samples. Use more solver steps, or train it again."
VARYING_NAN = f"{BAD_SAMPLES} NaN is left out only where every sample has it, as on a land mask."


def nan_mask(samples: Tensor, known: Tensor | None) -> Tensor:
    """The mask (...) of samples (n, ...): the one that is `known` from earlier batches, or else the first sample's.

    Texts have no NaN and may be of any length, so theirs is a single False.
    """
    if are_texts(samples):
        return samples.new_zeros((), dtype=torch.bool)
    if known is None:
        return samples[0].isnan()
    if known.shape != samples.shape[1:]:
        raise DqmcError(RAGGED)
    return known.to(samples.device)


def nan_mask_of_f(values: Tensor, known: Tensor | None, sample_mask: Tensor) -> Tensor:
    """As `nan_mask`, for values (n, ...) of f. They may have a mask only if the samples do."""
    if known is None:
        return values[0].isnan() & sample_mask.any().to(values.device)
    if known.shape != values.shape[1:]:
        raise DqmcError("f's values changed their shape between batches. Give them one shape.")
    return known.to(values.device)


def finite_rows(values: Tensor, mask: Tensor | bool) -> Tensor:
    """(n,): whether each row is NaN on `mask` and finite elsewhere. Values that are all NaN are never right."""
    is_nan = values.isnan()
    is_wrong = (is_nan ^ mask) | values.isinf()
    has_wrong_value = is_wrong.reshape(len(values), -1).any(1)
    return ~(has_wrong_value | is_nan.all())


def refuse_unless_finite(is_finite: Tensor, x: Tensor) -> None:
    """The error shows the first of the samples x (n, ...) at which `is_finite` (n,) is false."""
    if not is_finite.all():
        raise DqmcError(
            f"f returned NaN or infinity at {describe_sample(x.cpu()[~is_finite][0])}. It must be finite wherever "
            "the density is not zero, apart from a fixed mask. To average over the other components, use nanmean."
        )


def checked_values(values: Tensor, x: Tensor, mask: Tensor | bool = False) -> Tensor:
    """The values (n, ...) of f at `x`, in float64. `mask` is where they may, and must, be NaN."""
    values = values.detach().double()
    refuse_unless_finite(finite_rows(values, mask), x)
    return values


# The user's f, as a checked function of a batch.

# A product or a difference of two pixels, tokens or counts can overflow these. f is also tried on the first of the
# wider types that it takes.
WIDER_TYPES: dict[torch.dtype, tuple[torch.dtype, ...]] = {
    **dict.fromkeys((torch.uint8, torch.int8, torch.int16), (torch.float32, torch.int64)),
    torch.int32: (torch.int64,),
}
# Between f on integers and on floats. Gaps within these are negligible, and wrapping around goes far beyond.
RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-3, 1e-6


class Quantity(LabelledAdapter):
    """The adapter for f, from samples (n, ...) of `transport` to values (n, ...).

    f gets what the model's own code returns, be that NumPy's or xarray's, since `x.var(axis=1)` runs on all three with
    different meanings. If it fails on that, it gets tensors, then arrays, then xarray's objects. Named variables come
    as a dictionary. Two mistakes that would give a wrong answer with no error are refused.
    """

    def __init__(self, function: Callable[..., Any], transport: Transport) -> None:
        self.transport = transport
        self._users_function = function
        if transport.output.parameters is not None:
            function = OfParameters(function, transport.output.parameters)
        super().__init__("f", function, transport.device)
        self.fills_masks = "masked" in transport.output.libraries  # what f makes of those is masked too
        self._failing_types = set[torch.dtype]()

    def __call__(self, x: Tensor) -> Tensor:
        values = super().__call__(x)
        if not self.transport.output.allows_overflow and self._wraps_around(x, values):
            raise DqmcError(
                f"The samples are {x.dtype}, and f gives other values for the same numbers in a wider type. Such "
                "integers wrap around in a product or a difference, so convert them to floats first. If f means "
                "what it does, pass allow_overflow=True to from_sampler (in a command, task.allow_overflow=true), or "
                f"begin f by converting x to {x.dtype}."
            )
        return values

    def candidates(self, x: Tensor) -> list[Candidate]:
        candidates = super().candidates(x)
        if set(self.transport.output.libraries) - {"torch"}:
            candidates.insert(0, Candidate(self._as_returned, on_host=True))
        labels = self.transport.output.labels
        if labels is not None and [each.dims for each in labels.layouts.values()] == [("columns",)]:
            candidates.append(Candidate(self._with_pandas, on_host=True))
        if labels is not None and labels.layouts:
            candidates.append(Candidate(self._with_xarray, on_host=True))
        return candidates

    def _as_returned(self, x: Tensor) -> Any:
        labels, libraries = self.transport.output.labels, self.transport.output.libraries
        if "masked" in libraries and (labels is None or not labels.are_named):
            return self._users_function(np.ma.masked_invalid(x.detach().cpu().numpy()))
        if labels is None or set(libraries) == {"numpy"}:
            return self._with_numpy(x)
        try:
            if set(libraries) == {"xarray"}:
                return self._with_xarray(x)
            dataset = labels.to_xarray(x.clone(), ("member",)) if "xarray" in libraries else {}
            parts: dict[str, Any] = {}
            for (name, part), library in zip(labels.split(x.clone()).items(), libraries, strict=True):
                as_array = dataset[name] if library == "xarray" else part.detach().cpu().numpy()
                as_array = np.ma.masked_invalid(as_array) if library == "masked" else as_array
                parts[name] = part if library == "torch" else as_array
            return self._users_function(parts)
        except KeyError as error:  # xarray's answer to an index that was meant for a tensor
            raise IndexError(*error.args) from error

    def _with_pandas(self, x: Tensor) -> Any:
        return self._users_function(self._as_xarray(x).to_pandas())

    def _with_xarray(self, x: Tensor) -> Any:
        return self._users_function(self._as_xarray(x))

    def _as_xarray(self, x: Tensor) -> Any:
        """As a Dataset if the model named its variables, and else as a DataArray."""
        labels = self.transport.output.labels
        assert labels is not None
        dataset = labels.to_xarray(x.clone(), ("member",))
        return dataset if labels.are_named else next(iter(dataset.values()))

    def _first_call(self, x: Tensor) -> Tensor:
        values = super()._first_call(x)
        if self._has_broadcast_rows(x, values):
            raise DqmcError(
                f"f returned shape {tuple(values.shape)} for {len(x)} samples: inside it, an (n, 1) tensor has "
                "broadcast against an (n,) one. Squeeze the first."
            )
        return values

    def _has_broadcast_rows(self, x: Tensor, values: Tensor) -> bool:
        """Values (n, n, ...) may be right by coincidence. If so, a single sample gives n components too."""
        n = len(x)
        is_square = n > 1 and values.shape[:2] == (n, n)
        return is_square and self(x[:1]).shape[1:] != values.shape[1:]

    def _wraps_around(self, x: Tensor, values: Tensor) -> bool:
        dtype = next((each for each in WIDER_TYPES.get(x.dtype, ()) if each not in self._failing_types), None)
        if dtype is None:
            return False
        try:
            on_wider = self(x.to(dtype))
        except Exception:  # f needs integers, or bytes
            self._failing_types.add(dtype)
            return self._wraps_around(x, values)
        if on_wider.shape != values.shape:
            return True
        if torch.allclose(
            on_wider.cpu().double(), values.cpu().double(), RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE, equal_nan=True
        ):
            return False
        # The same call shows what f's kernels do by chance. A nudge could take an index out of its range.
        by_chance = (gap_between(self(x.to(dtype)), on_wider) for _ in range(TRIES))
        return all(gap_between(on_wider, values) > SAFETY_FACTOR * gap for gap in by_chance)
