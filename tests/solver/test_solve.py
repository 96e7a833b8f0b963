import gzip
import multiprocessing
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from rayrank.graph.generators import generate
from rayrank.graph.graph import Graph
from rayrank.graph.labels import Labels
from rayrank.graph.problem import Problem
from rayrank.solver import anderson, driver, passes, rows, solve, system


def graph_of(pages, sources, targets, weights=None):
    ends = np.array(sources, int), np.array(targets, int)
    return Graph.from_links(*ends, weights, Labels(range(pages)))


def sites(pages, links_per_page=6):
    """Links that mostly stay within a run of 20 pages, so that value mixes slowly."""
    rng = np.random.default_rng(0)
    sources = rng.integers(pages, size=pages * links_per_page)
    inside = sources // 20 * 20 + rng.integers(20, size=len(sources))
    leaves = rng.random(len(sources)) < 0.03
    return graph_of(pages, sources, np.where(leaves, rng.permutation(inside), inside))


@pytest.fixture(scope="module")
def problem():
    return Problem(sites(2000))


def test_the_papers_four_pages():
    graph = graph_of(4, [0, 1, 1, 2, 2, 3, 3, 3], [1, 2, 3, 1, 3, 0, 1, 2])
    expected = [0.1193718, 0.3314366, 0.2602323, 0.2889593]
    assert solve(Problem(graph), 1e-9).scores == pytest.approx(expected, abs=5e-8)


@pytest.mark.parametrize(
    ("graph", "damping"),
    [
        (graph_of(1, [], []), 0.85),
        (graph_of(1, [0], [0]), 0.85),
        (graph_of(3, [], []), 0.85),
        (graph_of(3, [], [], np.empty(0)), 0.85),
        (graph_of(3, [0, 1], [1, 2], np.zeros(2)), 0.85),
        (graph_of(3, [0, 1], [1, 2]), 0),
    ],
)
def test_where_links_play_no_part_the_answer_is_the_teleport_vector(graph, damping):
    teleport = np.array([0.75, 0.0, 0.25]) if graph.pages == 3 else np.ones(1)
    solution = solve(Problem(graph, damping, teleport), 1e-13)
    assert solution.converged
    assert solution.passes == 0
    assert solution.scores.tolist() == teleport.tolist()


def test_pages_out_of_reach_score_exactly_zero():
    graph = graph_of(4, [0, 1, 2, 3], [1, 0, 3, 0])
    scores = solve(Problem(graph, teleport=np.array([1.0, 0, 0, 0])), 1e-9).scores
    assert scores[2:].tolist() == [0, 0]


def test_a_converged_start_returns_at_once_and_a_near_one_sooner(problem):
    cold = solve(problem, 1e-9)
    assert solve(replace(problem, start=cold.scores), 1e-9).passes == 0
    near = solve(problem, 1e-6).scores
    assert 0 < solve(replace(problem, start=near), 1e-9).passes < cold.passes * 0.6


@pytest.mark.parametrize("damping", [0.85, 0.999])
@pytest.mark.parametrize("page", range(3))
def test_a_start_that_a_pass_wipes_out_does_no_harm(page, damping):
    problem = Problem(graph_of(3, [0, 1], [1, 2]), damping, start=np.eye(3)[page])
    expected = np.cumsum(damping ** np.arange(3))
    solution = solve(problem, 1e-9)
    assert solution.scores == pytest.approx(expected / expected.sum(), abs=1e-9)
    assert solution.passes < 20


@pytest.mark.parametrize("damping", [0.85, 0.999])
def test_shrinking_the_whole_vector_does_not_pass_for_progress(damping):
    """Page 0 alone is always worth pushing here, and that only scales the iterate down."""
    problem = Problem(graph_of(2, [0, 1], [1, 0]), damping, teleport=np.array([1.0, 0.0]))
    solution = solve(problem, 1e-9, watch=lambda count, _: count == 20)
    assert solution.scores == pytest.approx(np.array([1, damping]) / (1 + damping), abs=1e-9)


def test_watch_sees_every_pass_and_can_stop_the_work(problem):
    seen = []
    whole = solve(problem, 1e-9, watch=lambda *report: seen.append(report))
    assert [count for count, _ in seen] == list(range(whole.passes))
    assert seen[-1][1] < 1e-8 < seen[0][1]

    partial = solve(problem, 1e-9, watch=lambda count, _: count == 5)
    assert (partial.converged, partial.passes) == (False, 5)
    assert "interrupted" in partial.reason
    assert partial.error_bound / 2 < seen[5][1] < partial.error_bound * 2


def test_the_pass_limit_is_reported(problem, monkeypatch):
    monkeypatch.setattr(driver, "PASSES_MAX", 3)
    solution = solve(problem, 1e-9)
    assert (solution.converged, solution.passes) == (False, 3)
    assert "limit of 3 passes" in solution.reason


@pytest.mark.parametrize("tol", [0.0, 1e-300, 1e-14])
def test_an_unreachable_tolerance_ends_promptly(problem, tol):
    solution = solve(problem, tol)
    assert "too small to certify" in solution.reason
    assert solution.error_bound < 2e-14
    assert solution.passes < 1.5 * solve(problem, 1e-13).passes


@pytest.mark.parametrize("weighted", [False, True])
def test_any_kind_of_array_gives_the_same_bits_from_one_compiled_kernel(problem, weighted):
    def frozen(values):
        values = values.copy()
        values.flags.writeable = False
        return values

    graph, vector = problem.graph, np.arange(2000) / np.arange(2000).sum()
    weights = np.arange(len(graph.targets)) % 5.0 if weighted else None
    results = set()
    for convert in (np.copy, frozen, lambda values: np.repeat(values, 2)[::2]):
        for offset_type in (np.int32, np.int64):
            variant = replace(
                graph,
                offsets=convert(graph.offsets.astype(offset_type)),
                targets=convert(graph.targets),
                weights=convert(weights) if weighted else None,
            )
            given = convert(vector)
            results.add(solve(Problem(variant, 0.85, given, given, given), 1e-9).scores.tobytes())
            assert np.array_equal(given, vector)
    assert len(results) == 1
    for kernel in (rows._count, system._weigh, passes._refresh):
        assert len(kernel.signatures) == 1


def test_threaded_solves_repeat_bit_for_bit_beside_each_other(use_threads):
    use_threads(3)
    problem = Problem(sites(20_000))
    alone = solve(problem, 1e-13).scores
    with ThreadPoolExecutor(4) as pool:
        for solution in pool.map(solve, [problem] * 4, [1e-13] * 4):
            assert np.array_equal(solution.scores, alone)


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_can_solve_after_its_parent(problem, use_threads):
    use_threads(2)
    parent = solve(problem, 1e-9)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        child = pool.apply_async(solve, (problem, 1e-9)).get(timeout=60)
    assert np.array_equal(child.scores, parent.scores)


@pytest.mark.parametrize("threads", [2, 40])
def test_memory_is_one_copy_of_the_links_and_no_vector_for_each_thread(
    problem, use_threads, threads
):
    use_threads(threads)
    solve(problem, 1e-9)
    graph = sites(20_000, links_per_page=50)
    tracemalloc.start()
    try:
        solve(Problem(graph), 1e-9)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 4 * len(graph.targets) + 120 * graph.pages


def test_offsets_too_large_for_32_bits_give_the_same_bits(problem, monkeypatch):
    narrow = solve(problem, 1e-9).scores
    monkeypatch.setattr(rows, "NARROW_LINKS_MAX", 0)
    assert np.array_equal(solve(problem, 1e-9).scores, narrow)


def test_bad_blends_cannot_keep_the_passes_from_converging(problem, monkeypatch):
    rng = np.random.default_rng(0)

    def wild(products):
        weights = rng.normal(size=len(products)) * 30
        return weights + (1 - weights.sum()) / len(weights)

    monkeypatch.setattr(anderson, "_least_norm_weights", wild)
    assert solve(problem, 1e-9, watch=lambda count, _: count == 1000).converged


@pytest.mark.parametrize(("name", "passes_max"), [("web:13", 32), ("rmat:13", 14)])
def test_generated_graphs_take_few_passes(name, passes_max, use_threads):
    use_threads(2)
    assert solve(Problem(generate(name)), 1e-9).passes <= passes_max


@pytest.mark.parametrize("newest_first", [False, True])
def test_passes_follow_the_links_of_a_chain(newest_first):
    pages = np.arange(1000)[:: -1 if newest_first else 1]
    graph = graph_of(1000, pages[:-1], pages[1:])
    assert solve(Problem(graph, 0.99), 1e-9).passes < 30  # the power method takes over 1,000


@pytest.mark.parametrize("newest_first", [False, True])
def test_citations_of_recent_papers_keep_their_order(newest_first):
    """With rows ordered by length this takes hundreds of passes."""
    sources = np.repeat(np.arange(5000), 8)
    targets = np.maximum(sources - np.random.default_rng(0).geometric(0.1, len(sources)), 0)
    ends = (4999 - sources, 4999 - targets) if newest_first else (sources, targets)
    assert solve(Problem(graph_of(5000, *ends), 0.99), 1e-9).passes < 15


@pytest.mark.parametrize(
    ("name", "top", "rank", "passes_max"),
    [("wiki-Vote.txt.gz", 4037, 0.0046071735, 20), ("email-Eu-core.txt", 1, 0.0099811371, 22)],
)
def test_public_graphs(graphs, name, top, rank, passes_max):
    with (gzip.open if name.endswith(".gz") else open)(graphs / name, "rt") as file:
        ids, ends = np.unique(np.loadtxt(file, int), return_inverse=True)
    graph = graph_of(len(ids), *ends.reshape(-1, 2).T)
    solution = solve(Problem(graph), 1e-9)
    assert ids[solution.scores.argmax()] == top
    assert solution.scores.max() == pytest.approx(rank, abs=1e-9)
    assert solution.passes <= passes_max
    assert solve(Problem(graph), 1e-13).converged
    assert solve(Problem(graph, 0.999), 1e-9).converged


def test_the_solver_does_not_import_sparse_matrices():
    code = "import sys, rayrank.solver; sys.exit('scipy.sparse' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
