"""Memory of `rayrank rank` on a graph in many files, on three nodes of this machine (Linux).

Usage: python -m benchmarks.cluster_memory [--scales 18,22] [--groups 2,4,6]

Each run gets a new cluster, and its ranks are checked. The driver's peak is the kernel's figure.
The others are sampled, so they may miss a brief peak.
"""

import argparse
import pickle
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from pyarrow import csv, parquet

import rayrank
from benchmarks import graphs
from benchmarks.harness import MB, RAYRANK, Failed, Report, Skipped, run_process
from benchmarks.nodes import NODES, local_cluster
from benchmarks.peers import DAMPING, power_step, read_links
from benchmarks.reference import REFERENCE_ERROR, TOL
from rayrank.graph.problem import Problem
from rayrank.sharding.partition import assign
from rayrank.sharding.split import split

STORE_MB = 3000
PART_BYTES = 24 << 20  # of text, for one Parquet file
SAMPLE_SECONDS = 0.25
DRIVER_GROWTH_MB_MAX = 100


@dataclass
class Peaks:
    """In bytes. Private memory leaves out the object store and the libraries' shared code.

    A group's resident size would mislead: Ray may give it a process that loaded files, and that
    process still maps all the pages of the store that it ever touched.
    """

    driver: int = 0
    group_private: int = 0
    shard: int = 0  # what the group reads from the store
    cluster: int = 0  # all nodes' private memory, and the part of their stores ever used
    nodes: Any = field(default=None, repr=False)

    @property
    def group(self) -> int:
        return self.group_private + self.shard

    def sample(self) -> None:
        total = 0
        for node in range(NODES):
            for process in self.nodes.processes(node):
                with suppress(psutil.Error, OSError):
                    memory, title = process.memory_info(), "".join(process.cmdline()[:1])
                    private = memory.rss - memory.shared
                    total += private + (_store_bytes(process) if title.endswith("raylet") else 0)
                    if title.startswith("ray::GroupActor"):
                        self.group_private = max(self.group_private, private)
        self.cluster = max(self.cluster, total)


def _store_bytes(raylet: psutil.Process) -> int:
    """The store is a sparse file that has no name any more."""
    for link in Path(f"/proc/{raylet.pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            if link.readlink().name.startswith("plasma"):
                return 512 * link.stat().st_blocks
    return 0


def in_parts(graph: graphs.GraphFile) -> Path:
    folder = graph.path.with_suffix(".parts")
    if not folder.exists():
        partial = folder.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir()
        reading = csv.ReadOptions(column_names=["source", "target"], block_size=PART_BYTES)
        batches = csv.open_csv(graph.path, reading, csv.ParseOptions(delimiter="\t"))
        for part, batch in enumerate(batches):
            with parquet.ParquetWriter(partial / f"part-{part:04}.parquet", batch.schema) as file:
                file.write_batch(batch)
        partial.replace(folder)
    return folder


@contextmanager
def sampled_cluster() -> Iterator[Peaks]:
    done = threading.Event()

    def keep_sampling() -> None:
        while not done.wait(SAMPLE_SECONDS):
            peaks.sample()

    with local_cluster(store_mb=STORE_MB) as nodes:
        peaks, sampler = Peaks(nodes=nodes), threading.Thread(target=keep_sampling)
        sampler.start()
        try:
            yield peaks
        finally:
            done.set()
            sampler.join()


class Web:
    """A generated graph in Parquet files."""

    def __init__(self, scale: int) -> None:
        graph = graphs.generated("web", scale)
        links = read_links(str(graph.path))
        self.parts, self.links, self._step = in_parts(graph), len(links.sources), power_step(links)
        self._problem = Problem(rayrank.read_graph(graph.path))
        files = len(list(self.parts.iterdir()))
        self.title = f"{graph.name}: {len(links.ids):,} pages, {self.links:,} links, {files} files"

    def largest_shard(self, groups: int) -> int:
        shards = split(self._problem, assign(self._problem.graph, groups, "blocks"), groups)
        return max(len(pickle.dumps(shard)) for shard in shards)

    def check(self, folder: str) -> float:
        """A bound on the ranks' L1 error, from one step of the power method."""
        table = parquet.read_table(folder)
        ranks = table["rank"].to_numpy()[np.argsort(table["page"].cast("int64"))]
        error = float(np.abs(self._step(ranks) - ranks).sum()) / (1 - DAMPING)
        if not error <= TOL + REFERENCE_ERROR:
            raise Failed(f"the ranks may be off by {error:.3e} in L1")
        return error


def measure(report: Report, graph: Web, groups: int) -> Peaks:
    with tempfile.TemporaryDirectory(dir=graphs.CACHE) as output:
        with sampled_cluster() as peaks:
            flags = ("--address", peaks.nodes.address, "--groups", groups, "-o", output, "--json")
            done = run_process(*RAYRANK, "rank", graph.parts, *flags, env=peaks.nodes.environment)
        error = graph.check(output)
    peaks.driver, peaks.shard = done.peak_bytes, graph.largest_shard(groups)
    report.note(
        f"{groups:>3} groups: driver {peaks.driver / MB:,.0f} MB; largest group "
        f"{peaks.group / MB:,.0f} MB, with a shard of {peaks.shard / MB:,.0f} MB; "
        f"cluster {peaks.cluster / MB:,.0f} MB; error below {error:.1e}"
    )
    return peaks


def compare(report: Report, scales: list[int], counts: list[int]) -> None:
    small = Web(scales[0])
    report.heading(small.title)
    before = measure(report, small, counts[-1])
    large = Web(scales[1])
    report.heading(large.title)
    after = [measure(report, large, groups) for groups in counts]

    report.heading("Summary")
    growth = (after[-1].driver - before.driver) / MB
    report.target("Growth of the driver's peak", growth, "<", DRIVER_GROWTH_MB_MAX, " MB")
    for (fewer, first), (more, second) in pairwise(zip(counts, after, strict=True)):
        share = second.group / first.group
        report.target(f"Largest group, {more} groups against {fewer}", share, "<", 1)
    links = large.links - small.links
    report.note(f"The cluster: {(after[-1].cluster - before.cluster) / links:.0f} bytes a link")


def main() -> int:
    def numbers(text: str) -> list[int]:
        return sorted({int(word) for word in text.split(",")})

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scales", type=numbers, default=[18, 22], metavar="A,B")
    parser.add_argument("--groups", type=numbers, default=[2, 4, 6], metavar="A,B,...")
    arguments, report = parser.parse_args(), Report()
    if len(arguments.scales) != 2:
        parser.error("--scales takes two different numbers")
    try:
        compare(report, arguments.scales, arguments.groups)
    except (Skipped, Failed) as error:
        report.note(f"{type(error).__name__}: {error}")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
