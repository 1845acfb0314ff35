"""Named, shaped parameters, laid side by side in the columns of a sample."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.transport.boundary import as_tensor


def component_names(name: str, shape: Sequence[int]) -> list[str]:
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in itertools.product(*map(range, shape))]


@dataclass(frozen=True)
class Parameters:
    shapes: Mapping[str, Sequence[int]]

    @property
    def names(self) -> list[str]:
        return [label for name, shape in self.shapes.items() for label in component_names(name, shape)]

    def split(self, x: Any) -> dict[str, Any]:
        """Views of the last axis of a tensor or an array, one for each parameter."""
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, self.shapes.values()), initial=0))
        return {
            name: x[..., low:high].reshape((*x.shape[:-1], *shape))
            for (name, shape), (low, high) in zip(self.shapes.items(), edges, strict=True)
        }


class OfParameters:
    """A function of a dictionary, as a function of columns. If it returns a dictionary, `names` label the result."""

    def __init__(self, function: Callable[[dict[str, Any]], Any], parameters: Parameters) -> None:
        self.function, self.parameters = function, parameters
        self.names: list[str] | None = None

    def __call__(self, x: Any) -> Any:
        output = self.function(self.parameters.split(x))
        if not isinstance(output, Mapping):
            return output
        parts: dict[str, Tensor] = {str(name): as_tensor("f", value) for name, value in output.items()}
        if not parts or any(part.shape[:1] != (len(x),) for part in parts.values()):
            raise DqmcError("Each entry of the dictionary that f returns must have one row for each sample.")
        self.names = Parameters({name: part.shape[1:] for name, part in parts.items()}).names
        return torch.cat([part.reshape(len(x), -1) for part in parts.values()], dim=1)
