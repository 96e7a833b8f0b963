"""Real actors give what the simulation gives."""

import os
import re
import time

import numpy as np
import pytest
import ray

import rayrank
from rayrank import emulate

pytestmark = [pytest.mark.ray, pytest.mark.usefixtures("shared_ray")]

ALL_FAULTS = {
    "network": {"loss": 0.2, "duplicate": 0.05, "delay_ms": 2.0, "jitter_ms": 2.0},
    "group": [{"id": 1, "speed": 0.5}],
    "event": [
        {"at_ms": 200, "for_ms": 300, "partition": [[0, 1], [2, 3]]},
        {"at_ms": 900, "for_ms": 200, "crash": 2},
    ],
}


@pytest.fixture(autouse=True)
def no_actor_is_left():
    yield
    deadline = time.monotonic() + 20
    while alive := [a for a in ray._private.state.actors().values() if a["State"] != "DEAD"]:
        assert time.monotonic() < deadline, alive
        time.sleep(0.1)


def assert_same_ranks(first, second):
    assert np.abs(first.ranking.scores - second.ranking.scores).max() <= 1e-12
    assert first.record.pages["stopped_at"] == second.record.pages["stopped_at"]


def assert_certified(run, tol=1e-9):
    assert run.summary["converged"]
    assert run.summary["stop_reason"] == "tolerance"
    assert run.summary["error_l1"] <= run.summary["error_bound"] <= tol


def test_the_four_page_example_with_an_actor_for_each_page():
    run = emulate("example", groups="pages", update_probability=0.5, steps=600)
    assert (run.summary["runtime"], run.summary["groups"]) == ("ray", 4)
    assert run.ranking.scores == pytest.approx(
        [0.1193718, 0.3314366, 0.2602323, 0.2889593], abs=0.02
    )


@pytest.mark.parametrize("termination", [None, {"delta": 0.1, "window": 20}])
def test_lock_step_on_three_actors_equals_one_group(termination):
    keys = {"max_lag": 0, "steps": 150, "update_probability": 0.1, "termination": termination}
    on_ray = emulate("paper:60", groups=3, **keys)
    assert (on_ray.summary["stopped_pages"] > 0) == (termination is not None)
    assert_same_ranks(on_ray, emulate("paper:60", groups=1, runtime="sim", **keys))


@pytest.mark.parametrize(
    "keys",
    [
        {"scheme": "simultaneous", "link_failure": 0.2},
        {"scheme": "single", "termination": {"delta": 0.05, "window": 100}},
        {"scheme": "push", "termination": {"delta": 0.05, "window": 100}},
        {"scheme": "consensus"},
    ],
    ids=lambda keys: keys["scheme"],
)
def test_with_a_lag_the_runtime_does_not_matter(keys):
    keys = {"groups": 2, "max_lag": 7, "steps": 500, "seed": 3, **keys}
    assert_same_ranks(emulate("paper:60", **keys), emulate("paper:60", runtime="sim", **keys))


def test_wiki_vote_puts_page_4037_first(graphs):
    run = emulate(graphs / "wiki-Vote.txt.gz", update_probability=0.05, steps=4000, groups=2)
    assert run.ranking.top(1)[0][0] == "4037"
    assert run.summary["error_l1"] <= 0.03


@pytest.mark.parametrize("scheme", ["power", "async", "residual"])
def test_exponential_schemes_reach_their_tolerance(scheme):
    assert_certified(emulate("rmat:13", scheme=scheme, tol=1e-9, groups=2))


def test_a_free_run_ends_when_the_slowest_group_has_made_its_steps():
    run = emulate("paper:60", scheme="async", steps=100, groups=2, group=[{"id": 0, "speed": 0.2}])
    assert (run.summary["steps"], run.summary["stop_reason"]) == (100, "steps")
    assert max(run.record.lanes["step"].to_pylist()) > 100


@pytest.mark.parametrize("scheme", ["async", "residual"])
def test_exponential_schemes_survive_all_faults_at_once(scheme):
    run = emulate("web:10", scheme=scheme, groups=4, tol=1e-9, **ALL_FAULTS)
    assert_certified(run)
    assert run.summary["restarts"] == 1
    assert run.summary["messages"]["lost"] > 0 < run.summary["messages"]["duplicated"]


@pytest.mark.parametrize("termination", [None, {"delta": 0.05, "window": 20}])
def test_faults_do_not_change_the_ranks_of_simultaneous(termination):
    graph = "rmat:10"
    keys = {"groups": 4, "update_probability": 0.1, "steps": 120, "termination": termination}
    faulty = emulate(graph, **keys, **ALL_FAULTS)
    assert faulty.summary["restarts"] == 1
    assert_same_ranks(faulty, emulate(graph, runtime="sim", **keys))


def test_a_crash_kills_the_process_and_each_actor_holds_only_its_shard(tmp_path):
    class Signing(rayrank.Scheme):
        state = ("steps",)

        def __init__(self, shard, settings):
            super().__init__(shard, settings)
            self.steps = 0
            (tmp_path / f"{shard.group} {len(shard.pages)} {os.getpid()}").touch()

        def advance(self, first_step, steps):
            self.steps += steps

        def send(self, peer):
            return None

        def receive(self, peer, message):
            raise AssertionError("nothing was sent")

        def estimate(self):
            return self.shard.start

    crash = [{"at_ms": 100, "for_ms": 50, "crash": 1}]
    emulate("example", scheme=Signing, groups="pages", max_lag=9, steps=400, event=crash)
    groups, pages, processes = zip(
        *(p.name.split() for p in sorted(tmp_path.iterdir())), strict=True
    )
    assert groups == ("0", "1", "1", "2", "3")
    assert set(pages) == {"1"}
    assert len({*processes, str(os.getpid())}) == 6


def test_a_crash_that_never_heals_ends_at_the_time_limit():
    crash = [{"at_ms": 200, "crash": 1}]
    run = emulate("paper:60", groups=2, steps=100_000, time_limit_ms=1500, event=crash)
    assert (run.summary["stop_reason"], run.summary["restarts"]) == ("time_limit", 0)
    assert run.summary["error_l1"] <= run.summary["error_bound"]
    # Group 1 comes back for the last round, and its news may or may not arrive before that.
    assert re.search("group 0 (was waiting for|had no news from) group 1", " ".join(run.notes))


def test_an_actor_that_raises_ends_the_run_with_its_cause():
    from rayrank.schemes.iteration import Async

    class Faulty(Async):
        def advance(self, first_step, steps):
            if self.shard.group == 1:
                raise ZeroDivisionError("a bad plug-in")

    cause = r"group 1 failed: ZeroDivisionError: a bad plug-in \(test_runs.py, line \d+\)"
    with pytest.raises(rayrank.RunError, match=cause):
        emulate("example", scheme=Faulty, groups=2)


def test_more_actors_than_memory_holds_are_refused():
    with pytest.raises(rayrank.InputError, match=r"100,000 Ray actors need .* sim"):
        emulate([(page, page + 1) for page in range(99_999)], groups="pages")


def test_rank_on_ray_certifies_a_web_of_sites():
    graph = "web:16"
    ranking = rayrank.pagerank(graph, runtime="ray", groups=4)
    reference = rayrank.pagerank(graph, tol=1e-11)
    error = np.abs(ranking.scores - reference.scores).sum() + reference.error_bound
    assert error <= ranking.error_bound <= 1e-9
