"""Turning what a caller has into a Graph. Inputs are never changed."""

import os
import reprlib
from collections.abc import Hashable, Iterable, Mapping
from itertools import chain
from typing import Any

import numpy as np

from rayrank.arrays import Ints
from rayrank.errors import InputError
from rayrank.graph.generators import generate
from rayrank.graph.graph import Graph
from rayrank.graph.labels import Labels, to_arrow
from rayrank.graph.weights import checked_weights, from_ends, link_name
from rayrank.inputs.libraries import is_instance

_MAX_PAGES = 2**31 - 1


def as_graph(source: Any) -> Graph:
    """A Graph from a path, a generator's name, a matrix, a graph, a table, or pairs or triples."""
    graph = _convert(source)
    if graph.pages == 0:
        raise InputError("the graph has no pages")
    return graph


def generated(source: str | os.PathLike[str]) -> Graph | None:
    """The generated graph that `source` names, unless a file has that name."""
    if isinstance(source, str) and not os.path.isfile(source):  # noqa: PTH113 (it never raises)
        return generate(source)
    return None


def _convert(source: Any) -> Graph:
    if isinstance(source, Graph):
        return source
    if isinstance(source, str | os.PathLike):
        from rayrank.files.readers import read_graph

        return generated(source) or read_graph(source)
    if is_instance(source, "scipy.sparse", "sparray", "spmatrix"):
        return _from_sparse(source)
    if isinstance(source, np.ndarray):
        return _from_dense(source) if source.dtype.kind not in "OU" else from_pairs(source.tolist())
    if is_instance(source, "networkx", "Graph"):
        return from_networkx(source)
    if is_instance(source, "networkx.classes.reportviews", "OutMultiEdgeView"):
        return from_pairs(source())  # the view's third item is a key, not a weight
    if is_instance(source, "igraph", "Graph"):
        return _from_igraph(source)
    if is_instance(source, "polars", "LazyFrame"):
        source = source.collect()
    if is_instance(source, "pandas", "Series") or is_instance(source, "polars", "Series"):
        return from_pairs(source)
    if is_instance(source, "pandas", "DataFrame") or hasattr(source, "__arrow_c_stream__"):
        from rayrank.inputs.frames import from_frame

        return from_frame(source)
    if isinstance(source, Iterable) and not isinstance(source, dict | bytes):
        return from_pairs(source)
    raise InputError(
        f"graph: cannot use a value of type {type(source).__name__}; give a path, a matrix, a "
        "networkx or igraph graph, a table, or (source, target) pairs"
    )


def _check_matrix(matrix: Any) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"graph: a matrix must be square, and this one has the shape {matrix.shape}; "
            "pass an array of links as array.tolist() or as a table"
        )
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"graph: a matrix must hold real numbers, not {matrix.dtype}")
    if matrix.shape[0] > _MAX_PAGES:
        raise InputError(f"graph: one process can hold at most {_MAX_PAGES:,} pages")


def _from_sparse(matrix: Any) -> Graph:
    _check_matrix(matrix)
    matrix, pages = matrix.tocsr(), matrix.shape[0]
    offsets = np.ascontiguousarray(matrix.indptr, np.int64)
    targets = np.ascontiguousarray(matrix.indices[: offsets[-1]])
    # SciPy does not check these, and the kernels would run outside their arrays.
    beyond = len(targets) and targets.view(f"u{targets.itemsize}").max() >= pages
    if beyond or len(targets) != offsets[-1] or (offsets[1:] < offsets[:-1]).any():
        raise InputError("graph: the sparse matrix is malformed: its indices are out of range")
    return _from_rows(offsets, targets, matrix.data[: len(targets)], _numbers(pages), len(targets))


def _from_dense(matrix: np.ndarray) -> Graph:
    _check_matrix(matrix)
    matrix = np.asarray(np.ma.filled(matrix, 0))
    rows, columns = np.nonzero(matrix)
    offsets = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return _from_rows(offsets, columns, matrix[rows, columns], _numbers(len(matrix)), len(rows))


def _numbers(pages: int) -> Labels:
    return Labels(to_arrow(np.arange(pages, dtype=np.int64)))


def _from_rows(offsets: Ints, targets: Ints, weights: Any, labels: Labels, links: int) -> Graph:
    def place(link: int) -> str:
        return link_name(labels, np.searchsorted(offsets, link, "right") - 1, targets[link])

    narrow = np.ascontiguousarray(targets, np.int32)
    return Graph(offsets, narrow, checked_weights(weights, place), labels, links)


def from_networkx(graph: Any, weight: Hashable = "weight") -> Graph:
    """`weight` names the edges' attribute. Without it, or with None, an edge weighs 1."""
    pages = {node: page for page, node in enumerate(graph)}
    # An undirected graph lists an edge at both its ends, and a self-loop once.
    adjacency = dict(graph.adjacency())
    rows = [adjacency[node] for node in pages]
    offsets = np.cumsum([0, *map(len, rows)])
    targets = np.fromiter(map(pages.__getitem__, chain.from_iterable(rows)), np.int32, offsets[-1])
    edges: Iterable[Any] = chain.from_iterable(row.values() for row in rows)
    if graph.is_multigraph():
        bundles = list(edges)
        sizes = np.fromiter(map(len, bundles), np.int64, len(bundles))
        offsets, targets = np.r_[0, np.cumsum(sizes)][offsets], np.repeat(targets, sizes)
        edges = chain.from_iterable(bundle.values() for bundle in bundles)
    weights = None if weight is None else [edge.get(weight, 1) for edge in edges]
    return _from_rows(offsets, targets, weights, Labels(list(pages)), graph.number_of_edges())


def _from_igraph(graph: Any) -> Graph:
    named = "name" in graph.vertex_attributes()
    labels = Labels(graph.vs["name"]) if named else _numbers(graph.vcount())
    ends = np.fromiter(chain.from_iterable(graph.get_edgelist()), np.int32, 2 * graph.ecount())
    weights = graph.es["weight"] if "weight" in graph.edge_attributes() else None
    return from_ends(ends, weights, labels, undirected=not graph.is_directed())


def from_pairs(links: Iterable[Any]) -> Graph:
    """Links as (source, target) or (source, target, weight). Pages come in order of appearance."""
    pages: dict[Hashable, int] = {}
    ends: list[int] = []
    weights: list[Any] = []
    for number, link in enumerate(links):
        try:
            if isinstance(link, str | bytes | dict | set | frozenset):
                raise TypeError
            source, target, *rest = link
            ends += pages.setdefault(source, len(pages)), pages.setdefault(target, len(pages))
            (weight,) = rest or (1,)
        except (TypeError, ValueError):
            raise InputError(
                f"graph: item {number} is {reprlib.repr(link)}, which is neither "
                "(source, target) nor (source, target, weight)"
            ) from None
        weights.append(weight.get("weight", 1) if isinstance(weight, Mapping) else weight)
    for label, page in pages.items():
        if label is None or (isinstance(label, float) and label != label):
            raise InputError(f"graph: item {ends.index(page) // 2} has {label} for a page")
    return from_ends(np.array(ends, np.int32), weights, Labels(list(pages)))
