"""Keys, and text from the environment, in every byte that a job leaves."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf

import dqmc
from dqmc.cli.command_line import options
from dqmc.cli.job import Secrets, export_from_override, is_secret
from dqmc.reporting.results import find_runs
from dqmc.reporting.series import gather
from dqmc.settings import from_the_environment
from tests.guarantees.jobs import DRAWS, JOBS, OWN, SECRET, SMALL, change, files_with, inputs  # noqa: F401

KEYED = """
from lightning.pytorch.loggers import CSVLogger

class Keyed(CSVLogger):
    def __init__(self, save_dir, api_key, password, note):
        assert (api_key, password, note) == ("typed-key-5521", "filed-word-8830", "some-text-1904")
        super().__init__(save_dir)
"""


@pytest.fixture(autouse=True)
def own_environment():
    before = set(os.environ)
    yield
    for name in set(os.environ) - before:
        if name.startswith("DQMC_"):
            del os.environ[name]


def test_names_of_secrets():
    assert all(map(is_secret, ["api_key", "task.hf_token", "apiKey", "a.credentials.user", "HF_TOKEN", "x-api-key"]))
    assert not any(map(is_secret, ["max_tokens", "task.table.key", "eos_token", "image_key", "author", "tokenizer"]))


@pytest.mark.parametrize(
    "line",
    [
        "+a.token=abc",
        "a.token='a b,c'",
        "a.token=12345678",
        "++a={token:abc,n:abcd}",
        "a.token=[abc,'x y']",
        "a.url='ftp://me:abc@127.0.0.1/x'",
        "a.url=${oc.env:UNSET_TOKEN,abc}",
        "a.token=abc,xyz",
        "a.token=choice(abc,xyz)",
        "a={n:1,token:'it\\'s'},{n:2,token:abc}",
    ],
)
def test_a_typed_secret_moves_to_the_environment(line):
    def values(text):
        parser = OverridesParser.create()
        override = parser.parse_override(text)
        each = override.sweep_string_iterator() if override.is_sweep_override() else [text.partition("=")[2]]
        found = OmegaConf.create([parser.parse_override(f"key={value}").value() for value in each])
        return OmegaConf.to_container(found, resolve=True)

    moved = export_from_override(line)
    assert values(moved) == values(line)
    assert not any(part in moved.replace("abcd", "") for part in ("abc", "a b", "1234", "xyz", "x y", "it"))
    for harmless in ("a.max_tokens=abc", "a.token=5", "a.token=null", "~a.token", "n=range(1,3)", "a={b:'c d'}"):
        assert export_from_override(harmless) == harmless


@given(st.text("abc/.-_ 1", min_size=1, max_size=12), st.sampled_from(["", "x/", "a"]))
def test_hidden_text_resolves_to_itself_and_tells_values_apart(text, before):
    raw, shown = {"root": "${oc.env:SOME_TEXT}", "task": {"path": before + "${root}/b"}}, []
    for each in (text + "c", text):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("SOME_TEXT", each)
            resolved = OmegaConf.to_container(OmegaConf.create(raw), resolve=True)
            shown.append(Secrets.of(raw, Path("/run")).hide(resolved)["task"]["path"])
            assert "${oc.env:SOME_TEXT}" in shown[-1] and from_the_environment(shown[-1]) == f"{before}{each}/b"
    assert shown[0] != shown[1]


@pytest.mark.parametrize("launcher", ["basic", pytest.param("submitit_local", marks=pytest.mark.slow)])
def test_a_sweep_leaves_no_secret_with_any_logger(inputs, commands, monkeypatch, capfd, launcher):  # noqa: F811
    (inputs / "configs/logger").mkdir()
    (inputs / "configs/keyed.py").write_text(KEYED)
    keyed = "_target_: keyed.Keyed\nsave_dir: null\napi_key: null\npassword: filed-word-8830\nnote: ${oc.env:NOTE}\n"
    (inputs / "configs/logger/keyed.yaml").write_text(keyed)
    monkeypatch.setenv("NOTE", "some-text-1904")
    loggers = f"logger=[{','.join(options('logger'))},keyed]"
    job = [*JOBS["training and evaluation"][0], "-m", "seed=0,1", loggers, "logger.api_key=typed-key-5521"]
    commands.here(*job, f"hydra/launcher={launcher}", "hydra.sweep.dir=outputs/sweep")
    assert len(list(inputs.rglob("hparams.yaml"))) >= 2 and len(list(inputs.rglob("*.wandb"))) == 3
    printed = str(capfd.readouterr())
    for text in (SECRET, "typed-key-5521", "filed-word-8830", "some-text-1904"):
        assert not files_with(inputs / "outputs", text) and text not in printed
    assert commands.results("outputs/sweep/0")["config"]["network"]["token"] == "${oc.env:MY_TOKEN}"

    monkeypatch.syspath_prepend(inputs)
    assert dqmc.load(inputs / "outputs/sweep/0/checkpoints/best.ckpt", trust=True).dim == 2
    monkeypatch.delenv("MY_TOKEN")
    with pytest.raises(dqmc.DqmcError, match=r"MY_TOKEN.*not set"):
        dqmc.load(inputs / "outputs/sweep/0/checkpoints/best.ckpt", trust=True)
    del sys.modules["mine"], sys.modules["helper"]


@pytest.mark.slow
def test_a_sweepers_own_secrets_are_hidden_too(inputs, commands, capfd):  # noqa: F811
    (inputs / "configs/experiment").mkdir()
    swept = "hydra:\n  sweeper:\n    params:\n      +network.hf_token: first-key-991,other-key-992\n"
    (inputs / "configs/experiment/keys.yaml").write_text(f"# @package _global_\ndefaults: [custom, _self_]\n{swept}")
    commands.here("train", "-m", *DRAWS[1:], "experiment=keys", "logger=wandb")
    assert len(list(inputs.rglob("best.ckpt"))) == 2
    assert not files_with(inputs / "outputs", "-key-99") and "-key-99" not in str(capfd.readouterr())


def test_an_error_that_quotes_a_secret_is_kept_without_it(inputs, refused):  # noqa: F811
    (inputs / "mine.py").write_text("import dqmc\ndef sample(n, token):\n    raise dqmc.DqmcError(f'Bad {token}.')\n")
    assert "Bad ${oc.env:MY_TOKEN}." in refused(*OWN)
    assert list(inputs.rglob("status.json")) and not files_with(inputs, SECRET)


def test_no_folder_is_named_after_a_secret(inputs, refused):  # noqa: F811
    assert "named after a secret" in refused(*OWN, "hydra.run.dir=runs/${task.arguments.token}")
    assert not list(inputs.rglob(f"*{SECRET}*"))


@pytest.mark.slow
def test_seeds_files_and_text_from_the_environment_are_told_apart(inputs, commands, refused, monkeypatch):  # noqa: F811
    (inputs / "mine.py").write_text("import torch\ndef sample(n, token, text):\n    return torch.randn(n, 2)\n")
    job = [*OWN, *SMALL, "seed='${oc.decode:${oc.env:SEED}}'", "+task.arguments.text=${oc.env:TEXT}"]
    for number, (seed, text) in enumerate(["0a", "1a", "1b"]):
        monkeypatch.setenv("SEED", seed), monkeypatch.setenv("TEXT", text)
        commands.here(*job, f"hydra.run.dir=runs/{number}")
    assert [len(series.runs) for series in gather(find_runs([inputs / "runs"]))["pretrained"]] == [2, 1]
    assert "task.arguments.text was ${oc.env:TEXT} #" in refused(*job, "hydra.run.dir=runs/1")

    job = ["train", *DRAWS, "network=mlp", "network.width=8", "task.samples=${oc.env:DATA}", "hydra.run.dir=model"]
    for name in ("first-place.npy", "other-place.npy"):
        monkeypatch.setenv("DATA", str(shutil.copy(inputs / "draws.npy", inputs / name)))
        commands.here(*job)
    assert not files_with(inputs, "-place.npy")
    change(inputs / "other-place.npy")
    assert "different job" in refused(*job)
