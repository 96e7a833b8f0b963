import numpy as np
import pytest
from shard_checks import check_borders, check_dtypes, reassemble

from rayrank.graph.graph import Graph
from rayrank.graph.labels import Labels
from rayrank.graph.problem import Problem
from rayrank.sharding.partition import METHODS, assign
from rayrank.sharding.split import cross_share, split


def graph_of(pages, sources, targets, weights=None):
    sources, targets = np.array(sources, np.int64), np.array(targets, np.int64)
    weights = None if weights is None else np.array(weights, np.float64)
    return Graph.from_links(sources, targets, weights, Labels(range(pages)))


@pytest.mark.parametrize("seed", range(60))
def test_shards_reassemble_the_matrix_and_their_borders_align(seed):
    rng = np.random.default_rng(seed)
    pages = int(rng.integers(1, 200))
    sources, targets = rng.integers(pages, size=(2, rng.choice([0, 5, pages, 8 * pages])))
    weights = rng.integers(4, size=len(sources)) * 0.3 if seed % 2 else None
    graph = graph_of(pages, sources, targets, weights)
    groups = int(rng.integers(1, min(pages, 9) + 1))
    owners = assign(graph, groups, METHODS[seed % 3])
    shards = split(Problem(graph), owners, groups)

    expected = np.zeros((pages, pages))
    np.add.at(expected, (targets, sources), 1.0 if weights is None else weights)
    expected /= np.where(expected.any(axis=0), expected.sum(axis=0), 1)
    for from_inbound in (False, True):
        actual = reassemble(shards, from_inbound=from_inbound).toarray()
        np.testing.assert_allclose(actual, expected, rtol=1e-14)
    check_borders(shards)
    check_dtypes(shards)
    for shard in shards:
        assert (owners[shard.pages] == shard.group).all()
        assert np.array_equal(shard.scale == 0, ~expected.any(axis=0)[shard.pages])
    crosses = (owners[sources] != owners[targets])[slice(None) if weights is None else weights > 0]
    assert cross_share(shards) == pytest.approx(crosses.mean() if len(crosses) else 0)


@pytest.mark.parametrize("unit", [5e-324, 1e-310, 1.0, 5e307])
def test_extreme_weights_keep_their_shares(unit):
    graph = graph_of(3, [0, 0, 0], [0, 1, 2], [unit, 2 * unit, 3 * unit])
    shards = split(Problem(graph), np.array([0, 0, 1], np.int32), 2)
    for from_inbound in (False, True):
        shares = reassemble(shards, from_inbound=from_inbound).toarray()[:, 0]
        np.testing.assert_allclose(shares, [1 / 6, 2 / 6, 3 / 6], rtol=1e-15)


def test_vectors_follow_their_pages_and_start_defaults_to_teleport():
    graph, owners = graph_of(3, [0], [1]), np.array([1, 0, 1], np.int32)
    teleport, other = np.array([0.5, 0.3, 0.2]), np.array([0.1, 0.2, 0.7])
    plain = split(Problem(graph), owners, 2)[1]
    assert plain.teleport.tolist() == plain.start.tolist() == [1 / 3, 1 / 3]
    assert plain.dangling is None
    personal = split(Problem(graph, 0.5, teleport, dangling=other), owners, 2)[1]
    assert personal.teleport.tolist() == personal.start.tolist() == [0.5, 0.2]
    assert (personal.damping, personal.dangling.tolist()) == (0.5, [0.1, 0.7])
    assert split(Problem(graph, start=other), owners, 2)[1].start.tolist() == [0.1, 0.7]


def test_a_graph_large_enough_for_threads():
    sources, targets = np.random.default_rng(0).integers(5000, size=(2, 200_000))
    graph = graph_of(5000, sources, targets)
    whole = split(Problem(graph), assign(graph, 1, "blocks"), 1)
    shards = split(Problem(graph), assign(graph, 3, "hash"), 3)
    assert abs(reassemble(shards, from_inbound=True) - reassemble(whole)).max() < 1e-15
    check_borders(shards)


def test_every_page_of_a_complete_graph_as_its_own_group():
    graph = graph_of(40, *np.divmod(np.arange(1600), 40))
    shards = split(Problem(graph), assign(graph, 40, "locality"), 40)
    assert [shard.pages.tolist() for shard in shards] == [[page] for page in range(40)]
    assert cross_share(shards) == 39 / 40
    check_borders(shards)
