import numpy as np
import pytest

from rayrank.errors import InputError
from rayrank.graph.graph import Graph
from rayrank.graph.labels import Labels
from rayrank.sharding.partition import METHODS, assign


def communities(*, shuffled, pages=4000, size=100):
    """Nine links in ten stay in their community. Later pages have more links."""
    rng = np.random.default_rng(1)
    sources = (pages * rng.random(12 * pages) ** 0.6).astype(np.int64)
    near = sources // size * size + rng.integers(size, size=len(sources))
    targets = np.where(rng.random(len(sources)) < 0.9, near, rng.integers(pages, size=len(near)))
    names = rng.permutation(pages) if shuffled else np.arange(pages)
    return Graph.from_links(names[sources], names[targets], None, Labels(range(pages)))


def crossing(graph, owners):
    return np.mean(np.repeat(owners, np.diff(graph.offsets)) != owners[graph.targets])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("groups", [2, 7])
def test_groups_get_equal_links_and_the_same_pages_each_time(method, groups):
    graph = communities(shuffled=False)
    owners = assign(graph, groups, method)
    links = np.bincount(owners, np.diff(graph.offsets))
    assert owners.dtype == np.int32
    assert links.max() <= 1.04 * links.mean()
    assert np.array_equal(owners, assign(graph, groups, method))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("hub", [0, 5, 11, None])
def test_no_group_is_empty_when_one_page_has_all_the_links(method, hub):
    targets = np.arange(0 if hub is None else 120) % 12
    graph = Graph.from_links(np.full(len(targets), hub or 0), targets, None, Labels(range(12)))
    for groups in range(1, 13):
        assert np.unique(assign(graph, groups, method)).tolist() == list(range(groups))
    assert assign(graph, 12, method).tolist() == list(range(12))


@pytest.mark.parametrize("groups", [2, 4, 8])
def test_locality_finds_communities_whatever_the_ids(groups):
    shuffled, ordered = communities(shuffled=True), communities(shuffled=False)
    assert crossing(shuffled, assign(shuffled, groups, "blocks")) > 0.45
    assert crossing(shuffled, assign(shuffled, groups, "locality")) < 0.15
    in_blocks = crossing(ordered, assign(ordered, groups, "blocks"))
    assert crossing(ordered, assign(ordered, groups, "locality")) <= in_blocks
    assert crossing(ordered, assign(ordered, groups, "hash")) > 0.45


def test_an_unknown_method_is_refused():
    with pytest.raises(InputError, match="partition must be blocks, hash or locality, not 'metis'"):
        assign(communities(shuffled=False), 2, "metis")
