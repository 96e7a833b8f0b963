"""Tiles at their real size. `test_bound.py` forces them on small graphs."""

import numpy as np
import pytest
from scipy import sparse

from rayrank.graph.generators import generate
from rayrank.graph.graph import Graph
from rayrank.graph.labels import Labels
from rayrank.graph.problem import Problem
from rayrank.solver import rows, solve, tiles
from rayrank.solver.links import out_links
from rayrank.solver.passes import gather_part
from rayrank.solver.team import Team

PAGES = 150_001


def scattered(weighted=False, one_way=False):
    rng = np.random.default_rng(0)
    sources, targets = rng.integers(PAGES, size=(2, 3 * PAGES))
    targets[::50] = sources[::50]
    if one_way:
        sources, targets = np.maximum(sources, targets), np.minimum(sources, targets)
    weights = rng.integers(1, 9, len(sources)).astype(float) if weighted else None
    return Graph.from_links(sources, targets, weights, Labels(range(PAGES)))


def links_of(graph):
    return out_links(graph.offsets, graph.targets, graph.weights)


def matrix_of(graph):
    weights = np.ones(len(graph.targets)) if graph.weights is None else graph.weights
    return sparse.csr_array((weights, graph.targets, graph.offsets), (PAGES, PAGES))


@pytest.fixture(params=[12, 16], ids=["one block", "three blocks"])
def band_bits(request, monkeypatch):
    monkeypatch.setattr(tiles, "BAND_BITS_MIN", request.param)


def test_only_a_large_graph_whose_links_go_far_and_both_ways_is_tiled(monkeypatch):
    def is_tiled(graph):
        with Team(1) as team:
            return rows.rows_among(links_of(graph), team)[0].tiles.blocks > 0

    assert is_tiled(scattered())
    assert not is_tiled(scattered(one_way=True))
    assert not is_tiled(generate("web:17"))
    assert not is_tiled(generate("random:20000"))
    monkeypatch.setattr(rows, "TILED_PAGES_MAX", PAGES - 1)
    assert not is_tiled(scattered())


@pytest.mark.parametrize("weighted", [False, True])
def test_each_link_is_followed_once_and_other_threads_are_read_from_the_copy(band_bits, weighted):
    graph = scattered(weighted)
    own, copy = np.random.default_rng(1).integers(1000, size=(2, PAGES)).astype(float)
    matrix, inflow = matrix_of(graph), np.empty(PAGES)
    with Team(3) as team:
        tiled, loops = rows.rows_among(links_of(graph), team)
        team.run(gather_part, tiled.parts, tiled, np.r_[own, copy], inflow)
    assert np.array_equal(loops, matrix.diagonal())
    for _, first, end in tiled.parts:
        seen = np.r_[copy[:first], own[first:end], copy[end:]]
        assert np.array_equal(inflow[first:end], (seen @ matrix)[first:end])


@pytest.mark.parametrize("threads", [1, 3])
def test_tiles_give_the_ranks_of_rows_and_repeat_bit_for_bit(
    band_bits, threads, use_threads, monkeypatch
):
    use_threads(threads)
    problem = Problem(scattered(weighted=True))
    tiled = solve(problem, 1e-9)
    assert np.array_equal(solve(problem, 1e-9).scores, tiled.scores)
    monkeypatch.setattr(rows, "TILED_PAGES_MAX", 0)
    error = np.abs(tiled.scores - solve(problem, 1e-13).scores).sum()
    assert 0 < error <= tiled.error_bound + 1e-13
    assert tiled.converged
