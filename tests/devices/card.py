"""The card that the `*on_device.py` files test. test_devices.py runs them, in a process for each kind of device.

DQMC_DEVICE is "simulated", "simulated without float64", or "real" for this machine's accelerator. DEVICE is the last
card, and FIRST is the current one.
"""

import os

import pytest
import torch

from dqmc.devices import can_queue_copies
from dqmc.training.hardware import Hardware
from tests.devices import simulated, simulated_lightning

KIND = os.environ.get("DQMC_DEVICE", "simulated")
if KIND != "real":
    simulated.register(has_float64=KIND == "simulated")
    simulated_lightning.register()
FIRST = Hardware("gpu").device()
DEVICE = torch.device(FIRST.type, Hardware("gpu").visible_cards - 1)
# A real card's kernels round in their own ways, and its convolutions use TF32.
CLOSE = {"rtol": 5e-3, "atol": 5e-3} if KIND == "real" else {"rtol": 2e-4, "atol": 2e-5}
only_simulated = pytest.mark.skipif(KIND == "real", reason="it reads or changes the simulation's state")
two_cards = pytest.mark.skipif(DEVICE == FIRST, reason="it needs two cards")
WAITS_ARE_AVOIDABLE = can_queue_copies(DEVICE)  # on Apple's MPS, every copy to the device blocks
