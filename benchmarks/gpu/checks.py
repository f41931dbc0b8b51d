"""Whether the GPU's results are right. Each command's own output goes to stderr."""

import os
import shutil
import subprocess
import sys

from ..common import row, table

_PYTEST = sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider"


def _outcome(label, command, **variables):
    """Run a command, and print its row. Returns whether it failed."""
    done = subprocess.run(
        command, env=os.environ | variables, text=True, stdout=subprocess.PIPE, check=False
    )
    print(done.stdout, file=sys.stderr)
    last = done.stdout.strip().rpartition("\n")[2].strip("= ")
    row(label, "**failed**" if done.returncode else "passed", last)
    return bool(done.returncode)


def _kernel_tests(bench):
    chosen = "triton and (scan or finite)" if bench.rehearsal else "cuda and triton"
    return *_PYTEST, "tests/kernels", "-k", chosen


def checks(bench):
    chosen = "memory or named_triton" if bench.rehearsal else "cuda"
    commands = {
        "Kernels, against their oracles": _kernel_tests(bench),
        "Whole fits of every kind, against the CPU": (sys.executable, "-m", "metamss_torch"),
        "Users' tensors, and a full card": (*_PYTEST, "tests/devices", "-k", chosen),
    }
    table("Checks", "Check", "result", "last line")
    return sum(_outcome(label, command) for label, command in commands.items())


def sanitizer(bench):
    table("The kernel tests under `compute-sanitizer`", "Tool", "result", "last line")
    program = shutil.which("compute-sanitizer")
    if not (program or bench.rehearsal):
        return "compute-sanitizer is not on the PATH."
    failed = 0
    for tool in ("memcheck", "racecheck")[: 1 if bench.rehearsal else 2]:
        watching = program, f"--tool={tool}", "--error-exitcode=1", "--kernel-name=kns=_kernel"
        command = *(() if bench.rehearsal else watching), *_kernel_tests(bench)
        # Each tensor then has an allocation of its own, so that a step past its end shows.
        failed += _outcome(tool, command, PYTORCH_NO_CUDA_MEMORY_CACHING="1")
    return failed
