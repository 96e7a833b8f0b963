"""What must hold of any list of shards, however it was made."""

import numpy as np
from scipy import sparse


def reassemble(shards, *, from_inbound=False):
    """A, from the inner blocks and either the outbound or the inbound ones."""
    rows, columns, shares = [], [], []
    for shard in shards:
        crossing = (
            (shard.inbound_matrix(), shard.pages, shard.ghosts)
            if from_inbound
            else (shard.outbound_matrix(), shard.ghosts, shard.pages)
        )
        for block, to, source in ((shard.inner_matrix(), shard.pages, shard.pages), crossing):
            block = block.tocoo()
            rows.append(to[block.row])
            columns.append(source[block.col])
            shares.append(block.data)
    places = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.concatenate(shares), places), shape=(shards[0].total_pages,) * 2)


def check_borders(shards):
    pages = np.concatenate([shard.pages for shard in shards])
    assert np.array_equal(np.sort(pages), np.arange(shards[0].total_pages))
    for shard in shards:
        assert len(shard.pages) > 0
        assert (np.diff(shard.pages) > 0).all()
        assert (shard.ghost_is_source | shard.ghost_is_target).all()
        assert shard.group not in shard.peers
        for other in shards:
            mine, theirs = shard.border(other.group), other.border(shard.group)
            assert np.array_equal(shard.pages[mine.exports], other.ghosts[theirs.imports])
            assert np.array_equal(shard.pages[mine.entries], other.ghosts[theirs.exits])
            assert np.array_equal(shard.scale[mine.exports], other.ghost_scale[theirs.imports])
            assert (np.diff(mine.exports) > 0).all() and (np.diff(mine.entries) > 0).all()


def check_dtypes(shards):
    for shard in shards:
        for name in ("pages", "ghosts", "peers", "ghost_starts", "rim_starts"):
            assert getattr(shard, name).dtype == np.int64, name
        for name in ("scale", "teleport", "start", "ghost_scale"):
            assert getattr(shard, name).dtype == np.float64, name
        assert shard.rim.dtype == np.int32
        for links in (shard.inner, shard.outbound, shard.inbound):
            assert (links.offsets.dtype, links.targets.dtype) == (np.int64, np.int32)
            assert (links.weights is None) == (shards[0].inner.weights is None)
            assert links.weights is None or (links.weights > 0).all()
