"""What a GPU would be given, counted on a CPU. These are counts, not GPU timings."""

from collections import Counter
from contextlib import ExitStack
from unittest import mock

import numpy as np
from torch.utils._python_dispatch import TorchDispatchMode

from metamss_torch.devices.memory import CPU
from metamss_torch.kernels import choice, cpu, cuda, effort

from .other_device import other_device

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

    def ran(self, where, kernel, calls):
        self.counts[f"steps on the {where}"] += max(map(effort.steps_of, calls))
        if kernel == "simulate":
            self.lanes[where].append(
                sum(len(agents.coef) * len(on.segments) for agents, on, _ in calls)
            )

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
    run_all = cpu.run_all

    def on_the_gpu(name, real):
        def kernel(*arguments):
            if name == "run_all":
                work.ran("GPU", *arguments[:2])
                real_call = choice._all_on_cpu, *arguments[:2]
            else:
                real_call = real, *arguments
            getattr(cuda, name)(*arguments)
            return work.answered(*real_call)

        return kernel

    def on_the_cpu(kernel, calls, device):
        if not work.muted:
            work.ran("CPU", kernel, calls)
        return run_all(kernel, calls, CPU)

    with ExitStack() as stack:
        work = _Work(stack.enter_context(other_device(named=named)))
        for name in cpu.__all__:
            kernel = on_the_gpu(name, getattr(choice.through_host, name))
            stack.enter_context(mock.patch.object(choice.through_host, name, kernel))
        for module in (cuda.free_run, cuda.products, cuda.recurrence, cuda.selection):
            stack.enter_context(mock.patch.object(module, "launch", work.launched))
        stack.enter_context(mock.patch.object(cpu, "run_all", on_the_cpu))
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
