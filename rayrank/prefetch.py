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
_PAGES = 64
_LINKS_MAX = 8192  # their targets still fit in the second-level cache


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
def prefetch_targets(offsets: Ints, targets: Ints, first: int, end: int, values: Any) -> None:
    """The entries of `values` that the pages from `first` to `end` link to."""
    start = np.uint64(offsets[first])
    for link in range(start, min(np.uint64(offsets[end]), start + np.uint64(_LINKS_MAX))):
        prefetch(values, targets[link])


@njit(inline="always")
def prefetch_for(page: int, offsets: Ints, targets: Ints, values: Any) -> None:
    """For a pass in page order, to call at every page."""
    if np.int64(page) % _PAGES == 0:
        pages = len(offsets) - 1
        coming: Any = min(np.int64(page) + _PAGES, pages)
        prefetch_targets(offsets, targets, coming, min(coming + _PAGES, pages), values)
