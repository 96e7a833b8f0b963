"""Getting a job onto Ray: the session, the checkpoint folder and the driver."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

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
        hooks: "Hooks | None" = None,
    ) -> Result:
        from rayrank.runtimes.ray.checkpoints import open_folder
        from rayrank.runtimes.ray.driver import drive
        from rayrank.runtimes.ray.identity import run_identity

        folder = None
        if recovery.folder is not None:
            folder = open_folder(recovery.folder, recovery.resume, run_identity(job.plan))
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
