"""Compile every Triton kernel for NVIDIA GPUs, and ask the assembler what a thread of each holds.

It needs no GPU, and says nothing about speed.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget

from metamss_torch.kernels.cuda import free_run, launch, products, selection, sensitivity

from .common import row, table

_WHOLE = {"wholes", "structures", "kept", "cap", "order"}
_SIZES = {"count", "span", "columns", "width", "length", "n", "n_forced", "steps", "rows"}
KERNELS = {
    "Free run, of any model": (free_run.free_run_kernel, free_run.TILE),
    "Sensitivities, of any model": (sensitivity.sensitivity_kernel, sensitivity.TILE),
    "Terms, of any model": (products.terms_kernel, products.TILE),
    "Least squares, to 64 terms": (selection.solve_kernel, selection.square(64)),
    "Pruning, to 64 terms": (selection.eliminate_kernel, selection.square(64)),
    "Forward selection, of 2,048": (selection.forward_kernel, selection.line(2048)),
}


def _type(name):
    return "i32" if name in _SIZES else "*i64" if name in _WHOLE else "*fp64"


def compiled(kernel, capability, num_warps, **constants):
    """The kernel's PTX for that kind of GPU."""
    types = {n: "constexpr" if n in constants else _type(n) for n in kernel.arg_names}
    version = tuple(map(int, triton.__version__.split(".")[:2]))
    if version < (3, 3):
        types = {name: kind for name, kind in types.items() if name not in constants}
    source = triton.compiler.ASTSource(kernel, types, constants)
    options = launch.OPTIONS | {"num_warps": num_warps}
    return triton.compile(source, GPUTarget("cuda", capability, 32), options).asm["ptx"]


def assembled(ptx, capability):
    """A thread's registers, and the bytes that it spills, by Triton's own ``ptxas``."""
    ptxas = Path(triton.__file__).parent / "backends/nvidia/bin/ptxas"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [ptxas, "-v", f"--gpu-name=sm_{capability}", "kernel.ptx"]
        said = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    spills = re.findall(r"(\d+) bytes spill stores", said.stderr)
    return int(re.search(r"Used (\d+) registers", said.stderr)[1]), max(map(int, spills))


def report():
    columns = "Kernel", "GPU", "registers", "bytes spilled"
    table(f"A thread of each kernel, with Triton {triton.__version__}", *columns)
    for name, (kernel, constants) in KERNELS.items():
        for capability in (80, 89):
            ptx = compiled(kernel, capability, **constants)
            row(name, f"sm_{capability}", *assembled(ptx, capability))


def check():
    """Fail unless every kernel compiles, and a free run spills nothing."""
    for kernel, constants in KERNELS.values():
        assert "sm_90" in compiled(kernel, 90, **constants)
    kernel, constants = KERNELS["Free run, of any model"]
    for capability in (80, 89):
        registers, spilled = assembled(compiled(kernel, capability, **constants), capability)
        assert registers
        assert not spilled, f"{spilled} bytes on sm_{capability}"
    print(f"The kernels compile with Triton {triton.__version__}.")


if __name__ == "__main__":
    check() if "--check" in sys.argv else report()
