"""A graph together with the settings that define its PageRank."""

from dataclasses import dataclass

from rayrank.arrays import Floats
from rayrank.graph.graph import Graph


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
