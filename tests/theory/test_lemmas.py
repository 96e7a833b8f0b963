"""The paper's lemmas and theorems on seeded small graphs. Means over patterns are exact."""

import functools
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rayrank import theory

close = functools.partial(assert_allclose, rtol=0, atol=1e-12)
alphas = pytest.mark.parametrize("alpha", [0.01, 0.3, 1.0])
M = 0.15


@pytest.fixture(params=range(10))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.fixture
def A(rng):
    """2 to 7 pages, joined by a ring. Half the graphs go beyond the paper: weights, self-loops."""
    n = rng.integers(2, 8)
    weights = np.maximum(rng.random((n, n)) < 0.3, np.roll(np.eye(n), 1, axis=0))
    if rng.random() < 0.5:
        np.fill_diagonal(weights, 0)
    else:
        weights *= rng.uniform(0.2, 2, (n, n))
    return weights / weights.sum(axis=0)


def rate(alpha):
    return theory.firing_probability("simultaneous", update_probability=alpha)


def some_pages(rng, n):
    return rng.permutation(n) < rng.integers(1, n)


def assert_stochastic(matrix):
    assert matrix.min() > -1e-15
    close(matrix.sum(axis=0), 1)


def assert_average_keeps_pagerank(A, average, q):
    """The three claims that §3 and §5 each make about m̂ and M̄."""
    ratio, x = theory.m_hat(q) / M, theory.pagerank_vector(A)
    assert 0 < ratio <= 1 + 1e-15
    close(average, theory.average_modified_matrix(A, q))
    close(average, ratio * theory.modified_matrix(A) + (1 - ratio) * np.eye(len(A)))
    close(average @ x, x)
    assert theory.second_eigenvalue(average) <= theory.second_eigenvalue_bound(q) + 1e-12 < 1


def test_section_2_power_method_converges(A, rng):
    modified, x = theory.modified_matrix(A), rng.dirichlet(np.ones(len(A)))
    assert_stochastic(modified)
    assert theory.second_eigenvalue(modified) <= 1 - M + 1e-12
    close(np.linalg.matrix_power(modified, 300) @ x, theory.pagerank_vector(A))


def test_section_2_eigenvalue_bound_is_met_by_two_closed_sets():
    A = np.kron(np.eye(2), np.full((2, 2), 0.5))
    for q in (0.1, 1.0):
        average = theory.average_modified_matrix(A, q)
        close(theory.second_eigenvalue(average), theory.second_eigenvalue_bound(q))


def test_section_3_average_link_matrix(A):
    n = len(A)
    average = np.mean([theory.page_matrix(A, page) for page in range(n)], axis=0)
    close(average, 2 / n * A + (n - 2) / n * np.eye(n))
    close(average, theory.average_matrix(A, theory.firing_probability("single", pages=n)))
    values, vectors = np.linalg.eig(A)
    z = np.abs(vectors[:, np.argmin(np.abs(values - 1))])
    close(A @ z, z)
    close(average @ z, z)


def test_section_3_average_modified_matrix(A):
    n = len(A)
    damping = 1 - theory.m_hat(2 / n)
    steps = [theory.modified_matrix(theory.page_matrix(A, page), damping) for page in range(n)]
    assert_average_keeps_pagerank(A, np.mean(steps, axis=0), 2 / n)


def test_section_3_m_hat_is_below_m_except_for_two_pages():
    """The paper claims m̂ < m from n = 2 on. Two pages give equality."""
    close(theory.m_hat(2 / 2), M)
    assert all(theory.m_hat(2 / n) < M - 0.04 for n in range(3, 50))


def test_section_4_random_averaging_reaches_consensus(A, rng):
    steps = [theory.consensus_matrix(A, page) for page in range(len(A))]
    for step in steps:
        assert_stochastic(step.T)
    x = start = rng.random(len(A))
    for page in rng.integers(len(A), size=3000):
        x = steps[page] @ x
    assert np.ptp(x) < 1e-12
    assert start.min() < x[0] < start.max()


def test_section_5_pattern_matrices_follow_their_definition(A):
    n = len(A)
    for p in theory.patterns(n):
        expected = np.zeros((n, n))
        for i, j in itertools.product(range(n), repeat=2):
            if p[i] or p[j]:
                expected[i, j] = A[i, j]
            elif i == j:
                expected[i, j] = 1 - A[p, j].sum()
        close(theory.pattern_matrix(A, p), expected)
        assert_stochastic(expected)


def test_section_5_sums_over_patterns_of_one_size(A):
    n = len(A)
    sums = np.zeros((n + 1, n, n))
    for p in theory.patterns(n):
        sums[p.sum()] += theory.pattern_matrix(A, p)
    close(sums, [theory.pattern_sum(A, size) for size in range(n + 1)])
    close(sums[[0, n - 1, n]], [np.eye(n), n * A, A])


@alphas
def test_section_5_averages(A, alpha):
    n, q = len(A), rate(alpha)
    average = theory.expectation(lambda p: theory.pattern_matrix(A, p), n, alpha)
    close(average, (1 - (1 - alpha) ** 2) * A + (1 - alpha) ** 2 * np.eye(n))
    close(average, theory.average_matrix(A, q))
    modified = theory.expectation(
        lambda p: theory.modified_matrix(theory.pattern_matrix(A, p), 1 - theory.m_hat(q)), n, alpha
    )
    assert_average_keeps_pagerank(A, modified, q)


def mean_square_errors(steps, chances, start, target, count):
    """E‖y(k) - target‖² for k = 1..count, exactly, from the second moments of (x, Σx)."""
    n = len(start)
    joint = np.array([np.block([[s, np.zeros((n, n))], [s, np.eye(n)]]) for s in steps])
    mean = np.r_[start, start]
    moment, errors = np.outer(mean, mean), []
    advance = np.einsum("p,pij,pkl->ikjl", chances, joint, joint, optimize=True)
    average = np.tensordot(chances, joint, 1)
    for k in range(2, count + 2):
        mean, moment = average @ mean, np.tensordot(advance, moment)
        errors.append(np.trace(moment[n:, n:]) / k**2 - 2 * target @ mean[n:] / k + target @ target)
    return np.array(errors)


@pytest.mark.parametrize("scheme", ["single", "simultaneous"])
def test_time_average_converges_in_mean_square_as_one_over_k(scheme):
    rng, n, alpha = np.random.default_rng(1), 5, 0.3
    A = rng.dirichlet(np.ones(n), n).T
    q = theory.firing_probability(scheme, pages=n, update_probability=alpha)
    chosen = list(np.eye(n, dtype=bool) if scheme == "single" else theory.patterns(n))
    chances = np.array([np.where(p, alpha, 1 - alpha).prod() for p in chosen])
    damping = 1 - theory.m_hat(q)
    steps = [theory.modified_matrix(theory.pattern_matrix(A, p), damping) for p in chosen]
    x = theory.pagerank_vector(A)
    errors = mean_square_errors(steps, chances / chances.sum(), np.eye(n)[0], x, 4000)
    assert (errors <= theory.mean_square_bound(np.arange(1, 4001), q)).all()
    # From x* there is no transient, which falls as 1/k² and would hide the rate.
    errors = mean_square_errors(steps, chances / chances.sum(), x, x, 4000)
    assert errors[999] / errors[3999] == pytest.approx(4, rel=0.05)


@alphas
def test_section_6_running_pages_form_a_stable_system(A, rng, alpha):
    n, q = len(A), rate(alpha)
    stopped = some_pages(rng, n)
    average = theory.expectation(
        lambda p: theory.termination_matrix(theory.pattern_matrix(A, p), stopped, q), n, alpha
    )
    close(average, theory.termination_matrix(theory.average_matrix(A, q), stopped, q))
    close(average[stopped], np.eye(n)[stopped])
    block = average[np.ix_(~stopped, ~stopped)]
    assert np.abs(np.linalg.eigvals(block)).max() <= 1 - theory.m_hat(q) + 1e-12
    assert np.linalg.inv(np.eye(len(block)) - block).min() > -1e-12


@alphas
def test_section_6_equilibrium_attracts_and_inherits_delta(A, rng, alpha):
    n, q, delta = len(A), rate(alpha), 0.01
    stopped, true = some_pages(rng, n), theory.pagerank_vector(A)
    values = true * (1 + delta * rng.choice([-1, 1], n))
    equilibrium = theory.termination_equilibrium(A, stopped, values)
    close(theory.termination_equilibrium(A, stopped, true), true)
    assert (np.abs(equilibrium - true) <= delta * true + 1e-15).all()

    affine = np.eye(n + 1)
    affine[:n, :n] = theory.termination_matrix(theory.average_matrix(A, q), stopped, q)
    affine[:n, n] = theory.m_hat(q) / n * ~stopped
    start = np.r_[np.where(stopped, values, rng.random(n)), 1]
    close((np.linalg.matrix_power(affine, 2**15) @ start)[:n], equilibrium)


def test_section_6_time_average_reaches_the_equilibrium_in_mean_square(A, rng):
    n, q = len(A), rate(0.5)
    stopped, start = some_pages(rng, n), rng.dirichlet(np.ones(n))
    steps = np.array([np.eye(n + 1)] * 2**n)  # a last state of 1 carries the teleport term
    steps[:, :n, n] = theory.m_hat(q) / n * ~stopped
    for step, p in zip(steps, theory.patterns(n), strict=True):
        step[:n, :n] = theory.termination_matrix(theory.pattern_matrix(A, p), stopped, q)
    target = np.r_[theory.termination_equilibrium(A, stopped, start), 1]
    errors = mean_square_errors(steps, np.full(2**n, 0.5**n), np.r_[start, 1], target, 1000)
    assert errors[999] < errors[99] / 9


def test_section_7_converges_to_a_multiple_of_pagerank(A, rng):
    n = len(A)
    x = np.eye(n)[0]
    for _ in range(1500):
        x = theory.async_matrix(A, rng.random(n) < 0.4) @ x
    close(x / x.sum(), theory.pagerank_vector(A))


def test_section_7_does_not_keep_the_sum():
    """The paper claims the limit x*. One step from (1, 0) is enough to rule that out."""
    A = np.array([[0.0, 1], [1, 0]])
    x = theory.async_matrix(A, [0, 1]) @ [1, 0]
    close(x, [1, 0.925])
    close(np.linalg.matrix_power(theory.async_matrix(A, [1, 1]), 300) @ x, [0.9625, 0.9625])


@alphas
def test_section_7_pushing_alone_fires_links_at_rate_alpha(A, alpha):
    q = theory.firing_probability("push", update_probability=alpha)
    average = theory.expectation(lambda p: theory.push_matrix(A, p), len(A), alpha)
    assert_average_keeps_pagerank(A, theory.modified_matrix(average, 1 - theory.m_hat(q)), q)


def test_appendix_coefficient_of_ergodicity(A, rng):
    n, tau = len(A), theory.ergodicity_coefficient
    P, Q = theory.modified_matrix(A), rng.dirichlet(np.ones(n), n).T
    assert 0 < tau(Q) <= 1
    assert tau(np.outer(Q[:, 0], np.ones(n))) == 0
    assert tau(P @ Q) <= tau(P) * tau(Q) + 1e-15
    # The largest stretch of a vector with sum 0 is reached at some (e_i - e_j) / 2.
    corners = [(a - b) / 2 for a, b in itertools.combinations(np.eye(n), 2)]
    close(max(np.abs(Q @ x).sum() for x in corners), tau(Q))
    x = rng.normal(size=(n, 200))
    x -= x.mean(axis=0)
    assert (np.abs(Q @ x).sum(axis=0) <= tau(Q) * np.abs(x).sum(axis=0) + 1e-12).all()


def test_appendix_every_sequence_of_steps_is_weakly_ergodic(A, rng):
    """The lemma prints τ < 1 - m̂. Its proof gives ≤, and most graphs reach equality."""
    n, tau = len(A), theory.ergodicity_coefficient
    damping = 1 - theory.m_hat(2 / n)
    steps = [theory.modified_matrix(theory.page_matrix(A, page), damping) for page in range(n)]
    assert max(map(tau, [*steps, theory.average_modified_matrix(A, 2 / n)])) <= damping + 1e-15
    for pages in (rng.integers(n, size=700), [0] * 700):
        product = functools.reduce(np.matmul, [steps[page] for page in pages])
        assert np.ptp(product, axis=1).max() < 1e-12
