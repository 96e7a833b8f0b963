"""A graph together with the settings that define its PageRank."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from rayrank.arrays import Flags, Floats
from rayrank.errors import InputError
from rayrank.graph.graph import Graph

DANGLING_RULES = ("teleport", "backlinks")


@dataclass(frozen=True, eq=False)
class Problem:
    """Find x with sum 1 such that x = damping (A x + D dangling) + (1 - damping) teleport.

    D is the value on dangling pages. Back-links, where chosen, are already part of `graph`.
    """

    graph: Graph
    damping: float = 0.85
    teleport: Floats | None = None  # sums to 1; None is uniform
    dangling: Floats | None = None  # sums to 1; None follows `teleport`
    start: Floats | None = None  # None is `teleport`


def check_damping(damping: Any) -> float:
    if not _is_number(damping) or not 0 <= damping < 1:
        raise InputError(f"damping must be at least 0 and below 1, not {damping!r}")
    return float(damping)


def check_tol(tol: Any) -> float:
    if not _is_number(tol) or not 0 < tol < np.inf:
        raise InputError(f"tol must be a finite number above 0, not {tol!r}")
    return float(tol)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def with_backlinks(graph: Graph) -> Graph:
    """Give each dangling page one link of weight 1 to each page that links to it."""
    inward = _dangles(graph)[graph.targets]
    if graph.weights is not None:
        inward &= graph.weights > 0
    links = np.flatnonzero(inward)
    if len(links) == 0:
        return graph
    linkers = np.searchsorted(graph.offsets, links, "right") - 1
    pairs = np.sort(graph.targets[links].astype(np.int64) * graph.pages + linkers)
    sources, targets = np.divmod(pairs[np.r_[True, pairs[1:] != pairs[:-1]]], graph.pages)
    places = graph.offsets[sources]
    return Graph(
        graph.offsets + np.r_[0, np.cumsum(np.bincount(sources, minlength=graph.pages))],
        np.insert(graph.targets, places, targets),
        None if graph.weights is None else np.insert(graph.weights, places, 1.0),
        graph.labels,
        graph.links,
    )


def _dangles(graph: Graph) -> Flags:
    dangles = graph.offsets[1:] == graph.offsets[:-1]
    if graph.weights is not None and len(graph.weights):
        linking = np.flatnonzero(~dangles)
        dangles[linking] = np.maximum.reduceat(graph.weights, graph.offsets[linking]) == 0
    return dangles
