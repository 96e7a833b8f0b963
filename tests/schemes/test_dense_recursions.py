"""In lock-step, each scheme is the paper's recursion: the same coins give the same values."""

import numpy as np
import pytest
from sim_runs import FIRING, distance, estimate, ranks, sim, stops, web

from rayrank import theory
from rayrank.schemes import firing
from rayrank.schemes.coins import Coins, Picks, link_draw

PAGES, SEED, ALPHA, DAMPING = 21, 5, 0.2, 0.8
_RNG = np.random.default_rng(1)
START = _RNG.dirichlet(np.ones(PAGES))
TELEPORT = _RNG.dirichlet(np.ones(PAGES)) * (np.arange(PAGES) % 3 > 0)
TELEPORT /= TELEPORT.sum()

LEAKY = web(PAGES, dangling=0.2)
WEIGHTED = web(PAGES, dangling=0.2, weighted=True)
VARIANTS = {
    "plain": (web(PAGES), {}),
    "dangling": (LEAKY, {}),
    "weights": (WEIGHTED, {}),
    "personalization": (LEAKY, {"personalization": TELEPORT}),
    "backlinks": (LEAKY, {"dangling": "backlinks"}),
    "everything": (WEIGHTED, {"dangling": "backlinks", "personalization": TELEPORT}),
}
FAILING = {
    "link_failure": (WEIGHTED, {"link_failure": 0.3}),
    "uncompensated": (WEIGHTED, {"link_failure": 0.3, "compensate": False}),
}


def lock_step(graph, scheme, steps, groups, **keys):
    keys = {"start": START, "update_probability": ALPHA, "damping": DAMPING, **keys}
    return sim(graph, scheme=scheme, steps=steps, groups=groups, max_lag=0, seed=SEED, **keys)


def patterns(scheme, steps, pages=PAGES, alpha=ALPHA):
    everyone = np.arange(pages)
    if scheme in ("single", "consensus"):
        coins = Picks(SEED, everyone, pages)
    else:
        coins = Coins(SEED, 1.0 if scheme == "power" else alpha, everyone, pages)
    schedule = coins.between(0, steps)
    return [np.isin(everyone, schedule.at(step)) for step in range(steps)]


def matrix_and_teleport(graph, keys):
    pages = graph.shape[0]
    v = keys.get("personalization", np.full(pages, 1 / pages))
    A = theory.link_matrix(graph, dangling=keys.get("dangling", "leak"))
    has_links = graph.sum(axis=0) + graph.sum(axis=1) > 0
    return A * has_links, v  # a page with nobody to link back to leaks


def surviving(A, step, failure):
    alive = A.copy()
    for target, source in zip(*np.nonzero(A * failure), strict=True):
        alive[target, source] *= link_draw(SEED, step, source, target) >= failure
    return alive


def dense_firing(graph, scheme, steps, start=START, update_probability=ALPHA, **keys):
    """y and the steps at which pages stopped, by §3, §5 and Algorithm 1."""
    A, v = matrix_and_teleport(graph, keys)
    failure, termination = keys.get("link_failure", 0.0), keys.get("termination")
    rate = {"pages": len(A), "update_probability": update_probability}
    fired = theory.firing_probability(scheme, **rate, link_failure=failure)
    q = fired if keys.get("compensate", True) else theory.firing_probability(scheme, **rate)
    matrix = theory.push_matrix if scheme == "push" else theory.pattern_matrix
    leak = np.diag(fired * ~A.any(axis=0))

    x, total, ys, stopped_at = start, start, [start], np.full(len(A), -1)
    for k, pattern in enumerate(patterns(scheme, steps, len(A), update_probability), 1):
        stopped = stopped_at >= 0
        step = matrix(surviving(A, k - 1, failure), pattern) - leak
        x = theory.termination_matrix(step, stopped, q, DAMPING) @ x
        x += theory.m_hat(q, DAMPING) * v * ~stopped
        total = total + x
        y = np.where(stopped, x, total / (k + 1))
        if termination and k >= termination["window"]:
            moved = np.abs(y - ys[-termination["window"] :]).max(axis=0)
            stopping = ~stopped & (moved <= termination["delta"] * y)
            x[stopping], stopped_at[stopping] = y[stopping], k
        ys.append(y)
    return ys[-1], stopped_at


@pytest.mark.parametrize("variant", VARIANTS | FAILING)
@pytest.mark.parametrize("scheme", FIRING)
def test_firing_schemes(scheme, variant):
    graph, keys = (VARIANTS | FAILING)[variant]
    expected, _ = dense_firing(graph, scheme, 80, **keys)
    for groups in (1, 3):
        assert distance(estimate(lock_step(graph, scheme, 80, groups, **keys)), expected) <= 1e-12


@pytest.mark.parametrize("variant", ["plain", "everything", "link_failure"])
@pytest.mark.parametrize("scheme", FIRING)
def test_algorithm_1(scheme, variant):
    graph, keys = (VARIANTS | FAILING)[variant]
    keys = {**keys, "termination": {"delta": 0.02, "window": 25}}
    expected, stopped_at = dense_firing(graph, scheme, 250, **keys)
    assert len(set(stopped_at)) > 8
    for groups in (1, 3):
        run = lock_step(graph, scheme, 250, groups, **keys)
        assert distance(estimate(run), expected) <= 1e-12
        assert stops(run).tolist() == stopped_at.tolist()


@pytest.mark.parametrize("variant", ["everything", "personalization", "link_failure"])
@pytest.mark.parametrize("scheme", FIRING)
def test_lazy_steps(monkeypatch, scheme, variant):
    graph, keys = (VARIANTS | FAILING)[variant]
    keys = {**keys, "update_probability": 0.03}
    expected, _ = dense_firing(graph, scheme, 100, **keys)
    runs = {}
    for cost in (0, np.inf):
        monkeypatch.setattr(firing, "_LAZY_COST", cost)
        runs[cost] = estimate(lock_step(graph, scheme, 100, 3, **keys))
        assert distance(runs[cost], expected) <= 1e-12
        assert distance(estimate(lock_step(graph, scheme, 100, 1, **keys)), expected) <= 1e-12
    assert (runs[0] != runs[np.inf]).any(), "the two paths round differently"


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("scheme", ["power", "async"])
def test_iteration(scheme, variant):
    graph, keys = VARIANTS[variant]
    A, v = matrix_and_teleport(graph, keys)
    x = START
    for pattern in patterns(scheme, 15):
        x = np.where(pattern, DAMPING * A @ x + (1 - DAMPING) * v, x)
    for groups in (1, 3):
        assert distance(estimate(lock_step(graph, scheme, 15, groups, **keys)), x) <= 1e-12


@pytest.mark.parametrize("variant", VARIANTS)
def test_residual(variant):
    graph, keys = VARIANTS[variant]
    A, v = matrix_and_teleport(graph, keys)
    gathered = fresh = (1 - DAMPING) * v
    for pattern in patterns("residual", 30):
        passed_on = DAMPING * A @ (fresh * pattern)
        gathered, fresh = gathered + passed_on, fresh * ~pattern + passed_on
    for groups in (1, 3):
        run = lock_step(graph, "residual", 30, groups, **keys)
        assert distance(estimate(run), gathered) <= 1e-12


@pytest.mark.parametrize("graph", [web(PAGES), web(PAGES, weighted=True)])
def test_consensus(graph):
    A, x = theory.link_matrix(graph, dangling="leak"), START - 0.05
    for pattern in patterns("consensus", 60):
        x = theory.consensus_matrix(A, int(pattern.argmax())) @ x
    for groups in (1, 3, "pages"):
        run = lock_step(graph, "consensus", 60, groups, start=START - 0.05)
        assert distance(ranks(run), x) <= 1e-12
        assert run.summary["spread"] == pytest.approx(np.ptp(x))


def test_simultaneous_with_every_page_initiating_is_the_power_method():
    graph = web(PAGES, weighted=True)
    M = theory.modified_matrix(theory.link_matrix(graph), DAMPING)
    powers = [np.linalg.matrix_power(M, k) @ START for k in range(11)]
    y = [estimate(lock_step(graph, "simultaneous", k, 3, update_probability=1.0)) for k in (9, 10)]
    assert distance(y[1], np.mean(powers, axis=0)) <= 1e-12
    assert distance(11 * y[1] - 10 * y[0], powers[10]) <= 1e-12
    assert distance(estimate(lock_step(graph, "power", 10, 3)), powers[10]) <= 1e-12


@pytest.mark.parametrize("termination", [None, {"delta": 0.03, "window": 30}])
@pytest.mark.parametrize("scheme", FIRING)
def test_the_grouping_does_not_matter(scheme, termination):
    keys = {"scheme": scheme, "update_probability": 0.1, "termination": termination}
    keys |= {"max_lag": 0, "steps": 150, "start": "random"}
    alone = sim("paper:60", groups=1, **keys)
    assert (alone.summary["stopped_pages"] > 5) == bool(termination)
    for groups, partition in [(3, "hash"), (7, "blocks")]:
        run = sim("paper:60", groups=groups, partition=partition, **keys)
        assert distance(ranks(run), ranks(alone)) <= 1e-12
        assert stops(run).tolist() == stops(alone).tolist()
        assert run.summary["steps"] == alone.summary["steps"]
