"""Compile every Triton kernel for NVIDIA GPUs, and report what each asks of a card.

It needs no GPU, and says nothing about speed.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget

from metamss_torch.kernels.contract import WIDEST
from metamss_torch.kernels.cuda import free_run, launch, products, recurrence, selection

from .common import row, table

_WHOLE = {"signal", "lag", "held_out", "searches", "segments", "places", "all_rows", "all_steps"}
_WHOLE |= {"structures", "kept", "cap", "order", "links"}
_SIZES = {"outputs", "terms", "degree", "given", "weighted", "n_signals", "samples", "n_segments"}
_SIZES |= {"lanes", "n_rows", "rows", "width", "n", "most", "chunks", "past", "n_links"}
# The bytes of shared memory that a program may have, by compute capability. An H100 has over twice
# as many, so it would run a kernel that workstation cards refuse.
SHARED = {86: 101_376, 89: 101_376}
USUAL_RUN = "Free run, to 64 terms of degree 2"
KERNELS = {
    USUAL_RUN: (free_run.free_run_kernel, free_run.tile(1, 64, 2, False)),
    "The same with functions": (free_run.free_run_kernel, free_run.tile(1, 64, 2, True)),
    "Free run, of the largest models": (free_run.free_run_kernel, free_run.tile(3, 999, 3, False)),
    "Sensitivities, of any model": (recurrence.recurrence_kernel, recurrence.TILE),
    "Terms, of any model": (products.terms_kernel, products.TILE),
    f"Least squares, to {WIDEST} terms": (selection.solve_kernel, selection.square(WIDEST)),
    f"Pruning, to {WIDEST} terms": (selection.eliminate_kernel, selection.square(WIDEST)),
    "Forward selection, of 2,048": (selection.forward_kernel, selection.line(2048)),
}


def _type(name):
    return "i32" if name in _SIZES else "*i64" if name in _WHOLE else "*fp64"


def compiled(kernel, capability, num_warps, **constants):
    """The kernel, compiled for that kind of GPU."""
    types = {n: "constexpr" if n in constants else _type(n) for n in kernel.arg_names}
    version = tuple(map(int, triton.__version__.split(".")[:2]))
    if version < (3, 3):
        types = {name: kind for name, kind in types.items() if name not in constants}
    source = triton.compiler.ASTSource(kernel, types, constants)
    options = launch.OPTIONS | {"num_warps": num_warps}
    return triton.compile(source, GPUTarget("cuda", capability, 32), options)


def assembled(ptx, capability):
    """A thread's registers, and the bytes that it spills, by Triton's own ``ptxas``."""
    ptxas = Path(triton.__file__).parent / "backends/nvidia/bin/ptxas"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [ptxas, "-v", f"--gpu-name=sm_{capability}", "kernel.ptx"]
        said = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    spills = re.findall(r"(\d+) bytes spill stores", said.stderr)
    return int(re.search(r"Used (\d+) registers", said.stderr)[1]), max(map(int, spills))


def one_step(kernel):
    """The text of a compiled free run's loop over time, which is its only loop without a result."""
    return re.search(r"\n( +)scf\.for .*?\n\1\}", kernel.asm["ttgir"], re.DOTALL)[0]


def report():
    columns = "Kernel", "warps", "registers", "bytes spilled", "bytes of shared memory"
    table(f"On sm_89, with Triton {triton.__version__}", *columns)
    for name, (kernel, constants) in KERNELS.items():
        built = compiled(kernel, 89, **constants)
        shared = f"{built.metadata.shared:,}"
        row(name, constants["num_warps"], *assembled(built.asm["ptx"], 89), shared)


def check():
    """Fail unless every kernel fits a workstation's card, and a step of a free run is lean."""
    for name, (kernel, constants) in KERNELS.items():
        for capability, limit in SHARED.items():
            shared = compiled(kernel, capability, **constants).metadata.shared
            assert shared <= limit, f"{name}: {shared} bytes of shared memory on sm_{capability}"
    kernel, constants = KERNELS[USUAL_RUN]
    assert "sm_90" in compiled(kernel, 90, **constants).asm["ptx"]
    built = compiled(kernel, 89, **constants)
    registers, spilled = assembled(built.asm["ptx"], 89)
    assert registers
    assert not spilled, f"a free run spills {spilled} bytes"
    counts = [one_step(built).count(name) for name in ("tt.load", "barrier", "convert_layout")]
    assert (constants["num_warps"], counts) == (1, [1, 1, 0]), counts
    print(f"The kernels compile with Triton {triton.__version__}.")


if __name__ == "__main__":
    check() if "--check" in sys.argv else report()
