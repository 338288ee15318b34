"""Sums over every pair of two lists of long vectors, at the speed of a matrix product.

BLAS orders its additions by the shape of the matrices, so its last bits depend on the batch. Here
each lane of a vector register has one pair, and adds its terms from the first axis to the last. The
result is thus the same in any batch and at any width of register. numba does not keep a block of
sums in registers by itself, so the innermost loop is written in LLVM's vector instructions.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic
from numpy.typing import NDArray

from beam_csm.jit.kernels import kernel

_CPU_FEATURES = getattr(config, "CPU_FEATURES", None) or get_host_cpu_features()
# A block has this many rows of this many bytes, which fill half of the registers.
_BLOCK_ROWS = 4
_BLOCK_BYTES = 256 if "+avx512f" in _CPU_FEATURES else 64
_FEWEST_TO_PACK = 16  # For this many points, it pays to copy a panel so that it lies together.


def _block_summer(as_distances: bool) -> Any:
    """Makes a function that fills `block` with the sums for the points from `first` on.

    `panel` has a row for each axis and a column for each lane. The last point fills spare rows.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        points, panel, block = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:3], arguments, strict=False)
        )
        number, index = signature.args[0].dtype, arguments[3].type
        lanes = 8 * _BLOCK_BYTES // number.bitwidth
        vector = ir.VectorType(context.get_value_type(number), lanes)
        multiply_add = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(vector, [vector] * 3),
            f"llvm.fmuladd.v{lanes}f{number.bitwidth}",
        )

        def row_of(matrix: Any, row: Any, kind: Any) -> Any:
            offset = builder.mul(row, builder.extract_value(matrix.strides, 0))
            return cgutils.pointer_add(builder, matrix.data, offset, kind.as_pointer())

        def in_every_lane(value: Any) -> Any:
            first = builder.insert_element(vector(None), value, index(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)(None))

        count, length = cgutils.unpack_tuple(builder, points.shape)
        starts, sums = [], []
        for step in range(_BLOCK_ROWS):
            row, last = builder.add(arguments[3], index(step)), builder.sub(count, index(1))
            row = builder.select(builder.icmp_signed("<", row, last), row, last)
            starts.append(row_of(points, row, vector.element))
            sums.append(cgutils.alloca_once_value(builder, vector(None)))
        with cgutils.for_range(builder, length) as axis:
            others = builder.load(row_of(panel, axis.index, vector), align=1)
            for start, total in zip(starts, sums, strict=True):
                own = in_every_lane(builder.load(builder.gep(start, [axis.index])))
                factors = [builder.fsub(others, own)] * 2 if as_distances else [others, own]
                builder.store(builder.call(multiply_add, [*factors, builder.load(total)]), total)
        for step, total in enumerate(sums):
            builder.store(builder.load(total), row_of(block, index(step), vector), align=1)

    def typed(_: Any, points: Any, panel: Any, block: Any, first: Any) -> Any:
        if points.dtype == panel.dtype == block.dtype and points.layout == "C":
            return types.void(points, panel, block, types.intp), generate
        return None

    return intrinsic(typed)


_sum_products, _sum_squared_differences = _block_summer(False), _block_summer(True)


@kernel
def pair_sums(points: NDArray[Any], others: NDArray[Any], as_distances: bool) -> NDArray[Any]:
    """The dot products, or else the squared distances, with a row for each point.

    `others` has a column for each point. Both are contiguous, and of the type in which to compute.
    """
    (length, width), lanes = others.shape, _BLOCK_BYTES // others.itemsize
    sums = np.empty((len(points), width))
    block, packed = (
        np.empty((_BLOCK_ROWS, lanes), others.dtype),
        np.zeros((length, lanes), others.dtype),
    )
    for column in range(0, width, lanes):
        panel, used = others[:, column : column + lanes], min(lanes, width - column)
        if used < lanes or len(points) >= _FEWEST_TO_PACK:
            for axis in range(length):
                source = others[axis, column:]
                for lane in range(used):
                    packed[axis, lane] = source[lane]
            panel = packed[:, :]
        for first in range(0, len(points), _BLOCK_ROWS):
            if as_distances:
                _sum_squared_differences(points, panel, block, first)
            else:
                _sum_products(points, panel, block, first)
            for step in range(min(_BLOCK_ROWS, len(points) - first)):
                target = sums[first + step, column:]
                for lane in range(used):
                    target[lane] = block[step, lane]
    return sums
