"""`rank` on Ray actors, for a graph that the driver holds or one in many files."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from rayrank.experiment import planning
from rayrank.files.listing import list_files
from rayrank.files.readers import ReadOptions
from rayrank.graph.problem import Problem
from rayrank.network.timeline import Timeline
from rayrank.pipeline.launch import Recovery, launch
from rayrank.protocol.plan import Plan
from rayrank.protocol.trace import Row
from rayrank.runtimes.capacity import check_room_on_ray
from rayrank.runtimes.job import Job, Result, Watch
from rayrank.runtimes.ray.loading.rank_parts import check_folder
from rayrank.scenario.keys import make_scenario
from rayrank.schemes.base import Settings
from rayrank.schemes.gauss_seidel import GaussSeidel
from rayrank.sharding.partition import assign
from rayrank.sharding.split import cross_share, split
from rayrank.solver import Solution

SolverWatch = Callable[[int, float], bool | None]

# Waiting for news paces the groups. Without it they flood a busy cluster until no round can end.
_NEWS_WAIT_MS = 1000.0
_REASONS = {
    "interrupted": "The run was interrupted.",
    "precision": "The tolerance is too small to certify in floating point.",
    "steps": "The limit of sweeps was reached.",
}


def rank_on_ray(
    problem: Problem,
    tol: float,
    *,
    address: str | None = None,
    groups: int | str | None = None,
    partition: str = "blocks",
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    watch: SolverWatch | None = None,
) -> tuple[Solution, dict[str, Any]]:
    """The solution, and the fields that a run on Ray adds to `rank --json`."""
    wanted = make_scenario({"address": address, "groups": groups, "partition": partition})
    graph = problem.graph
    check_room_on_ray(planning.count_groups(wanted.groups, graph.pages, 2), address)
    recovery = Recovery(checkpoint, resume)
    with launch(address) as cluster:
        count = planning.count_groups(wanted.groups, graph.pages, max(2, cluster.cores))
        shards = split(problem, assign(graph, count, partition), count)
        job = ranking_job(graph.pages, count, problem.damping, tol, recovery)
        result = cluster.run(job, shards, watch_rows(watch), recovery)

    scores = np.empty(graph.pages)
    for shard, part in zip(shards, result.parts, strict=True):
        scores[shard.pages] = part.values / result.outcome.total
    fields = ranking_fields(result, cross_share(shards), cluster.seconds)
    return solution(scores, result, tol), fields


class ShardedRanks(NamedTuple):
    """Ranks that stay on the cluster."""

    solution: Solution  # without its scores
    pages: int
    links: int
    fields: dict[str, Any]
    batches: Callable[[], Iterator[pa.RecordBatch]]  # highest first


@contextmanager
def rank_files_on_ray(
    source: str,
    options: ReadOptions,
    problem: dict[str, Any],
    tol: float,
    *,
    address: str | None = None,
    groups: int | str | None = None,
    partition: str = "blocks",
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    parts_folder: str | None = None,
    watch: SolverWatch | None = None,
    note: Callable[[str], None] = lambda text: None,
) -> Iterator[ShardedRanks]:
    """Rank a folder, a pattern or a URI. The batches can be read until the block ends.

    `problem` holds any of `damping`, `dangling`, `personalization` and `start`.
    """
    wanted = make_scenario({"address": address, "groups": groups, "partition": partition})
    list_files(source)  # a wrong name should not wait for Ray to start
    if parts_folder is not None:
        check_folder(parts_folder)
    recovery = Recovery(checkpoint, resume)
    with launch(address) as cluster:
        from rayrank.pipeline.sharded import run_sharded
        from rayrank.runtimes.ray.loading.load import load_sharded

        count = wanted.groups or max(2, cluster.cores)
        graph = load_sharded(source, options, groups=count, partition=partition, **problem)
        for line in (graph.description, *graph.notes):
            note(line)
        job = ranking_job(graph.pages, count, problem.get("damping", 0.85), tol, recovery)
        result, batches = run_sharded(
            cluster, job, graph, watch_rows(watch), recovery, parts_folder
        )
        fields = ranking_fields(result, graph.cross_share, cluster.seconds)
        reached = solution(np.empty(0), result, tol)
        yield ShardedRanks(reached, graph.pages, graph.links, fields, batches)


def ranking_job(pages: int, groups: int, damping: float, tol: float, recovery: Recovery) -> Job:
    plan = Plan(
        scheme=GaussSeidel,
        settings=Settings(),
        groups=groups,
        pages=pages,
        damping=damping,
        steps=math.ceil(20 * planning.turns_needed(1e-15, damping, pages)),
        free_running=True,
        report_steps=2,
        tol=tol,
        traced=False,
        news_wait_ms=_NEWS_WAIT_MS,
    )
    # Files are asked for, so they come often. A group spends at most a tenth of its time on them.
    checkpoint_ms = 3000.0 if recovery.folder is None else 20.0
    return Job(plan, planning.ray_world(Timeline(), checkpoint_ms=checkpoint_ms))


def watch_rows(watch: SolverWatch | None) -> Watch:
    def on_rows(rows: list[Row]) -> bool:
        if watch is None or not rows:
            return False
        bounds = (row.error_bound for row in reversed(rows) if row.error_bound is not None)
        return bool(watch(rows[-1].step, next(bounds, math.inf)))

    return on_rows


def solution(scores: np.ndarray, result: Result, tol: float) -> Solution:
    row = result.outcome.row
    assert row.error_bound is not None
    converged = row.error_bound <= tol
    reason = None if converged else _REASONS[result.outcome.stop_reason]
    return Solution(scores, row.error_bound, converged, row.step, reason)


def ranking_fields(result: Result, crossing: float, session_seconds: float) -> dict[str, Any]:
    messages, facts = asdict(result.outcome.tally), result.facts
    del messages["delay_ms"]
    return {
        "groups": len(result.parts),
        "nodes": facts["nodes"],
        "steps": max(0, result.outcome.row.step - facts["resumed_at"]),
        "resumed_at": facts["resumed_at"],
        "restarts": result.restarts,
        "cross_share": crossing,
        "messages": messages,
        "startup_seconds": facts["startup_seconds"] + session_seconds,
    }
