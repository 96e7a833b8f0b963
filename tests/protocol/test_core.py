"""The core is pure, repeats exactly, and keeps its queues and its rounds bounded."""

import ast
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sim_runs import sim, stepped, web

import rayrank
from rayrank.protocol import links
from rayrank.protocol.messages import Packet

PACKAGE = Path(rayrank.__file__).parent
PURE = {
    "abc", "collections", "contextlib", "copy", "dataclasses", "difflib", "enum", "importlib",
    "inspect", "math", "msgpack", "numba", "numbers", "numpy", "pydantic", "random", "scipy",
    "struct", "typing", "functools", "bisect",
}  # fmt: skip
CORE = ["schemes", "protocol", "network"]
LAYERS = [
    "arrays",
    "compiled",
    "errors",
    "prefetch",
    "tables",
    "graph",
    "sharding",
    "solver",
    *CORE,
]


@pytest.mark.parametrize("layer", CORE)
def test_the_core_imports_no_ray_clock_thread_or_io(layer):
    allowed = PURE | {f"rayrank.{name}" for name in LAYERS[: LAYERS.index(layer) + 1]}
    used = set()
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                used |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                used.add(node.module)
            elif isinstance(node, ast.Name) and node.id in ("open", "print", "input"):
                used.add(node.id)
    assert "typing" in used
    assert {
        name for name in used if not any(f"{name}.".startswith(f"{a}.") for a in allowed)
    } == set()


REPEATED = """
import json, sys, rayrank
links = [(f"page {i}", f"page {(i * i + j) % 23}") for i in range(23) for j in (1, 5)]
for keys in ({"termination": {"window": 20}, "max_lag": "none", "steps": 300}, {"scheme": "async"}):
    run = rayrank.emulate(
        links, runtime="sim", groups=4, partition="hash", update_probability=0.2, damping=0.5,
        network={"loss": 0.2, "duplicate": 0.1, "jitter_ms": 5.0}, checkpoint_ms=20.0, **keys,
        event=[{"at_ms": 50, "for_ms": 20, "crash": 1}, {"at_ms": 9, "for_ms": 9, "pause": 0}],
    )
    del run.summary["wall_seconds"]
    tables = (run.trace, run.record.lanes, run.record.traffic, run.record.pages)
    print(json.dumps([run.summary, *(table.to_pydict() for table in tables), "ray" in sys.modules]))
"""


def test_a_run_repeats_exactly_under_any_hash_seed_and_loads_no_ray():
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", REPEATED], env=os.environ | {"PYTHONHASHSEED": seed}, timeout=300
        )
        for seed in ("1", "2")
    )
    assert first == second
    summary, *_, loaded_ray = json.loads(first.splitlines()[-1])
    assert (summary["converged"], summary["restarts"], loaded_ray) == (True, 1, False)


@pytest.mark.parametrize(
    "keys",
    [
        {"max_lag": 0, "event": [{"at_ms": 250, "for_ms": 5, "crash": 0}]},
        {"max_lag": "none", "event": [{"at_ms": 20, "for_ms": 200, "crash": 0}]},
        {"max_lag": "none", "event": [{"at_ms": 20, "for_ms": 200, "cut": [0, 1]}]},
        {"max_lag": "none", "event": [{"at_ms": 20, "for_ms": 200, "pause": 0}]},
    ],
    ids=["no checkpoint is due", "crash", "cut", "pause"],
)
def test_queues_stay_bounded(monkeypatch, keys):
    monkeypatch.setattr(links, "QUEUE_BATCHES_MAX", 16)
    keys = {"update_probability": 0.5, "steps": 300, "checkpoint_ms": 1e9, **keys}
    longest = 0
    for simulation in stepped(web(10), groups=2, network={"loss": 0.2}, **keys):
        for host in simulation.hosts.values():
            (link,) = host.group._links.values()
            longest = max(longest, len(link.queue), len(link.early), len(host.group._inbox))
    assert 8 <= longest <= 16
    assert simulation.coordinator.outcome.stop_reason == "steps"


def test_value_that_a_full_queue_holds_back_is_not_lost(monkeypatch):
    monkeypatch.setattr(links, "QUEUE_BATCHES_MAX", 4)
    keys = {"scheme": "push", "update_probability": 0.5, "max_lag": "none", "damping": 1 - 1e-12}
    cut = {"at_ms": 20, "for_ms": 30, "cut": [0, 1]}
    *_, simulation = stepped(web(10), groups=2, steps=200, event=[cut], **keys)
    schemes = [host.group.scheme for host in simulation.hosts.values()]
    held = [(s.own.x, s.own.flow, s.ghosts.flow, s.pages.late) for s in schemes]
    assert sum(part.sum() for parts in held for part in parts) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("scheme", ["simultaneous", "async"])
@pytest.mark.parametrize("outage", [{"for_ms": 2000}, {}], ids=["heals", "lasts"])
def test_a_crash_does_not_start_endless_certificate_rounds(scheme, outage):
    keys = {"scheme": scheme, "groups": 3, "steps": 1000, "checkpoint_ms": 1e6, "max_lag": 9}
    calm, crashed = (
        sim(web(20), event=events, **keys).trace["error_bound"].drop_null()
        for events in ([], [{"at_ms": 900, "crash": 1, **outage}])
    )
    assert 10 < len(calm) < 40
    assert len(crashed) <= 2 * len(calm) + 2


@pytest.mark.parametrize(
    "body", [{}, {"message": np.arange(3.0)}, {"message": np.ones(2), "changed": np.int32([4, 7])}]
)
def test_a_packet_survives_encoding_and_knows_its_size(body):
    packet = Packet(1, 2, 3, -1, 2**40, 5, 2**41, 6, True, False, **body)
    np.testing.assert_equal(Packet.decode(packet.encode()), packet)
    assert len(packet.encode()) == packet.size
