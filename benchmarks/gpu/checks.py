"""Whether the GPU's results are right. Each command's own output goes to stderr."""

import os
import shutil
import subprocess
import sys

from ..common import row, table

_PYTEST = sys.executable, "-m", "pytest", "--tb=short", "-p", "no:cacheprovider"
_KERNELS = "free_run", "recurrence", "terms", "solve", "eliminate", "forward"


def _outcome(label, command, **variables):
    """Run a command, and print its row. Returns whether it failed."""
    options = {"env": os.environ | variables | {"PYTHONUNBUFFERED": "1"}, "text": True}
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, **options
    ) as process:
        line = ""
        for line in process.stdout:  # as it comes, in case the part is cut short
            print(line, end="", file=sys.stderr)
    row(label, "**failed**" if process.returncode else "passed", line.strip("= \n"))
    return bool(process.returncode)


def _kernel_tests(bench, chosen="cuda and triton"):
    return (
        *_PYTEST,
        "tests/kernels",
        "-k",
        "triton and (scan or finite)" if bench.rehearsal else chosen,
    )


def checks(bench):
    folders = [
        f"tests/{name}"
        for name in ("devices", "solvers", "swarm", "search", "regression", "classification")
    ]
    chosen = "memory or splitmix" if bench.rehearsal else "cuda:"
    commands = {
        "Kernels, against their oracles": _kernel_tests(bench),
        "Whole fits of every kind, against the CPU": (sys.executable, "-m", "metamss_torch"),
        "Users' tensors, searches and a full card": (*_PYTEST, *folders, "-k", chosen),
    }
    table("Checks", "Check", "result", "last line")
    return sum(_outcome(label, command) for label, command in commands.items())


def sanitizer(bench):
    program = shutil.which("compute-sanitizer")
    if not (program or bench.rehearsal):
        return "compute-sanitizer is not on the PATH."
    table("The kernel tests under `compute-sanitizer`", "Tool", "result", "last line")
    ours = (f"--kernel-name=kne={name}_kernel" for name in _KERNELS)
    watching = () if bench.rehearsal else (program, "--tool=memcheck", "--error-exitcode=1", *ours)
    tests = _kernel_tests(bench, "cuda and triton and not (on_long_records or a_search)")
    # Each tensor then has an allocation of its own, so that a step past its end shows.
    return int(_outcome("memcheck", (*watching, *tests), PYTORCH_NO_CUDA_MEMORY_CACHING="1"))
