"""Whether an ensemble's spread fits its error: the CRPS and the spread-skill ratio."""

from typing import Any

import torch
from torch import Tensor

from dqmc.ensembles.verification import crps_estimates, spread_skill_estimates
from dqmc.estimators.uncertainty.jackknife import jackknife
from dqmc.samplers.streams import Purpose, torch_generator

# Pairs of members must come from different replicates, so each replicate keeps up to this many of its members' values.
MAX_KEPT_VALUES = 2**20
MIN_POINTS = 64


def kept_points(grid: int, fields: int) -> Tensor:
    """The grid points at which `fields` fields are kept: all of them if they fit, and else a fixed random choice."""
    order = torch.randperm(grid, generator=torch_generator(0, Purpose.SENSORS), device="cpu")
    return order[: max(MAX_KEPT_VALUES // fields, MIN_POINTS)]


def calibration(members: Tensor, truth: Tensor, leads: tuple[float, ...]) -> list[dict[str, Any]]:
    """The model's fair CRPS and spread over skill at each lead, pooled over the contexts and the points.

    The members are (replicates, n, contexts, leads, points), and the truth is (contexts, leads, points). The standard
    errors are the jackknife's over the replicates, for these contexts.
    """
    w = torch.full(members.shape[:2], 1 / members.shape[:2].numel(), dtype=torch.float64, device="cpu")
    rows = []
    for index, lead in enumerate(leads):
        x = members[:, :, :, index].flatten(2).double()
        y = truth[:, index].flatten()
        crps, _ = crps_estimates(x, w, y)
        row: dict[str, Any] = {"lead": lead}
        for name, estimates in (("crps", crps.mean(1)), ("spread_skill", spread_skill_estimates(x, w, y))):
            found = jackknife(estimates)
            row[name] = _if_finite(found.value)
            row[f"{name}_stderr"] = _if_finite(found.stderr)
        rows.append(row)
    return rows


def _if_finite(number: Tensor) -> float | None:
    return number.item() if number.isfinite() else None
