import numpy as np
import pytest
from sim_runs import distance, ranks, sim, stops, web

from rayrank.schemes import termination
from rayrank.schemes.settings import Termination


def stop_steps(paths, rule):
    """When pages whose y follows `paths`, a row for each step, are stopped."""
    window = termination.make_window(rule, paths[0], paths.shape[1])
    stopped_at, x = np.full(paths.shape[1], -1), np.zeros(paths.shape[1])
    for step in range(1, len(paths)):
        termination.observe(window, paths[step] * (step + 1), x, stopped_at, step)
    return stopped_at


def passes(paths, rule):
    """Algorithm 1's test, for each step and page."""
    passed = np.zeros(paths.shape, bool)
    for step in range(rule.window, len(paths)):
        moved = np.abs(paths[step - rule.window : step] - paths[step]).max(axis=0)
        passed[step] = moved <= rule.delta * paths[step]
    return passed


@pytest.mark.parametrize("window", [1, 2, 16, 17, 50, 100])
def test_blocks_stop_a_page_only_where_the_exact_rule_would(monkeypatch, window):
    draws = np.random.default_rng(window).exponential(size=(1500, 100))
    paths = draws.cumsum(axis=0) / np.arange(1, 1501)[:, None]
    rule = Termination(delta=0.03, window=window)
    passed = passes(paths, rule)
    exact = stop_steps(paths, rule)
    assert exact.tolist() == passed.argmax(axis=0).tolist()

    monkeypatch.setattr(termination, "EXACT_ENTRIES_MAX", 0)
    coarse = stop_steps(paths, rule)
    assert passed[coarse, np.arange(100)].all()
    assert (coarse >= exact).all()
    assert (coarse > exact).any() == (window > 16)
    # It tests at block ends only, and over at most one block more.
    block = -(-window // 16)
    longer = passes(paths, Termination(delta=rule.delta, window=window + block))
    longer[np.arange(1500) % block > 0] = False
    assert (coarse <= longer.argmax(axis=0)).all()


def test_which_rule_applies_does_not_depend_on_the_grouping(monkeypatch):
    monkeypatch.setattr(termination, "EXACT_ENTRIES_MAX", 1000)  # more than one group's share
    keys = {"update_probability": 0.2, "max_lag": 0, "termination": {"delta": 0.05, "window": 40}}
    alone, split = (sim(web(30), groups=groups, **keys) for groups in (1, 3))
    assert (stops(alone) % 3 == 0).all()
    assert stops(alone).tolist() == stops(split).tolist()
    assert distance(ranks(alone), ranks(split)) <= 1e-12


def test_a_page_of_rank_zero_stops_after_about_window_over_delta_steps():
    keys = {"personalization": {2: 1}, "start": "uniform", "update_probability": 0.5}
    run = sim([(1, 2), (2, 3), (3, 2)], groups=1, termination={"window": 20}, **keys)
    assert stops(run)[0] == pytest.approx(20 / 0.01, rel=0.02)
    assert run.summary["stop_reason"] == "all_stopped"
