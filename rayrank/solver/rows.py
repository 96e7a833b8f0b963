"""Links sorted by target, so that each page can pull its value and no two threads write to one.

A page's in-links are its *row*. A processor mispredicts the end of a row unless it is as long as
the one before, and that costs more than the links of most rows. So within each *window* of
consecutive pages the rows are ordered by length, and vectors are held in the order of the rows.
Equal rows keep their order, and windows are small, so a graph keeps what locality it has.

Every array has one fixed type, whatever the caller passed, so that each kernel compiles once. An
empty array of weights stands for none.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rayrank.arrays import Floats, Ints, read_only
from rayrank.compiled import in_place, kernel
from rayrank.prefetch import prefetch
from rayrank.solver.team import Part, Team, balanced_parts, span

ONE = np.uint64(1)  # adding a plain 1 would make an index signed again

WINDOW = 2048
WINDOWS_PER_THREAD_MIN = 8  # a small graph gets smaller windows, so that its parts can be even
LENGTH_MAX = 255  # longer rows are not ordered, since one misprediction is little to them
ROW_COST = 8  # updating a page costs about as much as following this many links
SOURCE_COST = 4  # the same for starting on a page's out-links, while sorting
SORTERS_MAX = 16  # each counts in a vector over all pages
CURSORS_AHEAD, SLOTS_AHEAD = 48, 24  # in links: how early sorting asks for memory
NARROW_LINKS_MAX = 2**32 - 1
# Value crosses many links in one pass only if they point the way it goes. In a citation graph
# nearly all point back; in a mixed graph the direction matters little.
ONE_WAY_SHARE_MIN = 0.9
# If they do point one way, and this share of them is short, ordering by length would break chains.
NEAR_SHARE_MIN = 0.2
SAMPLED_LINKS = 1024


class Links(NamedTuple):
    """Row i has its other ends in `ends[offsets[i]:offsets[i + 1]]`."""

    offsets: Ints
    ends: Ints
    weights: Floats


@dataclass(frozen=True, eq=False)
class Rows:
    links: Links  # the ends are the rows of the sources
    places: Ints  # each page's row
    parts: list[Part]  # about equal in work

    def ordered(self, values: NDArray[Any]) -> NDArray[Any]:
        """A vector over the pages, in the order of the rows."""
        ordered = np.empty_like(values, order="C", subok=False)
        ordered[self.places] = values
        return ordered


def out_links(offsets: Ints, targets: Ints, weights: Floats | None) -> Links:
    """Links by source, as the kernels take them. Arrays of the usual types are not copied."""

    def typed(values: Any, dtype: type) -> NDArray[Any]:
        return read_only(np.require(values, dtype, ["C", "A", "E"]))

    return Links(
        typed(offsets, np.int64).view(np.uint64),
        typed(targets, np.int32).view(np.uint32),
        typed(() if weights is None else weights, np.float64),
    )


def rows_among(out: Links, team: Team) -> tuple[Rows, Floats]:
    """The rows of links among one set of pages, and the weight of each page's self-loops.

    A source in another part than its target is numbered a whole set of pages higher. That is where
    it is read from a copy, which stays as it is while the threads work.
    """
    pages, order = len(out.offsets) - 1, _choose_order(out)
    sorting = _Sorting(out, pages, team, order)
    cuts = np.array([0, *(part.end for part in sorting.parts)])
    return sorting.fill(sorting.places, pages - cuts[::-1] if order.backward else cuts, pages)


def rows_beyond(out: Links, targets: int, sources: Rows, team: Team) -> Rows:
    """The rows of links from the pages of `sources` to another set of pages."""
    cuts = np.array([0, len(sources.places)])
    return _Sorting(out, targets, team, _Order()).fill(sources.places, cuts, 0)[0]


class _Order(NamedTuple):
    backward: bool = False  # the first row is that of the last page
    by_length: bool = True


def _choose_order(out: Links) -> _Order:
    """Judging by a sample of the links."""
    links = np.arange(0, len(out.ends), max(1, len(out.ends) // SAMPLED_LINKS), dtype=np.uint64)
    reach = out.ends[links] - (np.searchsorted(out.offsets, links, "right") - 1)
    backward = (reach <= 0).sum() > ONE_WAY_SHARE_MIN * len(links)
    forward = (reach >= 0).sum() > ONE_WAY_SHARE_MIN * len(links)
    near = (np.abs(reach) < WINDOW // 2).sum() > NEAR_SHARE_MIN * len(links)
    return _Order(bool(backward), not ((backward or forward) and near))


class _Windows(NamedTuple):
    width: int
    order: _Order
    starts: Ints  # for each window: at first its number of links, and then where they start


class _Names(NamedTuple):
    """What a source is called in a row."""

    places: Ints
    cuts: Ints  # the pages at which parts begin, and the end
    afar: int  # added if the target is in another part


class _Sorting:
    """A stable counting sort. Each thread takes a run of sources, with cursors of its own."""

    def __init__(self, out: Links, targets: int, team: Team, order: _Order) -> None:
        self._out, self._team = out, team
        links, sources = len(out.ends), len(out.offsets) - 1
        width = min(WINDOW, max(1, targets // (WINDOWS_PER_THREAD_MIN * team.size)))
        sorters = min(team.size, SORTERS_MAX, 2 + links // (2 * targets + 1))
        work: Any = np.diff(out.offsets[:-1:width].astype(np.int64), append=links)
        self._sorters = balanced_parts(work + SOURCE_COST * width, sorters, width, sources)

        index: Any = np.uint32 if links <= NARROW_LINKS_MAX else np.uint64
        self._cursors = np.zeros((sorters, targets), index)
        windows = _Windows(width, order, np.zeros(-(-targets // width), np.int64))
        sizes = sum(team.run(_count, self._sorters, out, windows, self._cursors))
        assert isinstance(sizes, np.ndarray)
        windows.starts[:] = np.cumsum(sizes) - sizes
        self.parts = balanced_parts(sizes + ROW_COST * width, team.size, width, targets)

        self.places, self._offsets = np.empty(targets, np.uint32), np.zeros(targets + 1, index)
        team.run(_arrange, self.parts, windows, self._cursors, self.places, self._offsets)

    def fill(self, source_places: Ints, cuts: Ints, afar: int) -> tuple[Rows, Floats]:
        out = self._out
        into = Links(self._offsets, np.empty(len(out.ends), np.uint32), np.empty(len(out.weights)))
        names = _Names(source_places, np.ascontiguousarray(cuts, np.int64), afar)
        loops = np.zeros(len(source_places))
        self._team.run(_fill, self._sorters, out, names, self._cursors, into, loops)
        return Rows(into, self.places, self.parts), loops


@kernel
def _count(part: Part, out: Links, windows: _Windows, cursors: Ints) -> Ints:
    """Count this part's links into each page, and return their number for each window."""
    counts, targets = cursors[part.number], out.ends
    for link in span(out.offsets[part.first], out.offsets[part.end]):
        counts[targets[link]] += 1
    sizes, pages = np.empty(len(windows.starts), np.int64), len(counts)
    for window in range(len(sizes)):
        low, high = window * windows.width, min((window + 1) * windows.width, pages)
        if windows.order.backward:
            low, high = pages - high, pages - low
        size = np.int64(0)
        for page in span(low, high):
            size += np.int64(counts[page])
        sizes[window] = size
    return sizes


@kernel
def _arrange(part: Part, windows: _Windows, cursors: Ints, places: Ints, offsets: Ints) -> None:
    """Give each page its row, and turn the counts into cursors."""
    pages, length_max = len(places), np.uint64(LENGTH_MAX if windows.order.by_length else 0)
    lengths, order = np.empty(windows.width, np.uint64), np.empty(windows.width, np.uint64)
    next_of_length = np.empty(LENGTH_MAX + 1, np.uint64)
    for low in range(part.first, part.end, windows.width):
        size = min(windows.width, part.end - low)
        first, direction = (pages - 1 - low, -1) if windows.order.backward else (low, 1)
        for length in range(LENGTH_MAX + 1):
            next_of_length[length] = 0
        for index in range(size):
            links = np.uint64(0)
            for sorter in range(len(cursors)):
                links += cursors[sorter, np.uint64(first + index * direction)]
            lengths[index] = min(links, length_max)
            next_of_length[lengths[index]] += ONE
        shorter = np.uint64(0)
        for length in range(LENGTH_MAX + 1):
            next_of_length[length], shorter = shorter, shorter + next_of_length[length]
        for index in range(size):
            order[next_of_length[lengths[index]]] = first + index * direction
            next_of_length[lengths[index]] += ONE

        cursor = np.uint64(windows.starts[low // windows.width])
        for index in span(0, size):
            page, row = order[index], np.uint64(low) + index
            for sorter in range(len(cursors)):
                cursors[sorter, page], cursor = cursor, cursor + cursors[sorter, page]
            places[page], offsets[row + ONE] = row, cursor


@in_place
def _fill(
    part: Part, out: Links, names: _Names, all_cursors: Ints, into: Links, loops: Floats
) -> None:
    cursors, targets, weights = all_cursors[part.number], out.ends, out.weights
    unhinted = np.uint64(max(len(targets) - CURSORS_AHEAD, 0))
    home = 0
    for page in span(part.first, part.end):
        while np.int64(page) >= names.cuts[home + 1]:
            home += 1
        home_first = np.uint64(names.cuts[home])
        home_size = np.uint64(names.cuts[home + 1]) - home_first
        near = np.uint64(names.places[page])
        far = near + np.uint64(names.afar)
        for link in range(out.offsets[page], out.offsets[page + ONE]):
            if link < unhinted:
                prefetch(cursors, targets[link + np.uint64(CURSORS_AHEAD)])
                coming = cursors[targets[link + np.uint64(SLOTS_AHEAD)]]
                prefetch(into.ends, coming)
                if len(weights):
                    prefetch(into.weights, coming)
            target = np.uint64(targets[link])
            slot = cursors[target]
            cursors[target] = slot + ONE
            into.ends[slot] = near if target - home_first < home_size else far
            if len(weights):
                into.weights[slot] = weights[link]
            if target == page:
                loops[page] += weights[link] if len(weights) else 1.0
