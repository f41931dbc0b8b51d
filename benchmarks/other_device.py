"""CPU tensors that behave as another device's: they mix with no others, and are not arrays."""

import os
import sys
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from metamss_torch.devices import choice

DEVICE = torch.device("xpu")
_MAY_MIX = ("__getitem__", "__setitem__", "copy_")  # indices and copies may come from the host
_READS = ("__bool__", "__int__", "__float__", "item", "tolist", "nonzero", "unique")


def _is_there(value):
    return isinstance(value, torch.Tensor) and "there" in value.__dict__


def _unsteady(name, args):
    """Whether CUDA may refuse this under ``use_deterministic_algorithms``."""
    if name in ("cumsum", "cumsum_"):
        return args[0].is_floating_point()
    return name in (
        "put_",
        "histc",
        "bincount",
        "kthvalue",
        "median",
        "scatter_reduce",
        "scatter_reduce_",
    )


class OtherDevice(TorchFunctionMode):
    """Also records which of the library's functions give the device work, and wait for it."""

    def __init__(self):
        super().__init__()
        self.callers, self.reads, self.busy = set(), 0, False

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(getattr(func, "__self__", None), "__name__", None), kwargs or {}
        name = name if func.__name__ == "__get__" else func.__name__
        leaves = tree_leaves((args, kwargs))
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        named = [leaf for leaf in leaves if isinstance(leaf, torch.device)]
        there = any(map(_is_there, tensors))
        if not there and DEVICE not in named:
            return func(*args, **kwargs)
        if name in ("device", "is_cpu"):
            return DEVICE if name == "device" else False
        if name in ("numpy", "__array__"):
            raise TypeError("A tensor on another device cannot become an array.")
        if "generator" in kwargs:
            raise RuntimeError(f"{name} would draw numbers that depend on the device.")
        if torch.are_deterministic_algorithms_enabled() and _unsteady(name, args):
            raise RuntimeError(f"{name} has no deterministic implementation on CUDA.")
        if there and any(t.ndim and not _is_there(t) for t in tensors):
            indexed = name in _MAY_MIX and _is_there(args[0])
            stored = name == "__setitem__" and isinstance(args[2], torch.Tensor)
            if not indexed or (stored and not _is_there(args[2])):
                raise RuntimeError(f"{name} got tensors on two devices.")
        home = name == "cpu" or (named and DEVICE not in named)
        args, kwargs = (
            tree_map(lambda v: torch.device("cpu") if v is named[0] else v, (args, kwargs))
            if named
            else (args, kwargs)
        )
        by_mask = name == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool
        self.reads += there and bool(home or by_mask or name in _READS)
        self.busy = True
        result = func(*args, **kwargs)
        if caller := innermost(sys._getframe()):
            self.callers.add(caller.f_code)
        if name in ("cpu", "to", "as_tensor") and bool(home) == there:
            result = result.clone()
        self.busy = False
        for tensor in () if home else tree_leaves(result):
            if isinstance(tensor, torch.Tensor):
                tensor.there = True
        return result


def innermost(frame):
    """The nearest frame that is the library's own, if any."""
    while frame and not frame.f_globals.get("__name__", "").startswith("metamss_torch"):
        frame = frame.f_back
    return frame


@contextmanager
def other_device(back_end="numba", named=True):
    """Send every fit to a device that is really the CPU, with the kernels of this back end.

    Unless it is ``named``, it is only there as a GPU that fits may borrow.
    """
    with ExitStack() as stack:
        if named:
            for module in ("estimators.search_arguments", "baselines.base"):
                name = f"metamss_torch.{module}.resolve_device"
                stack.enter_context(mock.patch(name, return_value=DEVICE))
        else:
            stand_ins = {"_GPU": DEVICE, "_usable_gpu": lambda: True, "_count": lambda kind: 1}
            stack.enter_context(mock.patch.multiple(choice, **stand_ins))
        stack.enter_context(mock.patch.dict(os.environ, METAMSS_BACKEND=back_end))
        yield stack.enter_context(OtherDevice())
