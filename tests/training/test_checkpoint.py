import os
import sys

import pytest
import torch

import dqmc
from dqmc.files import atomic_write
from dqmc.transport import Heun


def rewritten(trained, tmp_path, change):
    content = torch.load(trained.path, weights_only=True)
    change(content)
    torch.save(content, tmp_path / "changed.ckpt")
    return tmp_path / "changed.ckpt"


@pytest.mark.parametrize("name", ["best.ckpt", "last.ckpt"])
def test_a_checkpoint_alone_rebuilds_the_model(trained, name):
    path, state = trained.path.with_name(name), torch.get_rng_state()
    assert torch.load(path, weights_only=True)["format_version"] == 1
    x = dqmc.load(path, steps=64)(dqmc.randn(512, 2, seed=0))
    assert x.square().sum(1).mean().item() == pytest.approx(20, abs=3)
    assert torch.equal(state, torch.get_rng_state())


def test_saving_keeps_the_solver(trained, tmp_path):
    transport, z = dqmc.load(trained.path, solver=Heun(5, "quadratic")), dqmc.randn(4, 2, seed=0)
    transport.save(tmp_path / "new folder" / "copy.ckpt")
    assert torch.equal(dqmc.load(tmp_path / "new folder" / "copy.ckpt")(z), transport(z))


def test_format_version_1_opens(tmp_path):
    """Written out by hand, so that a change to the format or to the MLP's layout cannot pass unseen."""
    shapes = {
        "embedding.layers.0": (64, 32),
        "embedding.layers.2": (32, 64),
        "stem": (4, 1),
        "time": (4, 32),
        "head": (1, 4),
    }
    weights = {f"{name}.weight": torch.zeros(shape) for name, shape in shapes.items()}
    weights |= {f"{name}.bias": torch.ones(shape[0]) for name, shape in shapes.items()}
    weights |= {"inner.0.weight": torch.zeros(4, 4), "outer.0.weight": torch.zeros(4, 4)}
    model = {
        "shape": [1],
        "condition_shape": None,
        "network": {"_target_": "dqmc.networks.MLP", "width": 4, "blocks": 1, "bound": None},
        "schedule": {"_target_": "dqmc.transport.ContinuousVP", "beta_min": 2.0, "beta_max": 2.0},
        "prediction": "drift",
        "solver": {"_target_": "dqmc.transport.Euler", "steps": 1, "spacing": "linear"},
        "coordinates": {"_target_": "dqmc.transport.coordinates.Whitening", "lower": [0.0], "upper": [None]}
        | {"mean": [1.0], "matrix": [[2.0]]},
        "names": ["rate"],
        "dtype": "float64",
    }
    content = {"format": "dqmc-checkpoint", "format_version": 1, "model": model, "weights": weights, "origin": {}}
    torch.save(content, tmp_path / "v1.ckpt")
    x = dqmc.load(tmp_path / "v1.ckpt")(torch.tensor([[0.5]]))
    assert x.log().item() == pytest.approx(1 + 2 * (0.5 - 1 / torch.e))


@pytest.mark.parametrize("nested", [False, True])
def test_loading_imports_nothing_foreign_unless_trusted(trained, tmp_path, monkeypatch, nested):
    module = f"outside_{int(nested)}"
    (tmp_path / f"{module}.py").write_text("from dqmc.networks import MLP\ndef width():\n    return 32\n")
    monkeypatch.syspath_prepend(tmp_path)
    change = {"width": {"_target_": f"{module}.width"}} if nested else {"_target_": f"{module}.MLP"}
    path = rewritten(trained, tmp_path, lambda content: content["model"]["network"].update(change))
    with pytest.raises(dqmc.DqmcError, match="trust=True"):
        dqmc.load(path)
    assert module not in sys.modules
    z = dqmc.randn(4, 2, seed=0)
    assert torch.equal(dqmc.load(path, trust=True)(z), dqmc.load(trained.path)(z))


def test_a_pickled_call_is_not_run(trained, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with pytest.raises(dqmc.DqmcError, match="not a dqmc checkpoint"):
        dqmc.load(rewritten(trained, tmp_path, lambda content: content.update(extra=MakesAFolder())))
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content.pop("format"), "not a dqmc checkpoint"),
        (lambda content: content.update(format_version=2), "Upgrade dqmc"),
        (lambda content: content["weights"].popitem(), "whole model"),
    ],
)
def test_foreign_content_is_refused(trained, tmp_path, change, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        dqmc.load(rewritten(trained, tmp_path, change))


def test_damage_is_noticed(trained, tmp_path):
    whole = trained.path.read_bytes()
    middle = len(whole) // 2
    for damaged in (b"", whole[:middle], whole[:middle] + bytes(200) + whole[middle + 200 :]):
        (tmp_path / "damaged.ckpt").write_bytes(damaged)
        with pytest.raises(dqmc.DqmcError, match="truncated, damaged"):
            dqmc.load(tmp_path / "damaged.ckpt")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "last.ckpt").write_bytes(b"old")
    with pytest.raises(dqmc.DqmcError, match=r"Cannot write .* full"), atomic_write(path) as file:
        file.write(b"ne")
        raise OSError("full")
    assert [(found.name, found.read_bytes()) for found in tmp_path.iterdir()] == [("last.ckpt", b"old")]


@pytest.mark.parametrize("device", ["gpu", "cuda:99"])
def test_a_device_that_is_not_there_is_named(trained, device):
    with pytest.raises(dqmc.DqmcError, match=f'"{device}" cannot be used'):
        dqmc.load(trained.path, device=device)
