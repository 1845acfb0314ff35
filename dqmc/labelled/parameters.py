"""Named, shaped parameters, laid side by side in the columns of a sample."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any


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
    """A function of a dictionary, as a function of columns."""

    def __init__(self, function: Callable[[dict[str, Any]], Any], parameters: Parameters) -> None:
        self.function, self.parameters = function, parameters

    def __call__(self, x: Any) -> Any:
        return self.function(self.parameters.split(x))
