"""Each peer's quickest way to PageRank, in memory and as a script from a file to ranks.

    python -m benchmarks.peers PEER FILE TOLERANCE OUT.parquet

Every script reads with PyArrow, the fastest reader there is, and imports only what it needs. Like
`rayrank rank -o`, it writes the pages and their ranks to Parquet, highest first.
A tolerance bounds the L1 change of the last iteration.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

DAMPING = 0.85
ITERATIONS_MAX = 1000

Rank = Callable[[float], Any]  # from a tolerance to the ranks in page order


@dataclass(frozen=True)
class Links:
    ids: np.ndarray  # of the pages, ascending
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray | None

    def matrix(self, *, transposed: bool = False) -> Any:
        """A SciPy CSR matrix in which row links to column."""
        from scipy.sparse import csr_array

        ends = (self.targets, self.sources) if transposed else (self.sources, self.targets)
        weights = np.ones(len(self.sources)) if self.weights is None else self.weights
        return csr_array((weights, ends), shape=(len(self.ids), len(self.ids)))


def read_links(path: str) -> Links:
    """Read whole numbers between tabs, with an optional weight. Gaps in the ids are no pages."""
    from pyarrow import csv

    reading = csv.ReadOptions(autogenerate_column_names=True)
    table = csv.read_csv(path, reading, csv.ParseOptions(delimiter="\t"))
    # `to_numpy` would import pandas, and the peer would be charged for that.
    columns: list[Any] = [
        np.concatenate([np.from_dlpack(chunk) for chunk in column.chunks]) for column in table
    ]
    sources, targets, *weights = columns
    named = np.zeros(max(sources.max(), targets.max()) + 1, bool)
    named[sources] = named[targets] = True
    pages = np.cumsum(named, dtype=np.int32) - 1
    weight = weights[0].astype(float) if weights else None
    return Links(np.flatnonzero(named), pages[sources], pages[targets], weight)


def write_ranks(path: str, ids: np.ndarray, ranks: np.ndarray) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    def column(values: np.ndarray) -> pa.Array:  # `pa.array` would import pandas
        kind = pa.from_numpy_dtype(values.dtype)
        return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(values)])

    order = np.argsort(-ranks)
    table = pa.Table.from_arrays([column(ids[order]), column(ranks[order])], ["page", "rank"])
    parquet.write_table(table, path, use_dictionary=False)


def _igraph(links: Links) -> Rank:
    import igraph

    edges = np.column_stack([links.sources, links.targets]).astype(np.int64)
    graph = igraph.Graph(len(links.ids), edges, directed=True)
    weights = None if links.weights is None else links.weights.tolist()
    return lambda _: graph.pagerank(damping=DAMPING, weights=weights, implementation="prpack")


def _graphblas(links: Links) -> Rank:
    import graphblas
    import graphblas_algorithms

    pages, ends = len(links.ids), (links.sources, links.targets)
    matrix = None
    if links.weights is None:  # one value for all links is much faster, but merges repeats
        matrix = graphblas.Matrix.from_coo(*ends, 1.0, nrows=pages, ncols=pages)
    if matrix is None or matrix.nvals < len(links.sources):
        matrix = graphblas.io.from_scipy_sparse(links.matrix())
    graph = graphblas_algorithms.DiGraph(matrix)
    return lambda tolerance: graphblas_algorithms.pagerank(
        graph, DAMPING, tol=tolerance / pages, max_iter=ITERATIONS_MAX
    ).to_dense(0.0)


def _networkit(links: Links) -> Rank:
    import networkit

    ends = links.sources.astype(np.uint64), links.targets.astype(np.uint64)
    weighted = links.weights is not None
    edges = (links.weights, ends) if weighted else ends
    graph = networkit.GraphFromCoo(edges, len(links.ids), weighted=weighted, directed=True)
    centrality = networkit.centrality

    def rank(tolerance: float) -> Any:
        sinks = centrality.SinkHandling.DistributeSinks
        method = centrality.PageRank(graph, DAMPING, tolerance, distributeSinks=sinks)
        method.norm = centrality.Norm.L1_NORM
        method.maxIterations = ITERATIONS_MAX
        return method.run().scores()

    return rank


def power_step(links: Links) -> Callable[[np.ndarray], np.ndarray]:
    matrix, pages = links.matrix(transposed=True), len(links.ids)
    out_weights = np.bincount(links.sources, links.weights, pages)
    shares = np.divide(DAMPING, out_weights, out=np.zeros(pages), where=out_weights > 0)

    def step(ranks: np.ndarray) -> np.ndarray:
        ranks = matrix @ (ranks * shares)
        ranks += (1 - ranks.sum()) / pages
        return ranks

    return step


def _scipy(links: Links) -> Rank:
    step, pages = power_step(links), len(links.ids)

    def rank(tolerance: float) -> np.ndarray:
        ranks = np.full(pages, 1 / pages)
        for _ in range(ITERATIONS_MAX):
            last, ranks = ranks, step(ranks)
            if np.abs(ranks - last).sum() < tolerance:
                break
        return ranks

    return rank


@dataclass(frozen=True)
class Peer:
    module: str
    build: Callable[[Links], Rank]
    has_tolerance: bool = True


PEERS = {
    "igraph": Peer("igraph", _igraph, has_tolerance=False),
    "graphblas-algorithms": Peer("graphblas_algorithms", _graphblas),
    "networkit": Peer("networkit", _networkit),
    "scipy": Peer("scipy", _scipy),
}


if __name__ == "__main__":
    name, file, setting, out = sys.argv[1:]
    # igraph imports these if it finds them, which a user who only ranks need not pay for.
    if name == "igraph":
        sys.modules.update(dict.fromkeys(["matplotlib", "plotly"]))  # type: ignore[arg-type]
    graph = read_links(file)
    write_ranks(out, graph.ids, np.asarray(PEERS[name].build(graph)(float(setting))))
