"""The largest launch of each kernel in the large searches: measured, and as `effort` assumes.

A profile of each search goes to stderr.
"""

import cProfile
import pstats
import sys
from unittest import mock

import torch
from torch.profiler import profile

from metamss_torch.devices.choice import float64_rate
from metamss_torch.devices.memory import CPU, moved
from metamss_torch.devices.threads import one_thread, quiet_blas
from metamss_torch.kernels import choice
from metamss_torch.kernels.contract import home_of
from metamss_torch.kernels.effort import effort_of, gpu_saving

from ..common import row, table, timed

_NAMES = {
    "inner_products": "Gram matrix",
    "simulate": "Free runs",
    "normal_equations": "Sensitivities",
}


def _seconds(bench, work):
    return min(timed(lambda: (work(), bench.wait()))[1] for _ in range(4))


def _peak(bench):
    """The float64 multiplications in a second of a large matrix product."""
    size = 256 if bench.rehearsal else 4096
    matrix = torch.randn(size, size, dtype=torch.float64, device=bench.gpu)
    return size**3 / _seconds(bench, lambda: matrix @ matrix)


def _largest_calls(bench, case):
    """Fit, and return the call of each kernel that would take a CPU the longest."""
    largest, merged = {}, choice._lent

    def noting(kernel, *call):
        seconds = effort_of(kernel, call).seconds
        if seconds > largest.get(kernel, (-1,))[0]:
            largest[kernel] = seconds, call
        return merged(kernel, *call)

    with mock.patch.object(choice, "_lent", noting):
        bench.fit(case, None)
    return {kernel: call for kernel, (_, call) in largest.items()}


def _launch(bench, kernel, call, device):
    run, home = getattr(choice.back_end_for(device, kernel), kernel), home_of(call)
    with torch.inference_mode(), quiet_blas(), one_thread():
        return _seconds(bench, lambda: moved(run(*moved(call, device)), home))


def _profile(bench, case):
    with cProfile.Profile() as on_host:
        bench.fit(case, None)
    pstats.Stats(on_host, stream=sys.stderr).strip_dirs().sort_stats("tottime").print_stats(14)
    with profile() as on_device:
        bench.fit(case, None)
    events = sorted(on_device.key_averages(), key=lambda event: -event.self_device_time_total)
    for event in events[:12]:
        spent = f"{event.self_device_time_total / 1e3:9.1f} ms"
        print(spent, f"{event.count:7}", event.key[:70], file=sys.stderr)


def kernels(bench):
    peak, rate, threads = _peak(bench), float64_rate(bench.gpu), torch.get_num_threads()
    title = (
        f"Milliseconds, with those assumed in brackets. The card's peak is {2 * peak / 1e12:.3g}"
        f" ({2 * rate / 1e12:.3g}) TFLOP/s in float64, and its shares count padding as work"
    )
    table(title, "Fit", "kernel", "CPU", "GPU, with copies", "without", "share of the peak")
    for label, case in (cases := bench.headline()).items():
        for kernel, call in _largest_calls(bench, case).items():
            effort = effort_of(kernel, call)
            assumed = effort.seconds / threads
            here, lent = (_launch(bench, kernel, call, device) for device in (CPU, bench.gpu))
            there = _launch(bench, kernel, moved(call, bench.gpu), bench.gpu)
            pairs = (here, assumed), (lent, assumed - gpu_saving(effort, threads, rate))
            cells = (f"{1e3 * found:.3g} ({1e3 * foretold:.3g})" for found, foretold in pairs)
            share = effort.operations / there / peak
            row(label, _NAMES[kernel], *cells, f"{1e3 * there:.3g}", f"{share:.1%}")
    for case in cases.values():
        _profile(bench, case)
