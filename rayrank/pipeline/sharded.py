"""Jobs on a graph in many files. The driver never holds its links, or a vector over its pages."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import ray

from rayrank.pipeline.launch import Launch, Recovery
from rayrank.protocol.trace import Row
from rayrank.runtimes.job import Job, Part, Result, Watch
from rayrank.runtimes.ray.driver import Hooks
from rayrank.runtimes.ray.loading import rank_parts
from rayrank.runtimes.ray.loading.load import ShardedGraph

#: Gives the ranks, highest first, each time it is called. It works while the Ray session lasts.
Batches = Callable[[], Iterator[pa.RecordBatch]]


def run_sharded(
    cluster: Launch,
    job: Job,
    graph: ShardedGraph,
    watch: Watch | None,
    recovery: Recovery,
    parts_folder: str | None = None,
    with_stops: bool = False,
) -> tuple[Result, Batches]:
    """Each group writes its ranks into `parts_folder`, or else leaves them in the object store."""
    groups = job.plan.groups
    prepared: list[str] = []
    interrupted = False

    def watching(rows: list[Row]) -> bool:
        nonlocal interrupted
        interrupted = interrupted or bool(watch and watch(rows))
        return interrupted

    def finisher(group: int, total: float) -> Callable[[Part], Any]:
        # Not sooner, since old parts may be the start; and not to replace them with poorer ones.
        if parts_folder is not None and not prepared and not interrupted:
            prepared.append(rank_parts.prepare_folder(parts_folder))
        folder = prepared[0] if prepared else None
        return partial(_finish, folder, group, groups, graph.labels[group], total, with_stops)

    def reload() -> list[ray.ObjectRef]:
        graph.reload()
        return graph.shards

    hooks = Hooks(finisher, reload)
    result = cluster.run(job, graph.shards, watching, recovery, hooks)
    if prepared:
        return result, partial(rank_parts.stream_ranks, prepared[0])
    return result, partial(rank_parts.stream_tables, result.parts)


def _finish(
    folder: str | None,
    group: int,
    groups: int,
    labels: ray.ObjectRef,
    total: float,
    with_stops: bool,
    part: Part,
) -> pa.Table | None:
    """Runs in the group's actor."""
    columns: dict[str, np.ndarray] = {"rank": part.values / total}
    if with_stops:
        stopped_at = np.full(len(part.values), -1) if part.stopped_at is None else part.stopped_at
        columns["stopped_at"] = np.ma.masked_less(stopped_at, 0)
    if folder is None:
        return rank_parts.sorted_part(ray.get(labels), columns)
    rank_parts.write_part(folder, group, groups, ray.get(labels), columns)
    return None
