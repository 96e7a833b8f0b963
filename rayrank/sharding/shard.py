"""One group's part of a graph: its own pages, and the links that touch them.

Pages of other groups that share a link with an own page are *ghosts*. Own pages and ghosts are
numbered separately, each from 0: own pages by their place in the whole graph, ghosts by their
group and then by that place. So two neighbours list the pages between them in the same order,
and a message needs no page names.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rayrank.arrays import Flags, Floats, Ints, read_only


class Links(NamedTuple):
    """Links by source: source j links to `targets[offsets[j]:offsets[j + 1]]`. Repeats add up."""

    offsets: Ints  # int64
    targets: Ints  # int32
    weights: Floats | None

    def arrays(self) -> tuple[Ints, Ints, Floats]:
        """The one form that kernels take: read-only, and with empty weights for none."""
        weights = np.empty(0) if self.weights is None else self.weights
        return read_only(self.offsets), read_only(self.targets), read_only(weights)


class Border(NamedTuple):
    """The pages between this group and one neighbour, each list in the whole graph's order."""

    exports: Ints  # own pages that link to the neighbour: its `imports`
    imports: Ints  # ghosts that link to own pages: the neighbour's `exports`
    exits: Ints  # ghosts that own pages link to: the neighbour's `entries`
    entries: Ints  # own pages that the neighbour links to: its `exits`


@dataclass(frozen=True, eq=False, repr=False)
class Shard:
    """What one group knows of the problem. Its arrays may be read-only."""

    group: int
    groups: int
    total_pages: int
    damping: float

    # One entry for each own page.
    pages: Ints  # int64, ascending: places in the whole graph
    scale: Floats  # a link's share is its weight times its source's scale; 0 for a dangling page
    teleport: Floats
    dangling: Floats | None  # where the value of dangling pages goes; None follows `teleport`
    start: Floats

    # One entry for each ghost.
    ghosts: Ints  # int64: places in the whole graph
    ghost_scale: Floats  # needed only for ghosts that link to own pages
    ghost_is_source: Flags  # it links to an own page
    ghost_is_target: Flags  # an own page links to it

    inner: Links  # own page to own page
    outbound: Links  # own page to ghost
    inbound: Links  # ghost to own page

    # Neighbour `peers[p]` owns ghosts `ghost_starts[p]:ghost_starts[p + 1]`, and has as its ghosts
    # the own pages `rim[rim_starts[p]:rim_starts[p + 1]]`.
    peers: Ints  # int64, ascending
    ghost_starts: Ints  # int64
    rim_starts: Ints  # int64
    rim: Ints  # int32
    rim_is_source: Flags  # the page links to that neighbour
    rim_is_target: Flags  # that neighbour links to the page

    def border(self, peer: int) -> Border:
        """The pages shared with group `peer`; empty if it is no neighbour."""
        first, end = np.searchsorted(self.peers, (peer, peer + 1))
        ghosts = slice(self.ghost_starts[first], self.ghost_starts[end])
        rim = slice(self.rim_starts[first], self.rim_starts[end])
        return Border(
            exports=self.rim[rim][self.rim_is_source[rim]],
            imports=ghosts.start + np.flatnonzero(self.ghost_is_source[ghosts]),
            exits=ghosts.start + np.flatnonzero(self.ghost_is_target[ghosts]),
            entries=self.rim[rim][self.rim_is_target[rim]],
        )

    def inner_matrix(self) -> sparse.csc_array:
        """The block of A that takes own pages (columns) to own pages (rows)."""
        return _share_matrix(self.inner, self.scale, len(self.pages))

    def outbound_matrix(self) -> sparse.csc_array:
        """The block of A that takes own pages (columns) to ghosts (rows)."""
        return _share_matrix(self.outbound, self.scale, len(self.ghosts))

    def inbound_matrix(self) -> sparse.csc_array:
        """The block of A that takes ghosts (columns) to own pages (rows)."""
        return _share_matrix(self.inbound, self.ghost_scale, len(self.pages))


def _share_matrix(links: Links, scale: Floats, rows: int) -> sparse.csc_array:
    shares = np.repeat(scale, np.diff(links.offsets))
    if links.weights is not None:
        shares *= links.weights
    matrix = sparse.csc_array(
        (shares, links.targets.copy(), links.offsets.copy()), shape=(rows, len(scale))
    )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
