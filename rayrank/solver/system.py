"""A problem in the form that the kernels read. The links are neither copied nor transposed.

Every array has one fixed type, whatever the caller passed, so that each kernel compiles once.
An empty array stands for "unweighted" or "uniform". Indices are unsigned, which spares Numba's
test for negative ones.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from rayrank.arrays import Floats, Ints
from rayrank.compiled import kernel
from rayrank.graph.problem import Problem
from rayrank.solver.team import Team

Singles = NDArray[np.float32]

ONE = np.uint64(1)  # adding a plain 1 would make an index signed again
# Starting a page's links costs about as much as following this many of them.
PAGE_COST = 8
# Work is counted, and shared among threads, in runs of this many pages.
TILE = 64
# Value crosses many links in one pass only if they point the way it goes. In a citation graph
# nearly all point back; in a mixed graph the direction matters little.
BACKWARD_SHARE_MIN = 0.9
# Between these, dividing by a page's out-weight neither overflows nor loses digits that matter.
OUT_WEIGHT_MIN, OUT_WEIGHT_MAX = 1e-150, 1e150


@dataclass(frozen=True, eq=False)
class System:
    damping: float
    offsets: Ints
    targets: Ints
    weights: Floats
    teleport: Floats
    dangling: Floats  # the very array `teleport`, unless the problem has its own
    shares: Floats  # damping / out-weight; zero where a page dangles
    gains: Singles  # 1 / (1 - the damped share that a page sends to itself)
    backward: bool  # pass from the last page to the first
    cuts: list[int]  # parts with about equal numbers of links
    inboxes: Floats  # for each thread, what it sent to every page; zero between passes

    @property
    def pages(self) -> int:
        return len(self.shares)


def prepare(problem: Problem, team: Team) -> System:
    graph, damping = problem.graph, float(problem.damping)
    offsets = _read_only(graph.offsets, np.int64).view(np.uint64)
    targets = _read_only(graph.targets, np.int32).view(np.uint32)
    weights = _read_only(() if graph.weights is None else graph.weights, np.float64)
    tile_starts: Ints = graph.offsets[::TILE].astype(np.int64)
    tile_links: Ints = np.diff(tile_starts, append=len(targets))
    cuts = balanced_cuts(tile_links + PAGE_COST * TILE, team.size, graph.pages)
    shares, gains = np.empty(graph.pages), np.empty(graph.pages, np.float32)
    back = team.run(_weigh_pages, cuts, offsets, targets, weights, damping, shares, gains)
    if min(back) < 0:
        weights = _read_only(_rescaled(graph.offsets, weights), np.float64)
        back = team.run(_weigh_pages, cuts, offsets, targets, weights, damping, shares, gains)
    backward = sum(back) > BACKWARD_SHARE_MIN * len(targets)
    teleport = _distribution(problem.teleport)
    dangling = teleport if problem.dangling is None else _distribution(problem.dangling)
    inboxes = np.zeros((team.size, graph.pages))
    return System(
        damping,
        offsets,
        targets,
        weights,
        teleport,
        dangling,
        shares,
        gains,
        backward,
        cuts,
        inboxes,
    )


def balanced_cuts(tile_work: Ints, parts: int, pages: int) -> list[int]:
    """Cut the pages, between tiles, into parts of about equal work."""
    if parts == 1:
        return [0, pages]
    done = np.cumsum(tile_work)
    tiles = np.searchsorted(done, done[-1] * np.arange(1, parts) // parts) + 1
    return [0, *np.minimum(tiles * TILE, pages).tolist(), pages]


def _read_only(values: Any, dtype: type) -> NDArray[Any]:
    view: NDArray[Any] = np.require(values, dtype, ["C", "A", "E"]).view()
    view.flags.writeable = False
    return view


def _rescaled(offsets: Ints, weights: Floats) -> Floats:
    """Bring each page's largest weight near 1 by a power of two, which changes no ratio."""
    degrees = np.diff(offsets)
    linked = degrees > 0
    _, exponents = np.frexp(np.maximum.reduceat(weights, offsets[:-1][linked]))
    with np.errstate(under="ignore"):
        return np.ldexp(weights, np.repeat(-exponents, degrees[linked]))


def _distribution(values: Floats | None) -> Floats:
    """Normalise again, so that the bound need not trust the way the caller summed."""
    if values is None:
        return np.empty(0)
    values = _read_only(values, np.float64)
    return values / _accurate_sum(values)


@njit(inline="always")
def span(first: int, end: int) -> range:
    """`range`, with unsigned values."""
    return range(np.uint64(first), np.uint64(end))


@njit(inline="always")
def add_exactly(total: float, lost: float, value: float) -> tuple[float, float]:
    """Add `value` to `total`, and the rounding error of doing so to `lost` (Knuth's two-sum)."""
    result = total + value
    taken = result - total
    return result, lost + ((total - (result - taken)) + (value - taken))


@kernel
def _accurate_sum(values: Floats) -> float:
    total = lost = 0.0
    for value in values:
        total, lost = add_exactly(total, lost, value)
    return total + lost


@kernel(error_model="numpy")
def _weigh_pages(
    part: int,
    first: int,
    end: int,
    offsets: Ints,
    targets: Ints,
    weights: Floats,
    damping: float,
    shares: Floats,
    gains: Singles,
) -> int:
    """Fill `shares` and `gains`, and count the links that point to no later page.

    Returns -1 if some out-weight is too extreme to divide by.
    """
    back = 0
    for page in span(first, end):
        start, stop = offsets[page], offsets[page + ONE]
        total = lost = own = 0.0
        if len(weights):
            for link in range(start, stop):
                total, lost = add_exactly(total, lost, weights[link])
                own += weights[link] if targets[link] == page else 0.0
                back += targets[link] <= page
            total += lost
            if not (total == 0 or OUT_WEIGHT_MIN < total < OUT_WEIGHT_MAX):
                return -1
        else:
            loops = 0
            for link in range(start, stop):
                loops += targets[link] == page
                back += targets[link] <= page
            total, own = float(stop - start), float(loops)
        shares[page] = damping / total if total else 0.0
        gains[page] = 1 / (1 - damping * min(own / total, 1.0)) if total else 1.0
    return back
