"""Checkpoints of format 1 still restore, and the run goes on from them.

`format-1/` holds each group's state in the middle of a run, and what the scheme estimated when that
run ended. Never regenerate those files: a change that fails here needs a new format version, and
code that reads the old one.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from sim_runs import distance, job_and_shards

from rayrank import pagerank
from rayrank.network.host import Host
from rayrank.pipeline.launch import Recovery
from rayrank.rank.on_ray import ranking_job
from rayrank.runtimes.sim import Simulation

SAMPLES = Path(__file__).parent / "format-1"
RUNS = json.loads((SAMPLES / "runs.json").read_text("utf-8"))


def seven_pages():
    """Seven pages in a ring, with chords, weights and a self-loop."""
    links = np.roll(np.eye(7), 1, axis=1)
    links[[0, 2, 3, 5, 6], [4, 2, 0, 1, 3]] = 2.0, 1.0, 0.5, 3.0, 1.0
    return sparse.csr_array(links)


def job_of(keys):
    return job_and_shards(seven_pages(), start=np.arange(1.0, 8), groups=2, **keys)


def values_after_resuming(name, job, shards):
    simulation = Simulation(job, shards)
    for group, shard in enumerate(shards):
        simulation.hosts[group] = host = Host(shard, job.plan, job.world)
        host.group.start(0.0, (SAMPLES / f"{name}-{group}.checkpoint").read_bytes())
        assert 10 < host.group.step < job.plan.steps
    while simulation.coordinator.outcome is None:
        simulation.advance()
    return np.concatenate([part.values for part in simulation.result().parts])


@pytest.mark.parametrize("name", RUNS)
def test_a_run_goes_on_from_its_stored_checkpoints(name):
    values = values_after_resuming(name, *job_of(RUNS[name]["keys"]))
    assert distance(values, RUNS[name]["values"]) <= RUNS[name]["within"]


def test_ranking_goes_on_from_its_stored_checkpoints():
    emulation, shards = job_of({})
    job = replace(ranking_job(7, 2, 0.85, 1e-12, Recovery()), world=emulation.world)
    values = values_after_resuming("rank", job, shards)
    assert distance(values / values.sum(), pagerank(seven_pages(), tol=1e-12).scores) <= 2e-12
