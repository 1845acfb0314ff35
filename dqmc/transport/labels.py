"""A user's function whose output may be labelled."""

from typing import Any

from torch import Tensor

from dqmc.labelled.labels import Labels, unlabelled
from dqmc.transport.boundary import Boundary


class Named(Boundary):
    """A function that may return a dictionary or an xarray object, whose `labels` are kept."""

    labels: Labels | None = None

    def read(self, output: Any) -> Tensor:
        values, self.labels = unlabelled(self.name, output, masks=False)
        return values
