"""The hyperbolic tangent of float32 numbers, a whole vector register at a time.

The C library's takes single numbers, and the compiler would fill only half of a wide register.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.polynomial import Polynomial

from rlrisk.arrays import Singles
from rlrisk.compiled.kernel import BOOL, SINGLES, VOID, kernel
from rlrisk.compiled.matrices import FEW_LANES, WIDE

# Past this, tanh is ±1 in float32.
SATURATED = 9.0
TERMS = 13


def _lambert() -> list[Singles]:
    """tanh(x) / x = 1 / (1 + x² / (3 + x² / (5 + …))), as a ratio of polynomials in x²."""
    above, below = Polynomial([0.0]), Polynomial([1.0])
    for odd in range(2 * TERMS - 1, 0, -2):
        above, below = below, odd * below + Polynomial([0.0, 1.0]) * above
    return [(each.coef[::-1] / below.coef[0]).astype(np.float32) for each in (above, below)]


def _of_lanes(width: int) -> Any:
    """Make the code for so many values in a row."""
    vector = ir.VectorType(ir.FloatType(), width)

    def filled(number: Any) -> Any:
        return vector([float(number)] * width)

    def generate(context: Any, code: Any, signature: Any, values: Any) -> None:
        def horner(coefficients: Singles) -> Any:
            total = filled(coefficients[0])
            for each in coefficients[1:]:
                total = code.fadd(code.fmul(total, square), filled(each))
            return total

        kind = signature.args[0]
        array = context.make_array(kind)(context, code, values[0])
        entry = cgutils.get_item_pointer(context, code, kind, array, values[1:])
        lanes = code.bitcast(entry, vector.as_pointer())
        value = code.load(lanes, align=4)
        for past, edge in ((">", filled(SATURATED)), ("<", filled(-SATURATED))):
            value = code.select(code.fcmp_ordered(past, value, edge), edge, value)
        square = code.fmul(value, value)
        above, below = map(horner, _lambert())
        code.store(code.fdiv(code.fmul(value, above), below), lanes, align=4)

    @intrinsic
    def of_lanes(_: Any, values: Any, first: Any) -> Any:
        return types.void(values, types.intp), generate

    return of_lanes


_of_many, _of_few = _of_lanes(WIDE), _of_lanes(FEW_LANES)


@kernel(VOID(SINGLES, BOOL))
def tanh_in_place(values: Singles, is_small: bool) -> None:
    """Within 4e-7, and NaN stays NaN. There must be a multiple of `FEW_LANES` values."""
    wide = 0 if is_small else len(values) - len(values) % WIDE
    for first in range(0, wide, WIDE):
        _of_many(values, first)
    for first in range(wide, len(values), FEW_LANES):
        _of_few(values, first)
