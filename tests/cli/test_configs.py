import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import dqmc
from dqmc.cli.building import checked_optimization, from_section, make, make_callbacks, make_loggers
from dqmc.cli.main import CONFIGS
from dqmc.tasks.task import BringsModel
from dqmc.training.recipe import Recipe
from dqmc.training.specs import build

OPTIONS = sorted(f"{path.parent.name}={path.stem}" for path in CONFIGS.glob("*/*.yaml"))


def composed(*overrides):
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return OmegaConf.to_container(compose("evaluate", list(overrides)), resolve=True)


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_composes_and_builds(option, tmp_path):
    extra = ["task.log_prob=torch.sum", "task.dim=2"] if option.endswith("=custom") else []
    extra += ["task.sample=torch.randn"] * option.endswith("=pretrained")
    if option.endswith("=images"):
        np.save(tmp_path / "images.npy", np.zeros((2, 4, 4)))
        extra += [f"task.data='{tmp_path}/images.npy'"]
    for side in ("target", "condition") if option.endswith("=paired") else ():
        np.save(tmp_path / f"{side}.npy", np.zeros((12, 5, 7)))
        extra += [f"task.{side}='{tmp_path / side}.npy'", "network=unet"]
    config = composed(option, *extra, *(["experiment=vorticity"] if option.startswith("network") else []))
    for group in ("objective", "schedule", "study", "sampler", "base", "solver", "estimator", "trainer"):
        assert type(make(config, group)).__name__ == config[group]["_target_"].rpartition(".")[2]
    loggers = make_loggers(config, tmp_path)
    assert len(loggers.own + loggers.others) == (not config["logger"]["_target_"].endswith(".Tracker"))
    assert len(make_callbacks(config)) == len(config["callbacks"])
    task = make(config, "task")
    if isinstance(task, BringsModel):
        assert config["task"]["folder"] or task.own_model(torch.device("cpu")).digest  # tests download nothing
    else:
        checked_optimization(config, from_section(Recipe, config, "training"))
        with torch.device("meta"):
            build(config["network"], trust=False, shape=task.shape, condition_shape=task.condition_shape)


def test_the_published_vorticity_settings():
    config = composed("experiment=vorticity_paper")
    task = make(config, "task")
    with torch.device("meta"):
        network = build(config["network"], trust=False, shape=task.shape, condition_shape=task.condition_shape)
    assert sum(parameter.numel() for parameter in network.parameters()) == 128_808_901
    assert sum(task.counts.values()) == 5000
    assert make(config, "solver").times() == pytest.approx([1, 0.8, 0.6, 0.4, 0.2, 0])


def test_the_tuned_experiment_is_the_tuned_method_on_gmm():
    assert composed("experiment=gmm_tuned") | {"name": "gmm"} == composed("experiment=gmm", "method=tuned")


def test_the_custom_experiment_has_the_settings_of_fit(monkeypatch):
    def intercept(spec, data, recipe, *_, **__):
        raise InterruptedError(spec, recipe)

    monkeypatch.setattr("dqmc.training.loop.train", intercept)
    with pytest.raises(InterruptedError) as caught:
        dqmc.fit(torch.randn(100, 2, generator=torch.Generator().manual_seed(0)))
    spec, recipe = caught.value.args
    config = composed("experiment=custom")
    assert from_section(Recipe, config, "training") == recipe
    assert config["prediction"] == spec.prediction
    for group in ("schedule", "solver"):
        assert make(config, group) == build(getattr(spec, group), trust=False)
    networks = (build(net, trust=False, shape=(2,), condition_shape=None) for net in (config["network"], spec.network))
    assert len({repr(network) for network in networks}) == 1
