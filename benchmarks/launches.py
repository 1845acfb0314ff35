"""What a GPU would pay in the paper's 40,960 dimensions: launches and waits, counted on the simulated device.

Each study stands beside the same network in a plain loop with `torch.randn`. That network has the layers of the 128.8M
U-Net, and so its launches, at a width that a CPU can run.
"""

import math
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import chdir
from functools import partial

import torch
from torch import Tensor

import dqmc
from benchmarks.measuring import Line, in_a_new_process
from benchmarks.plain import ddim_mean
from dqmc import studies
from dqmc.apps.tails.states import States
from dqmc.devices import memory_of
from dqmc.estimators.plan import AutomaticSampler, Plain, Plan, run_here
from dqmc.networks import UNet
from dqmc.tasks import ExpectationTask, Quantities
from dqmc.tasks.cases import Case, Cases
from dqmc.transport import DDIM, DDPM, DiscreteVP, FlowTransport
from tests.devices import simulated
from tests.devices.metering import Meter, metered

SHAPE, DIM, STEPS, BATCH = (5, 128, 64), 40_960, 5, 8
NARROW = {"width": 4, "groups": 2}
# Each study with its samples in a replicate, its replicates, and whether its model gets a condition from each case.
STUDIES = {
    "Convergence": (studies.Convergence(smallest_n=BATCH), 32, 2, False),
    "Stability": (studies.Stability(contexts=2), 16, 2, True),
    "Scores": (studies.Scores(), 16, 2, True),
    "Predict": (studies.Predict(), 16, 2, True),
    "Tail": (studies.Tail(probability=0.02), 16, 4, True),
}


class Fields(ExpectationTask):
    shape, shown_samples = SHAPE, 2

    def training_data(self, seed: int, progress: bool) -> None:
        raise NotImplementedError("The network keeps its random weights.")

    def quantities(self, example: Tensor) -> Quantities:
        return Quantities(lambda x: x.flatten(1).mean(1, keepdim=True), ["mean"], None, has_field=True)

    def cases(self, count: int | None, progress: bool) -> Cases:
        return Cases.of(lambda: [Case(*pair) for pair in torch.randn(count or 2, 2, *SHAPE)], count)


def flow_on(device: torch.device, **sizes: object) -> FlowTransport:
    network = UNet(SHAPE, SHAPE, **sizes).eval()
    flow = FlowTransport(network, SHAPE, schedule=DiscreteVP(), solver=DDIM(STEPS), condition_shape=SHAPE)
    flow.verify = lambda *_: None  # a run's trials come once, however long it is
    return flow.accelerated(device=device)


def second_time(call: Callable[[], object]) -> Meter:
    """The first call on a device uploads some tables."""
    call()
    return metered(call)


def draws(device: torch.device) -> Iterator[Line]:
    for sampler in ("blocked", "auto", "iid"):
        meter = second_time(partial(dqmc.randn, 256, DIM, sampler=sampler, device=device))
        yield Line(f"256 {sampler} points: launches", meter.launches, f"{meter.waits.total()} waits", at_most=60)
        share = 100 * meter.uploaded / (4 * 256 * DIM)
        most = 5 if sampler == "blocked" else math.inf  # the others need every bit
        yield Line("  words from the host, in % of those drawn", share, at_most=most)
    states = States.fresh(1, 64, 0)
    for move in range(30):
        states = states.pcn_proposal(0.5, States.fresh(1, 64, move + 1))
    meter = metered(lambda: states.draw(0, DIM, device, torch.float32))
    note = f"{meter.waits.total()} waits; the largest tensor has {meter.largest / 2**20:.0f} MiB"
    launches = 500 * max(8 * 2**30 / memory_of(device), 1)  # a smaller card takes smaller chunks
    yield Line("a tail's noise for 64 samples after 30 moves: launches", meter.launches, note, at_most=launches)


def beside_the_plain_loop(name: str, meter: Meter, plain: Meter) -> Iterator[Line]:
    each, theirs = meter.launches / meter.batches, plain.launches
    yield Line(f"{name}: launches over the plain loop's", each / theirs, f"{each:,.0f} a batch, against {theirs:,}")
    note = f"{meter.waits.total()} in {meter.batches} batches"
    yield Line("  waits a batch", meter.waits.total() / meter.batches, note, at_most=2)
    yield Line("  waits inside the solver", meter.solver_waits.total(), ", ".join(meter.solver_waits), at_most=0)


def counts(device: torch.device | None = None) -> list[Line]:
    device = device or simulated.register()
    warnings.simplefilter("ignore", dqmc.DqmcWarning)
    x, lines = torch.zeros(1, *SHAPE, device=device), []
    narrow = flow_on(device, **NARROW)
    with torch.no_grad():
        for name, flow in (("128.8M", flow_on(device)), ("narrow", narrow)):
            call = partial(flow.network, x, x.new_ones(1), x)
            lines.append(Line(f"one call of the {name} U-Net: launches", metered(call).launches))
    lines += draws(device)
    plain = metered(lambda: ddim_mean(narrow, 1, BATCH))
    runs = [(name, narrow) for name in STUDIES]
    for name, flow in [*runs, ("Scores", narrow.using(DDPM(STEPS)))]:
        study, n, replicates, has_cases = STUDIES[name]
        model = flow if has_cases else flow.given(torch.zeros(SHAPE))
        plan = Plan(AutomaticSampler(), Plain(), n, replicates, batch_size=BATCH)
        with tempfile.TemporaryDirectory() as folder, chdir(folder):  # a prediction writes its file
            meter = metered(partial(study.run, Fields(), model, plan, run_here, False))
        lines += beside_the_plain_loop(name.lower() + " with added noise" * flow.solver.adds_noise, meter, plain)
    return lines


def run() -> Iterator[Line]:
    yield from in_a_new_process(counts)  # the simulated device slows every operation of its process
