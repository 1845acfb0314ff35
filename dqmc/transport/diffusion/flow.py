"""The transport of a diffusion model: K solver steps, with the determinant of exactly those steps.

    y_0 = z,    y_k = step_k(y_(k-1)) for k = 1, ..., K,    x = decode(y_K)

This is the discretized flow of Chen and Yu (section 3.2), for any solver, followed by a change of variables.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from itertools import count, pairwise
from typing import Any, Self

import torch
from torch import Tensor, nn

from dqmc.acceleration import lay_out_for, uses_compiler
from dqmc.devices import has_float64, widest_float, with_index
from dqmc.errors import DqmcError, check_choice
from dqmc.noise.interface import Noise
from dqmc.precision import uses_bfloat16
from dqmc.samplers import as_shape
from dqmc.samplers.points import Device
from dqmc.transfers import CPU, to_host, upload
from dqmc.transport.coordinates.changes import Coordinates
from dqmc.transport.diffusion.network_calls import NetworkCalls, network_inputs
from dqmc.transport.diffusion.ode import PREDICTIONS, Diffusion
from dqmc.transport.diffusion.schedules import ContinuousVP, Schedule
from dqmc.transport.diffusion.solvers import Euler, Solver, as_solver
from dqmc.transport.jacobians import value_and_jacobian
from dqmc.transport.model import TracingTransport
from dqmc.transport.traits import NO_DENSITY, Traced, Traits

# A few steps show a network's faults as well as many.
MAX_TRIAL_STEPS = 8

Step = Callable[[Tensor], Tensor]
Predict = Callable[[Tensor, float], Tensor]


class FlowTransport(TracingTransport):
    """Solve the probability-flow ODE of `network` from z at t = 1 to t = 0, then decode.

    Samples come back in `dtype`. The network runs in its own, and in eval mode for the length of each call.
    Sampling sets no attribute, and `using`, `given` and the like return copies that share the network.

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
        self.schedule = schedule or ContinuousVP()
        self.prediction = prediction
        self.solver = as_solver(solver, None, Euler())
        self.coordinates = coordinates or Coordinates()
        self.condition_shape = None if condition_shape is None else tuple(condition_shape)
        self.condition: Tensor | None = None
        self.dtype = dtype
        weight = next(network.parameters(), torch.empty(0, dtype=dtype, device=CPU))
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
        return Traits(self.solver.steps, self.solver.adds_noise, sample_bytes=self.dim * self.latent_dtype.itemsize)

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
            for step in self.using(steps=steps)._steps(counted, torch.zeros_like):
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
            changed.network = lay_out_for(copy.deepcopy(self.network), changed.device).to(changed.device)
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
        """The samples x of latents z, (n, *latent_shape). A solver that adds noise takes PyTorch's own here."""
        return self._solve(z, torch.randn_like)

    def generate(self, noise: Noise) -> Tensor:
        """The samples whose latent is draw 0 of `noise`, and whose added noise is draws 1, 2, ... in turn."""
        if not self.solver.adds_noise:
            return super().generate(noise)
        numbers = count()

        def next_draw(like: Tensor) -> Tensor:
            noise.tally[noise.source] += like.numel()
            flat = noise.draw(next(numbers), tuple(like.shape[1:]), like.device, like.dtype)
            return flat.view(like.shape)

        z = next_draw(torch.empty(noise.rows, *self.latent_shape, device=self.device, dtype=self.latent_dtype))
        with torch.set_grad_enabled(noise.is_differentiable):
            return self._solve(z, next_draw)

    def traced(self, z: Tensor) -> Traced:
        """The samples, their log-determinants (n,), and for each step whether it folded at any of the points.

            log |det dx/dz| = sum over k of log |det J_k| + log |det d decode / dy|,    J_k = dy_k / dy_(k-1)

        This is the Jacobian factor in the estimator of Chen and Yu (section 3.3), without that of the base map. It is
        exact at any step count. A step has folded where det J_k <= 0: the map is then not one-to-one.
        """
        z = upload(z, self.device, widest_float(self.device))
        y = z
        log_det = z.new_zeros(len(z))
        lowest_signs = []
        for y_k, jacobian in self._jacobians(z):
            sign, step_log_det = torch.linalg.slogdet(jacobian)
            log_det += step_log_det
            lowest_signs.append(sign.min())
            y = y_k
        if not lowest_signs:  # no steps, so nothing folds
            lowest_signs.append(y.new_ones(()))
        folds = torch.stack(lowest_signs) <= 0
        if self._decodes_on_host():
            y, log_det, folds = to_host(y, log_det, folds)
        return Traced(self._decode(y), log_det + self.coordinates.log_det(y), folds)

    def jacobian(self, z: Tensor) -> Tensor:
        """dy_K / dz = J_K ... J_1, (n, dim, dim). It is in the network's units: decoding is left out."""
        z = upload(z, self.device, widest_float(self.device))
        product = torch.eye(self.dim, dtype=z.dtype, device=z.device).expand(len(z), -1, -1)
        for _, jacobian in self._jacobians(z):
            product = jacobian @ product
        return product

    def verify(self, weighted: bool, batch_size: int) -> None:
        """Try the network and the solver alone: a few steps, in full precision, uncompiled and undecoded."""
        bare = copy.copy(self)
        bare.solver = as_solver(None, min(self.solver.steps, MAX_TRIAL_STEPS), self.solver)
        bare.coordinates = _Undecoded(self.coordinates)
        bare.labels = None
        bare.dtype = self.latent_dtype
        bare.precision, bare._calls = "float32", NetworkCalls()
        TracingTransport.verify(bare, weighted, batch_size)

    @contextmanager
    def _predicting(self, calls: NetworkCalls) -> Iterator[Predict]:
        """For one batch: the network's output for `x` at time `t`, given this model's condition."""
        if self.condition is None and self.condition_shape is not None:
            raise DqmcError(f"This model needs a condition of shape {self.condition_shape}. Call .given(condition).")
        condition = None if self.condition is None else self.coordinates.encode_condition(self.condition)
        with calls.for_a_batch(self.network, self.device) as output:
            yield lambda x, t: output(x, network_inputs(x, t, condition, self._network_dtype))

    def _steps(self, predict: Predict, fresh_noise: Step = torch.randn_like) -> list[Step]:
        """The maps step_1, ..., step_K."""
        if self.stands_still:
            return []
        model = Diffusion(predict, self.schedule, self.prediction, fresh_noise)
        return [partial(self.solver.step, model, t=t, s=s) for t, s in pairwise(self.solver.times())]

    def _solve(self, z: Tensor, fresh_noise: Step) -> Tensor:
        """x = decode(y_K). The state y is kept in float32 at least, whatever the network's type."""
        y = z.to(torch.promote_types(z.dtype, torch.float32))
        with self._predicting(self._calls) as predict:
            for step in self._steps(predict, fresh_noise):
                y = step(y)
        return self._decode(y)

    def _jacobians(self, z: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each step, y_k (n, *latent_shape) and J_k (n, dim, dim)."""
        if self.solver.adds_noise:
            raise DqmcError(NO_DENSITY)
        if self.precision == "bfloat16":
            raise DqmcError("Importance weights need exact Jacobians, which bfloat16 lacks. Use precision=float32.")
        y = z
        with self._predicting(replace(self._calls, bfloat16=False)) as predict:
            for step in self._steps(predict):
                y, jacobian = value_and_jacobian(step, y)
                yield y, jacobian

    def _decodes_on_host(self) -> bool:
        needs_float64 = self.dtype == torch.float64 or self.coordinates.needs_float64
        return needs_float64 and not has_float64(self.device)

    def _decode(self, y: Tensor) -> Tensor:
        """From the network's units to the data's, in `dtype` and strictly inside any constraint."""
        if self._decodes_on_host():
            y = y.cpu()
        condition = None if self.condition is None else self.condition.to(y.device)
        x = self.coordinates.inside(self.coordinates.decode(y, condition).to(self.dtype))
        return x if self.labels is None else x.flatten(1)  # named variables lie side by side


class _Undecoded(Coordinates):
    """Samples stay as the network models them, which is where a user's part of the map ends."""

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates

    def encode_condition(self, condition: Tensor) -> Tensor:
        return self.coordinates.encode_condition(condition)
