"""Each case's forecast for other tools, in one netCDF file or zarr store."""

import shutil
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from dqmc.errors import DqmcError, first_line, optional_module
from dqmc.estimators.scores.scoring import Forecast
from dqmc.files import atomic_path
from dqmc.labelled.labels import Labels
from dqmc.labelled.writing import as_new_values, as_spread, by_position, time_axes

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Output:
    """Cases are written to the folder of `pieces` as they finish. The whole is called `name`, beside that folder."""

    pieces: Path
    name: str
    members: bool

    def __post_init__(self) -> None:
        if Path(self.name).suffix not in (".nc", ".zarr") or Path(self.name).name != self.name:
            raise DqmcError(f"study.output is {self.name!r}. Give a name in the run folder that ends in .nc or .zarr.")
        for module in ("xarray", "h5netcdf", "h5py", "dask", *["zarr"] * self.name.endswith(".zarr")):
            optional_module(module, "paired")

    def _piece(self, number: int) -> Path:
        return self.pieces / "forecasts" / f"{number:06d}.nc"

    def fields(self, forecast: Forecast, groups: int) -> dict[str, Tensor]:
        """What is to be written. The spread is the model's own: it allows for dependence within the `groups`."""
        if self.members:
            return {"members": forecast.members}
        x = forecast.members.view(groups, -1, *forecast.members.shape[2:]).double()
        variance = x.var((0, 1), correction=0) + (x.mean(1).var(0) / groups if groups > 1 else 0)
        return {"mean": x.mean((0, 1)).float(), "spread": variance.sqrt().float()}

    def write(self, number: int, labels: Labels, fields: dict[str, Tensor]) -> None:
        labels = as_new_values(labels)
        if self.members:
            x = fields["members"]
            dataset = labels.to_xarray(x.flatten(0, 1), ("member",))
            dataset = dataset.assign_coords(replicate=("member", [i // x.shape[1] for i in range(x.shape[:2].numel())]))
        else:
            named = {"mean": labels.to_xarray(fields["mean"]), "spread": as_spread(labels).to_xarray(fields["spread"])}
            dataset = optional_module("xarray", "paired").Dataset(
                {f"{name}_{key}": array for key, each in named.items() for name, array in each.items()}
            )
        with atomic_path(self._piece(number)) as path:
            dataset.to_netcdf(path, engine="h5netcdf")

    @property
    def path(self) -> Path:
        return self.pieces.parent / self.name

    def merge(self, count: int) -> None:
        """Along `time` if the truths had one each, and else along `case`. An older file of that name is replaced."""
        xarray, target = optional_module("xarray", "paired"), self.path
        if self._piece(0).exists():
            with xarray.open_dataset(self._piece(0), engine="h5netcdf", decode_timedelta=False) as first:
                along = "time" if "time" in first.coords and not first["time"].ndim else "case"
                moving = [dim for dim in time_axes(first) if self._differs_by_case(first[dim], count)]
            options = {
                "combine": "nested",
                "data_vars": "all",
                "coords": "different",
                "compat": "equals",
                "join": "outer",
                "preprocess": partial(by_position, dims=moving),
            }
            try:
                with (
                    warnings.catch_warnings(action="ignore"),
                    xarray.open_mfdataset(
                        list(map(self._piece, range(count))), concat_dim=along, engine="h5netcdf", **options
                    ) as whole,
                    atomic_path(target) as path,
                ):
                    whole = whole.drop_encoding().assign_attrs(dqmc_format_version=FORMAT_VERSION)
                    whole = whole.assign_coords({key: each.compute() for key, each in whole.coords.items()})
                    whole.to_zarr(path) if target.suffix == ".zarr" else whole.to_netcdf(path, engine="h5netcdf")
            except ValueError as error:
                raise DqmcError(
                    f"The cases do not fit one file ({first_line(error)[:120]}). See {self._piece(0).parent}."
                ) from error
            # The first piece goes first: without it, a job that is killed here does not merge what is left.
            self._piece(0).unlink()
        shutil.rmtree(self._piece(0).parent, ignore_errors=True)

    def _differs_by_case(self, axis: Any, count: int) -> bool:
        for number in range(1, count):
            with optional_module("xarray", "paired").open_dataset(self._piece(number), engine="h5netcdf") as piece:
                if not axis.variable.equals(piece[axis.name].variable):
                    return True
        return False
