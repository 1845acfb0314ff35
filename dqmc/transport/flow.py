"""The transport of a diffusion model: K solver steps, with the determinant of exactly those steps.

    y_0 = z,    y_k = step_k(y_(k-1)) for k = 1, ..., K,    x = decode(y_K)

This is the discretized flow of Chen and Yu (section 3.2), for any solver, followed by a change of variables.
"""

from __future__ import annotations

import copy
import math
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, pairwise
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from dqmc.devices import (
    CPU,
    copy_of,
    first_weight,
    has_float64,
    lay_out_for,
    to_host,
    upload,
    uses_bfloat16,
    uses_compiler,
    widest_float,
    with_index,
)
from dqmc.errors import DqmcError, suggestion
from dqmc.noise.coarse import DrawSchedule
from dqmc.noise.rqmc import Noise
from dqmc.samplers import as_shape
from dqmc.samplers.points import CLASS_DRAW, Device
from dqmc.transport.adapters import NetworkCalls, network_inputs
from dqmc.transport.checks import WrongJacobian
from dqmc.transport.model import NO_DENSITY, Traced, TracingTransport, Traits, value_and_jacobian
from dqmc.transport.objectives import Denoising, Objective, as_objective
from dqmc.transport.schedules import ContinuousVP, Schedule
from dqmc.transport.solvers import Diffusion, Euler, Solver, as_solver

# A few steps show a network's faults as well as many.
MAX_TRIAL_STEPS = 8
MAX_LISTED_CLASSES = 20

Step = Callable[[Tensor], Tensor]
Predict = Callable[[Tensor, float], Tensor]
History = dict[str, Any]


class FlowTransport(TracingTransport):
    """Solve the probability-flow ODE of `network` from z at t = 1 to t = 0, then decode.

    Samples come back in `dtype`. The network runs in its own, and in eval mode for the length of each call.
    Sampling sets no attribute, and `using`, `given` and the like return copies that share the network.

    Args:
        network: Any module called as `network(x, t)` or `network(x, t, condition)`, with `t` of shape (n,) in (0, 1].
            If it has a method `value_and_jacobian` with the same arguments, that replaces autograd through it.
        latent_shape: The shape of one latent.
        schedule: The noise schedule that the network was trained with; by default `ContinuousVP()`.
        prediction: What the network predicts: "noise", "v", "sample" or "drift". See `Denoising`.
        objective: In place of those two: "flow", "edm" or an `Objective`.
        solver: A name or an object; by default 32 Euler steps.
        coordinates: The map from the network's units to the data's; by default none.
        condition_shape: The shape of one condition, if the network takes one.
        classes: If that is a class, as a one-hot vector: each one's name, with its share or count in training.
        can_be_guided: Whether the network was also trained on a condition of zeros, which stands for none.
        dtype: The samples' type.

    Examples:
        >>> transport = dqmc.transport.FlowTransport(dqmc.networks.MLP([2], width=16), 2, prediction="v")
        >>> samples, log_det, *_ = transport.using("heun", steps=4).with_log_det(dqmc.randn(8, 2, seed=None))
        >>> samples.shape, log_det.shape
        (torch.Size([8, 2]), torch.Size([8]))
    """

    def __init__(
        self,
        network: nn.Module,
        latent_shape: int | Sequence[int],
        *,
        schedule: Schedule | None = None,
        prediction: str = "noise",
        objective: str | Objective | None = None,
        solver: str | Solver | None = None,
        coordinates: Coordinates | None = None,
        condition_shape: Sequence[int] | None = None,
        classes: Mapping[str, float] | None = None,
        can_be_guided: bool = False,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        if objective is not None and (schedule is not None or prediction != "noise"):
            raise DqmcError("An objective has its own schedule and prediction. Give either it, or those.")
        self.network = network
        self.latent_shape = as_shape(latent_shape)
        self.objective = as_objective(objective or Denoising(schedule or ContinuousVP(), prediction))
        self.schedule: Schedule = self.objective
        self.prediction = prediction
        if type(self.objective) is Denoising:
            self.schedule, self.prediction = self.objective.schedule, self.objective.prediction
        self.solver = as_solver(solver, None, Euler())
        self.coordinates = coordinates or Coordinates()
        self.condition_shape = None if condition_shape is None else tuple(condition_shape)
        self.classes, self.can_be_guided = dict(classes or {}), can_be_guided
        self.condition: Tensor | None = None
        self.guidance = 1.0
        self.dtype = dtype
        weight = first_weight(network, dtype)
        self.device = weight.device
        self._network_dtype = weight.dtype
        self.latent_dtype = torch.promote_types(weight.dtype, torch.float32)
        self.precision = "float32"
        self._calls = NetworkCalls()

    def __repr__(self) -> str:
        return f"FlowTransport({type(self.network).__name__}, latent_shape={self.latent_shape}, {self.solver})"

    @property
    def traits(self) -> Traits:
        """The solver's steps, whether it adds noise, and the size of one latent."""
        size, chooses = self.dim * self.latent_dtype.itemsize, self._draws_classes
        return Traits(self.solver.steps, self.solver.adds_noise or chooses, sample_bytes=size, makes_choices=chooses)

    @property
    def draw_schedule(self) -> DrawSchedule:
        return DrawSchedule(per_step=int(self.solver.adds_noise))

    @property
    def _draws_classes(self) -> bool:
        return bool(self.classes) and self.condition is None

    @property
    def stands_still(self) -> bool:
        """Whether it is the flow of N(0, I), which needs no network."""
        return bool(getattr(self.network, "is_zero", False))

    def calls_per_sample(self, steps: int | None = None) -> int:
        """Counted by running the solver on a network that gives 0. A model with no network counts 1."""
        calls = 0

        def counted(x: Tensor, t: float) -> Tensor:
            nonlocal calls
            calls += len(x)
            return torch.zeros_like(x)

        x = torch.zeros(1, *self.latent_shape, device=self.device, dtype=self.latent_dtype)
        with torch.no_grad():
            for step in self.using(steps=steps)._steps(self._guided(counted, counted), torch.zeros_like, {}):
                x = step(x)
        return max(calls, 1)

    def with_steps(self, steps: int) -> Self:
        """The same model at another level of a multilevel estimate."""
        return self.using(steps=steps)

    def using(self, solver: str | Solver | None = None, *, steps: int | None = None) -> Self:
        """The same model with another solver or step count."""
        changed = copy.copy(self)
        changed.solver = as_solver(solver, steps, self.solver)
        return changed

    def given(self, condition: Any = None, guidance: float = 1.0) -> Self:
        """The same model for one condition, and with classifier-free guidance (Ho and Salimans, 2022):

            output = unconditional + guidance (conditional - unconditional)

        Args:
            condition: A tensor of `condition_shape`, in the data's own units; or a class's name or number. With none,
                each sample draws its class, in the shares of the training.
            guidance: 1 is the plain conditional model. Any other takes two network calls for one.
        """
        if isinstance(guidance, bool) or not isinstance(guidance, Real) or not 0 <= float(guidance) < math.inf:
            raise DqmcError(f"guidance must be a number of at least 0, not {guidance!r}.")
        if guidance != 1 and not self.can_be_guided:
            raise DqmcError(
                f"Guidance needs a model whose training dropped the label at times, and this one had no "
                f"{'label_dropout' if self.classes else 'classes'}. Leave guidance at 1."
            )
        changed = copy.copy(self)
        changed.guidance = float(guidance)
        if condition is None and self.classes:
            changed.condition = None
            return changed
        is_single = getattr(condition, "ndim", 0) == 0 and not isinstance(condition, list | tuple)
        if is_single and (self.classes or isinstance(condition, str)):
            condition = torch.eye(len(self.classes), device=CPU)[class_number(condition, self.classes)]
        wanted = f"one of shape {self.condition_shape}" if self.condition_shape is not None else "none"
        wanted = f"one class at a time, or {wanted}" if self.classes else wanted
        try:
            condition = condition if isinstance(condition, Tensor) else torch.as_tensor(condition, device=CPU)
        except (RuntimeError, TypeError, ValueError):
            raise DqmcError(f"The condition is a {type(condition).__name__}, and this model takes {wanted}.") from None
        if tuple(condition.shape) != self.condition_shape:
            raise DqmcError(f"The condition has shape {tuple(condition.shape)}, and this model takes {wanted}.")
        is_index = condition.ndim == 0 and not condition.is_floating_point()  # as a network's own embedding takes
        changed.condition = upload(condition, self.device, None if is_index else self._network_dtype)[None]
        return changed

    def accelerated(
        self, *, device: Device | None = None, precision: str = "float32", compile: bool | str = False
    ) -> Self:
        """The same model on `device`, in another precision, and compiled if asked.

        Args:
            device: By default, where it is.
            precision: "float32", "bfloat16", or "auto", which is bfloat16 where that is native. Importance weights
                need float32: "auto" keeps it for them, and "bfloat16" refuses them.
            compile: Whether to use `torch.compile`; "auto" does on a CUDA card. There, the MLP runs as CUDA graphs.
        """
        changed = copy.copy(self)
        changed.device = self.device if device is None else with_index(device)
        changed.precision, changed._calls = precision, NetworkCalls(bfloat16=uses_bfloat16(precision, changed.device))
        if changed.device != self.device:
            changed.network = lay_out_for(copy_of(self.network), changed.device).to(changed.device)
            changed.condition = None if self.condition is None else self.condition.to(changed.device)
        if uses_compiler(compile, changed.device):
            lay_out_for(changed.network, changed.device, is_compiled=True)
            changed._calls = changed._calls.compiled(changed.network, changed.device)
        return changed

    def watched(self, around: Callable[[], AbstractContextManager[Any]]) -> Self:
        """The same model, with every network call of plain sampling inside `around()`, such as a stopwatch."""
        changed = copy.copy(self)
        changed._calls = replace(self._calls, around=around)
        return changed

    def push(self, z: Tensor) -> Tensor:
        """The samples x of latents z, (n, *latent_shape). Any classes and added noise are PyTorch's own here."""
        model = self._with_classes_of(torch.randn(len(z), device=self.device)) if self._draws_classes else self
        return model._solve(z, torch.randn_like)

    def generate(self, noise: Noise) -> Tensor:
        """The samples whose latent is draw 0 of `noise`, and whose added noise is draws 1, 2, ... in turn."""
        if not self.traits.adds_noise:
            return super().generate(noise)
        numbers = count()

        def draw(number: int, like: Tensor) -> Tensor:
            noise.tally[noise.source] += like.numel()
            return noise.draw(number, tuple(like.shape[1:]), like.device, like.dtype).view(like.shape)

        def next_draw(like: Tensor) -> Tensor:
            return draw(next(numbers), like)

        z = next_draw(torch.empty(noise.rows, *self.latent_shape, device=self.device, dtype=self.latent_dtype))
        model = self._with_classes_of(draw(CLASS_DRAW, z.new_empty(len(z), 1))) if self._draws_classes else self
        with torch.set_grad_enabled(noise.is_differentiable):
            return model._solve(z, next_draw)

    def _with_classes_of(self, normals: Tensor) -> Self:
        """With a class for each row, by inverting the shares' CDF at u = Phi(normal)."""
        borders = torch.tensor(list(self.classes.values()), dtype=torch.float64, device=CPU).cumsum(0)
        borders = upload((borders[:-1] / borders[-1]).float(), self.device, torch.float32)
        u = torch.special.ndtr(normals.detach().float().view(-1, 1))
        numbers = (u >= borders).sum(1, keepdim=True)
        changed = copy.copy(self)
        changed.condition = (numbers == torch.arange(len(self.classes), device=self.device)).to(self._network_dtype)
        return changed

    def traced(self, z: Tensor) -> Traced:
        """The samples, their log-determinants (n,), and for each step whether it folded at any of the points.

            log |det dx/dz| = sum over k of log |det J_k| + log |det d decode / dy|,    J_k = dy_k / dy_(k-1)

        This is the Jacobian factor in the estimator of Chen and Yu (section 3.3), without that of the base map. It is
        exact at any step count. A step has folded where det J_k <= 0: the map is then not one-to-one. A solver with
        a history has no such factors, so its one determinant is that of dy_K / dz, and counts as the last step's.
        """
        y = z = upload(z, self.device, widest_float(self.device))
        log_det, history = z.new_zeros(len(z)), History()
        with self._predicting(self._exact_calls()) as predict:
            steps = self._steps(predict, torch.randn_like, history)
            lowest_signs = [z.new_ones(())] * max(len(steps), 1)
            for k, step in enumerate(steps):
                y, jacobian = value_and_jacobian(step, y)
                if history:
                    break
                sign, step_log_det = torch.linalg.slogdet(jacobian)
                log_det += step_log_det
                lowest_signs[k] = sign.min()
        if history:
            y, jacobian = self._end_to_end(z)
            sign, log_det = torch.linalg.slogdet(jacobian)
            lowest_signs[-1] = sign.min()
        folds = torch.stack(lowest_signs) <= 0
        if self._decodes_on_host():
            y, log_det, folds = to_host(y, log_det, folds)
        return Traced(self._decode(y), log_det + self.coordinates.log_det(y), folds)

    def jacobian(self, z: Tensor) -> Tensor:
        """dy_K / dz, (n, dim, dim). It is in the network's units: decoding is left out."""
        return self._end_to_end(upload(z, self.device, widest_float(self.device)))[1]

    def _end_to_end(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """y_K and dy_K / dz = the first dim rows of S_K ... S_1.

        S_k is the Jacobian of step k as a map of the whole state: y, beside the tensors in the solver's history.
        """
        history, shapes = History(), dict[str, torch.Size]()

        def advance(step: Step, state: Tensor) -> Tensor:
            y, *kept = state.split([self.dim, *(shape[1:].numel() for shape in shapes.values())], dim=1)
            history.update({name: part.reshape(shapes[name]) for name, part in zip(shapes, kept, strict=True)})
            y = step(y.reshape(z.shape))
            tensors = {name: value for name, value in history.items() if isinstance(value, Tensor) and value.ndim}
            shapes.clear()
            shapes.update({name: value.shape for name, value in tensors.items()})
            return torch.cat([each.reshape(len(y), -1) for each in (y, *tensors.values())], dim=1)

        state = z.reshape(len(z), -1)
        product = torch.eye(self.dim, dtype=z.dtype, device=z.device).expand(len(z), -1, -1)
        with self._predicting(self._exact_calls()) as predict:
            for step in self._steps(predict, torch.randn_like, history):
                state, jacobian = value_and_jacobian(partial(advance, step), state)
                product = jacobian @ product
        return state[:, : self.dim].reshape(z.shape), product[:, : self.dim]

    def verify(self, weighted: bool, batch_size: int) -> None:
        """Try the network and the solver alone: a few steps, in full precision, uncompiled and undecoded."""
        bare = copy.copy(self)
        bare.solver = as_solver(None, min(self.solver.steps, MAX_TRIAL_STEPS), self.solver)
        bare.coordinates = _Undecoded(self.coordinates)
        bare.output = self.output._replace(labels=None)
        bare.dtype = self.latent_dtype
        bare.precision, bare._calls = "float32", NetworkCalls()
        if self._draws_classes:
            bare = bare.given(max(self.classes, key=self.classes.__getitem__), self.guidance)
        try:
            TracingTransport.verify(bare, weighted, batch_size)
        except WrongJacobian as error:
            if type(self.solver).step.__module__ == Solver.__module__:
                raise
            raise DqmcError(
                f"{error.finding} If {type(self.solver).__name__} remembers earlier steps, it must keep those tensors "
                "in model.history, each under a name. Else a part of it, or of the network, hides from autograd."
            ) from None

    @contextmanager
    def _predicting(self, calls: NetworkCalls) -> Iterator[Predict]:
        """For one batch: the network's output for `x` at time `t`, given this model's condition."""
        if self.condition is None and self.condition_shape is not None:
            raise DqmcError(f"This model needs a condition of shape {self.condition_shape}. Call .given(condition).")
        condition = None if self.condition is None else self.coordinates.encode_condition(self.condition)
        with calls.for_a_batch(self.network, self.device) as output:

            def predict(given: Tensor | None, x: Tensor, t: float) -> Tensor:
                return output(x, network_inputs(x, t, given, self._network_dtype))

            none = None if condition is None or self.guidance == 1 else torch.zeros_like(condition)
            yield self._guided(partial(predict, condition), partial(predict, none))

    def _guided(self, conditional: Predict, unconditional: Predict) -> Predict:
        """Every prediction is linear in the output, so guiding that guides them all."""
        if self.guidance == 1:
            return conditional
        return lambda x, t: torch.lerp(unconditional(x, t), conditional(x, t), self.guidance)

    def _steps(self, predict: Predict, fresh_noise: Step, history: History) -> list[Step]:
        """The maps step_1, ..., step_K. The first also scales the latent to the path's end."""
        if self.stands_still:
            return []
        fresh_noise = fresh_noise if self.solver.adds_noise else self._refuse_noise
        model = Diffusion(predict, self.schedule, self.prediction, fresh_noise, history, self.objective)
        times, scale = self.objective.sampling_times(self.solver.times()), self.objective.latent_scale
        first, *later = (partial(self.solver.step, model, t=t, s=s) for t, s in pairwise(times))
        return [first if math.isclose(scale, 1) else lambda z: first(scale * z), *later]

    def _refuse_noise(self, like: Tensor) -> Tensor:
        raise DqmcError(
            f"{type(self.solver).__name__} calls model.fresh_noise. Say so with `adds_noise = True` in its class, and "
            "that noise is stratified too."
        )

    def _solve(self, z: Tensor, fresh_noise: Step) -> Tensor:
        """x = decode(y_K). The state y is kept in float32 at least, whatever the network's type."""
        y = z.to(torch.promote_types(z.dtype, torch.float32))
        with self._predicting(self._calls) as predict:
            for step in self._steps(predict, fresh_noise, {}):
                y = step(y)
        return self._decode(y)

    def _exact_calls(self) -> NetworkCalls:
        """Those for Jacobians, or else why there are none."""
        if self.solver.adds_noise:
            raise DqmcError(NO_DENSITY)
        if self.precision == "bfloat16":
            raise DqmcError("Importance weights need exact Jacobians, which bfloat16 lacks. Use precision=float32.")
        return replace(self._calls, bfloat16=False)

    def _decodes_on_host(self) -> bool:
        needs_float64 = self.dtype == torch.float64 or self.coordinates.needs_float64
        return needs_float64 and not has_float64(self.device)

    def _decode(self, y: Tensor) -> Tensor:
        """From the network's units to the data's, in `dtype` and strictly inside any constraint."""
        if self._decodes_on_host():
            y = y.cpu()
        condition = None if self.condition is None else self.condition.to(y.device)
        x = self.coordinates.inside(self.coordinates.decode(y, condition).to(self.dtype))
        return x if self.output.labels is None else x.flatten(1)  # named variables lie side by side


def class_number(label: Any, shares: Mapping[str, float]) -> int:
    """A number counts from 0, unless some classes are named by numbers: then it must be a name."""
    label, names = label.item() if hasattr(label, "item") else label, list(shares)
    is_number = isinstance(label, Integral) and not isinstance(label, bool) and 0 <= int(label) < len(names)
    name = names[label] if is_number and not any(map(str.isdigit, names)) else unicodedata.normalize("NFC", str(label))
    if not names:
        raise DqmcError(
            f"This model has no classes, so it cannot sample {label!r}. Leave that out, or choose another model."
        )
    if not shares.get(name):
        seen = [name for name in names if shares[name]]
        listed = ", ".join(seen[:MAX_LISTED_CLASSES]) + ", ..." * (len(seen) > MAX_LISTED_CLASSES)
        raise DqmcError(f"The training had no class {label!r}.{suggestion(label, seen)} Choose from: {listed}.")
    return names.index(name)


# Changes of variables between the user's samples x and the roughly standard y that the network models.
#
# Training encodes x as y, and sampling decodes y as x. A density changes as log q(x) = log q(y) - log |det dx/dy|
# (Chen and Yu, section 2.3), so decoding adds one term to a sample's log-determinant.


class Coordinates:
    """The identity, and the interface of the others. x and y are batches, (n, ...).

    A class that `needs_float64` is decoded on the host where the device has no such type.
    """

    needs_float64: ClassVar[bool] = False

    def encode(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        """y from x. The `condition` is in the data's own units."""
        return x

    def decode(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        """x from y."""
        return y

    def log_det(self, y: Tensor) -> Tensor:
        """log |det d decode / dy|, of shape (n,)."""
        return y.new_zeros(len(y))

    def encode_condition(self, condition: Tensor) -> Tensor:
        """The condition as the network sees it."""
        return condition

    def inside(self, x: Tensor) -> Tensor:
        """`x` with the values that rounding put on a bound moved just inside, where a density is defined."""
        return x


@dataclass(frozen=True)
class Rescaling(Coordinates):
    """x = offset + scale y + baseline(condition), for fields of shape (channels, height, width).

    Channel i of the baseline is the sum over j of `baseline[i][j]` times channel j of the condition, so the network
    models only what a simple forecast misses.
    """

    scale: float = 1.0
    offset: float = 0.0
    condition_scale: float = 1.0
    baseline: Sequence[Sequence[float]] | None = None

    def _centre(self, condition: Tensor | None) -> Tensor | float:
        """offset + baseline(condition)."""
        if self.baseline is None or condition is None:
            return self.offset
        mixing = upload(torch.tensor(self.baseline, dtype=condition.dtype, device=CPU), condition.device)
        return self.offset + (mixing[:, :, None, None] * condition[:, None]).sum(2)

    def encode(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return (x - self._centre(condition)) / self.scale

    def decode(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        return self.scale * y + self._centre(condition)

    def log_det(self, y: Tensor) -> Tensor:
        """d log scale, for the d values of a sample."""
        return y.new_full((len(y),), y[0].numel() * math.log(self.scale))

    def encode_condition(self, condition: Tensor) -> Tensor:
        return condition / self.condition_scale


class _Undecoded(Coordinates):
    """Samples stay as the network models them, which is where a user's part of the map ends."""

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates

    def encode_condition(self, condition: Tensor) -> Tensor:
        return self.coordinates.encode_condition(condition)
