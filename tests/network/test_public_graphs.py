"""The accuracy of the schemes on email-Eu-core and wiki-Vote, with four groups."""

import pytest
from sim_runs import distance, ranks, sim

from rayrank import theory


@pytest.mark.parametrize(
    ("keys", "error_max"),
    [({}, 0.006), ({"link_failure": 0.3}, 0.006), ({"scheme": "push"}, 0.025)],
)
def test_time_averages_come_close(graphs, keys, error_max):
    email = graphs / "email-Eu-core.txt"
    run = sim(email, groups=4, update_probability=0.1, steps=20_000, max_lag=9, **keys)
    error = distance(ranks(run), theory.pagerank_vector(theory.link_matrix(email, dangling="leak")))
    assert run.summary["error_l1"] == pytest.approx(error)
    assert error <= error_max


@pytest.mark.parametrize("scheme", ["power", "async", "residual"])
def test_exponential_schemes_reach_their_tolerance(graphs, scheme):
    summary = sim(graphs / "wiki-Vote.txt.gz", scheme=scheme, groups=4, tol=1e-9).summary
    assert summary["stop_reason"] == "tolerance"
    assert summary["error_l1"] <= summary["error_bound"] <= 1e-9
