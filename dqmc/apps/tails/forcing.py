"""Keeping autograd's graph whole through sampling code that was written to run without one."""

import weakref
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

# Operations by which values leave PyTorch. They refuse, or warn of, a tensor that has a graph.
TO_NUMPY = ("numpy", "__array__", "__dlpack__")
TO_NUMBER = ("item", "__float__")
# Guidance takes gradients of its own. They must not free our graph, and are part of what we differentiate.
WITH_GRAPH = {"retain_graph": True, "create_graph": True}


class ForcedGradients(TorchFunctionMode):
    """Runs every operation with autograd on, whatever `no_grad` and `inference_mode` say, and sees through `detach`.

    A tensor is *traced* if it is a result in the graph. The mode serves one forward pass, and keeps:

    reached_numpy   a traced tensor left for NumPy, where no gradient can follow
    _guided         the traced tensors that the code has marked for its own next `backward`
    _traced         all traced tensors, for `detach_survivors`
    """

    def __init__(self) -> None:
        super().__init__()
        self.reached_numpy = False
        self._guided: list[Tensor] = []
        self._traced: list[weakref.ref[Tensor]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = _name_of(func)
        if name == "_set_grad_enabled":
            return func(True)  # an autograd.Function asks this flag, and never passes through a mode
        with torch.inference_mode(False), torch.enable_grad():
            result = self._run(func, name, args, kwargs or {})
        written = args[0] if result is None and args else result  # x[i] = y returns nothing
        if _is_traced(written):
            self._traced.append(weakref.ref(base_of(written)))
        return result

    def detach_survivors(self) -> None:
        """The code may have kept some tensors, such as a buffer that it wrote to. It must find them as it left them."""
        for reference in self._traced:
            tensor = reference()
            if _is_traced(tensor):
                tensor.detach_()
        self._traced.clear()

    def _run(self, func: Any, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """The operation; or, if it would cut the graph or fail with autograd on, one that gives the same values."""
        x = args[0] if args else None
        if getattr(func, "__module__", None) == "torch.autograd" and name == "grad":
            return func(*args, **kwargs | WITH_GRAPH)
        if _is_traced(x):
            result = self._without_cutting(name, func, args, kwargs)
            if result is not NotImplemented:
                return result
        sets_data = name == "data" and len(args) == 2  # x.data = y
        if sets_data and _is_traced(args[1]) and args[0].shape == args[1].shape:
            args[0].copy_(args[1])
            return None
        if isinstance(kwargs.get("out"), Tensor):
            return _copied_to_out(func, args, kwargs)
        is_in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        if is_in_place and isinstance(x, nn.Parameter):  # as when averaged weights are swapped in
            with torch.no_grad():
                return func(*args, **kwargs)
        if is_in_place and isinstance(x, Tensor) and x.is_inference():  # no gradient can pass through such a buffer
            with torch.inference_mode():
                return func(*args, **kwargs)
        if any(map(_is_traced, (*args, *kwargs.values()))):
            args = tuple(map(_savable, args))
            kwargs = {key: _savable(value) for key, value in kwargs.items()}
        return func(*args, **kwargs)

    def _without_cutting(self, name: str, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """What takes the place of an operation that would cut the graph at the traced tensor args[0], or fail on it.

        NotImplemented for all other operations.
        """
        x = args[0]
        if name == "detach" or (name == "data" and len(args) == 1):
            return x.view_as(x)
        if name == "detach_":
            return x
        if name == "__deepcopy__":
            return x.clone()
        if name == "tensor":
            return x.to(device=kwargs.get("device"), dtype=kwargs.get("dtype"), copy=True)
        if name in TO_NUMPY or name in TO_NUMBER:
            self.reached_numpy |= name in TO_NUMPY
            return func(x.detach(), *args[1:], **kwargs)
        if name == "requires_grad_" or (name == "requires_grad" and len(args) == 2):
            self._guided.append(x)
            return x if name == "requires_grad_" else None
        if name == "backward":  # it must stop at the tensors that the code has marked, and not walk our whole graph
            inputs = self._guided or None
            self._guided = []
            return func(*args, **kwargs | WITH_GRAPH | {"inputs": inputs})
        return NotImplemented


def base_of(tensor: Tensor) -> Tensor:
    """The tensor that owns the memory, if this one is a view."""
    return tensor if tensor._base is None else tensor._base


def _is_traced(value: Any) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and value.grad_fn is not None


def _copied_to_out(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
    """Autograd refuses `out=`, but follows a copy into that tensor."""
    others = dict(kwargs)
    out = others.pop("out")
    values = func(*args, **others)
    if out.shape != values.shape:
        out.resize_(values.shape)
    return out.copy_(values)


def _name_of(func: Any) -> str:
    """Reading or setting an attribute goes by the attribute's name."""
    name = getattr(func, "__name__", "")
    return getattr(func.__self__, "__name__", "") if name in ("__get__", "__set__") else name


def _savable(value: Any) -> Any:
    """Autograd cannot save what was made in inference mode, such as weights that were loaded there."""
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value
