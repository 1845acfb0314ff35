import pytest
import torch

from dqmc.devices import cards_from_current
from tests.devices import simulated


@pytest.fixture(autouse=True)
def first_card_is_left_alone():
    """On a cluster it is another job's, and merely making it current there takes some of its memory."""
    simulated.state.used.clear()
    yield
    used = set(simulated.state.used)
    if len(cards := cards_from_current()) > 1:  # a job makes its own card the current one
        torch.get_device_module(cards[0]).set_device(0)
    assert 0 not in used
