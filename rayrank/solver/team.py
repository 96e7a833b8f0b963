"""The threads of one solve.

Plain Python threads call kernels that release the GIL. Unlike Numba's own thread pool, they are
safe after a fork and beside other solves, and nothing outlives the solve.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import numba

# Below this many links and pages a thread costs more to wake than it saves.
WORK_PER_THREAD_MIN = 200_000
# Each thread fills a vector over all pages. Past this many, merging them outweighs the links.
THREADS_MAX = 16


def threads_for(pages: int, links: int) -> int:
    """One thread per core, within NUMBA_NUM_THREADS and what the graph can keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allowed = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    worthwhile = min((pages + links) // WORK_PER_THREAD_MIN, 2 + links // pages, THREADS_MAX)
    return max(1, min(cores or 1, allowed, worthwhile))


class Team:
    """Runs a kernel on every part of the pages at once."""

    def __init__(self, size: int, pages: int) -> None:
        self.size = size
        self.even_cuts = [pages * part // size for part in range(size + 1)]
        self._pool = ThreadPoolExecutor(max(size - 1, 1), thread_name_prefix="rayrank-solver")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown()

    def run(self, kernel: Callable[..., Any], cuts: Sequence[int], *arguments: Any) -> list[Any]:
        """Call `kernel(part, first, end, *arguments)` for each part; results come in order."""
        others = [
            self._pool.submit(kernel, part, cuts[part], cuts[part + 1], *arguments)
            for part in range(1, self.size)
        ]
        return [kernel(0, cuts[0], cuts[1], *arguments), *(other.result() for other in others)]
