"""Compile every Triton kernel for NVIDIA GPUs, and count what is in a free run's time loop.

It needs no GPU, and says nothing about speed.
"""

import re

import triton
from triton.backends.compiler import GPUTarget

from metamss_torch.kernels.cuda import free_run, selection, sensitivity

from .common import row, table

_WHOLE = {"signal", "lag", "held_out", "segments", "diverged", "chosen", "firsts"}
_WHOLE |= {"structures", "kept", "cap", "order"}
COUNTED = {
    "loads": r"\bld\.global",
    "stores": r"\bst\.global",
    "barriers": r"\bbar\.(warp\.)?sync",
    "shuffles": r"\bshfl\.",
    "shared memory": r"\b(ld|st)(matrix\S*)?\.shared",
}


def compiled(kernel, capability, num_warps=1, **constants):
    """The kernel's PTX, once it has been assembled for that kind of GPU."""
    types = {name: "*i64" if name in _WHOLE else "*fp64" for name in kernel.arg_names}
    types |= dict.fromkeys(kernel.do_not_specialize, "i32") | dict.fromkeys(constants, "constexpr")
    # A launch tells the compiler that tensors are aligned.
    pointers = [i for i, name in enumerate(kernel.arg_names) if types[name].startswith("*")]
    aligned = {(i,): [["tt.divisibility", 16]] for i in pointers}
    source = triton.compiler.ASTSource(kernel, types, constants, aligned)
    options = {"num_warps": num_warps, "enable_fp_fusion": True}
    built = triton.compile(source, GPUTarget("cuda", capability, 32), options)
    if not (built.asm["cubin"] and f"sm_{capability}" in built.asm["ptx"]):
        raise RuntimeError(f"{kernel} was not built for sm_{capability}.")
    return built.asm["ptx"]


def time_loop(ptx):
    """How many instructions of each kind lie in the last loop."""
    *_, (first, last) = (
        (ptx.index(f"{jump[1]}:"), jump.end())
        for jump in re.finditer(r"bra(?:\.uni)?\s+(\S+);", ptx)
        if ptx.index(f"{jump[1]}:") < jump.start()
    )
    return {kind: len(re.findall(pattern, ptx[first:last])) for kind, pattern in COUNTED.items()}


def free_run_loop(capability, outputs, terms, degree, trace=False):
    shape = free_run.tile(outputs, terms, degree) | {"WEIGHTED": False}
    return time_loop(compiled(free_run.free_run_kernel, capability, **shape, TRACE=trace))


def the_others(capability):
    richest = free_run.tile(1, 16, 2, True)
    compiled(free_run.free_run_kernel, capability, **richest, TRACE=False, WEIGHTED=True)
    for shape in ((1, 16, 1), (3, 20, 2), (1, 16, 2, True)):
        constants = free_run.tile(*shape) | {"WEIGHTED": shape[2] > 1}
        compiled(sensitivity.sensitivity_kernel, capability, **constants)
    for kernel in (selection.solve_kernel, selection.eliminate_kernel):
        compiled(kernel, capability, **selection.square(40))
    compiled(selection.forward_kernel, capability, 8, WIDTH=512)


def report():
    table("One step of a free run in Triton, 16 terms", "GPU", "degree", *COUNTED)
    for capability in (80, 90):
        the_others(capability)
        for degree in (1, 2, 3):
            row(f"sm_{capability}", degree, *free_run_loop(capability, 1, 16, degree).values())
