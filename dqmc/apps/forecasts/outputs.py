"""Each case's forecast for other tools, in one netCDF file or zarr store that follows the CF conventions."""

import io
import shutil
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from torch import Tensor

from dqmc.apps.forecasts.forecaster import FieldModel, Forecaster
from dqmc.apps.forecasts.joining import check_alike, concat_cases
from dqmc.apps.forecasts.writing import as_new_values, as_spread, with_time_bounds
from dqmc.digests import value_digest
from dqmc.ensembles import verification
from dqmc.errors import DqmcError, optional_module
from dqmc.estimators.plan import Plan
from dqmc.estimators.result import Result
from dqmc.files import COMMAND, Owner, atomic_path, remove
from dqmc.labelled.labels import Labels
from dqmc.training.checkpoint import TrainedTransport
from dqmc.version import __version__
from dqmc.wrapping.sampling import SamplingFunctionTransport

FORMAT_VERSION = 1
SUFFIXES = (".nc", ".zarr")
DEPENDENT = (
    "Members of one replicate are stratified, and so depend on each other. Members of different replicates are "
    "independent. Each member has the model's own distribution. For a fair CRPS or an unbiased variance, pair only "
    "members of different replicates."
)
INDEPENDENT = "All members are independent."


def members_dataset(labels: Labels, members: Tensor) -> Any:
    """One case's members (replicates, n, ...) along one dimension `member`, with each one's `replicate`."""
    replicates, n = members.shape[:2]
    numbers = np.arange(replicates * n, dtype="int32")
    dataset = with_time_bounds(as_new_values(labels).to_xarray(members.flatten(0, 1), ("member",)), labels)
    return dataset.assign_coords(
        member=("member", numbers, {"standard_name": "realization"}),
        replicate=("member", numbers // n, {"long_name": "set of members that were drawn together"}),
    )


def moments(members: Tensor, sub_ensembles: int) -> dict[str, Tensor]:
    """The mean of members (replicates, n, ...) that form so many independent sub-ensembles, and the model's spread."""
    found = verification.moments(members.view(sub_ensembles, -1, *members.shape[2:]).double())
    return {"mean": found.mean.float(), "spread": found.variance.sqrt().float()}


def moments_dataset(labels: Labels, mean: Tensor, spread: Tensor) -> Any:
    """One case's `moments`, as NAME_mean and NAME_spread for each variable."""
    new = as_new_values(labels)
    arrays = {f"{name}_mean": array for name, array in new.to_xarray(mean).items()}
    arrays |= {f"{name}_spread": array for name, array in as_spread(new).to_xarray(spread).items()}
    return with_time_bounds(optional_module("xarray", "paired").Dataset(arrays), labels)


def provenance(forecaster: Forecaster, run: Result) -> dict[str, Any]:
    """The global attributes: what made the members, and which of them depend on each other."""
    plan = forecaster.tuned.plan
    model = forecaster.model
    are_independent = forecaster.sub_ensembles == plan.n * plan.replicates
    return {
        "Conventions": "CF-1.11",
        "source": f"dqmc {__version__}",
        "dqmc_format_version": FORMAT_VERSION,
        "model": repr(model),
        **_source_of(model),
        "seed": plan.seed if plan.seed < 2**63 else str(plan.seed),  # netCDF's integers have 64 bits
        "sampler": run.latent,
        "member_dependence": INDEPENDENT if are_independent else DEPENDENT,
    }


def _source_of(model: Any) -> dict[str, str]:
    return model.source if isinstance(model, TrainedTransport) else {}


def call_digest(model: Any, plan: Plan, given_seed: int | None) -> str:
    """Of a conditional model and its sampling. A function is also known by what it gave for a trial's fixed noise."""
    if not isinstance(model, SamplingFunctionTransport):
        made: list[Any] = [
            _source_of(model).get("checkpoint_sha256") or [model.network.state_dict(), model.coordinates]
        ]
        made.append(not isinstance(model, FieldModel) or model.calibration is None)
    else:
        function = model.function if isinstance(model.function, FunctionType) else type(model.function).__name__
        values = model.profile.first.samples.cpu().flatten().double().nan_to_num()
        spread = values.std(correction=0).clamp(min=1e-300)
        # To a thousandth of the spread, since some kernels round by chance.
        figures = [f"{each:.3f}" for each in (spread.log(), values.mean() / spread, *(values[:2] / spread))]
        made = [function, [] if model.has_private_noise else figures]
    return value_digest([made, repr(model), plan.n, plan.replicates, given_seed, repr(plan.sampler)])


def check_writable(path: Path) -> None:
    """Refuse an unknown format or a missing library before any member is drawn."""
    if path.suffix not in SUFFIXES:
        raise DqmcError(f"The output is {str(path)!r}. Give a name that ends in .nc or .zarr.")
    for module in ("xarray", "h5netcdf", "h5py", "dask"):
        optional_module(module, "paired")
    if path.suffix == ".zarr":
        optional_module("zarr", "paired")


@dataclass
class Output:
    """Cases are written to the folder of `pieces` as they finish, and are then merged into `path`, one at a time."""

    pieces: Path
    path: Path
    _first: Any = None

    def _piece(self, number: int) -> Path:
        return self.pieces / f"{number:06d}.nc"

    def write(self, number: int, dataset: Any) -> None:
        """Write one case's piece. netCDF cannot hold a stacked index, so its levels become plain coordinates."""
        self._first = dataset if self._first is None else self._first
        check_alike(number, dataset, self._first)
        stacked = [dim for dim, index in dataset.indexes.items() if index.nlevels > 1 and dim in dataset.dims]
        remove(self._piece(number))  # of a case that was killed before its scores were saved
        with atomic_path(self._piece(number), owner=None) as path, _HeldErrors(path, "w+") as file:
            dataset.reset_index(stacked).to_netcdf(file, engine="h5netcdf")

    def _open(self, number: int) -> Any:
        xarray = optional_module("xarray", "paired")
        piece = xarray.open_dataset(self._piece(number), engine="h5netcdf", cache=False)
        if "replicate" in piece.coords and "member" not in piece.coords:  # as an earlier release left it
            piece.coords["member"] = np.arange(piece.sizes["member"], dtype="int32")
        return piece

    def merge(
        self, count: int, attrs: Mapping[str, Any], by_time: bool, owner: Owner = COMMAND, overwrite: bool = False
    ) -> None:
        """Join `count` cases, along their times if `by_time`, and delete the pieces."""
        if self._piece(0).exists():
            merged = self.pieces / self.path.name  # so that what a killed merge leaves goes with the pieces
            dask = optional_module("dask", "paired")
            with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="synchronous"):
                whole = concat_cases(self._open, count, by_time, lazily=True).assign_attrs(attrs)
                with atomic_path(self.path, owner, overwrite) as path:
                    remove(merged)
                    try:
                        whole.to_zarr(merged) if self.path.suffix == ".zarr" else _write_netcdf(whole, merged)
                        merged.rename(path)
                    finally:
                        remove(merged)
            # The first piece goes first: without it, a job that is killed here does not merge what is left.
            self._piece(0).unlink()
        shutil.rmtree(self.pieces, ignore_errors=True)


class _HeldErrors(io.FileIO):
    """A file that fails when it is closed, and not before. After a write that fails, HDF5 crashes the process."""

    error: OSError | None = None

    def write(self, content: Any) -> int:
        whole = rest = memoryview(content).cast("B")
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0

    def __exit__(self, *details: Any) -> None:
        self.close()
        if self.error is not None:
            raise self.error


def _write_netcdf(dataset: Any, path: Path) -> None:
    """h5netcdf stores text attributes as strings, and programs in Fortran can only read characters."""
    with _HeldErrors(path, "w+") as file:
        dataset.to_netcdf(file, engine="h5netcdf")
    with _HeldErrors(path, "r+") as file, optional_module("h5py", "paired").File(file, "r+") as root:
        for node in (root, *root.values()):
            for key, value in list(node.attrs.items()):
                if isinstance(value, str) and value and value.isascii():
                    node.attrs[key] = np.bytes_(value)
