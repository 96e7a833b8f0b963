"""Getting a job onto Ray: the session, the checkpoint folder and the driver."""

import hashlib
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rayrank.graph.problem import Problem
from rayrank.runtimes.job import Job, Result, Watch
from rayrank.runtimes.ray.session import live_nodes, ray_session

if TYPE_CHECKING:
    from rayrank.runtimes.ray.driver import Hooks


class Recovery(NamedTuple):
    """The flags that carry a run over the loss of its driver."""

    folder: str | os.PathLike[str] | None = None
    resume: bool = False


class Launch:
    """A Ray that is ready for jobs."""

    def __init__(self) -> None:
        self.seconds = 0.0  # spent on starting Ray and, once the block has ended, on stopping it

    @property
    def cores(self) -> int:
        return int(sum(node.cpus for node in live_nodes()))

    def run(
        self,
        job: Job,
        shards: Sequence[Any],
        watch: Watch | None,
        recovery: Recovery,
        fingerprint: Callable[[], str],
        hooks: "Hooks | None" = None,
    ) -> Result:
        """`fingerprint` names the graph and how it is split. Only a checkpoint folder needs it."""
        from rayrank.runtimes.ray.checkpoints import open_folder
        from rayrank.runtimes.ray.driver import drive

        folder = None
        if recovery.folder is not None:
            plan = job.plan
            # A lock-step run's last batch depends on its length. A tolerance may be changed.
            steps = None if plan.free_running or plan.tol else plan.steps
            settings = (plan.scheme.__qualname__, plan.settings, plan.groups, plan.damping, steps)
            named = repr((fingerprint(), settings, plan.free_running, plan.reliable))
            identity = hashlib.sha256(named.encode()).hexdigest()
            folder = open_folder(recovery.folder, recovery.resume, identity)
        return drive(job, shards, watch, folder, hooks)


@contextmanager
def launch(address: str | None) -> Iterator[Launch]:
    ready, began = Launch(), time.perf_counter()
    with ray_session(address):
        import rayrank.runtimes.ray.driver  # noqa: F401 (its imports are part of starting)

        ready.seconds = time.perf_counter() - began
        yield ready
        began = time.perf_counter()
    ready.seconds += time.perf_counter() - began


def problem_fingerprint(problem: Problem, partition: str) -> str:
    """The start is left out: a checkpoint takes its place."""
    digest, graph = hashlib.sha256(partition.encode()), problem.graph
    offsets = graph.offsets.astype(np.int64)
    for array in (offsets, graph.targets, graph.weights, problem.teleport, problem.dangling):
        digest.update(b"-" if array is None else np.ascontiguousarray(array).data)
    return digest.hexdigest()
