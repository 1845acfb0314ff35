"""Each case's forecast for other tools, in one netCDF file or zarr store that follows the CF conventions."""

import shutil
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from dqmc.errors import DqmcError, optional_module
from dqmc.estimators.forecasts.forecaster import Forecaster
from dqmc.estimators.result import Result
from dqmc.files import atomic_path
from dqmc.labelled.joining import concat_cases
from dqmc.labelled.labels import Labels
from dqmc.labelled.writing import as_new_values, as_spread
from dqmc.version import __version__

FORMAT_VERSION = 1
SUFFIXES = (".nc", ".zarr")
DEPENDENT = (
    "Members of one replicate are stratified, and so depend on each other. Members of different replicates are "
    "independent. Each member has the model's own distribution. For a fair CRPS or an unbiased variance, pair only "
    "members of different replicates."
)
INDEPENDENT = "All members are independent."


def members_dataset(labels: Labels, members: Tensor) -> Any:
    """Of one case's members (replicates, n, ...)."""
    replicates, n = members.shape[:2]
    numbers = np.arange(replicates * n, dtype="int32")
    dataset = as_new_values(labels).to_xarray(members.flatten(0, 1), ("member",))
    return dataset.assign_coords(
        member=("member", numbers, {"standard_name": "realization"}),
        replicate=("member", numbers // n, {"long_name": "set of members that were drawn together"}),
    )


def moments(members: Tensor, groups: int) -> dict[str, Tensor]:
    """The spread is the model's own: it allows for dependence within the `groups`."""
    x = members.view(groups, -1, *members.shape[2:]).double()
    variance = x.var((0, 1), correction=0) + (x.mean(1).var(0) / groups if groups > 1 else 0)
    return {"mean": x.mean((0, 1)).float(), "spread": variance.sqrt().float()}


def moments_dataset(labels: Labels, mean: Tensor, spread: Tensor) -> Any:
    labels = as_new_values(labels)
    named = {"mean": labels.to_xarray(mean), "spread": as_spread(labels).to_xarray(spread)}
    return optional_module("xarray", "paired").Dataset(
        {f"{name}_{key}": array for key, each in named.items() for name, array in each.items()}
    )


def provenance(forecaster: Forecaster, run: Result) -> dict[str, Any]:
    """The global attributes: what made the members, and which of them depend on each other."""
    plan, model = forecaster.tuned.plan, forecaster.model
    are_independent = forecaster.groups == plan.n * plan.replicates
    return {
        "Conventions": "CF-1.11",
        "source": f"dqmc {__version__}",
        "dqmc_format_version": FORMAT_VERSION,
        "model": repr(model),
        **getattr(model, "source", {}),
        "seed": plan.seed if plan.seed < 2**63 else str(plan.seed),
        "sampler": run.latent,
        "member_dependence": INDEPENDENT if are_independent else DEPENDENT,
    }


def check_writable(path: Path) -> None:
    if path.suffix not in SUFFIXES:
        raise DqmcError(f"The output is {str(path)!r}. Give a name that ends in .nc or .zarr.")
    for module in ("xarray", "h5netcdf", "h5py", "dask"):
        optional_module(module, "paired")
    if path.suffix == ".zarr":
        optional_module("zarr", "paired")


def check_replaceable(path: Path) -> None:
    """Only earlier forecasts are: another file may be the conditions themselves."""
    if not path.exists():
        return
    engine = "zarr" if path.is_dir() else None
    with suppress(Exception), optional_module("xarray", "paired").open_dataset(path, engine=engine) as older:
        if "dqmc_format_version" in older.attrs:
            return
    raise DqmcError(f"{path} exists, and dqmc did not write it. Give the output another name, or delete that.")


@dataclass(frozen=True)
class Output:
    """Cases are written to the folder of `pieces` as they finish, and are then merged into `path`, one at a time."""

    pieces: Path
    path: Path

    def _piece(self, number: int) -> Path:
        return self.pieces / f"{number:06d}.nc"

    def write(self, number: int, dataset: Any) -> None:
        stacked = [dim for dim, index in dataset.indexes.items() if index.nlevels > 1 and dim in dataset.dims]
        with atomic_path(self._piece(number)) as path:
            dataset.reset_index(stacked).to_netcdf(path, engine="h5netcdf")

    def _open(self, number: int) -> Any:
        xarray = optional_module("xarray", "paired")
        piece = xarray.open_dataset(self._piece(number), engine="h5netcdf", cache=False)
        if "replicate" in piece.coords and "member" not in piece.coords:  # as an earlier release left it
            piece.coords["member"] = np.arange(piece.sizes["member"], dtype="int32")
        return piece

    def merge(self, count: int, attrs: Mapping[str, Any], by_time: bool) -> None:
        """An older file of that name is replaced."""
        if self._piece(0).exists():
            dask = optional_module("dask", "paired")
            with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="synchronous"):
                whole = concat_cases(self._open, count, by_time, lazily=True).assign_attrs(attrs)
                with atomic_path(self.pieces / self.path.name) as path:
                    if self.path.suffix == ".zarr":
                        whole.to_zarr(path)
                    else:
                        _write_netcdf(whole, path)
                with atomic_path(self.path) as path:  # so what a killed merge leaves goes with the pieces
                    (self.pieces / self.path.name).rename(path)
            # The first piece goes first: without it, a job that is killed here does not merge what is left.
            self._piece(0).unlink()
        shutil.rmtree(self.pieces, ignore_errors=True)


def _write_netcdf(dataset: Any, path: Path) -> None:
    """h5netcdf stores text attributes as strings, and programs in Fortran can only read characters."""
    dataset.to_netcdf(path, engine="h5netcdf")
    with optional_module("h5py", "paired").File(path, "r+") as file:
        for attrs in (each.attrs for each in (file, *file.values())):
            for key, value in list(attrs.items()):
                if isinstance(value, str) and value and value.isascii():
                    attrs[key] = np.bytes_(value)
