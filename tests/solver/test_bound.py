"""The bound is true: checked against a dense solve, refined in exact arithmetic."""

import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from rayrank.graph.graph import Graph
from rayrank.graph.labels import Labels
from rayrank.graph.problem import Problem
from rayrank.solver import rows, solve


def exact_pagerank(problem):
    graph, pages, damping = problem.graph, problem.graph.pages, Fraction(problem.damping)

    def distribution(values):
        values = np.array([Fraction(value) for value in values])
        return values / values.sum()

    teleport = distribution([1] * pages if problem.teleport is None else problem.teleport)
    dangling = teleport if problem.dangling is None else distribution(problem.dangling)
    weights = np.ones(len(graph.targets)) if graph.weights is None else graph.weights
    links, stuck, dense = [], [], np.zeros((pages, pages))
    for page in range(pages):
        row = slice(graph.offsets[page], graph.offsets[page + 1])
        if weights[row].any():
            for target, share in zip(graph.targets[row], distribution(weights[row]), strict=True):
                links.append((page, target, share))
                dense[target, page] += float(share)
        else:
            stuck.append(page)
            dense[:, page] = dangling.astype(float)

    system = np.eye(pages) - problem.damping * dense
    ranks = np.array([Fraction(0)] * pages)
    for _ in range(2):  # each gains at least 12 digits
        inflow = ranks[stuck].sum() * dangling
        for source, target, share in links:
            inflow[target] += share * ranks[source]
        residual = damping * inflow + (1 - damping) * teleport - ranks
        ranks += [Fraction(step) for step in np.linalg.solve(system, residual.astype(float))]
    return ranks


def check(solution, exact):
    scores = solution.scores
    error = sum(abs(Fraction(score) - rank) for score, rank in zip(scores, exact, strict=True))
    assert error <= solution.error_bound
    assert scores.min() >= 0
    assert abs(scores.sum() - 1) < 1e-14
    assert solution.converged == (solution.reason is None)


def sparse(rng, pages):
    return rng.integers(pages, size=(2, rng.integers(4 * pages)))


def periodic(rng, pages):
    period = rng.integers(1, min(pages, 7) + 1)
    sources = np.tile(np.arange(pages - pages % period), 2)
    return sources, rng.integers(pages // period, size=len(sources)) * period + (
        sources + 1
    ) % period


def ring(rng, pages):
    order = rng.permutation(pages)
    return order, np.roll(order, 1)


def nearly_disconnected(rng, pages):
    """Closed clusters, and two links that may join some."""
    sources = np.repeat(np.arange(pages), 3)
    targets = np.minimum(sources // 8 * 8 + rng.integers(8, size=len(sources)), pages - 1)
    return np.c_[[sources, targets], rng.integers(pages, size=(2, 2))]


def citations(rng, pages):
    sources = np.repeat(np.arange(pages), 2)
    return sources, rng.integers(sources + 1)


def star(rng, pages):
    leaves, hub = np.arange(pages), np.full(pages, rng.integers(pages))
    return np.r_[leaves, hub], np.r_[hub, leaves]


SHAPES = [sparse, periodic, ring, nearly_disconnected, citations, star]


def draw_problem(shape, rng):
    pages = int(rng.choice([1, 2, 3, 9, 30, 70, 140]))
    sources, targets = shape(rng, pages)
    links = len(sources)
    weights = [
        None,
        rng.random(links) * (rng.random(links) < 0.8),
        10 ** rng.uniform(-12, 0, links),
        rng.choice([0, 5e-324, 3e-310, 1e-200, 1, 1e200, 1.7e308], links),
    ][rng.integers(4)]

    def maybe_distribution():
        values = rng.random(pages) ** 4 * (rng.random(pages) < rng.random())
        values[rng.integers(pages)] += 0.1
        return values / values.sum() if rng.random() < 0.5 else None

    graph = Graph.from_links(sources, targets, weights, Labels(range(pages)))
    damping = float(rng.choice([0, 0.1, 0.5, 0.85, 0.85, 0.99, 0.999]))
    return Problem(graph, damping, maybe_distribution(), maybe_distribution(), maybe_distribution())


@pytest.mark.parametrize("seed", range(35))
@pytest.mark.parametrize("shape", SHAPES)
def test_the_bound_is_true_at_every_tolerance(shape, seed, use_threads, use_tiles):
    if seed >= 25:
        use_tiles()
    rng = np.random.default_rng([SHAPES.index(shape), seed])
    problem = draw_problem(shape, rng)
    exact = exact_pagerank(problem)
    # Threads are slow to wake, and a ring at high damping takes thousands of passes.
    use_threads(1 if shape is ring and problem.damping > 0.9 else 1 + seed % 3)

    for tol in (1e-3, 1e-9 if problem.damping > 0.85 else 1e-13):
        solution = solve(problem, tol)
        check(solution, exact)
        assert solution.converged
        assert solution.error_bound <= tol

    last = rng.integers(6)
    check(solve(problem, 1e-9, watch=lambda passes, _: passes == last), exact)

    problem = replace(problem, start=solution.scores)
    best = solve(problem, 1e-30)
    check(best, exact)
    assert not best.converged
    assert best.error_bound < 4e-15 / (1 - problem.damping)
    smallest = re.fullmatch(r".* too small to certify .* is about (\S+)\.", best.reason)[1]
    assert solve(problem, float(smallest)).converged


def test_the_bound_is_tight_where_theory_says_so():
    """Value on the wrong one of two closed pages decays by exactly the damping."""
    loops = np.arange(2)
    graph = Graph.from_links(loops, loops, None, Labels(range(2)))
    solution = solve(Problem(graph, 0.85, start=np.array([0.6, 0.4])), 1.0)
    assert 0.2 <= solution.error_bound <= 0.2 + 1e-12


@pytest.mark.parametrize("pages_max", [0, 2**25], ids=["rows", "tiles"])
@pytest.mark.parametrize("weight", [None, 0.1])
def test_a_hub_does_not_spoil_a_tight_tolerance(weight, pages_max, monkeypatch):
    """Added one by one in floating point, these in-links would be off by more than 1e-13."""
    monkeypatch.setattr(rows, "TILED_PAGES_MAX", pages_max)
    leaves, damping = 300_000, Fraction(0.85)
    ends = np.arange(1, leaves + 1), np.zeros(leaves, int)
    weights = weight and np.full(leaves, weight)
    graph = Graph.from_links(*ends, weights, Labels(range(leaves + 1)), undirected=True)
    solution = solve(Problem(graph, 0.85), 1e-13)

    hub = (1 + damping * leaves) / ((1 + damping) * (leaves + 1))
    error = abs(Fraction(solution.scores[0]) - hub)
    for score, count in zip(*np.unique(solution.scores[1:], return_counts=True), strict=True):
        error += int(count) * abs(Fraction(score) - (1 - hub) / leaves)
    assert error <= solution.error_bound <= 1e-13
