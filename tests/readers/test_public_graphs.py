"""Real files give their known PageRank, computed here by a plain power iteration."""

import numpy as np
import pytest
from scipy import sparse

from rayrank.files.readers import read_graph, read_page_values

SLACK = "https://typo3.slack.com/archives/C07HFM4364Q"
CASES = [
    ("cnr-2000.txt.gz", 325_557, 3_216_152, 78_056, "285152", 0.0075048725),
    ("wiki-Vote.txt.gz", 7115, 103_689, 1005, "4037", 0.0046071735),
    ("p2p-Gnutella05.txt", 8846, 31_839, 4996, "1676", 0.0010667723),
    ("email-Eu-core.txt", 1005, 25_571, 137, "1", 0.0099811371),
    ("hollins.dat", 6012, 23_875, 3189, "http://www.hollins.edu/", 0.019878751),
    ("California.net", 9664, 16_150, 4637, "http://www.ucdavis.edu/", 0.0062313515),
    ("USAir97.net", 332, 2126, 0, "Chicago O'hare Intl", 0.036038808),
    ("polblogs.gml", 1490, 19_089, 426, "dailykos.com", 0.017900119),
    ("wb-cs-stanford.mtx", 9914, 36_854, 2861, "2264", 0.0074899989),
    ("chesapeake.mtx", 39, 170, 0, "39", 0.089720000),
    ("out.maayan-faa", 1226, 2615, 143, "312", 0.0077076965),
    ("asoiaf-all-edges.csv", 796, 2823, 0, "Jon-Snow", 0.035705388),
    ("got-network.graphml", 107, 352, 0, "Tyrion", 0.055456938),
    ("all_inlinks.csv.gz", 92, 3313, 45, SLACK, 0.018742226),
    ("wikispeedia-links.tsv.gz", 4592, 119_882, 5, "United_States", 0.0095648376),
    ("USA-road-d.NY.gr.gz", 264_346, 733_846, 0, "192203", 0.000014575236),
]


def pagerank(graph):
    weights = np.ones(len(graph.targets)) if graph.weights is None else graph.weights
    matrix = sparse.csr_array((weights, graph.targets, graph.offsets), (graph.pages,) * 2)
    out = matrix.sum(axis=1)
    ranks = np.full(graph.pages, 1 / graph.pages)
    for _ in range(130):
        ranks = 0.85 * (matrix.T @ (ranks / np.where(out > 0, out, 1)))
        ranks += (1 - ranks.sum()) / graph.pages
    return ranks


@pytest.mark.parametrize(("name", "pages", "links", "dangling", "page", "rank"), CASES)
def test_public_graph(graphs, name, pages, links, dangling, page, rank):
    graph = read_graph(graphs / name)
    assert (graph.pages, graph.links) == (pages, links)
    assert np.count_nonzero(np.diff(graph.offsets) == 0) == dangling
    assert pagerank(graph)[graph.labels.keys().index(page)] == pytest.approx(rank, rel=1e-7)


def test_only_the_hyperlinks_of_a_crawl(graphs):
    graph = read_graph(graphs / "all_inlinks.csv.gz", where={"type": "Hyperlink"})
    ranks = pagerank(graph)
    assert (graph.pages, graph.links) == (58, 2691)
    assert graph.labels.keys()[ranks.argmax()] == SLACK
    assert ranks.max() == pytest.approx(0.029710360, rel=1e-7)


@pytest.mark.parametrize(("name", "links", "error"), [("dir", 246, 1e-9), ("undir", 226, 2e-7)])
def test_ldbc_adjacency_lists(shared, name, links, error):
    graph = read_graph(shared / "data" / "ldbc" / f"{name}-input", format="adjacency")
    expected = read_page_values(shared / "data" / "ldbc" / f"{name}-output")
    assert (graph.pages, graph.links) == (50, links)
    ranks = pagerank(graph)[graph.labels.find(expected.pages)]
    assert ranks == pytest.approx(expected.values, abs=error)


def test_odd_labels_survive(graphs):
    california = read_graph(graphs / "California.net").labels.keys()
    assert california[9663] == "http://www.berkeley.edu/"
    assert california[3294] == california[3295]
    assert sum('"' in label for label in california) == 6
    blogs = read_graph(graphs / "polblogs.gml").labels.keys()
    assert blogs[55] == blogs[54] + "/ "
    assert not any("&#38;" in label for label in blogs)
