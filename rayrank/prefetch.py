"""Asking for memory before it is needed.

A pass over the links mispredicts the end of most rows, so the processor cannot run ahead by itself,
and would wait for each link to a distant page in turn.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from rayrank.arrays import Ints

LINKS_AHEAD = 2048  # skipped pages break up the streams that the processor would fetch by itself
_TARGETS_AHEAD = 128  # following this many links takes about as long as a fetch from memory


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        offset = context.cast(builder, arguments[1], index, types.uintp)
        address = builder.bitcast(builder.gep(data, [offset]), ir.IntType(8).as_pointer())
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, word(0), word(3), word(1)])  # read, keep near, data

    return types.void(array, index), generate


prefetch: Any = _prefetch  # (array, index). An index outside the array does no harm.


@njit(inline="always")
def prefetch_target(values: Any, targets: Ints, link: int, direction: int) -> None:
    """To call at every link of a pass, whose `direction` through the pages is 1 or -1."""
    coming = np.uint64(np.int64(link) + _TARGETS_AHEAD * direction)  # below zero it wraps round
    prefetch(values, np.uint32(targets[min(coming, np.uint64(len(targets) - 1))]))
