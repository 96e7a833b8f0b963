"""The threads of one solve, or of one group.

Plain Python threads call kernels that release the GIL. Unlike Numba's own thread pool, they are
safe after a fork and beside other solves, and nothing outlives its team.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numba
import numpy as np
from numba import njit

from rayrank.arrays import Ints
from rayrank.machine import cores

# Below this many links and pages a thread costs more to wake than it saves.
WORK_PER_THREAD_MIN = 200_000


class Part(NamedTuple):
    """One thread's run of pages or rows."""

    number: int
    first: int
    end: int


def threads_for(pages: int, links: int, most: int | None = None) -> int:
    """One thread per core, within `most`, NUMBA_NUM_THREADS and what the graph can keep busy."""
    allowed = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return max(1, min(most or cores(), cores(), allowed, (pages + links) // WORK_PER_THREAD_MIN))


def balanced_parts(work: Ints, parts: int, width: int, end: int) -> list[Part]:
    """Parts of about equal work, given the `work` of each run of `width` up to `end`."""
    done = np.cumsum(work)
    shares = int(work.sum()) * np.arange(1, parts) // parts
    runs = np.searchsorted(done - work // 2, shares)
    cuts = [0, *np.minimum(runs * width, end).tolist(), end]
    return [Part(number, *ends) for number, ends in enumerate(pairwise(cuts))]


@njit(inline="always")
def span(first: int, end: int) -> range:
    """`range` with unsigned values, which spare Numba's test for negative indices."""
    return range(np.uint64(first), np.uint64(end))


class Team:
    """Runs a kernel on several parts at once."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._pool = ThreadPoolExecutor(max(size - 1, 1), thread_name_prefix="rayrank-solver")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown()

    def run(self, kernel: Callable[..., Any], parts: Sequence[Part], *arguments: Any) -> list[Any]:
        """Call `kernel(part, *arguments)` for each part. The results come in order."""
        others = [self._pool.submit(kernel, part, *arguments) for part in parts[1:]]
        return [kernel(parts[0], *arguments), *(other.result() for other in others)]
