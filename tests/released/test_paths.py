"""A released name loads from the module that defined it, which is the path that pickles and editors use."""

import json
import pickle
import pkgutil
from importlib import import_module
from pathlib import Path

import pytest

import dqmc
from dqmc.moved import MOVED
from dqmc.noise.interface import DerivedNoise
from dqmc.noise.rqmc import RQMCNoise
from dqmc.training.specs import OWN_CLASSES

# For each release, `__module__` and `__qualname__` of every name in an `__all__`, with that public name.
HOMES = json.loads(Path(__file__).with_name("homes.json").read_text())


def test_public_names_load_from_their_released_modules():
    assert [home for home, name in HOMES.items() if pkgutil.resolve_name(home) is not pkgutil.resolve_name(name)] == []


def test_the_class_names_in_checkpoints_are_import_paths_too():
    assert {name: pkgutil.resolve_name(name) for name in OWN_CLASSES} == OWN_CLASSES


def test_every_spelling_of_a_released_path_works():
    from dqmc.transport.noise import DerivedNoise as Derived
    from dqmc.transport.noise import EvenNoise

    from dqmc.transport import schedules

    assert (Derived, EvenNoise, schedules.DiscreteVP) == (DerivedNoise, RQMCNoise, dqmc.transport.DiscreteVP)
    assert dqmc.transport.bases.Logistic is dqmc.transport.Logistic
    assert pickle.loads(b"cdqmc.transport.solvers\nHeun\n.") is dqmc.transport.Heun


def test_what_no_release_had_is_missing_as_usual():
    with pytest.raises(ModuleNotFoundError):
        import_module("dqmc.transport.nothing")
    assert not hasattr(dqmc.transport, "nothing")
    assert not [module for module in MOVED if hasattr(import_module(module), "Nothing")]
