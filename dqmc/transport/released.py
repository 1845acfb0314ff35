"""What released programs may ask of any transport, and may define in a subclass. dqmc's own code reads `traits`."""

from typing import TYPE_CHECKING, Any, NoReturn

import torch
from torch import Tensor

from dqmc.devices import widest_float
from dqmc.errors import DqmcError
from dqmc.noise.coarse import DrawSchedule
from dqmc.transfers import CPU
from dqmc.transport.jacobians import value_and_jacobian
from dqmc.transport.traits import FIXED_STEPS, NO_DENSITY, Traced, Traits

FIELDS = {
    "solver_steps": "steps",
    "adds_noise": "adds_noise",
    "sample_bytes": "sample_bytes",
    "batch_limit": "batch_limit",
    "members_interact": "interacts",
    "shares_noise": "has_other_noise",
}


class _Trait:
    """A released attribute that reads a trait, unless a subclass sets it."""

    def __init__(self, field: str) -> None:
        self.field = field

    def __get__(self, transport: Any, owner: type["Released"]) -> Any:
        has_traits = transport is not None and owner.traits is not Released.traits
        return getattr(transport.traits if has_traits else Traits(), self.field)


class Released:
    """The base of `Transport`. It makes traits of a released subclass's attributes, and the other way round."""

    rhythm = DrawSchedule()

    @property
    def traits(self) -> Traits:
        return Traits(**{field: getattr(self, name) for name, field in FIELDS.items()})

    if not TYPE_CHECKING:  # so that dqmc itself must ask for the protocols

        def with_steps(self, steps: int) -> NoReturn:
            raise DqmcError(FIXED_STEPS)

        def with_log_det(self, z: Tensor) -> NoReturn:
            raise DqmcError(NO_DENSITY)

        def traced(self, z: Tensor) -> Traced:
            x, log_det, folded = self.with_log_det(z.to(self.device, widest_float(self.device)))
            folds = [step + 1 in folded for step in range(max(folded, default=1))]
            return Traced(x, log_det, torch.tensor(folds, device=CPU))

        def jacobian(self, z: Tensor) -> Tensor:
            return value_and_jacobian(self.push, z)[1]


for _name, _field in FIELDS.items():
    setattr(Released, _name, _Trait(_field))
