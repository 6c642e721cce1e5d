"""Products of small float32 matrices inside kernels, with the sums held in vector registers.

At a network's sizes that is up to three times as fast as NumPy's BLAS, and it needs no GIL. Each
entry is summed in the order of the inner index, so it does not depend on the other rows, nor on the
width of the registers.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rlrisk.arrays import Singles
from rlrisk.compiled.kernel import SINGLES_2D, VOID, kernel

LANES = 16
"""The right factor and the result must have a multiple of so many columns."""
FEW_LANES = 8
"""For small jobs. After any use of its widest registers, an Intel core may run a fifth slower for
most of a millisecond, which is a whole tick of an environment's copies."""


def _has_wide_registers() -> bool:
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        return False


# The shapes of two tiles of the result, whose sums fit in the registers.
WIDE_ROWS, WIDE, NARROW_ROWS = (4, 64, 8) if _has_wide_registers() else (4, LANES, 4)


def _tile(height: int, width: int) -> Any:
    """Make the code for one tile. Past the last row of `start` or `left`, that row is repeated."""
    vector = ir.VectorType(ir.FloatType(), width)
    first_lane = ir.Constant(ir.VectorType(ir.IntType(32), width), None)

    def generate(context: Any, code: Any, signature: Any, values: Any) -> None:
        kinds, (top, column) = signature.args[:4], values[4:]
        arrays = [context.make_array(k)(context, code, values[n]) for n, k in enumerate(kinds)]
        start, left, right, result = range(4)

        def entry(array: int, *place: Any) -> Any:
            return cgutils.get_item_pointer(context, code, kinds[array], arrays[array], place)

        def lanes(array: int, row: Any) -> Any:
            return code.bitcast(entry(array, row, column), vector.as_pointer())

        def within(array: int, row: Any) -> Any:
            last = code.sub(code.extract_value(arrays[array].shape, 0), top.type(1))
            return code.select(code.icmp_signed("<", row, last), row, last)

        rows = [within(left, code.add(top, top.type(n))) for n in range(height)]
        firsts = [code.load(lanes(start, within(start, row)), align=4) for row in rows]
        sums = [cgutils.alloca_once_value(code, each) for each in firsts]
        with cgutils.for_range(code, code.extract_value(arrays[right].shape, 0)) as loop:
            line = code.load(lanes(right, loop.index), align=4)
            for row, total in zip(rows, sums, strict=True):
                factor = code.load(entry(left, row, loop.index))
                factor = code.insert_element(vector(None), factor, top.type(0))
                factor = code.shuffle_vector(factor, factor, first_lane)
                term = code.fmul(factor, line, flags=["contract"])
                code.store(code.fadd(code.load(total), term, flags=["contract"]), total)
        for row, total in zip(rows, sums, strict=True):
            code.store(code.load(total), lanes(result, row), align=4)

    @intrinsic
    def tile(_: Any, start: Any, left: Any, right: Any, result: Any, top: Any, column: Any) -> Any:
        return types.void(start, left, right, result, types.intp, types.intp), generate

    return tile


_wide_tile, _narrow_tile = _tile(WIDE_ROWS, WIDE), _tile(NARROW_ROWS, LANES)
_small_tile = _tile(FEW_LANES, FEW_LANES)


@kernel(VOID(SINGLES_2D, types.float32[:, :], SINGLES_2D, SINGLES_2D))
def add_product(start: Singles, left: Singles, right: Singles, result: Singles) -> None:
    """Set `result` to `start + left @ right`. `start` may be one row, or `result` itself.

    `left` may be a transpose, and its columns past the rows of `right` are ignored.
    """
    columns = right.shape[1]
    wide = columns - columns % WIDE
    for column in range(0, wide, WIDE):
        for top in range(0, len(left), WIDE_ROWS):
            _wide_tile(start, left, right, result, top, column)
    for column in range(wide, columns, LANES):
        for top in range(0, len(left), NARROW_ROWS):
            _narrow_tile(start, left, right, result, top, column)


@kernel(VOID(SINGLES_2D, SINGLES_2D, SINGLES_2D, SINGLES_2D))
def add_small_product(start: Singles, left: Singles, right: Singles, result: Singles) -> None:
    """`add_product` on `FEW_LANES`."""
    for column in range(0, right.shape[1], FEW_LANES):
        for top in range(0, len(left), FEW_LANES):
            _small_tile(start, left, right, result, top, column)
