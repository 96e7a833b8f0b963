import pickle

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

from rayrank.graph.graph import Graph
from rayrank.graph.labels import Labels


@pytest.mark.parametrize("links", [0, 50, 250_000])
@pytest.mark.parametrize("direction", ["directed", "undirected", "mixed"])
@pytest.mark.parametrize("weighted", [False, True])
def test_from_links_matches_scipy(links, direction, weighted):
    draw = np.random.default_rng(links)
    sources, targets = draw.integers(1, 29, (2, links))
    weights = draw.random(links) if weighted else np.ones(links)
    flags = {"directed": False, "undirected": True, "mixed": draw.random(links) < 0.5}[direction]
    graph = Graph.from_links(
        sources, targets, weights if weighted else None, Labels(range(30)), undirected=flags
    )
    expected = np.zeros((30, 30))
    np.add.at(expected, (sources, targets), weights)
    np.add.at(expected, (targets, sources), weights * (flags & (sources != targets)))
    held = graph.weights if weighted else np.ones(len(graph.targets))
    assert np.allclose(
        sparse.csr_array((held, graph.targets, graph.offsets), (30, 30)).toarray(), expected
    )
    assert (graph.links, graph.targets.dtype) == (links, np.int32)


def test_sorted_links_are_not_copied():
    sources, targets = np.array([[0, 0, 2], [1, 2, 0]], np.int32)
    graph = Graph.from_links(sources, targets, None, Labels("abcd"))
    assert np.shares_memory(graph.targets, targets)
    assert graph.offsets.tolist() == [0, 2, 2, 3, 3]
    assert repr(graph) == "<Graph: 4 pages, 3 links, unweighted>"


def test_page_numbers_are_checked():
    with pytest.raises(ValueError, match="between 0 and 1"):
        Graph.from_links(np.array([0]), np.array([2]), None, Labels("ab"))


def test_integer_labels():
    labels = pickle.loads(pickle.dumps(Labels(pa.array([9, 7, -1, 7, 2**62]), as_text=True)))
    assert labels.keys(np.array([1, 4])) == ["7", str(2**62)]
    assert labels.find([7, "7", "007", 8, 2**62, 2**70, "x"]).tolist() == [1, 1, -1, -1, 4, -1, -1]
    assert labels.find(pa.array(["-1", "7", "10"])).tolist() == [2, 1, -1]
    assert labels.find(pa.array(["9", "07"])).tolist() == [0, -1]
    assert labels.find([]).tolist() == []


@pytest.mark.parametrize("make", [pa.array, list])
def test_a_shared_label_finds_its_first_page(make):
    labels = Labels(make(["a", "b ", "a"]))
    for _ in range(12):
        assert labels.find(["a", "b ", "b"]).tolist() == [0, 1, -1]
    assert labels.find(pa.array(["a", "b", "c"])).tolist() == [0, 1, -1]
