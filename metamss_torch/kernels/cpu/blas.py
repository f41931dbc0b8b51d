"""Matrix products inside Numba kernels, by the BLAS that SciPy was built with.

Matrices are stored row by row, and rows may be longer than the part in use. BLAS reads column by
column, so it sees each one transposed.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from .lanes import inlined, intrinsic

_AS_IS, _UPPER = np.frombuffer(b"NU", np.uint8)


def _routine(name: str) -> Any:
    """A function that calls a BLAS routine with a tuple of its arguments, each by its address."""
    # A kernel that names a symbol can be cached on disk, and one that holds an address cannot.
    symbol = f"metamss_torch_{name}"
    binding.add_symbol(symbol, get_cython_function_address("scipy.linalg.cython_blas", name))

    def address(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return context.make_array(kind)(context, builder, value).data
        if isinstance(kind, types.Integer) and kind != types.uint8:
            value = context.cast(builder, value, kind, types.intc)
        return cgutils.alloca_once_value(builder, value)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        given = zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True)
        places = [builder.bitcast(address(context, builder, *a), cgutils.voidptr_t) for a in given]
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(places))
        builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), places)

    return intrinsic(lambda typing, arguments: (types.void(arguments), lower))


_syrk = _routine("dsyrk")


@inlined
def add_column_products(rows: np.ndarray, count: int, width: int, total: np.ndarray) -> None:
    """Add ``A.T @ A`` to the lower triangle of ``total``, where A is ``rows[:count, :width]``."""
    _syrk((_UPPER, _AS_IS, width, count, 1.0, rows, rows.shape[1], 1.0, total, total.shape[1]))
