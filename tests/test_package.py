import ast
import subprocess
import sys
from pathlib import Path

import pytest

import dqmc

PACKAGE = Path(dqmc.__file__).parent
LAYERS = ["samplers", "transport", "estimators", "networks", "training", "tasks", "studies", "reporting", "cli"]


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
    assert "solver: ddim, euler, heun" in output
    assert f"dqmc-{command} experiment=gmm" in output
    assert "torch" not in output.split()


def test_imports_point_up_the_layers():
    for depth, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            modules = [
                node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
            ]
            used = {module.split(".")[1] for module in modules if module.startswith("dqmc.")}
            assert not used & set(LAYERS[depth + 1 :]), path
