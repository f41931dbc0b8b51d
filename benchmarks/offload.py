"""What a GPU would be given, counted on a CPU. These are counts, not GPU timings."""

from collections import Counter
from contextlib import ExitStack
from unittest import mock

import numpy as np
from torch.utils._python_dispatch import TorchDispatchMode

from metamss_torch.kernels import choice, cpu, cuda

from .other_device import other_device

_TRITON = [name for name in cuda.__all__ if ".cuda." in getattr(cuda, name).__module__]
_START_NOTHING = ("empty", "new_empty", "empty_like", "lift_fresh", "_unsafe_view")


class _Work(TorchDispatchMode):
    """Counts the device's operations. Views and allocations start nothing."""

    def __init__(self, device):
        super().__init__()
        self.device, self.counts, self.variants, self.muted = device, Counter(), set(), False
        self.lanes = {"GPU": [], "CPU": []}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        computes = not (func.is_view or func.overloadpacket.__name__ in _START_NOTHING)
        self.counts["operations"] += computes and self.device.busy and not self.muted
        return func(*args, **(kwargs or {}))

    def launched(self, kernel, *arguments, **constants):
        self.counts["operations"] += 1
        self.variants.add((kernel, *constants.values()))

    def ran(self, where, kernel, call):
        if kernel in ("simulate", "normal_equations"):
            self.counts[f"steps on the {where}"] += int(np.diff(call[1].segments).max())
        if kernel == "simulate":
            self.lanes[where].append(len(call[0].coef) * call[1].segments.shape[1])

    def answered(self, real, *arguments):
        reads, self.muted = self.device.reads, True
        try:
            return real(*arguments)
        finally:
            self.device.reads, self.muted = reads, False


def counts(fit, named):
    """The work of a fit that has a GPU to borrow, or that is ``named`` one.

    Each Triton kernel's launcher is run dry, and the CPU's kernel gives the answer.
    """

    def on_the_gpu(name, real):
        def kernel(*call):
            work.ran("GPU", name, call)
            if name in _TRITON:
                getattr(cuda, name)(*call)
                return work.answered(real, *call)
            return getattr(cuda, name)(*call)

        return kernel

    def on_the_cpu(name, real):
        def kernel(*call):
            if not work.muted:
                work.ran("CPU", name, call)
            return real(*call)

        return kernel

    with ExitStack() as stack:
        work = _Work(stack.enter_context(other_device(named=named)))
        for name in cpu.__all__:
            for owner, counted in ((choice.through_host, on_the_gpu), (cpu, on_the_cpu)):
                stack.enter_context(
                    mock.patch.object(owner, name, counted(name, getattr(owner, name)))
                )
        for module in (cuda.free_run, cuda.products, cuda.recurrence, cuda.selection):
            stack.enter_context(mock.patch.object(module, "launch", work.launched))
        with work:
            fit()
    lanes = work.lanes["GPU"]
    return {
        "median lanes in a free run on the GPU": int(np.median(lanes)) if lanes else 0,
        "free runs on the GPU": len(lanes),
        "free runs on the CPU": len(work.lanes["CPU"]),
        "sequential steps on the GPU": work.counts["steps on the GPU"],
        "sequential steps on the CPU": work.counts["steps on the CPU"],
        "device operations": work.counts["operations"],
        "blocking reads": work.device.reads,
        "Triton compilations": len(work.variants),
    }
