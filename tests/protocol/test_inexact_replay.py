"""Free running, or with no link layer, a restarted group does not repeat what it did before."""

import numpy as np
import pytest
from sim_runs import sim, stepped, web

STOPPING = {
    "groups": 3,
    "partition": "hash",
    "update_probability": 0.2,
    "termination": {"delta": 0.03, "window": 40},
    "checkpoint_ms": 100.0,
}


def crash(at_ms, group=1):
    return [{"at_ms": at_ms, "for_ms": 1, "crash": group}]


@pytest.mark.parametrize("at_ms", [190, 290])
@pytest.mark.parametrize("scheme", ["push", "simultaneous"])
def test_a_neighbour_learns_which_pages_have_really_stopped(scheme, at_ms):
    keys = {"scheme": scheme, "max_lag": "none", "event": crash(at_ms), **STOPPING}
    keys["group"] = [{"id": 0, "speed": 0.1}]  # so that it is still listening at the end
    *_, simulation = stepped(web(40), network={"delay_ms": 2.0, "jitter_ms": 2.0}, **keys)
    final = np.empty(40)
    for host in simulation.hosts.values():
        final[host.group.shard.pages] = host.group.scheme.estimate()
    ghosts = simulation.hosts[0].group.scheme.ghosts
    assert ghosts.crosses.all()
    assert ghosts.x.tolist() == final[ghosts.places].tolist()


def test_with_no_link_layer_a_group_that_had_finished_is_not_left_waiting():
    for seed in range(4):
        keys = {"max_lag": 1, "seed": seed, "network": {"reliable": False}, **STOPPING}
        keys |= {"checkpoint_ms": 1e6, "steps": 600, "time_limit_ms": 5000}
        lanes = sim(web(30), **keys).record.lanes.to_pylist()
        last_steps = {lane["group"]: lane["step"] for lane in lanes}
        first = min(last_steps, key=last_steps.get)
        run = sim(web(30), event=crash(last_steps[first] + 6, first), **keys)
        assert run.summary["stop_reason"] != "time_limit"


@pytest.mark.parametrize("scheme", ["push", "simultaneous"])
def test_a_free_running_average_forgets_the_faults_that_have_healed(scheme):
    events = [*crash(400), {"at_ms": 100, "for_ms": 200, "partition": [[0]]}]
    keys = {"scheme": scheme, "max_lag": "none", "groups": 2, "update_probability": 0.02}
    short, long = (sim(web(12), event=events, steps=n, **keys).summary for n in (800, 24_000))
    assert long["error_l1"] < short["error_l1"] / 4
    assert abs(1 - long["sum"]) < abs(1 - short["sum"]) / 4
