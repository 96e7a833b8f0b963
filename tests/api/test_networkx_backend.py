import os
import re
import subprocess
import sys

import networkx as nx
import pytest

pytestmark = pytest.mark.filterwarnings("ignore:Note. conversions to backend graphs")

# networkx's other functions need its fallback, which must not hide a refusal by the backend.
RUN_THEIR_TESTS = """
import sys, pytest
from rayrank import nx_backend

def counted(*args, pagerank=nx_backend.pagerank, **kwargs):
    print("backend call", file=sys.__stderr__)
    try:
        return pagerank(*args, **kwargs)
    except NotImplementedError as error:
        pytest.fail(str(error))

nx_backend.pagerank = counted
module = "networkx.algorithms.link_analysis.tests.test_pagerank"
sys.exit(pytest.main(["-qs", "-p", "no:cacheprovider", "--pyargs", module]))
"""


def test_networkx_own_pagerank_tests_pass(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", RUN_THEIR_TESTS],
        env={**os.environ, "NETWORKX_TEST_BACKEND": "rayrank", "NETWORKX_FALLBACK_TO_NX": "True"},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    assert re.search(r"\d\d passed", done.stdout)
    assert done.stderr.count("backend call") >= 10


@pytest.fixture
def graph():
    graph = nx.gnm_random_graph(40, 70, seed=1, directed=True)
    for number, (*_, edge) in enumerate(graph.edges(data=True)):
        edge.update({"weight": number % 4, "cost": number} if number % 5 else {})
    return graph


def test_every_argument_is_honoured_on_one_cached_graph(graph):
    for settings in [
        {},
        {"weight": None},
        {"weight": "cost"},
        {"alpha": 0.5},
        {"personalization": {1: 2, 3: 1, "no node": 5}},
        {"dangling": {7: 1}, "nstart": {2: 1}},
    ]:
        expected = nx.pagerank(graph, tol=1e-15, max_iter=1000, backend="networkx", **settings)
        ranks = nx.pagerank(graph, tol=1e-10, max_iter=1000, backend="rayrank", **settings)
        assert type(ranks) is dict
        assert sum(abs(ranks[node] - expected[node]) for node in graph) <= 1e-10


def test_a_changed_graph_is_converted_again(graph):
    nx.pagerank(graph, backend="rayrank")
    graph.add_edge(0, "new")
    assert "new" in nx.pagerank(graph, backend="rayrank")


@pytest.mark.parametrize("kind", [nx.DiGraph, nx.MultiGraph])
def test_an_edit_that_leaves_networkx_cache_standing_is_seen(graph, kind):
    graph = kind(graph)
    views = [graph, graph.copy(as_view=True), nx.subgraph_view(graph, filter_node=bool)]

    def check():
        for view in views:
            expected = nx.pagerank(view, tol=1e-15, max_iter=1000, backend="networkx")
            ranks = nx.pagerank(view, tol=1e-10, max_iter=1000, backend="rayrank")
            assert ranks == pytest.approx(expected, abs=1e-10)

    check()
    for number, (*_, edge) in enumerate(graph.edges(data=True)):
        edge["weight"] = number**2
    check()
    graph.add_edge(1, "new")
    check()


def test_max_iter_limits_the_passes_and_nstart_saves_them(graph):
    with pytest.raises(nx.PowerIterationFailedConvergence):
        nx.pagerank(graph, max_iter=2, tol=1e-10, backend="rayrank")
    ranks = nx.pagerank(graph, max_iter=1000, tol=1e-12, backend="rayrank")
    again = nx.pagerank(graph, max_iter=2, tol=1e-10, nstart=ranks, backend="rayrank")
    assert again == pytest.approx(ranks, abs=1e-9)


def test_networkx_takes_over_what_has_no_error_bound():
    graph = nx.complete_graph(4)
    with nx.config.backend_priority(algos=["rayrank"]):
        assert nx.pagerank(graph, alpha=1) == pytest.approx(dict.fromkeys(graph, 1 / 4))
        graph.add_edge(0, 1, weight=-0.1)
        assert nx.pagerank(graph) == nx.pagerank(graph, backend="networkx")
