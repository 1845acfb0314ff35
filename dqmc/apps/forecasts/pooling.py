"""How the components of a case are pooled: with which weights and thresholds, and into which cells."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.devices import CPU
from dqmc.errors import DqmcError, as_plain, check_choice
from dqmc.labelled.alignment import Kind, align
from dqmc.labelled.lookups import REGION, Threshold, region_mask, thresholds_for, weights_for
from dqmc.labelled.times import is_about_time
from dqmc.labelled.units import units_of, values_conversion
from dqmc.structure import Coordinate, Labels, Layout, is_xarray


class Pooling(NamedTuple):
    """For one variable. `cells` numbers each value's place along the kept axes, whose sizes are `kept`.

    `weights` has a row for each region, or else one row. `identifying_weights` has all regions in one field, for
    the fingerprint. There each counts by its name, so that their order does not matter.
    """

    weights: Tensor
    identifying_weights: Tensor
    thresholds: list[Threshold]
    cells: Tensor
    kept: tuple[int, ...]


@dataclass(frozen=True)
class Scoring:
    """The user's choices. `weights` and `thresholds` may be given for each variable, by name."""

    weights: Any = None
    keep: Any = ()
    thresholds: Any = None
    regions: Mapping[str, Any] = field(default_factory=dict)
    missing: Any = None

    def kept_axes(self, labels: Labels, name: str) -> list[int]:
        """The numbers of the axes that `keep` names or numbers, among those that this variable has."""
        keep = as_plain(() if self.keep is None else self.keep)
        keep = [keep] if isinstance(keep, str | int) else list(keep)
        _check_keep(keep, labels)
        dims, count = labels.layout(name).dims, len(labels.shapes[name])
        axes = {dims.index(dim) for dim in keep if dim in dims}
        return sorted(axes | {axis % count for axis in keep if isinstance(axis, int) and -count <= axis < count})

    def kept_layout(self, labels: Labels, name: str) -> Layout:
        """The regions and the kept axes of one variable, with the labels along them."""
        kept = self._kept_of_its_own(labels, name)
        if not self.regions:
            return kept
        if REGION in kept.dims:
            raise DqmcError(f"regions= adds the axis {REGION!r}, which is kept already. Rename that dimension.")
        names = {REGION: Coordinate((REGION,), np.array(list(self.regions)))}
        return Layout((len(self.regions), *kept.shape), (REGION, *kept.dims), names | dict(kept.coords))

    def _kept_of_its_own(self, labels: Labels, name: str) -> Layout:
        """The kept axes without the regions."""
        layout = labels.layout(name)
        axes = self.kept_axes(labels, name)
        if not layout.dims:
            return Layout(tuple(layout.shape[axis] for axis in axes), tuple(f"axis_{axis}" for axis in axes))
        kept = layout.only([layout.dims[axis] for axis in axes])
        return Layout(kept.shape, kept.dims, {key: each for key, each in kept.coords.items() if each.dims})

    def pooling(self, labels: Labels, name: str, first: Labels) -> Pooling:
        """For a case with these `labels`. Its cells are numbered as those of the `first` case."""
        _check_alike(labels, first, name)
        layout = labels.layout(name)
        axes = self.kept_axes(labels, name)
        self._check_variables(labels, name)
        weights = weights_for(_for_variable(self.weights, name), layout)
        thresholds = thresholds_for(_for_variable(self.thresholds, name), layout)
        cells = _cell_numbers(self._kept_of_its_own(labels, name), self._kept_of_its_own(first, name))
        cells = cells.reshape([size if axis in axes else 1 for axis, size in enumerate(layout.shape)])
        kept = self.kept_layout(first, name).shape
        if not self.regions:
            return Pooling(weights[None], weights, thresholds, cells, kept)
        masks = {region: region_mask(f"The region {region!r}", given, layout) for region, given in self.regions.items()}
        by_region = weights * torch.stack(list(masks.values()))
        by_name = sum(math.sqrt(place) * masks[region] for place, region in enumerate(sorted(masks), 1))
        return Pooling(by_region, weights * by_name, thresholds, cells, kept)

    def _check_variables(self, labels: Labels, name: str) -> None:
        """Of weights and thresholds that are given by name."""
        if isinstance(self.weights, Mapping) and name not in self.weights:
            raise DqmcError(f"weights is given by name, and lacks the variable {name!r}. Add it.")
        if not isinstance(self.thresholds, Mapping):
            return
        if is_xarray(self.thresholds) and not set(self.thresholds).isdisjoint(labels.shapes):
            return  # a climatology may hold more variables than are scored
        for key in self.thresholds:
            check_choice("variable in thresholds", key, labels.shapes)


def _check_keep(keep: list[Any], labels: Labels) -> None:
    """Some variable must have each of the axes."""
    known = {dim for layout in labels.layouts.values() for dim in layout.dims}
    axes = max(map(len, labels.shapes.values()))
    for dim in keep:
        if dim not in known and dim not in range(-axes, axes):
            choice = f"the dimensions {', '.join(sorted(known))}" if known else f"{axes} unnamed axes, counted from 0"
            raise DqmcError(f"keep has {dim!r}, and the truth has {choice}. Keep some of those.")


def _check_alike(labels: Labels, first: Labels, name: str) -> None:
    """A case is pooled with the `first` only if it has the same variables, in the same units."""
    if labels.shapes.keys() != first.shapes.keys():
        raise DqmcError(
            f"A case has {', '.join(labels.shapes)}, and the first {', '.join(first.shapes)}. Make their variables "
            "agree."
        )
    own_attrs = labels.layout(name).attrs
    first_attrs = first.layout(name).attrs
    conversion = values_conversion(own_attrs, first_attrs)
    if conversion is None or not conversion.is_identity:
        raise DqmcError(
            f"A case is in {units_of(own_attrs)}, and the first in {units_of(first_attrs)}. Give all cases in one unit."
        )


def _without_dates(layout: Layout) -> Layout:
    return layout.without([name for name, coordinate in layout.coords.items() if is_about_time(name, coordinate)])


def _cell_numbers(own: Layout, first: Layout) -> Tensor:
    """For each place along a case's `own` kept axes, the number of the same place in the `first` case.

    Dates differ from case to case, so along an axis of them a position stands for a lead.
    """
    numbers = np.arange(math.prod(first.shape)).reshape(first.shape)
    try:
        alignment = align("The first case", _without_dates(first), "the later ones", _without_dates(own), Kind.TRUTH)
    except DqmcError as error:
        raise DqmcError(
            f"A case has other sizes or labels along {' and '.join(own.dims)} than the first, and that is kept. Make "
            "them agree; or, to pool them by position, drop those coordinates."
        ) from error
    return torch.tensor(alignment(numbers), device=CPU)


def _for_variable(given: Any, name: str) -> Any:
    return given.get(name) if isinstance(given, Mapping) else given
