"""The schemes on email-Eu-core and wiki-Vote with four groups, on a calm and on a bad network."""

from functools import cache

import numpy as np
import pytest
from sim_runs import distance, ranks, sim, stops

from rayrank import theory

HALF_SPEED = [{"id": 3, "speed": 0.5}]
ALL_FAULTS = {
    "network": {"loss": 0.2, "duplicate": 0.05, "delay_ms": 5.0, "jitter_ms": 4.0},
    "group": HALF_SPEED,
    "event": [
        {"at_ms": 200, "for_ms": 300, "partition": [[0, 1], [2, 3]]},
        {"at_ms": 800, "for_ms": 200, "crash": 1},
    ],
}


@pytest.fixture(scope="module")
def email(graphs):
    def run(**keys):
        keys = {"groups": 4, "update_probability": 0.1, "steps": 20_000, **keys}
        return sim(graphs / "email-Eu-core.txt", **keys)

    return run


@pytest.fixture(scope="module")
def calm(email):
    return cache(lambda terminates: email(termination={} if terminates else None))


@pytest.fixture(scope="module")
def leaky_matrix(graphs):
    return theory.link_matrix(graphs / "email-Eu-core.txt", dangling="leak")


def test_simultaneous(calm, leaky_matrix):
    error = distance(ranks(calm(False)), theory.pagerank_vector(leaky_matrix))
    assert calm(False).summary["error_l1"] == pytest.approx(error)
    assert error <= 0.006


def test_simultaneous_with_failing_links(email):
    assert email(link_failure=0.3).summary["error_l1"] <= 0.006


def test_push(email):
    assert email(scheme="push").summary["error_l1"] <= 0.025


def test_uncompensated_failures_lower_the_damping(email, leaky_matrix):
    run = email(link_failure=0.3, compensate=False, max_lag=15)
    m = 0.15 / (0.15 + 0.85 * 0.7)
    assert distance(ranks(run), theory.pagerank_vector(leaky_matrix, 1 - m)) <= 0.006
    assert run.summary["error_l1"] > 0.04


def test_termination_cuts_the_traffic(calm):
    stopping, endless = calm(True).summary, calm(False).summary
    assert stopping["stop_reason"] == "all_stopped"
    assert stopping["values"] / stopping["steps"] < endless["values"] / endless["steps"] / 2


@pytest.mark.parametrize("scheme", ["power", "async", "residual"])
def test_exponential_schemes_reach_their_tolerance(graphs, scheme):
    summary = sim(graphs / "wiki-Vote.txt.gz", scheme=scheme, groups=4, tol=1e-9).summary
    assert summary["stop_reason"] == "tolerance"
    assert summary["error_l1"] <= summary["error_bound"] <= 1e-9


@pytest.mark.parametrize("scheme", ["async", "residual"])
def test_they_do_so_under_all_faults_at_once(email, leaky_matrix, scheme):
    run = email(scheme=scheme, steps=None, tol=1e-9, **ALL_FAULTS)
    error = distance(ranks(run), theory.pagerank_vector(leaky_matrix))
    assert error <= run.summary["error_bound"] <= 1e-9
    assert run.summary["restarts"] == 1


@pytest.mark.parametrize("terminates", [False, True])
def test_faults_cost_simultaneous_only_time(email, calm, terminates):
    run = email(termination={} if terminates else None, **ALL_FAULTS)
    assert distance(ranks(run), ranks(calm(terminates))) <= 1e-12
    assert stops(run).tolist() == stops(calm(terminates)).tolist()
    assert run.summary["time_ms"] > 2 * calm(terminates).summary["time_ms"]
    assert run.summary["restarts"] == 1

    messages = run.summary["messages"]
    survivors = messages["sent"] - messages["lost"]
    assert messages["lost"] / messages["sent"] == pytest.approx(0.2, abs=0.01)
    assert messages["duplicated"] / survivors == pytest.approx(0.05, abs=0.005)
    assert run.summary["delay_ms_mean"] == pytest.approx(5.0, abs=0.05)


def test_with_no_link_layer_loss_loses_value(email, calm):
    summary = email(steps=1000, network={"loss": 0.3, "reliable": False}).summary
    assert summary["sum"] < 0.7 * calm(False).summary["sum"]
    assert 0.1 < summary["error_l1"] <= summary["error_bound"]


def test_free_running_push_is_biased_by_a_slow_group(email, leaky_matrix):
    run = email(scheme="push", max_lag="none", group=HALF_SPEED, steps=5000)
    speeds = np.where(run.record.pages["group"].to_numpy() == 3, 0.5, 1.0)
    biased = theory.pagerank_vector(leaky_matrix, teleport=speeds) / speeds
    assert distance(ranks(run), biased / biased.sum()) < 0.04
    assert run.summary["error_l1"] > 0.2
