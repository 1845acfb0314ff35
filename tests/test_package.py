import ast
import re
import subprocess
import sys
import traceback
from pathlib import Path

import pytest
import torch
from torch.utils._device import _device_constructors

import dqmc

PACKAGE = Path(dqmc.__file__).parent


def loaded_by(code):
    script = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules)"
    return subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout


def test_the_library_loads_no_framework():
    modules = set(loaded_by("import dqmc; [getattr(dqmc, name) for name in dqmc.__all__]").split())
    assert "torch" in modules
    assert not modules & {"lightning", "hydra", "wandb", "matplotlib", "diffusers"}


@pytest.mark.parametrize("command", ["train", "evaluate"])
def test_help_lists_groups_and_examples_without_loading_torch(command):
    output = loaded_by(f"from dqmc.cli import main; sys.argv[1:] = ['--help']; main.{command}()")
    assert "solver: ddim, ddpm, dpm, euler, heun" in output
    assert f"dqmc-{command} experiment=gmm" in output
    assert "torch" not in output.split()


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


@pytest.mark.parametrize("command", ["train", "evaluate"])
def test_the_version_is_dqmcs(command):
    output = loaded_by(f"from dqmc.cli import main; sys.argv[1:] = ['--version']; main.{command}()")
    assert output.startswith(f"dqmc {dqmc.__version__}\n")


def test_the_private_parts_of_torch_that_we_read_are_still_there():
    """Some are read with a fallback, which would hide their removal."""
    assert torch.distributions.Distribution._validate_args in (True, False)
    assert torch.cpu._is_avx512_bf16_supported() in (True, False)
    private = {
        name for path in MODULES.values() for name in re.findall(r"torch(?:\.\w+)*\._[a-z]\w+", path.read_text())
    }
    known = {"torch._C._functorch", "torch._dynamo", "torch._functorch", "torch.overrides._get_current_function_mode"}
    assert private == known | {"torch.overrides._get_current_function_mode_stack"}
    assert callable(torch.autograd._engine_run_backward)
    with torch.overrides.BaseTorchFunctionMode() as mode:
        assert torch.overrides._get_current_function_mode() is mode
    assert "torch._dynamo" in loaded_by("import torch; torch.compile(abs, backend='eager')").split()


def test_every_new_tensor_is_told_its_device():
    """A user's program may have made a card the default device, and most of our own arithmetic belongs on the CPU."""
    factories = {f"torch.{function.__name__.replace('fft_', 'fft.')}" for function in _device_constructors()}
    calls = [(name, node) for name, path in MODULES.items() for node in ast.walk(ast.parse(path.read_text()))]
    made = [(name, node) for name, node in calls if isinstance(node, ast.Call) and ast.unparse(node.func) in factories]
    untold = [f"{name}:{node.lineno}" for name, node in made if "device" not in [each.arg for each in node.keywords]]
    assert made and untold == []


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
def test_a_weighted_estimate_is_short_to_follow():
    model = dqmc.transport.FlowTransport(dqmc.networks.MLP([2], width=8), 2, prediction="v").using(steps=2)
    estimate, files, depths = dqmc.estimate, set(), []

    def note(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(str(PACKAGE)):
            files.add(frame.f_code.co_filename)
            if frame.f_code.co_name == "step":
                depths.append(sum(each.filename.startswith(str(PACKAGE)) for each in traceback.extract_stack(frame)))

    sys.setprofile(note)
    try:
        estimate(torch.square, model, n=64, replicates=4, log_prob=lambda x: -x.square().sum(1) / 2)
    finally:
        sys.setprofile(None)
    assert len(files) <= 30 and max(depths) <= 12


def test_no_two_files_of_the_core_have_one_name():
    core = [
        path for folder in ("samplers", "noise", "transport", "estimators") for path in (PACKAGE / folder).rglob("*.py")
    ]
    names = [path.name for path in core if path.stem != "__init__"]
    assert len(set(names)) == len(names) > 20
