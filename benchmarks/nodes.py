"""A Ray cluster of three nodes on this machine."""

import os
import runpy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.harness import ROOT

NODES = 3


@contextmanager
def local_cluster(**settings: int) -> Iterator[Any]:
    """The `LocalCluster` of clusters/local_cluster.py, started with these settings."""
    kind = runpy.run_path(str(ROOT / "clusters" / "local_cluster.py"))["LocalCluster"]
    nodes = kind(Path(f"/tmp/rayrank-{os.getpid()}"))
    nodes.start(NODES, **settings)
    try:
        yield nodes
    finally:
        nodes.stop()
