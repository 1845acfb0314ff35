import ast
import graphlib
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest
import torch
from torch.utils._device import _device_constructors

import dqmc

PACKAGE = Path(dqmc.__file__).parent
LAYERS = [
    "samplers",
    "noise",
    "labelled",
    "transport",
    "estimators",
    "networks",
    "training",
    "draws",
    "fitting",
    "tasks",
    "studies",
    "reporting",
    "cli",
]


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
    assert "solver: ddim, ddpm, euler, heun" in output
    assert f"dqmc-{command} experiment=gmm" in output
    assert "torch" not in output.split()


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def imported_by(source, package):
    """The modules of dqmc that `source` imports, in any spelling and at any depth."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            found |= {name if (name := f"{module}.{alias.name}") in MODULES else module for alias in node.names}
    return found & MODULES.keys()


IMPORTS = {
    name: imported_by(path.read_text(), module_name(path.with_stem("__init__"))) for name, path in MODULES.items()
}


@pytest.mark.parametrize(
    "source",
    [
        "import dqmc.cli",
        "import os, dqmc.cli as c",
        "from dqmc import cli",
        "from .. import cli",
        "def f():\n import dqmc.cli",
    ],
)
def test_every_spelling_of_an_import_is_seen(source):
    assert imported_by(source, "dqmc.samplers") == {"dqmc.cli"}


def test_imports_point_up_the_layers():
    def depth(module):
        folder = module.split(".")[1:2]
        return LAYERS.index(folder[0]) if folder and (PACKAGE / folder[0]).is_dir() else -1

    downward = [
        (user, used) for user in IMPORTS.keys() - {"dqmc"} for used in IMPORTS[user] if depth(used) > depth(user)
    ]
    assert downward == []


def test_the_folders_of_a_package_do_not_import_each_other():
    def part(module):
        return ".".join(module.split(".")[:3])

    edges = {}
    for user, imports in IMPORTS.items():
        if user.count(".") > 1:
            edges.setdefault(part(user), set()).update({part(used) for used in imports} - {part(user)})
    assert set(graphlib.TopologicalSorter(edges).static_order()) >= edges.keys()


def test_no_modules_import_each_other():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == MODULES.keys()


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
