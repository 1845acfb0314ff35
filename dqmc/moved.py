"""Import paths of earlier releases, which programs and configs may still name."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A released module, and the modules that now hold its contents.
MOVED: dict[str, tuple[str, ...]] = {
    "dqmc.estimators.averaging.rules": ("dqmc.estimators.rules",),
    "dqmc.samplers.controls": ("dqmc.samplers.independent", "dqmc.samplers.latin"),
    "dqmc.tasks.fitting": ("dqmc.fitting.fit",),
    "dqmc.transport.bases": ("dqmc.noise.bases",),
    "dqmc.transport.flow": ("dqmc.transport.diffusion.flow",),
    "dqmc.transport.noise": tuple(
        f"dqmc.noise.{name}" for name in ("interface", "rqmc", "bases", "rotation", "coarse", "tally")
    ),
    "dqmc.transport.outside.spreading": ("dqmc.transport.outside.stratifying",),
    "dqmc.transport.pretrained": ("dqmc.transport.outside.pretrained",),
    "dqmc.transport.regression": ("dqmc.transport.coordinates.regression",),
    "dqmc.transport.schedules": ("dqmc.transport.diffusion.schedules",),
    "dqmc.transport.solvers": ("dqmc.transport.diffusion.solvers",),
}
RENAMED = {"EvenNoise": "RQMCNoise", "Rhythm": "DrawSchedule"}


class _ReleasedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        current_name = RENAMED.get(name, name)
        for home in MOVED[self.__name__]:
            contents = vars(import_module(home))
            if current_name in contents:
                return contents[current_name]
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


class _Importer:
    """Python asks it last, so it only sees modules that have no file."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _ReleasedModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """Its contents are looked up when they are used."""


def keep_released_paths() -> None:
    sys.meta_path.append(_Importer())


def released_submodule(package: str, name: str) -> ModuleType:
    """For a package's `__getattr__`, since a release had its modules loaded with it."""
    if f"{package}.{name}" not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return import_module(f"{package}.{name}")
