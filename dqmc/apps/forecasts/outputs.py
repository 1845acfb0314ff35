"""Each case's forecast for other tools, in one netCDF file or zarr store that follows the CF conventions."""

import io
import shutil
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from torch import Tensor

from dqmc.apps.forecasts.forecaster import FieldModel, Forecaster
from dqmc.ensembles import statistics
from dqmc.errors import DqmcError, optional_module
from dqmc.estimators.plan import Plan, Record, Runner, Saving
from dqmc.estimators.result import Result
from dqmc.files import COMMAND, Owner, atomic_path, remove, value_digest
from dqmc.labelled.places import grid_mapping_of, places_of
from dqmc.labelled.roles import Role, with_role
from dqmc.labelled.times import is_about_time, valid_time
from dqmc.labelled.units import are_like, units_of, values_conversion
from dqmc.structure import Labels, Layout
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
Opener = Callable[[int], Any]
COMPASS = {Role.LATITUDE: "degrees_north", Role.LONGITUDE: "degrees_east"}
# A time and its bounds must be stored in the same units.
BOUNDED_TIME = {"units": "seconds since 1970-01-01", "dtype": "float64"}
# These describe the stored numbers of the source, or name variables that are not written.
OF_THE_SOURCE = {
    *("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range"),
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"),
    *("bounds", "climatology", "coordinates", "grid_mapping", "cell_measures", "ancillary_variables", "formula_terms"),
}


def members_dataset(labels: Labels, members: Tensor) -> Any:
    """One case's members (replicates, n, ...) along one dimension `member`, with each one's `replicate`."""
    replicates, n = members.shape[:2]
    numbers = np.arange(replicates * n, dtype="int32")
    dataset = _relabelled(labels, _without_source).to_xarray(members.flatten(0, 1), ("member",))
    return with_time_bounds(dataset, labels).assign_coords(
        member=("member", numbers, {"standard_name": "realization"}),
        replicate=("member", numbers // n, {"long_name": "set of members that were drawn together"}),
    )


def moments(members: Tensor, sub_ensembles: int) -> dict[str, Tensor]:
    """The mean of members (replicates, n, ...) that form so many independent sub-ensembles, and the model's spread."""
    found = statistics.moments(members.view(sub_ensembles, -1, *members.shape[2:]).double())
    return {"mean": found.mean.float(), "spread": found.variance.sqrt().float()}


def moments_dataset(labels: Labels, mean: Tensor, spread: Tensor) -> Any:
    """One case's `moments`, as NAME_mean and NAME_spread for each variable."""
    new = _relabelled(labels, _without_source)
    arrays = {f"{name}_mean": array for name, array in new.to_xarray(mean).items()}
    arrays |= {f"{name}_spread": array for name, array in _relabelled(new, _as_spread).to_xarray(spread).items()}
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
        weights = _source_of(model).get("checkpoint_sha256") or [model.network.state_dict(), model.coordinates]
        made: list[Any] = [weights, not isinstance(model, FieldModel) or model.calibration is None]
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


# The file of forecasts that a study writes in its run's folder.


def check_output(name: Any) -> None:
    """Of `study.output`, which is a file's name and no path."""
    if Path(str(name)).suffix not in SUFFIXES or Path(name).name != name:
        raise DqmcError(f"study.output is {name!r}. Give a name in the run folder that ends in .nc or .zarr.")
    check_writable(Path(name))


def output_in(runner: Runner, name: str) -> Output:
    """The output of this `name` in the run's folder. Its pieces lie with the runner's saved work."""
    saved = runner.folder if isinstance(runner, Saving) else Path("replicates")
    return Output(saved / "forecasts", saved.parent / name)


def merge_output(output: Output, count: int, attrs: Mapping[str, Any], by_time: bool, runner: Runner) -> str:
    """Merge the cases as a piece of work, so that one process does it, once. Returns the file's path."""

    def merge(_: int) -> Record:
        output.merge(count, attrs, by_time)
        return {}

    runner("output", 1, merge)
    return str(output.path)


# The Datasets of many cases as one, with no more than one case's values in memory.


def concat_cases(opened: Opener, count: int, by_time: bool, lazily: bool) -> Any:
    """Along `time` if that is wanted and each case has one, and else along `case`.

    A coordinate that differs between the cases gets that dimension too. `lazily` leaves the values to dask.
    """
    xarray = optional_module("xarray", "xarray")
    first, changing = _coordinates(opened, count)
    if axes := [dim for dim in first.dims if dim in changing]:
        moving = [dim for dim in axes if is_about_time(dim, Layout.of(first[dim]).coords[dim])]
        indexes = {dim: [each.to_index() for each in changing[dim]] for dim in axes if dim not in moving}
        labels = {dim: reduce(lambda union, index: union.union(index), each) for dim, each in indexes.items()}
        opened = partial(_on_common_axes, opened, moving, labels)
        first, changing = _coordinates(opened, count)
    has_one_time = "time" in first.coords and not first["time"].ndim
    along = "time" if by_time and has_one_time else "case"
    coords = dict(first.coords.variables) | {"case": np.arange(count)}
    if along == "time":
        del coords["case"]
        changing.setdefault("time", [first["time"].variable] * count)
    coords |= {name: xarray.Variable.concat(each, along) for name, each in changing.items()}
    variables = {
        name: ((along, *each.dims), _stacked(opened, count, name, each, lazily), each.attrs)
        for name, each in first.data_vars.items()
    }
    whole = xarray.Dataset(variables, coords).drop_encoding()
    for each in whole.coords.variables.values():
        if each.dtype.kind == "f" and not np.isnan(each.values).any():
            each.encoding["_FillValue"] = None  # a coordinate has no missing values (CF 2.5.1)
        if each.attrs.get("bounds") in whole.coords:
            each.encoding |= BOUNDED_TIME
    return whole


def _coordinates(opened: Opener, count: int) -> tuple[Any, dict[str, list[Any]]]:
    """The first case, and each case's copy of the coordinates that change."""
    with opened(0) as dataset:
        first = dataset.compute()
    changing: dict[str, list[Any]] = {}
    for number in range(1, count):
        with opened(number) as dataset:
            check_alike(number, dataset, first)
            for name, each in dataset.coords.variables.items():
                if name in changing or not each.equals(first.variables[name]):
                    earlier = changing.setdefault(name, [first.variables[name].to_base_variable()] * number)
                    earlier.append(each.to_base_variable().compute())
    return first, changing


def check_alike(number: int, dataset: Any, first: Any) -> None:
    def outline(each: Any) -> str:
        """Dimensions that have labels may differ in length."""
        sizes = {dim: dim if dim in each.indexes else f"{dim}: {size}" for dim, size in each.sizes.items()}
        return "; ".join(
            f"{name} ({', '.join(sizes[dim] for dim in each[name].dims)})" for name in sorted(each.variables)
        )

    if outline(dataset) != outline(first):
        raise DqmcError(
            f"The cases do not fit one file: case {number} has {outline(dataset)}, and the first {outline(first)}. "
            "Give them the same variables and dimensions."
        )
    for name, each in first.data_vars.items():
        convert = values_conversion(dataset[name].attrs, each.attrs)
        if convert is None or not convert.is_identity:
            units = units_of(dataset[name].attrs), units_of(each.attrs)
            raise DqmcError(
                f"Case {number} has {name} in {units[0]}, and the first in {units[1]}. Give all in one unit."
            )


def _on_common_axes(opened: Opener, moving: list[str], labels: dict[str, Any], number: int) -> Any:
    """Dates move with the case, so their axes count steps and keep them as a coordinate. Other labels are pooled."""
    with opened(number) as dataset:
        for dim in moving:
            steps = f"{dim}_index"
            dataset = dataset.assign_coords({steps: (dim, np.arange(dataset.sizes[dim]))}).swap_dims({dim: steps})
        return dataset.reindex(labels).compute()


def _stacked(opened: Opener, count: int, name: str, like: Any, lazily: bool) -> Any:
    def values(number: int) -> np.ndarray:
        with opened(number) as dataset:
            return np.asarray(dataset[name].values)[None]

    if not lazily:
        return np.concatenate([values(number) for number in range(count)])
    chunks = ((1,) * count, *((size,) for size in like.shape))
    return optional_module("dask.array", "paired").map_blocks(
        lambda block_id: values(block_id[0]), chunks=chunks, meta=like.values[None][:0], name=f"joined-{name}"
    )


# Results as xarray's objects that other tools read rightly.


def _relabelled(labels: Labels, change: Callable[[Layout], Layout]) -> Labels:
    return replace(labels, layouts={name: change(layout) for name, layout in labels.layouts.items()})


def _as_spread(layout: Layout) -> Layout:
    """A standard deviation has its variable's units, as a difference, and is not that variable."""
    attrs = {key: value for key, value in layout.attrs.items() if key != "standard_name"}
    if described := layout.attrs.get("long_name", layout.attrs.get("standard_name")):
        attrs["long_name"] = f"standard deviation of {described}"
    if are_like(units_of(attrs), "K"):
        attrs["units_metadata"] = "temperature: difference"
    return replace(layout, attrs=attrs)


def with_time_bounds(dataset: Any, labels: Labels) -> Any:
    """With the period that its one time stands for, if the `labels` know it."""
    valid = next((valid_time(each) for each in labels.layouts.values() if each.period), None)
    if valid is None or valid.periods is None or valid.dims or valid.name not in dataset.coords:
        return dataset
    bounds = f"{valid.name}_bnds"
    time = dataset[valid.name].variable.copy()
    time.attrs["bounds"], time.encoding = bounds, dict(BOUNDED_TIME)
    return dataset.assign_coords({valid.name: time, bounds: ("bnds", valid.bounds.stamps)})


def _without_source(layout: Layout) -> Layout:
    """For other values of the same variable, such as a forecast's."""
    coords = {name: replace(each, attrs=_storable(each.attrs), encoding={}) for name, each in layout.coords.items()}
    mapping = grid_mapping_of(layout)
    for role, units in COMPASS.items() if mapping is None and places_of(layout) else ():
        for name, each in with_role(layout, role).items():
            if units_of(each.attrs) is None:  # so that other tools know it too
                attrs = {"standard_name": role.value, **coords[name].attrs, "units": units}
                coords[name] = replace(coords[name], attrs=attrs)
    names = [name for name, each in layout.coords.items() if each is mapping]
    named = {"grid_mapping": names[0]} if names else {}
    return replace(layout, coords=coords, attrs=_storable(layout.attrs) | named, encoding={})


def _storable(attrs: Any) -> dict[str, Any]:
    """netCDF holds numbers and text."""
    kept = {key: value for key, value in attrs.items() if key not in OF_THE_SOURCE}
    return kept | {key: str(value) for key, value in kept.items() if value is None or isinstance(value, bool | dict)}
