"""The transport of a diffusion model: K solver steps, with the determinant of exactly those steps."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import count, pairwise
from typing import Any, Self

import torch
from torch import Tensor, nn

from dqmc.devices import has_float64, is_out_of_memory, lay_out_for, widest_float, with_index
from dqmc.errors import DqmcError, DqmcWarning, check_choice, first_line
from dqmc.noise.interface import Noise
from dqmc.precision import uses_bfloat16
from dqmc.samplers import as_shape
from dqmc.samplers.points import Device
from dqmc.transfers import CPU, to_host, upload
from dqmc.transport.adapters import in_eval_mode
from dqmc.transport.coordinates.calibration import Calibration
from dqmc.transport.coordinates.changes import Coordinates
from dqmc.transport.diffusion.ode import PREDICTIONS, Diffusion
from dqmc.transport.diffusion.schedules import ContinuousVP, Schedule
from dqmc.transport.diffusion.solvers import Euler, Solver, as_solver
from dqmc.transport.jacobians import linearized, value_and_jacobian
from dqmc.transport.maps import TracingTransport
from dqmc.transport.traits import NO_DENSITY, Traced, Traits

# Forward tangents hold dim + 1 copies of every activation, which stops paying beyond small problems.
MAX_TANGENT_DIM = 64
TRIAL_STEPS = 8


class FlowTransport(TracingTransport):
    """Solve the probability-flow ODE of `network` from z at t = 1 to t = 0, then decode.

    Samples come back in `dtype`. The network runs in its own, and in eval mode for the length of each call.

    Args:
        network: Any module called as `network(x, t)` or `network(x, t, condition)`, with `t` of shape (n,) in (0, 1].
            If it has a method `value_and_jacobian` with the same arguments, that replaces autograd through it.
        latent_shape: The shape of one latent.
        schedule: The noise schedule that the network was trained with; by default `ContinuousVP()`.
        prediction: What the network predicts: "noise", "v", "sample" or "drift". See `Diffusion`.
        solver: A name or an object; by default 32 Euler steps.
        coordinates: The map from the network's units to the data's; by default none.
        condition_shape: The shape of one condition, if the network takes one.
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
        solver: str | Solver | None = None,
        coordinates: Coordinates | None = None,
        condition_shape: Sequence[int] | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        check_choice("prediction", prediction, PREDICTIONS)
        self.network = network
        self.latent_shape = as_shape(latent_shape)
        self.schedule, self.prediction = schedule or ContinuousVP(), prediction
        self.solver = as_solver(solver, None, Euler())
        self.coordinates = coordinates or Coordinates()
        self.condition_shape = None if condition_shape is None else tuple(condition_shape)
        self.condition: Tensor | None = None
        self.calibration: Calibration | None = None
        self.dtype = dtype
        weight = next(network.parameters(), torch.empty(0, dtype=dtype, device=CPU))
        self.device, self._network_dtype = weight.device, weight.dtype
        self.latent_dtype = torch.promote_types(weight.dtype, torch.float32)
        self._bfloat16 = False
        self._forward: Callable[..., Tensor] = network

    def __repr__(self) -> str:
        return f"FlowTransport({type(self.network).__name__}, latent_shape={self.latent_shape}, {self.solver})"

    @property
    def traits(self) -> Traits:
        return Traits(self.solver.steps, self.solver.adds_noise, sample_bytes=self.dim * self.latent_dtype.itemsize)

    def calls_per_sample(self, steps: int | None = None) -> int:
        """Counted by running the solver on a network that gives 0. A model with no network counts 1."""
        calls = 0

        def counted(x: Tensor, t: float) -> Tensor:
            nonlocal calls
            calls += len(x)
            return torch.zeros_like(x)

        x = torch.zeros(1, *self.latent_shape, device=self.device, dtype=self.latent_dtype)
        with torch.no_grad():
            for step in self.using(steps=steps)._steps(torch.zeros_like, counted):
                x = step(x)
        return max(calls, 1)

    def with_steps(self, steps: int) -> Self:
        return self.using(steps=steps)

    def using(self, solver: str | Solver | None = None, *, steps: int | None = None) -> Self:
        """The same model with another solver or step count."""
        changed = copy.copy(self)
        changed.solver = as_solver(solver, steps, self.solver)
        return changed

    def given(self, condition: Tensor) -> Self:
        """The same model for one condition, of shape `condition_shape`, in the data's own units."""
        try:
            condition = condition if isinstance(condition, Tensor) else torch.as_tensor(condition, device=CPU)
        except (RuntimeError, TypeError, ValueError):
            kind = type(condition).__name__
            raise DqmcError(f"The condition is a {kind}. Give a tensor of shape {self.condition_shape}.") from None
        if tuple(condition.shape) != self.condition_shape:
            wanted = f"one of shape {self.condition_shape}" if self.condition_shape else "none"
            raise DqmcError(f"The condition has shape {tuple(condition.shape)}, and this model takes {wanted}.")
        changed = copy.copy(self)
        changed.condition = upload(condition, self.device, self._network_dtype)[None]
        return changed

    def uncalibrated(self) -> Self:
        """The same model without its `calibration`, as it was trained."""
        changed = copy.copy(self)
        changed.calibration = None
        return changed

    def accelerated(self, *, device: Device | None = None, precision: str = "float32", compile: bool = False) -> Self:
        """The same model on `device`, in "float32", "bfloat16" or "auto" precision, and compiled if asked."""
        changed = copy.copy(self)
        if device is not None and with_index(device) != self.device:
            changed.device = with_index(device)
            changed.network = lay_out_for(copy.deepcopy(self.network), changed.device).to(device)
            changed.condition = None if self.condition is None else self.condition.to(device)
        changed._bfloat16 = uses_bfloat16(precision, changed.device)
        changed._forward = _CompiledIfPossible(changed.network) if compile else changed.network
        return changed

    def watched(self, around: Callable[[], AbstractContextManager[Any]]) -> Self:
        """The same model, with every network call of plain sampling inside `around()`, such as a stopwatch."""

        def forward(*inputs: Tensor) -> Tensor:
            with around():
                return self._forward(*inputs)

        changed = copy.copy(self)
        changed._forward = forward
        return changed

    def _predict(self, x: Tensor, t: float) -> Tensor:
        # An expanded time has stride 0, which tells a network that one embedding serves the whole batch.
        inputs = [x.to(self._network_dtype, copy=True), x.new_full((1,), t, dtype=self._network_dtype).expand(len(x))]
        if self.condition is not None:
            encoded = self.coordinates.encode_condition(self.condition).clone()
            inputs.append(encoded.expand(len(x), *encoded.shape[1:]))
        elif self.condition_shape is not None:
            raise DqmcError(f"This model needs a condition of shape {self.condition_shape}. Call .given(condition).")
        tangents = getattr(self.network, "value_and_jacobian", None)
        if x.requires_grad and tangents is not None and self.dim <= MAX_TANGENT_DIM:
            with torch.no_grad():
                value, jacobian = tangents(*inputs)
            return linearized(x, value.to(x.dtype), jacobian.to(x.dtype))
        output = (self.network if x.requires_grad else self._forward)(*inputs)
        if output.shape != x.shape:
            raise DqmcError(f"The network turned shape {tuple(x.shape)} into {tuple(output.shape)}; they must agree.")
        return output.to(x.dtype)

    def _steps(
        self,
        fresh_noise: Callable[[Tensor], Tensor] = torch.randn_like,
        predict: Callable[[Tensor, float], Tensor] | None = None,
    ) -> list[Callable[[Tensor], Tensor]]:
        if getattr(self.network, "is_zero", False):  # the flow of N(0, I) stands still
            return []
        scaled = (lambda z: z) if self.calibration is None else self.calibration.scaled
        model = Diffusion(predict or self._predict, self.schedule, self.prediction, lambda x: scaled(fresh_noise(x)))
        steps = [partial(self.solver.step, model, t=t, s=s) for t, s in pairwise(self.solver.times())]
        return [lambda z: steps[0](scaled(z)), *steps[1:]]

    def _decodes_on_host(self) -> bool:
        return not has_float64(self.device) and (self.dtype == torch.float64 or self.coordinates.needs_float64)

    def _decode(self, y: Tensor) -> Tensor:
        y = y.cpu() if self._decodes_on_host() else y
        condition = None if self.condition is None else self.condition.to(y.device)
        coordinates = self.coordinates if self.calibration is None else self.calibration.coordinates
        x = coordinates.inside(coordinates.decode(y, condition).to(self.dtype))
        return x if self.labels is None else x.flatten(1)  # named variables lie side by side

    def _solve(self, z: Tensor, steps: list[Callable[[Tensor], Tensor]]) -> Tensor:
        y = z.to(torch.promote_types(z.dtype, torch.float32))
        # One autocast region for all steps converts the weights once.
        reduced = torch.autocast(self.device.type, torch.bfloat16) if self._bfloat16 else nullcontext()
        with reduced, in_eval_mode(self.network.modules()):
            for step in steps:
                y = step(y)
        return self._decode(y)

    def push(self, z: Tensor) -> Tensor:
        return self._solve(z, self._steps())

    def generate(self, noise: Noise) -> Tensor:
        if not self.solver.adds_noise:
            return super().generate(noise)
        numbers = count()

        def fresh_noise(like: Tensor) -> Tensor:
            noise.tally[noise.source] += like.numel()
            return noise.draw(next(numbers), tuple(like.shape[1:]), like.device, like.dtype).view(like.shape)

        z = fresh_noise(torch.empty(noise.rows, *self.latent_shape, device=self.device, dtype=self.latent_dtype))
        with torch.set_grad_enabled(noise.is_differentiable):
            return self._solve(z, self._steps(fresh_noise))

    def verify(self, weighted: bool, batch_size: int) -> None:
        bare = self.uncalibrated()
        bare.coordinates, bare.labels = _Undecoded(self.coordinates), None
        bare.dtype, bare._bfloat16, bare._forward = self.latent_dtype, False, self.network
        # A few steps show the network's faults as well as many.
        bare.solver = as_solver(None, min(self.solver.steps, TRIAL_STEPS), self.solver)
        TracingTransport.verify(bare, weighted, batch_size)

    def _jacobians(self, z: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The state after each step, with that step's Jacobians."""
        if self.solver.adds_noise:
            raise DqmcError(NO_DENSITY)
        if self._bfloat16:
            raise DqmcError("Importance weights need exact Jacobians, which bfloat16 lacks. Use precision=float32.")
        with in_eval_mode(self.network.modules()):
            for step in self._steps():
                z, jacobian = value_and_jacobian(step, z)
                yield z, jacobian

    def traced(self, z: Tensor) -> Traced:
        y = z = upload(z, self.device, widest_float(self.device))
        log_det, lowest_signs = y.new_zeros(len(y)), []
        for y, jacobian in self._jacobians(z):  # noqa: B007
            sign, step_log_det = torch.linalg.slogdet(jacobian)
            log_det += step_log_det
            lowest_signs.append(sign.min())
        folds = torch.stack(lowest_signs or [y.new_ones(())]) <= 0
        if self._decodes_on_host():
            y, log_det, folds = to_host(y, log_det, folds)
        return Traced(self._decode(y), log_det + self.coordinates.log_det(y), folds)

    def jacobian(self, z: Tensor) -> Tensor:
        z = upload(z, self.device, widest_float(self.device))
        total = torch.eye(self.dim, dtype=z.dtype, device=z.device).expand(len(z), -1, -1)
        for _, jacobian in self._jacobians(z):
            total = jacobian @ total
        return total


class _Undecoded(Coordinates):
    """Samples stay as the network models them, which is where a user's part of the map ends."""

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates

    def encode_condition(self, condition: Tensor) -> Tensor:
        return self.coordinates.encode_condition(condition)


class _CompiledIfPossible:
    """`torch.compile` needs a compiler at run time; without one, say so once and run eagerly."""

    def __init__(self, network: nn.Module) -> None:
        self.network = network
        self.compiled: Callable[..., Tensor] | None = torch.compile(network)

    def __call__(self, *inputs: Any) -> Tensor:
        if self.compiled is not None:
            try:
                return self.compiled(*inputs)
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                self.compiled = None
                message = f"Compilation failed ({first_line(error)}); running the network uncompiled."
                warnings.warn(message, DqmcWarning, stacklevel=2)
        return self.network(*inputs)
