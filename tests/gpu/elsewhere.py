"""A device that is not the host, with real values. Like a GPU, it refuses NumPy and any tensor left on the CPU."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

FAR, HOST = torch.device("meta"), torch.device("cpu")


class Far(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        made = cls._make_wrapper_subclass(cls, inner.shape, inner.stride(), dtype=inner.dtype, device=FAR)
        made.inner = inner
        return made

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return Operations().__torch_dispatch__(function, types, args, kwargs)


class Operations(TorchDispatchMode):
    """`crossings` counts the copies to and from the host, each of which would make a GPU wait."""

    crossings = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [own for own in tree_leaves((args, kwargs)) if isinstance(own, torch.Tensor)]
        far = any(isinstance(own, Far) for own in tensors)
        assert not far or all(isinstance(own, Far) or not own.ndim for own in tensors), f"{function} mixes devices"
        target = kwargs.get("device") or (FAR if far else HOST)
        kwargs |= {"device": HOST} if "device" in kwargs else {}
        args, kwargs = tree_map_only(Far, lambda own: own.inner, (args, kwargs))
        result = function(*args, **kwargs)
        self.crossings += (bool(tensors) and far != (target == FAR)) or (far and isinstance(result, int | float))
        return tree_map_only(torch.Tensor, Far, result) if target == FAR else result


class Constructors(TorchFunctionMode):
    """These pass by the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == FAR:
            return function(*args, **kwargs | {"device": HOST}).to(FAR)
        return function(*args, **kwargs)
