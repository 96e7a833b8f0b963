"""The graphs to measure on. What is slow to make is kept in out/benchmarks."""

import gzip
import hashlib
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

import rayrank
from benchmarks.harness import ROOT, Skipped
from benchmarks.peers import Links, read_links
from benchmarks.reference import Reference, make_reference
from rayrank.graph.generators import generate

SHARED = ROOT.parent / "shared"
CACHE = ROOT / "out" / "benchmarks"


@dataclass(frozen=True)
class GraphFile:
    """An edge list that every peer's script can read."""

    name: str
    path: Path
    is_generated: bool = False

    @cached_property
    def reference(self) -> Reference:
        def write(path: Path) -> None:
            np.savez(path, **asdict(make_reference(read_links(str(self.path)))))

        with np.load(_cached(f"reference-{_fingerprint(self.path)}.npz", write)) as stored:
            return Reference(**{key: stored[key][()] for key in stored})

    def __str__(self) -> str:
        return f"{self.name}: {len(self.reference.ids):,} pages, {self.reference.links:,} links"


def cnr_2000() -> GraphFile:
    return GraphFile("cnr-2000", _shared("data/graphs/cnr-2000.txt.gz"))


def ego_twitter() -> GraphFile:
    """The peers' scripts read directed links, so the copy has each link both ways."""
    source = _shared("data/graphs/ego-twitter.txt.gz")

    def write(path: Path) -> None:
        _write_graph(path, rayrank.read_graph(source, undirected=True))

    return GraphFile("ego-twitter", _cached("ego-twitter.tsv", write))


def new_york_roads() -> GraphFile:
    """Without the roads' lengths."""
    source = _shared("data/graphs/USA-road-d.NY.gr.gz")

    def write(path: Path) -> None:
        with gzip.open(source, "rt") as file:
            arcs = (line for line in file if line.startswith("a "))
            _write_links(path, *np.loadtxt(arcs, np.int64, usecols=(1, 2)).T.copy())

    return GraphFile("NY roads", _cached("new-york-roads.tsv", write))


def generated_graph(kind: str, scale: int) -> rayrank.Graph:
    graph = generate(f"{kind}:{scale}")
    assert graph is not None
    return graph


def generated(kind: str, scale: int) -> GraphFile:
    """As an edge list, which has no pages without links."""

    def write(path: Path) -> None:
        _write_graph(path, generated_graph(kind, scale))

    return GraphFile(f"{kind} {scale}", _cached(f"{kind}{scale}.tsv", write), is_generated=True)


def tenth_of(graph: GraphFile) -> GraphFile:
    """The first tenth of a list sorted by source, with targets beyond it folded back in."""

    def write(path: Path) -> None:
        links = read_links(str(graph.path))
        count = len(links.sources) // 10
        sources = links.sources[:count]
        _write_links(path, sources, links.targets[:count] % (sources[-1] + 1))

    name = f"tenth-{_fingerprint(graph.path)}.tsv"
    return GraphFile(f"a tenth of {graph.name}", _cached(name, write))


def given(path: Path) -> GraphFile:
    """A user's file: as it is if the peers can read it, else as a plain copy."""
    if _is_plain(path):
        return GraphFile(path.name, path)

    def write(copy: Path) -> None:
        _write_graph(copy, rayrank.read_graph(path))

    return GraphFile(f"{path.name} (copy)", _cached(f"copy-{_fingerprint(path)}.tsv", write))


def links_of(graph: rayrank.Graph) -> Links:
    sources = np.repeat(np.arange(graph.pages), np.diff(graph.offsets))
    return Links(np.arange(graph.pages), sources, graph.targets, graph.weights)


def _is_plain(path: Path) -> bool:
    try:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
            if not re.fullmatch(rb"\d+\t\d+\r?\n", file.readline(100)):
                return False
        reading = csv.ReadOptions(column_names=["source", "target"])
        types = dict.fromkeys(reading.column_names, pa.uint32())
        converting = csv.ConvertOptions(column_types=types, null_values=[])
        table = csv.read_csv(path, reading, csv.ParseOptions(delimiter="\t"), converting)
    except (OSError, pa.ArrowInvalid):
        return False
    # The scripts number pages through a table as long as the largest id.
    return all(column.to_numpy().max() < 10 * len(table) + 10**6 for column in table)


def _write_graph(path: Path, graph: rayrank.Graph) -> None:
    links = links_of(graph)
    if links.weights is None:
        _write_links(path, links.sources, links.targets)
    else:
        columns = links.sources, links.targets, links.weights
        _write_links(path, *(column[links.weights > 0] for column in columns))


def _write_links(path: Path, *columns: np.ndarray) -> None:
    table = pa.table(list(columns), names=["source", "target", "weight"][: len(columns)])
    csv.write_csv(table, path, csv.WriteOptions(include_header=False, delimiter="\t"))


def _shared(name: str) -> Path:
    if not (SHARED / name).exists():
        raise Skipped(f"../shared/{name} is absent")
    return SHARED / name


def _fingerprint(path: Path) -> str:
    path = path.resolve()
    status = path.stat()
    return hashlib.sha256(f"{path} {status.st_size} {status.st_mtime_ns}".encode()).hexdigest()[:16]


def _cached(name: str, write: Callable[[Path], None]) -> Path:
    path, partial = CACHE / name, CACHE / f"partial-{name}"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        write(partial)
        partial.replace(path)
    return path
