"""How the time averages converge, and what they cost."""

import numpy as np
import pytest
from sim_runs import FIRING, job_and_shards, sim, web

from rayrank import theory
from rayrank.schemes.settings import Settings


@pytest.mark.parametrize("scheme", FIRING)
def test_the_mean_square_error_falls_as_one_over_k_and_stays_under_the_bound(scheme):
    graph, marks = web(8), np.array([300, 1000, 3000, 10_000])
    job, (shard,) = job_and_shards(graph, scheme=scheme, groups=1)
    true = theory.pagerank_vector(theory.link_matrix(graph))
    squares = []
    for seed in range(100):
        pages = job.plan.scheme(shard, Settings(seed=seed, update_probability=0.2))
        for first, end in zip([0, *marks[:-1].tolist()], marks.tolist(), strict=True):
            pages.advance(first, end - first)
            pages.settle()
            squares.append(np.sum((pages.estimate() - true) ** 2))
    means = np.reshape(squares, (-1, len(marks))).mean(axis=0)
    q = theory.firing_probability(scheme, pages=8, update_probability=0.2)
    assert (means < theory.mean_square_bound(marks, q)).all()
    assert np.polyfit(np.log(marks), np.log(means), 1)[0] == pytest.approx(-1, abs=0.1)


@pytest.mark.parametrize("scheme", FIRING)
def test_a_lag_leaves_no_error_floor(scheme):
    keys = {"scheme": scheme, "groups": 3, "partition": "hash", "update_probability": 0.005}
    keys["max_lag"] = 49
    short, long = (sim("paper:200", steps=steps, **keys).summary for steps in (1000, 100_000))
    assert long["error_l1"] <= short["error_l1"] / 4
    assert long["sum"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("scheme", [*FIRING, "power", "async"])
def test_values_count_the_links_used(scheme):
    graph = web(40, out_links=6)
    links = graph.nnz - np.count_nonzero(graph.diagonal())
    rate = {"single": 2 / 40, "simultaneous": 0.36, "power": 1.0}.get(scheme, 0.2)
    keys = {"scheme": scheme, "update_probability": 0.2, "steps": 1000, "max_lag": 20}
    alone, split = (sim(graph, groups=groups, **keys).summary["values"] for groups in (1, 3))
    assert alone == split == pytest.approx(1000 * rate * links, rel=0.03)
