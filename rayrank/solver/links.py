"""Links as the kernels take them.

Every array has one fixed type, whatever the caller passed, so that each kernel compiles once. An
empty array of weights stands for none.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rayrank.arrays import Floats, Ints, read_only
from rayrank.solver.team import Part, balanced_parts

ONE = np.uint64(1)  # adding a plain 1 would make an index signed again

ROW_COST = 8  # updating a page costs about as much as following this many links
SOURCE_COST = 4  # the same for starting on a page's out-links, while sorting
SORTERS_MAX = 16  # each keeps a count for every page, or for every tile


class Links(NamedTuple):
    """Row i has its other ends in `ends[offsets[i]:offsets[i + 1]]`."""

    offsets: Ints
    ends: Ints
    weights: Floats


def out_links(offsets: Ints, targets: Ints, weights: Floats | None) -> Links:
    """Links by source. Arrays of the usual types are not copied."""

    def typed(values: Any, dtype: type) -> NDArray[Any]:
        return read_only(np.require(values, dtype, ["C", "A", "E"]))

    return Links(
        typed(offsets, np.int64).view(np.uint64),
        typed(targets, np.int32).view(np.uint32),
        typed(() if weights is None else weights, np.float64),
    )


def runs_of_sources(out: Links, count: int, width: int) -> list[Part]:
    """Runs that are about equal work to sort. They are cut at multiples of `width`."""
    work: Any = np.diff(out.offsets[:-1:width].astype(np.int64), append=len(out.ends))
    return balanced_parts(work + SOURCE_COST * width, count, width, len(out.offsets) - 1)
