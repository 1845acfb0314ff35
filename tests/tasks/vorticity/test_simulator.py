import math
from pathlib import Path

import numpy as np
import pytest
import torch

import dqmc
from benchmarks.published_solver import runge_kutta_2
from dqmc.tasks.vorticity import Physics, simulate
from dqmc.tasks.vorticity.simulator import initial_vorticity, truncate

REFERENCE = Path(__file__).parents[4] / "shared/reference/jet_window.npz"
IDEAL = Physics(beta=0.1, drag=0, viscosity=0, forcing=0)


def grid(nx, ny):
    x, y = torch.arange(nx).double() * 2 * math.pi / nx, torch.linspace(0, math.pi, ny, dtype=torch.float64)
    return torch.meshgrid(x, y, indexing="ij")


def eddies(nx=32, ny=17):
    x, y = grid(nx, ny)
    return 3 * (x.cos() * y.sin() + (2 * x + 1).sin() * (3 * y).sin() + (3 * x).cos() * (2 * y).sin())


def relative_error(field, truth):
    return ((field - truth).norm() / truth.norm()).item()


@pytest.mark.skipif(
    not REFERENCE.exists(), reason="the window computed with DiffSRDA's solver is not beside the checkout"
)
def test_it_reproduces_the_released_solver():
    window = {name: torch.from_numpy(frames) for name, frames in np.load(REFERENCE).items()}
    for name, tolerance in (("high", 1e-3), ("low", 5e-3)):
        assert relative_error(simulate(window[name][0], frames=8)[-1], window[name][-1]) < tolerance
    assert relative_error(truncate(window["high"][:1], 32, 17)[0], window["low"][0]) < 1e-5


def test_it_agrees_with_an_fft_solver():
    start = eddies()
    assert relative_error(simulate(start, frames=1)[-1], runge_kutta_2(start, 0.25, steps=500)) < 1e-4


def test_a_rossby_wave_travels_at_its_speed():
    (x, y), beta = grid(32, 17), 2.0
    frames = simulate((3 * x).cos() * (2 * y).sin(), frames=8, physics=Physics(beta, 0, 0, 0))
    speed = -beta / (3**2 + 2**2)
    assert relative_error(frames[-1], (3 * (x - 2.0 * speed)).cos() * (2 * y).sin()) < 1e-9


def test_energy_and_enstrophy_are_conserved():
    frames = simulate(eddies(), frames=8, steps_per_frame=32, physics=IDEAL)
    power = torch.fft.fft2(torch.cat([frames[..., :-1], -frames.flip(-1)[..., :-1]], -1)).abs() ** 2
    k = torch.fft.fftfreq(32, 1 / 32)
    assert relative_error(frames[-1], frames[0]) > 0.5
    for invariant in (power.sum((1, 2)), (power / (k[:, None] ** 2 + k**2).clamp(min=1)).sum((1, 2))):
        np.testing.assert_allclose(invariant, invariant[0], rtol=1e-6)


def test_the_time_step_is_of_fourth_order():
    coarse, fine, truth = (simulate(eddies(), frames=2, steps_per_frame=steps)[-1] for steps in (8, 16, 128))
    assert math.log2(relative_error(coarse, truth) / relative_error(fine, truth)) == pytest.approx(4, abs=0.3)


def test_batches_and_arrays():
    starts = torch.stack([eddies(), -eddies()]).float()
    frames = dqmc.tasks.vorticity.simulate(starts[None].numpy(), frames=2)
    assert (frames.shape, frames.dtype) == ((1, 2, 3, 32, 17), torch.float32)
    assert relative_error(frames[0, 1], simulate(starts[1], frames=2)) < 1e-5


def test_the_initial_state_is_the_jet_with_small_waves():
    omega, y = initial_vorticity(128, 65, np.random.default_rng(0)), (grid(128, 65)[1][0] - math.pi / 2) / 0.4
    assert relative_error(omega.mean(0), 3 * 2 / 0.4 * y.tanh() / y.cosh() ** 2) < 0.005
    # 84 x 42 waves, each of mean square 0.0025^2 / 2
    assert (omega - omega.mean(0)).std().item() == pytest.approx(0.0025 * (84 * 42 / 2) ** 0.5, rel=0.1)


@pytest.mark.parametrize(
    ("omega", "message"), [(100 * eddies(), "blew up"), (eddies() * math.nan, "NaN"), (torch.ones(5), "shape")]
)
def test_bad_flows_are_errors(omega, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        simulate(omega)
