"""The schemes on a thousand pages in four groups, on a calm and on a bad network."""

from functools import cache

import numpy as np
import pytest
from sim_runs import distance, ranks, sim, stops

from rayrank import theory

GRAPH = "rmat:10"
STOPPING = {"delta": 0.01, "window": 200}
HALF_SPEED = [{"id": 3, "speed": 0.5}]
ALL_FAULTS = {
    "network": {"loss": 0.2, "duplicate": 0.05, "delay_ms": 5.0, "jitter_ms": 4.0},
    "group": HALF_SPEED,
    "event": [
        {"at_ms": 200, "for_ms": 300, "partition": [[0, 1], [2, 3]]},
        {"at_ms": 800, "for_ms": 200, "crash": 1},
    ],
}


def emulated(**keys):
    return sim(GRAPH, **{"groups": 4, "update_probability": 0.1, "steps": 5000, **keys})


@cache
def calm(terminates):
    return emulated(termination=STOPPING if terminates else None)


@pytest.fixture(scope="module")
def leaky_matrix():
    return theory.link_matrix(GRAPH, dangling="leak")


@pytest.mark.parametrize("link_failure", [0, 0.3])
def test_simultaneous_finds_the_ranks(leaky_matrix, link_failure):
    run = emulated(link_failure=link_failure, steps=20_000, max_lag=15)
    assert distance(ranks(run), theory.pagerank_vector(leaky_matrix)) <= 0.006


def test_uncompensated_failures_lower_the_damping(leaky_matrix):
    run = emulated(link_failure=0.3, compensate=False, steps=20_000, max_lag=15)
    m = 0.15 / (0.15 + 0.85 * 0.7)
    assert distance(ranks(run), theory.pagerank_vector(leaky_matrix, 1 - m)) <= 0.006
    assert run.summary["error_l1"] > 0.04


def test_termination_cuts_the_traffic():
    stopping, endless = calm(True).summary, calm(False).summary
    assert stopping["stop_reason"] == "all_stopped"
    assert stopping["values"] / stopping["steps"] < endless["values"] / endless["steps"] / 2


@pytest.mark.parametrize("scheme", ["async", "residual"])
def test_exponential_schemes_converge_under_all_faults_at_once(leaky_matrix, scheme):
    run = emulated(scheme=scheme, steps=None, tol=1e-9, **ALL_FAULTS)
    error = distance(ranks(run), theory.pagerank_vector(leaky_matrix))
    assert error <= run.summary["error_bound"] <= 1e-9
    assert run.summary["restarts"] == 1


@pytest.mark.parametrize("terminates", [False, True])
def test_faults_cost_simultaneous_only_time(terminates):
    run = emulated(termination=STOPPING if terminates else None, **ALL_FAULTS)
    assert distance(ranks(run), ranks(calm(terminates))) <= 1e-12
    assert stops(run).tolist() == stops(calm(terminates)).tolist()
    assert run.summary["time_ms"] > 2 * calm(terminates).summary["time_ms"]
    assert run.summary["restarts"] == 1

    messages = run.summary["messages"]
    survivors = messages["sent"] - messages["lost"]
    assert messages["lost"] / messages["sent"] == pytest.approx(0.2, abs=0.01)
    assert messages["duplicated"] / survivors == pytest.approx(0.05, abs=0.005)
    assert run.summary["delay_ms_mean"] == pytest.approx(5.0, abs=0.05)


def test_with_no_link_layer_loss_loses_value():
    summary = emulated(steps=1000, network={"loss": 0.3, "reliable": False}).summary
    assert summary["sum"] < 0.7 * calm(False).summary["sum"]
    assert 0.1 < summary["error_l1"] <= summary["error_bound"]


def test_free_running_push_is_biased_by_a_slow_group(leaky_matrix):
    run = emulated(scheme="push", max_lag="none", group=HALF_SPEED)
    speeds = np.where(run.record.pages["group"].to_numpy() == 3, 0.5, 1.0)
    biased = theory.pagerank_vector(leaky_matrix, teleport=speeds) / speeds
    assert distance(ranks(run), biased / biased.sum()) < 0.04
    assert run.summary["error_l1"] > 0.2
