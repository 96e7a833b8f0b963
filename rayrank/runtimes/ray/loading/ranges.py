"""The tasks that hold a *range*: all the pages whose labels lie between two splitters.

A page's place in the whole graph is the rank of its label. To balance the groups without a list
of all pages, each range sums its pages into a bounded number of *cells*; the driver orders the
cells by key and cuts them into groups. The partitions differ only in the key.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayrank.arrays import Flags, Floats, Ints
from rayrank.runtimes.ray.loading.pieces import Numbers, Vocabulary, rows_by_group
from rayrank.sharding.partition import PAGE_COST, cut_points, scramble

KEYS = 4096
_CELLS_MIN = 1024


class Range(NamedTuple):
    labels: pa.Array  # ascending
    costs: Floats
    dangles: Flags
    asked: list[Ints]  # for each piece, the pages that its labels turned out to be


class Cells(NamedTuple):
    keys: Ints
    costs: Floats
    pages: Ints


class Deal(NamedTuple):
    """The driver's decision for one range."""

    cell_owners: Ints
    first_slots: Ints  # of this range's pages in each group


class PageRange(NamedTuple):
    """A range's pages for one group."""

    places: Ints
    labels: pa.Array
    vectors: dict[str, Floats]


def merge_range(shares: list[Vocabulary], backlinks: bool) -> tuple[int, Range]:
    sent = pa.concat_arrays([share.labels for share in shares])
    labels = pc.unique(sent).sort()
    pages = pc.index_in(sent, value_set=labels).to_numpy()
    out_links = np.bincount(pages, np.concatenate([s.out_links for s in shares]), len(labels))
    dangles = out_links == 0
    if backlinks:
        in_links = np.bincount(pages, np.concatenate([s.in_links for s in shares]), len(labels))
        out_links = np.where(dangles, in_links, out_links)
    asked = np.split(pages, np.cumsum([len(share.labels) for share in shares[:-1]], dtype=int))
    return len(labels), Range(labels, out_links.astype(float) + PAGE_COST, dangles, asked)


def make_cells(span: Range, first_place: int, key: str | Ints, groups: int) -> tuple[Cells, Ints]:
    """The cells, and the cell of each page. `key` is "blocks", "hash", or one for each page."""
    pages = len(span.costs)
    if not isinstance(key, str):
        keys = key
    elif key == "hash":
        keys = scramble(first_place + np.arange(pages)) % np.uint64(KEYS)
    else:
        keys = np.zeros(pages, int)
    order = np.argsort(keys.astype(np.uint16), kind="stable")
    keys, costs = keys[order].astype(np.int64), span.costs[order]
    opens = np.diff(keys, prepend=-1) != 0
    opens[cut_points(costs, min(pages, max(_CELLS_MIN, groups)))[:-1]] = True
    cells = np.cumsum(opens) - 1
    cell_of = np.empty(pages, np.int32)
    cell_of[order] = cells
    return Cells(keys[opens], np.bincount(cells, costs).astype(float), np.bincount(cells)), cell_of


def deal_cells(cells: list[Cells], groups: int) -> tuple[list[Deal], Ints]:
    """On the driver: each range's deal, and the first slot of each group and of none."""
    order = np.argsort(np.concatenate([part.keys for part in cells]), kind="stable")
    costs = np.concatenate([part.costs for part in cells])[order]
    owners = np.empty(len(order), np.min_scalar_type(groups))
    owners[order] = np.repeat(np.arange(groups), np.diff(cut_points(costs, groups)))
    shares = np.split(owners, np.cumsum([len(part.keys) for part in cells[:-1]], dtype=int))
    counts = np.array(
        [np.bincount(s, part.pages, groups) for s, part in zip(shares, cells, strict=True)], int
    )
    starts = np.r_[0, np.cumsum(counts.sum(axis=0))]
    first_slots = starts[:-1] + np.cumsum(counts, axis=0) - counts
    return list(map(Deal, shares, first_slots)), starts


def number_pages(
    span: Range,
    first_place: int,
    cell_of: Ints | None,
    deal: Deal,
    names: list[str],
    vectors: list[Floats],
) -> tuple[Any, ...]:
    """Each group's pages, and then the answer to each piece. Without cells, all are one."""
    owners = deal.cell_owners[np.zeros(len(span.costs), int) if cell_of is None else cell_of]
    slots = np.empty(len(owners), np.int64)
    pages = []
    shares = rows_by_group(owners, len(deal.first_slots))
    for first_slot, rows in zip(deal.first_slots, shares, strict=True):
        slots[rows] = first_slot + np.arange(len(rows))
        values = {name: vector[rows] for name, vector in zip(names, vectors, strict=True)}
        pages.append(PageRange(first_place + rows, span.labels.take(rows), values))
    return *pages, *(Numbers(slots[rows], span.dangles[rows]) for rows in span.asked)
