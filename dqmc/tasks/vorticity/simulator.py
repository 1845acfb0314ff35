"""A batched pseudo-spectral solver for a barotropic jet in a periodic channel with free-slip walls.

    d(omega)/dt + u d(omega)/dx + v d(omega)/dy + beta v = -drag omega - viscosity Laplacian^2(omega) - d(tau)/dy

on x in [0, 2 pi) and y in [0, pi]. The vorticity is a Fourier series in x and a sine series in y.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dqmc.devices import CPU
from dqmc.errors import DqmcError, check_integer, check_positive

FRAME_INTERVAL = 0.25
JET_WIDTH = 0.4
JET_SPEED = 3.0
PERTURBATION = 0.0025


@dataclass(frozen=True)
class Physics:
    """The equation's coefficients; the wind stress is tau = forcing s(y), for the jet's profile s."""

    beta: float = 0.1
    drag: float = 0.01
    viscosity: float = 1e-5
    forcing: float = 0.3


class Channel:
    """Transforms between an (nx, ny) grid and the modes that the 2/3 rule keeps, (batch, ky, kx) and complex.

    Only four ninths of the modes survive, so at these sizes two small matrix products beat an FFT of the
    odd extension. `top` gives other largest wavenumbers (kx, ky) than the rule's.
    """

    def __init__(self, nx: int, ny: int, like: Tensor | None = None, top: tuple[int, int] | None = None) -> None:
        if nx < 4 or ny < 4:
            raise DqmcError(f"A {nx} x {ny} grid holds no waves. Use at least 4 points a side.")
        like = torch.empty(0, dtype=torch.float64, device=CPU) if like is None else like
        top_x, top_y = top or (nx // 3, 2 * (ny - 1) // 3)
        self.kx = torch.arange(top_x + 1, dtype=torch.float64, device=CPU)
        self.ky = torch.arange(1, top_y + 1, dtype=torch.float64, device=CPU)[:, None]
        self.y = torch.linspace(0, math.pi, ny, dtype=torch.float64, device=CPU)
        phase = self.kx[:, None] * torch.arange(nx, dtype=torch.float64, device=CPU) * (2 * math.pi / nx)
        waves = torch.stack([phase.cos(), -phase.sin()], dim=1)
        trapezoid = torch.full_like(self.y, 2 / (ny - 1))
        trapezoid[[0, -1]] /= 2
        sines, cosines = (self.ky * self.y).sin(), (self.ky * self.y).cos()
        sines[:, -1] = 0
        self._from_x = (waves.flatten(0, 1).T / nx).to(like).contiguous()
        self._to_x = (waves * (2 - (self.kx == 0).double())[:, None, None]).flatten(0, 1).to(like)
        self._to_y = {"sin": sines.T.to(like).contiguous(), "cos": cosines.T.to(like).contiguous()}
        self._from_y = {"sin": (sines * trapezoid).to(like), "cos": (cosines * trapezoid).to(like)}
        profile = torch.cosh((self.y - math.pi / 2) / JET_WIDTH) ** -2
        self._jet_modes = self.ky[:, 0] * ((cosines * trapezoid) @ profile)

    def to_grid(self, modes: Tensor, series: str = "sin") -> Tensor:
        """Modes to values (batch, ny, nx)."""
        return _left_multiply(self._to_y[series], torch.view_as_real(modes).flatten(2)) @ self._to_x

    def to_modes(self, values: Tensor, series: str = "sin") -> Tensor:
        parts = _left_multiply(self._from_y[series], values @ self._from_x)
        return torch.view_as_complex(parts.unflatten(2, (-1, 2)))

    def jet_vorticity(self) -> Tensor:
        """The modes of -ds/dy for s(y) = sech^2((y - pi/2) / 0.4), in complex128."""
        modes = torch.zeros(len(self.ky), len(self.kx), dtype=torch.complex128, device=CPU)
        modes[:, 0] = self._jet_modes
        return modes


def _left_multiply(matrix: Tensor, batch: Tensor) -> Tensor:
    return torch.bmm(matrix.expand(len(batch), -1, -1), batch)


class _Stepper:
    """Fourth-order Runge-Kutta with an integrating factor, which takes the linear terms exactly."""

    def __init__(self, channel: Channel, physics: Physics, dt: float, like: Tensor) -> None:
        kx, ky = channel.kx, channel.ky
        k2 = kx**2 + ky**2
        rate = 1j * physics.beta * kx / k2 - physics.drag - physics.viscosity * k2**2
        self.channel, self.dt = channel, dt
        self.half, self.full = (rate * dt / 2).exp().to(like), (rate * dt).exp().to(like)
        self.to_u, self.to_v = (ky / k2).to(like), (-1j * kx / k2).to(like)
        self.from_squares, self.from_product = (1j * kx * ky).to(like), (kx**2 - ky**2).to(like)
        self.forcing = (physics.forcing * channel.jet_vorticity()).to(like)

    def tendency(self, omega: Tensor) -> Tensor:
        # Basdevant's form of the advection, d_xy (v^2 - u^2) + (d_xx - d_yy)(u v), takes four transforms, not five.
        u, v = self.channel.to_grid(self.to_u * omega, "cos"), self.channel.to_grid(self.to_v * omega)
        product = self.channel.to_modes(u * v)
        squares = self.channel.to_modes(v.mul_(v).addcmul_(u, u, value=-1), "cos")
        return squares.mul_(self.from_squares).add_(product.mul_(self.from_product)).add_(self.forcing)

    def step(self, omega: Tensor) -> Tensor:
        dt, halfway, carried = self.dt, self.half * omega, self.full * omega
        first = self.tendency(omega).mul_(self.half)
        second = self.tendency(halfway.add(first, alpha=dt / 2))
        third = self.tendency(halfway.add_(second, alpha=dt / 2))
        fourth = self.tendency(carried.add(self.half * third, alpha=dt))
        return carried.add_(first.add_(second.add_(third), alpha=2).mul_(self.half).add_(fourth), alpha=dt / 6)


@torch.no_grad()
def simulate(
    omega: Tensor | np.ndarray,
    frames: int = 8,
    *,
    steps_per_frame: int | None = None,
    interval: float = FRAME_INTERVAL,
    physics: Physics | None = None,
) -> Tensor:
    """Advance vorticity (..., nx, ny) by `frames` frames, giving (..., frames + 1, nx, ny) in its dtype and device.

    The y axis includes both walls. Frame 0 is the input; later frames hold only the modes that the 2/3 rule keeps.
    The equation is the barotropic jet of Yasuda and Onishi's 4D-SRDA.

    Args:
        omega: The first frame, or a batch of them.
        frames: The number of further frames.
        steps_per_frame: By default 24 on a 128 x 65 grid, following the grid spacing down to 8.
        interval: The time between frames.
        physics: The equation's coefficients.

    Examples:
        >>> dqmc.tasks.vorticity.simulate(torch.zeros(32, 17), frames=2).shape
        torch.Size([3, 32, 17])
    """
    omega = omega if isinstance(omega, Tensor) else torch.as_tensor(omega, device=CPU)
    check_integer("frames", frames, minimum=0)
    check_positive("interval", interval)
    if omega.ndim < 2 or omega.numel() == 0 or omega.is_complex():
        raise DqmcError(f"The vorticity must be real with shape (..., nx, ny), not {omega.dtype} {tuple(omega.shape)}.")
    if not omega.isfinite().all():
        raise DqmcError("The initial vorticity has NaN or infinite values. Check where it came from.")
    omega = omega.to(torch.promote_types(omega.dtype, torch.float32))
    *batch, nx, ny = omega.shape
    if steps_per_frame is None:
        steps_per_frame = math.ceil(max(24 * max(nx, 2 * (ny - 1)) / 128, 8) * interval / FRAME_INTERVAL)
    check_integer("steps_per_frame", steps_per_frame)

    channel = Channel(nx, ny, omega)
    modes = channel.to_modes(omega.reshape(-1, nx, ny).mT)
    stepper = _Stepper(channel, physics or Physics(), interval / steps_per_frame, modes)
    history = omega.new_empty(len(modes), frames + 1, nx, ny)
    history[:, 0] = omega.reshape(-1, nx, ny)
    # Advection conserves enstrophy, so growth far past what the forcing supplies is instability, NaN or not yet.
    limit = 2 * (_amplitude(modes) + frames * interval * _amplitude(stepper.forcing[None]))
    for frame in range(1, frames + 1):
        for _ in range(steps_per_frame):
            modes = stepper.step(modes)
        if not (_amplitude(modes) <= limit).all():
            raise DqmcError(
                f"The simulation blew up in frame {frame}: {steps_per_frame} steps a frame are too few for this "
                "flow. Raise steps_per_frame."
            )
        history[:, frame] = channel.to_grid(modes).mT
    return history.view(*batch, frames + 1, nx, ny)


def _amplitude(modes: Tensor) -> Tensor:
    return torch.linalg.vector_norm(modes, dim=(1, 2))


def initial_vorticity(nx: int, ny: int, rng: np.random.Generator) -> Tensor:
    """The jet u = 3 s(y) plus waves a sin(kx x + ky y + phase) of random amplitude and phase: (nx, ny), float64."""
    channel = Channel(nx, ny)
    kx, ky = (np.setdiff1d(np.arange(-top, top + 1), [0]) for top in (nx // 3, ny // 3))
    size = (len(kx), len(ky))
    waves = rng.normal(0, PERTURBATION, size) * np.exp(1j * rng.uniform(0, 2 * math.pi, size))
    x = np.arange(nx) * (2 * math.pi / nx)
    perturbation = (np.exp(1j * np.outer(x, kx)) @ waves @ np.exp(1j * np.outer(ky, channel.y.numpy()))).imag
    modes = channel.to_modes(torch.from_numpy(perturbation.T.copy())[None]) + JET_SPEED * channel.jet_vorticity()
    return channel.to_grid(modes)[0].T


def truncate(omega: Tensor, nx: int, ny: int) -> Tensor:
    """Fields (batch, NX, NY) on a coarser (nx, ny) grid, keeping the modes below that grid's Nyquist limit."""
    top = ((nx - 1) // 2, ny - 2)
    modes = Channel(omega.shape[1], omega.shape[2], omega, top).to_modes(omega.mT)
    return Channel(nx, ny, omega, top).to_grid(modes).mT
