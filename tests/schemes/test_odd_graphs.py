import numpy as np
import pytest
from scipy import sparse
from sim_runs import FIRING, RANKING, distance, ranks, sim, web

from rayrank import InputError, theory

GRAPHS = {
    "one page": np.zeros((1, 1)),
    "one page with a self-loop": np.ones((1, 1)),
    "no links": np.zeros((3, 3)),
    "only self-loops": np.eye(3),
    "one page links to dangling ones": np.outer([1.0, 0, 0], [0, 1, 1]),
    "two pages": np.array([[0.0, 1], [1, 0]]),
}


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("scheme", RANKING)
def test_odd_graphs_are_ranked(scheme, graph):
    links = sparse.csr_array(GRAPHS[graph])
    keys = {"scheme": scheme, "update_probability": 0.5, "groups": "pages"}
    keys |= {"steps": 2000, "max_lag": 9} if scheme in FIRING else {}
    run = sim(links, personalization=np.arange(1.0, links.shape[0] + 1), **keys)
    teleport = np.arange(1.0, links.shape[0] + 1)
    true = theory.pagerank_vector(theory.link_matrix(links, teleport=teleport), teleport=teleport)
    assert distance(ranks(run), true) <= run.summary["error_bound"]
    assert distance(ranks(run), true) <= (0.03 if scheme in FIRING else 1e-9)


@pytest.mark.parametrize("scheme", RANKING)
def test_with_no_damping_the_ranks_are_the_teleport_vector(scheme):
    run = sim(web(6), scheme=scheme, groups=2, damping=0.0, steps=50)
    assert distance(ranks(run), np.full(6, 1 / 6)) <= run.summary["error_bound"] < 1e-12


def test_more_groups_than_pages_are_refused():
    with pytest.raises(InputError, match="5 groups are more than the graph's 4 pages"):
        sim("example", groups=5)


@pytest.mark.parametrize(
    "links", [[("a", "c"), ("b", "c")], [("a", "c"), ("c", "a"), ("b", "d"), ("d", "b")]]
)
def test_consensus_explains_why_pages_cannot_agree(links):
    with pytest.raises(InputError, match=r"cannot agree.* 2 parts.*'[ab]' and another page '[ab]'"):
        sim(links, scheme="consensus")


@pytest.mark.parametrize("max_lag", [0, 5, "none"])
def test_consensus_follows_a_page_that_listens_to_nobody(max_lag):
    start = {"a": -3.0, "b": 1.0, "c": 8.0}
    run = sim([("a", "b"), ("b", "c")], scheme="consensus", start=start, groups=3, max_lag=max_lag)
    assert run.summary["converged"]
    assert ranks(run) == pytest.approx([-3, -3, -3], abs=1e-9)


def test_one_page_agrees_with_itself():
    assert sim(sparse.csr_array((1, 1)), scheme="consensus").summary["spread"] == 0
