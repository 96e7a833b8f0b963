"""The scheme behind `rank` on Ray, driven by the simulation so that many graphs are quick."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmread

from rayrank.inputs.converters import as_graph
from rayrank.inputs.problem import make_problem
from rayrank.network.host import World
from rayrank.network.settings import Event, NetworkTable
from rayrank.network.timeline import Timeline
from rayrank.pipeline.launch import Recovery
from rayrank.rank.on_ray import ranking_job
from rayrank.runtimes.sim import simulate
from rayrank.schemes.blending import Blender
from rayrank.sharding.partition import assign
from rayrank.sharding.split import split


def rank(problem, groups, tol=1e-9, timeline=None, partition="blocks"):
    shards = split(problem, assign(problem.graph, groups, partition), groups)
    job = ranking_job(problem.graph.pages, groups, problem.damping, tol, Recovery())
    world = World(timeline or Timeline(NetworkTable(delay_ms=1.0)), 1.0, 250.0, 20.0, 0.0)
    result = simulate(replace(job, world=world), shards)
    scores = np.empty(problem.graph.pages)
    for shard, part in zip(shards, result.parts, strict=True):
        scores[shard.pages] = part.values / result.outcome.total
    return scores, result.outcome


def dense_pagerank(weights, damping, teleport, sink):
    totals = weights.sum(axis=1, keepdims=True)
    rows = np.where(totals > 0, weights / np.where(totals > 0, totals, 1), sink)
    return np.linalg.solve(np.eye(len(rows)) - damping * rows.T, (1 - damping) * teleport)


@pytest.mark.parametrize("seed", range(60))
def test_the_bound_is_true_and_reached(seed):
    rng = np.random.default_rng(seed)
    pages = int(rng.integers(1, 30))
    weights = rng.random((pages, pages)) * (rng.random((pages, pages)) < rng.choice([0, 0.05, 0.3]))
    if seed % 3 == 0:  # periodic
        weights = np.roll(np.eye(pages), 1, axis=1)
    teleport, sink = rng.random((2, pages)) * (rng.random((2, pages)) < 0.5) + np.eye(pages)[0]
    teleport, sink = teleport / teleport.sum(), sink / sink.sum()
    damping = float(rng.choice([0, 0.5, 0.85, 0.99]))
    problem = make_problem(
        as_graph(sparse.csr_array(weights)),
        damping=damping,
        personalization=teleport,
        dangling=sink,
    )
    rough = Timeline(
        NetworkTable(delay_ms=30.0, jitter_ms=30.0, loss=0.1),
        events=[Event(at_ms=100, for_ms=100, crash=0)],
    )
    groups = int(rng.integers(1, min(pages, 5) + 1))
    scores, outcome = rank(problem, groups, timeline=rough if seed % 2 else None, partition="hash")
    error = np.abs(scores - dense_pagerank(weights, damping, teleport, sink)).sum()
    assert error <= outcome.row.error_bound <= 1e-9


def test_a_tolerance_below_rounding_ends_and_says_so():
    _, outcome = rank(make_problem(as_graph("paper:200")), 3, tol=1e-18)
    assert outcome.stop_reason == "precision"
    assert outcome.row.step < 500


def test_a_warm_start_saves_passes(graphs):
    problem = make_problem(as_graph(graphs / "email-Eu-core.txt"))
    scores, cold = rank(problem, 3)
    assert rank(replace(problem, start=scores), 3)[1].row.step < cold.row.step / 3


def test_blending_saves_passes_where_few_links_cross(graphs, monkeypatch):
    site = mmread(graphs / "wb-cs-stanford.mtx")
    two_sites = sparse.block_diag([site, site], "lil")
    two_sites[5, -5] = two_sites[-9, 9] = 1
    problem = make_problem(as_graph(two_sites), damping=0.99)
    blended = rank(problem, 2)[1].row
    monkeypatch.setattr(Blender, "blend", lambda *_: None)
    assert blended.error_bound <= 1e-9
    assert blended.step < 0.7 * rank(problem, 2)[1].row.step
