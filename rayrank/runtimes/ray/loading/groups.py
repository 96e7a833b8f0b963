"""The tasks that hold a group's links, and make its shard of them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from rayrank.arrays import Floats, Ints
from rayrank.errors import InputError
from rayrank.runtimes.ray.loading.pieces import (
    Bundle,
    LinkList,
    group_of,
    join_links,
    rows_by_group,
)
from rayrank.runtimes.ray.loading.ranges import PageRange
from rayrank.sharding.shard import Links, Shard
from rayrank.sharding.split import Arrivals, OwnLinks, connect, separate_links

_COUNT_MAX = 2**31 - 1  # pages of one group, or its ghosts, are numbered in 32 bits


class Whole(NamedTuple):
    """What every group is told of the whole problem."""

    starts: Ints
    damping: float
    totals: dict[str, float]  # of each vector over the pages
    uniform_start: bool


class LinkCounts(NamedTuple):
    inner: int
    crossing: int


def gather_links(bundles: list[Bundle], starts: Ints, group: int) -> tuple[Any, ...]:
    """The group's out-links, and then for each group those of them that arrive there."""
    first, pages = int(starts[group]), int(starts[group + 1] - starts[group])
    if pages > _COUNT_MAX:
        raise InputError(f"groups: one group would hold {pages:,} pages; use more groups")
    lists = [bundle.links for bundle in bundles]
    weighted = any(links.weights is not None for links in lists)
    lists.append(_distinct(join_links([bundle.backlinks for bundle in bundles]), weighted))
    links = _by_source(join_links(lists), pages)
    own = separate_links(links, np.arange(pages), first, np.empty(0, np.int32))
    offsets, exits, weights = own.outbound
    crossing = LinkList(first + np.repeat(np.arange(pages), np.diff(offsets)), exits, weights)
    return own, *map(crossing.take, rows_by_group(group_of(exits, starts), len(starts) - 1))


def _distinct(links: LinkList, weighted: bool) -> LinkList:
    links = links.take(np.lexsort((links.targets, links.sources)))
    is_new = (np.diff(links.sources, prepend=-1) | np.diff(links.targets, prepend=-1)) != 0
    return links.take(is_new)._replace(weights=np.ones(is_new.sum()) if weighted else None)


def _by_source(links: LinkList, pages: int) -> Links:
    # Transposing a matrix with one entry in each column is a counting sort.
    count = len(links.sources)
    entries = (np.ones(count, np.bool_), links.sources, np.arange(count + 1))
    rows = sparse.csc_array(entries, shape=(pages, count)).tocsr()
    weights = None if links.weights is None else links.weights[rows.indices]
    return Links(rows.indptr.astype(np.int64), links.targets[rows.indices], weights)


def draft_shard(
    own: OwnLinks, arrivals: list[LinkList], shares: list[PageRange], whole: Whole, group: int
) -> tuple[Any, ...]:
    """A shard that does not know its ghosts yet, its labels, and what each group needs to."""
    ghosts, border = connect(own, Arrivals(*join_links(arrivals)), whole.starts, group)
    if len(ghosts) > _COUNT_MAX:
        raise InputError(f"groups: one group would border {len(ghosts):,} pages; use more groups")
    places, total_pages = np.concatenate([share.places for share in shares]), int(whole.starts[-1])
    vectors = {
        name: np.concatenate([share.vectors[name] for share in shares]) / total
        for name, total in whole.totals.items()
    }
    uniform = np.full(len(places), 1 / total_pages)
    teleport = vectors.get("personalization", uniform)
    shard = Shard(
        group=group,
        groups=len(whole.starts) - 1,
        total_pages=total_pages,
        damping=whole.damping,
        pages=places,
        teleport=teleport,
        dangling=vectors.get("dangling"),
        start=uniform if whole.uniform_start else vectors.get("start", teleport),
        ghosts=np.empty(0, np.int64),
        ghost_scale=np.empty(0),
        **border,
    )
    labels = pa.concat_arrays([share.labels for share in shares])
    if labels.type == pa.large_string() and labels.nbytes <= _COUNT_MAX:
        labels = labels.cast(pa.string())
    return shard, labels, *((places[rim], own.scale[rim]) for rim in rims(shard))


def rims(shard: Shard) -> list[Ints]:
    """For every group, the own pages that it has as ghosts, in its order."""
    return np.split(
        shard.rim, shard.rim_starts[np.searchsorted(shard.peers, range(1, shard.groups))]
    )


def finish_shard(draft: Shard, ghosts: list[tuple[Ints, Floats]]) -> tuple[LinkCounts, Shard]:
    places, scales = map(np.concatenate, zip(*ghosts, strict=True))
    counts = LinkCounts(len(draft.inner.targets), len(draft.outbound.targets))
    return counts, replace(draft, ghosts=places, ghost_scale=scales)
