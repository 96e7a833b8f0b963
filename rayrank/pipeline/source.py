"""What to rank, as the caller gave it, and reading that into this process."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from rayrank.errors import InputError
from rayrank.files.notes import Summary, warn_of_note
from rayrank.files.readers.options import ReadOptions
from rayrank.graph.graph import Graph
from rayrank.graph.problem import Problem
from rayrank.inputs.converters import as_graph, generated
from rayrank.inputs.problem import make_problem

__all__ = [
    "Drawn",
    "Note",
    "Source",
    "Summary",
    "read_graph_of",
    "read_problem",
    "silent",
    "warn_of_note",
]

Note = Callable[[str], None]


def silent(text: str) -> None:
    """A `Note` that says nothing."""


class Drawn(NamedTuple):
    """A start that needs no list of pages: random from a seed, or uniform without one."""

    seed: int | None = None

    def values(self, pages: int) -> np.ndarray:
        if self.seed is None:
            return np.ones(pages)
        return 1 - np.random.default_rng(self.seed).random(pages)


@dataclass(frozen=True)
class Source:
    graph: Any  # anything that `pagerank` takes
    options: ReadOptions = field(default_factory=ReadOptions)
    damping: float = 0.85
    dangling: Any = "teleport"
    personalization: Any = None
    start: Any = None
    signed_start: bool = False  # the values are not ranks, and are kept as given


def read_graph_of(source: Source, note: Note) -> Graph:
    """Read, generate or convert the graph. `note` hears what was understood."""
    name, options = source.graph, source.options
    is_named = isinstance(name, str | os.PathLike)
    graph = generated(name) if is_named else as_graph(name, options, note)
    if graph is None:
        from rayrank.files.readers import read_described

        graph, description = read_described(name, options)
        for line in (Summary(description.line), *description.notes):
            note(line)
        return graph
    if is_named:
        for key in (option.name for option in fields(options) if getattr(options, option.name)):
            raise InputError(f"--{key} applies to files, and {name} is a generated graph")
        size = f"{graph.pages:,} pages, {graph.links:,} links"
        note(Summary(f"{name}: generated, {size}, directed, unweighted"))
    return graph


def read_problem(source: Source, note: Note, graph: Graph | None = None) -> Problem:
    """`graph` spares reading it again."""
    graph, start = read_graph_of(source, note) if graph is None else graph, source.start
    return make_problem(
        graph,
        damping=source.damping,
        dangling=source.dangling,
        personalization=source.personalization,
        start=start.values(graph.pages) if isinstance(start, Drawn) else start,
        signed_start=source.signed_start,
        note=note,
    )
