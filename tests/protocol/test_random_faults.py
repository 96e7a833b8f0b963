"""Seeded runs on drawn graphs, schemes and faults. RAYRANK_SEEDS sets how many.

Replay one with `pytest "tests/protocol/test_random_faults.py::test_drawn_run[SEED]"`.
"""

import os
import random
from collections import defaultdict

import numpy as np
import pytest
from scipy import sparse
from sim_runs import FIRING, SCHEMES, distance, ranks, sim, stops, web

from rayrank import theory
from rayrank.protocol import links
from rayrank.schemes.registry import load_scheme

SEEDS = int(os.environ.get("RAYRANK_SEEDS", "35"))
ORACLE_ERROR = 1e-14


def draw_graph(draw, scheme):
    pages, seed = draw.randint(2, 24), draw.randrange(2**32)
    if scheme == "consensus":
        return web(pages, seed, out_links=4)
    graph = web(pages, seed, draw.choice([1, 2, 5]), draw.choice([0, 0, 0.3]), draw.random() < 0.5)
    if draw.random() < 0.15:  # two pieces, so that some groups have no neighbour
        return sparse.block_diag([graph, web(draw.randint(1, 5))], format="csr")
    return graph


def draw_problem(draw, scheme, pages):
    keys = {
        "seed": draw.randrange(2**32),
        "groups": draw.randint(2, min(pages, 4)),
        "partition": draw.choice(["blocks", "hash", "locality"]),
        "max_lag": draw.choice([0, 1, 3, 10, "none", "none"]),
        "update_probability": draw.choice([0.1, 0.3, 0.5, 1.0]),
        "damping": draw.choice([0.3, 0.5, 0.85]),
        "dangling": draw.choice(["teleport", "backlinks"]),
        "start": "random",
    }
    if draw.random() < 0.3:
        keys["personalization"] = [1.0] + [draw.choice([0.0, 0.5, 2.0]) for _ in range(pages - 1)]
    if scheme in FIRING:
        keys |= {"steps": draw.randint(100, 250), "link_failure": draw.choice([0.0, 0.0, 0.3])}
        if draw.random() < 0.5:
            keys["termination"] = {"delta": 0.03, "window": draw.randint(10, 60)}
    return keys


def draw_conditions(draw):
    options = {
        "delay_ms": [0.5, 3.0, 10.0],
        "jitter_ms": [1.0, 8.0],
        "distribution": ["normal", "exponential", "pareto"],
        "loss": [0.05, 0.2, 0.4],
        "burst": [3.0, 8.0],
        "duplicate": [0.05, 0.5],
        "reorder": [False],
        "bandwidth_mbps": [0.5, 5.0],
    }
    return {key: draw.choice(values) for key, values in options.items() if draw.random() < 0.4}


def draw_faults(draw, groups):
    def event():
        first, second = draw.sample(range(groups), 2)
        action = draw.choice(
            [
                *[{"crash": first}] * 4,
                {"pause": first},
                {"partition": [draw.sample(range(groups), draw.randint(1, groups - 1))]},
                {"cut": [first, second]},
                {"network": draw_conditions(draw) | draw.choice([{}, {"loss": 1.0}])},
            ]
        )
        # Round times make events coincide with each other and with steps.
        at_ms = draw.choice([draw.uniform(0, 120), draw.randrange(0, 120, 20)])
        return {"at_ms": at_ms, "for_ms": draw.choice([0.01, 5, 20, 60]), **action}

    source, target = draw.sample(range(groups), 2)
    pace = {"speed": draw.choice([0.5, 1.0, 2.0]), "drift": draw.choice([0.0, -0.02, 0.05])}
    return {
        "network": draw_conditions(draw),
        "link": [{"from": source, "to": target, **draw_conditions(draw)}],
        "group": [{"id": draw.randrange(groups), **pace}],
        "event": [event() for _ in range(draw.randint(1, 6))],
        "checkpoint_ms": draw.choice([3.0, 40.0, 1e6]),
    }


def audited(scheme):
    """`scheme` with numbered messages. The count of those applied is checkpointed with the rest,
    so a batch that is skipped or applied twice, in any incarnation, fails the run."""

    class Audited(scheme):
        state = (*scheme.state, "numbered", "applied")
        sent = defaultdict(list)  # noqa: RUF012 (outlives crashes)
        latest = {}  # noqa: RUF012 (each group's last incarnation)

        def __init__(self, shard, settings):
            super().__init__(shard, settings)
            self.numbered = dict.fromkeys(shard.peers.tolist(), 0)
            self.applied = dict(self.numbered)
            self.latest[shard.group] = self

        def send(self, peer):
            message, number = super().send(peer), self.numbered[peer]
            self.numbered[peer] += 1
            numbered = np.concatenate([[number], [] if message is None else message])
            self.sent[self.shard.group, peer, number].append(numbered.tobytes())
            return numbered

        def receive(self, peer, message):
            assert message[0] == self.applied[peer], "a batch was skipped or repeated"
            assert message.tobytes() in self.sent[peer, self.shard.group, self.applied[peer]]
            self.applied[peer] += 1
            if len(message) > 1:
                super().receive(peer, message[1:])

    return Audited


def check_bounds(run, graph, keys):
    teleport = keys.get("personalization")
    A = theory.link_matrix(graph, dangling=keys["dangling"], teleport=teleport)
    true = theory.pagerank_vector(A, keys["damping"], teleport)
    assert distance(ranks(run), true) <= run.summary["error_bound"] + ORACLE_ERROR
    paths = run.record.paths["value"].to_numpy().reshape(-1, len(true))
    for values, bound in zip(paths, run.trace["error_bound"].to_pylist(), strict=True):
        if bound is not None and values.any():
            assert distance(values / values.sum(), true) <= bound + ORACLE_ERROR


@pytest.mark.parametrize("seed", range(SEEDS))
def test_drawn_run(monkeypatch, seed):
    draw, name = random.Random(seed), SCHEMES[seed % len(SCHEMES)]
    graph = draw_graph(draw, name)
    keys = draw_problem(draw, name, graph.shape[0])
    faults = draw_faults(draw, keys["groups"])
    if name == "consensus":  # it hardly converges under a standing delay, so that must heal too
        del faults["link"]
        faults["event"].append({"at_ms": 0, "for_ms": 200, "network": faults.pop("network")})
    monkeypatch.setattr(links, "QUEUE_BATCHES_MAX", draw.choice([8, links.QUEUE_BATCHES_MAX]))
    print(name, keys, faults, f"queues of {links.QUEUE_BATCHES_MAX}")

    scheme, lock_step = load_scheme(name), keys["max_lag"] != "none"
    if lock_step or not scheme.absolute:
        scheme = audited(scheme)
    run = sim(graph, scheme=scheme, time_limit_ms=1e6, **keys, **faults)

    if scheme.ranks:
        check_bounds(run, graph, keys)
    if name in FIRING:
        assert run.summary["stop_reason"] in ("steps", "all_stopped")
    else:
        assert run.summary["converged"]
    if lock_step:
        assert all(len(set(versions)) == 1 for versions in scheme.sent.values()), "replay differs"
    if lock_step and name in FIRING:
        calm = sim(graph, scheme=name, **keys)
        assert distance(ranks(run), ranks(calm)) <= 1e-12
        assert stops(run).tolist() == stops(calm).tolist()
        for group in scheme.latest.values():
            for peer, applied in group.applied.items():
                batches = min(group.numbered[peer], scheme.latest[peer].numbered[group.shard.group])
                assert applied == batches
