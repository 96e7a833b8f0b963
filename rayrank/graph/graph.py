"""A directed graph with optional weights, held as compressed rows of out-links."""

from dataclasses import dataclass

import numpy as np

from rayrank.arrays import Floats, Ints
from rayrank.graph.labels import Labels


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """Pages numbered from 0, and the links between them.

    Page j links to `targets[offsets[j]:offsets[j + 1]]`, in any order. Repeated links add up.
    Weights are finite and not negative; a page whose weights sum to zero dangles. The arrays may
    belong to the caller and are never written to.
    """

    offsets: Ints
    targets: Ints  # int32
    weights: Floats | None
    labels: Labels
    links: int  # as the input counts them: an undirected link once, though it is held twice

    @property
    def pages(self) -> int:
        return len(self.offsets) - 1

    @classmethod
    def from_links(
        cls,
        sources: Ints,
        targets: Ints,
        weights: Floats | None,
        labels: Labels,
        *,
        undirected: bool = False,
    ) -> "Graph":
        """Build a graph from page numbers. An undirected self-loop counts once."""
        links = len(sources)
        if undirected:
            back = sources != targets
            sources, targets = np.r_[sources, targets[back]], np.r_[targets, sources[back]]
            weights = None if weights is None else np.r_[weights, weights[back]]
        order = np.argsort(sources, kind="stable")
        offsets = np.r_[0, np.cumsum(np.bincount(sources, minlength=len(labels)))]
        weights = None if weights is None else weights[order]
        return cls(offsets, targets[order].astype(np.int32), weights, labels, links)
