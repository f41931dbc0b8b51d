"""What a GPU would be given, counted on a CPU. These are counts and shares, not GPU timings."""

import signal
import time
from collections import Counter
from contextlib import ExitStack
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from metamss_torch.kernels import choice, cpu

from .other_device import innermost, other_device

_START_NOTHING = ("empty", "new_empty", "empty_like", "lift_fresh", "_unsafe_view")


class _Operations(TorchDispatchMode):
    """Counts the tensor operations that compute. Views and allocations start nothing."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not (func.is_view or func.overloadpacket.__name__ in _START_NOTHING)
        return func(*args, **(kwargs or {}))

    def launched(self, *arguments, **constants):
        self.count += 1


def operations(fit):
    """How many operations, launches and copies a fit on a GPU makes.

    Each Triton kernel's launcher is run dry, and the CPU's kernel gives the answer.
    """
    from metamss_torch.kernels import cuda

    def both(name, real):
        def kernel(*arguments):
            getattr(cuda, name)(*arguments)
            with _disable_current_modes():
                return real(*arguments)

        return kernel

    with ExitStack() as stack:
        mode = _Operations()
        for name in cpu.__all__:
            kernel = both(name, getattr(choice.through_host, name))
            stack.enter_context(mock.patch.object(choice.through_host, name, kernel))
        for module in (cuda.free_run, cuda.selection, cuda.sensitivity):
            stack.enter_context(mock.patch.object(module, "launch", mode.launched))
        with other_device(), mode:
            fit()
    return mode.count


def host_share(fit):
    """The share of a one-thread fit that is spent in functions that give a device no work.

    Sampled time goes to the library's innermost function. The CPU's kernels count as device work.
    """
    with other_device() as mode:
        fit()
    seconds, clock = Counter(), [time.perf_counter()]

    def sample(_, frame):
        frame = innermost(frame)
        if frame:
            given = frame.f_code in mode.callers or ".kernels." in frame.f_globals["__name__"]
            seconds[given] += time.perf_counter() - clock[0]
        clock[0] = time.perf_counter()

    threads, handler = torch.get_num_threads(), signal.signal(signal.SIGALRM, sample)
    torch.set_num_threads(1)
    signal.setitimer(signal.ITIMER_REAL, 5e-4, 5e-4)
    try:
        for _ in range(3):
            fit()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
        torch.set_num_threads(threads)
    return seconds[False] / seconds.total()
