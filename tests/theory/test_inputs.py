import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from rayrank import theory
from rayrank.errors import InputError

RING = np.roll(np.eye(3), 1, axis=0)


def web():
    """A repeated link, a self-loop, a dangling page (2) and an isolated one (3)."""
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(range(4))
    graph.add_weighted_edges_from([(0, 1, 1), (0, 1, 2), (0, 2, 1), (1, 1, 1), (1, 2, 3)])
    return graph


@pytest.mark.parametrize(
    ("dangling", "columns"),
    [
        ("teleport", [[0.1, 0.2, 0.3, 0.4], [0.1, 0.2, 0.3, 0.4]]),
        ("backlinks", [[0.5, 0.5, 0, 0], [0.1, 0.2, 0.3, 0.4]]),
        ("leak", [[0, 0, 0, 0], [0, 0, 0, 0]]),
    ],
)
def test_dangling_rules(dangling, columns):
    A = theory.link_matrix(web(), dangling=dangling, teleport=[1, 2, 3, 4])
    assert_allclose(A.T, [[0, 0.75, 0.25, 0], [0, 0.25, 0.75, 0], *columns])


@pytest.mark.parametrize("dangling", ["teleport", "leak"])
def test_pagerank_agrees_with_networkx(dangling):
    v = [1, 2, 0, 4]
    expected = nx.pagerank(web(), 0.7, dict(enumerate(v)), tol=1e-15, max_iter=1000)
    A = theory.link_matrix(web(), dangling=dangling, teleport=v)
    assert_allclose(theory.pagerank_vector(A, 0.7, v), list(expected.values()), atol=1e-13)


@pytest.mark.parametrize(
    ("scheme", "step"), [("simultaneous", theory.pattern_matrix), ("push", theory.push_matrix)]
)
def test_leaking_q_a_step_keeps_the_average(scheme, step):
    A = theory.link_matrix(web(), dangling="leak")
    q = theory.firing_probability(scheme, update_probability=0.2)
    average = theory.expectation(lambda p: step(A, p, leak=q), 4, 0.2)
    assert_allclose(average, theory.average_matrix(A, q), atol=1e-15)


def test_link_failure_scales_q():
    q = theory.firing_probability("push", update_probability=0.5, link_failure=0.2)
    assert q == pytest.approx(0.4)


def test_one_page():
    A = theory.link_matrix([("a", "a")])
    assert theory.pagerank_vector(A).tolist() == [1]
    assert theory.second_eigenvalue(A) == theory.ergodicity_coefficient(A) == 0
    assert theory.pattern_sum(A, 0).tolist() == theory.pattern_sum(A, 1).tolist() == [[1]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.link_matrix(sparse.eye_array(100_000, format="csr")), "at most 2,000"),
        (lambda: theory.pagerank_vector(np.broadcast_to(0.0, (2001, 2001))), "at most 2,000"),
        (lambda: theory.patterns(17), r"2\^17"),
        (lambda: theory.expectation(np.sum, 40, 0.5), r"2\^40"),
        (lambda: theory.pattern_sum(np.eye(1100), 550), "more patterns"),
        (lambda: theory.link_matrix(web(), dangling="drop"), "dangling"),
        (lambda: theory.modified_matrix(web()), "link_matrix"),
        (lambda: theory.modified_matrix(sparse.eye_array(3)), "link_matrix"),
        (lambda: theory.modified_matrix(RING, 1.0), "damping"),
        (lambda: theory.modified_matrix(RING, teleport=[1, -1, 1]), "teleport"),
        (lambda: theory.pattern_matrix(RING, [1, 0]), "3 pages"),
        (lambda: theory.pattern_matrix(RING, [0, 1, 2]), "only 0 and 1"),
        (lambda: theory.page_matrix(RING, 3), "page must"),
        (lambda: theory.firing_probability("single"), "pages"),
        (lambda: theory.firing_probability("push"), "update_probability"),
        (lambda: theory.firing_probability("power"), "scheme"),
        (lambda: theory.m_hat(0), "q must"),
        (lambda: theory.mean_square_bound(-1, 0.5), "steps"),
    ],
)
def test_refusals_name_their_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
