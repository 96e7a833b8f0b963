"""Decide which group owns each page.

Every method puts the pages in an order and cuts it into runs with equal numbers of out-links.
`blocks` keeps the graph's order and `hash` scrambles it. `locality` orders the pages by nested
clusters, found by label propagation, and then moves pages to the group that they link with most.
"""

import numpy as np
from scipy import sparse

from rayrank.arrays import Floats, Ints
from rayrank.compiled import kernel
from rayrank.errors import InputError
from rayrank.graph.graph import Graph

METHODS = ("blocks", "hash", "locality")
PAGE_COST = 0.125  # in links: spreads the dangling pages too
IMBALANCE = 1.03  # `locality` may fill a group this far, to save crossing links
_SWEEPS = 6
_LEVELS_MAX = 12


def assign(graph: Graph, groups: int, method: str) -> Ints:
    """The group of each page, as int32. No group is empty, given at most as many as pages."""
    check_method(method)
    if groups == graph.pages:
        return np.arange(groups, dtype=np.int32)
    if groups == 1:
        return np.zeros(graph.pages, np.int32)
    costs = np.diff(graph.offsets) + PAGE_COST
    if method == "blocks":
        return _cut(costs, groups)
    if method == "hash":
        return _cut_in_order(np.argsort(scramble(np.arange(graph.pages))), costs, groups)
    return _by_locality(graph, costs, groups)


def check_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"partition must be blocks, hash or locality, not {method!r}")


def scramble(numbers: Ints) -> Ints:
    """A fixed one-to-one hash of 64-bit integers (the SplitMix64 finaliser)."""
    bits = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def cut_points(costs: Floats, groups: int) -> Ints:
    """The `groups + 1` boundaries of runs of nearly equal cost, none of them empty."""
    totals = np.cumsum(costs)
    points = np.zeros(groups + 1, np.int64)
    for group in range(1, groups):
        # Share out what is left, so that one heavy page does not starve the groups after it.
        spent = totals[points[group - 1] - 1] if group > 1 else 0.0
        goal = spent + (totals[-1] - spent) / (groups - group + 1)
        last = int(np.searchsorted(totals, goal))
        end = last + int(totals[last] - goal <= costs[last] / 2)
        points[group] = min(max(end, points[group - 1] + 1), len(costs) - (groups - group))
    points[groups] = len(costs)
    return points


def _cut(costs: Floats, groups: int) -> Ints:
    return np.repeat(np.arange(groups, dtype=np.int32), np.diff(cut_points(costs, groups)))


def _cut_in_order(order: Ints, costs: Floats, groups: int) -> Ints:
    owners = np.empty(len(order), np.int32)
    owners[order] = _cut(costs[order], groups)
    return owners


def _by_locality(graph: Graph, costs: Floats, groups: int) -> Ints:
    ones = np.ones(len(graph.targets), np.float32)
    links = sparse.csr_array((ones, graph.targets, graph.offsets), shape=(graph.pages,) * 2)
    ties = (links + links.T).tocsr()
    room = costs.sum() / groups
    # The given order may already be the better one, as in a crawl sorted by URL.
    candidates = [
        _cut(costs, groups),
        _cut_in_order(_cluster_order(ties, costs, room), costs, groups),
    ]
    for owners in candidates:
        propagate(ties, costs, owners, room * IMBALANCE, keep_labels=True)
    degrees = np.diff(graph.offsets)
    return min(
        candidates,
        key=lambda owners: np.count_nonzero(np.repeat(owners, degrees) != owners[graph.targets]),
    )


def _cluster_order(ties: sparse.csr_array, costs: Floats, room: float) -> Ints:
    """An order of the pages that keeps each cluster, and each cluster of clusters, together."""
    levels = []
    limit = room / 16  # clusters grow by stages, or the first to form would swallow the rest
    for _ in range(_LEVELS_MAX):
        labels = np.arange(len(costs), dtype=np.int32)
        propagate(ties, costs, labels, limit, keep_labels=False)
        names, clusters = np.unique(labels, return_inverse=True)
        if len(names) == len(costs) and limit == room:
            break
        levels.append(clusters)
        members = sparse.csr_array(
            (np.ones(len(costs), np.float32), (np.arange(len(costs)), clusters))
        )
        ties = (members.T.tocsr() @ (ties @ members)).tocsr()
        costs = np.bincount(clusters, costs).astype(float)
        limit = min(2 * limit, room)
    order = np.argsort(-costs, kind="stable")
    for clusters in reversed(levels):
        order = np.argsort(np.argsort(order)[clusters], kind="stable")
    return order


def propagate(
    ties: sparse.csr_array, costs: Floats, labels: Ints, limit: float, *, keep_labels: bool
) -> None:
    """Improve `labels` in place. Any beyond the rows of `ties` stay as they are.

    No label's pages come to cost more than `limit`, nor, with `keep_labels`, much less.
    """
    offsets, others = ties.indptr.astype(np.int64), ties.indices.astype(np.int32, copy=False)
    loads = np.bincount(labels[: len(costs)], costs, labels.max() + 1).astype(float)
    floor = 0.9 * limit if keep_labels else -1.0
    for _ in range(_SWEEPS):
        moved = _sweep(offsets, others, ties.data, costs, labels, loads, floor, limit)
        if moved <= len(costs) // 1000:
            break


@kernel
def _sweep(
    offsets: Ints,
    others: Ints,
    strengths: Floats,
    costs: Floats,
    labels: Ints,
    loads: Floats,
    floor: float,
    limit: float,
) -> int:
    """Give each page the label that it is tied to most, keeping loads within floor and limit."""
    pull = np.zeros(len(loads))
    moved = 0
    for page in range(len(costs)):
        old = best = labels[page]
        if loads[old] - costs[page] < floor:
            continue
        for tie in range(offsets[page], offsets[page + 1]):
            if others[tie] != page:
                pull[labels[others[tie]]] += strengths[tie]
        strongest = pull[old]
        for tie in range(offsets[page], offsets[page + 1]):
            label = labels[others[tie]]
            if pull[label] > strongest and loads[label] + costs[page] <= limit:
                best, strongest = label, pull[label]
            pull[label] = 0.0
        if best != old:
            labels[page] = best
            loads[old] -= costs[page]
            loads[best] += costs[page]
            moved += 1
    return moved
