"""Graphs from documents that declare pages and links one by one: GML, GraphML, GEXF and JSON."""

from array import array

import numpy as np

from rayrank.errors import InputError
from rayrank.files.readers.found import Found
from rayrank.files.readers.numbers import Place, is_number, parse_weights
from rayrank.files.readers.options import ReadOptions
from rayrank.files.readers.source import Source, listed, shown
from rayrank.graph.labels import Labels, to_integers, to_strings


class Document:
    """Takes pages and links in any order. `at` is a position that `place` can put into words."""

    def __init__(self, source: Source, options: ReadOptions, place: Place | None = None) -> None:
        self._source, self._options, self._place = source, options, place or source.place
        self._numbers: dict[str, int] = {}  # of ids, by first mention
        self._declared: dict[str, str | None] = {}  # labels, by id
        self._ends, self._positions, self._undirected = array("i"), array("q"), array("b")
        self._weights: list[str] = []
        self._attributes: dict[str, None] = {}  # names seen on links
        self._weight_name: str | None = None

    def page(self, id: str | None, label: str | None, at: int) -> None:
        if id is None:
            raise InputError(f"{self._place(at)}: the node has no id")
        if id in self._declared:
            raise InputError(f"{self._place(at)}: the node {shown(id)} is declared twice")
        self._declared[id] = label

    def link(
        self,
        source: str | None,
        target: str | None,
        attributes: dict[str, str],
        at: int,
        undirected: bool | None = None,
    ) -> None:
        """`attributes` has its names in lower case. `undirected` overrides the graph's default."""
        if source is None or target is None:
            role = "source" if source is None else "target"
            raise InputError(f"{self._place(at)}: the link has no {role}")
        for end in (source, target):
            self._ends.append(self._numbers.setdefault(end, len(self._numbers)))
        self._positions.append(at)
        self._undirected.append(-1 if undirected is None else undirected)
        self._weights.append(self._weight(attributes))

    def _weight(self, attributes: dict[str, str]) -> str:
        asked = self._options.weight
        if self._options.unweighted:
            return "1"
        if asked is not None and len(self._attributes) < 100:
            self._attributes |= dict.fromkeys(attributes)
        # Newman's GML files and D3's JSON call a weight a value.
        for name in ("weight", "value") if asked is None else (str(asked).lower(),):
            if name in attributes and self._weight_name in (None, name):
                if name == "value" and asked is None and not is_number(attributes[name]):
                    continue
                self._weight_name = name
                return attributes[name].strip()
        return "1"

    def finish(self, format: str, undirected: bool) -> Found:
        if self._options.weight is not None and self._weight_name is None:
            known = f"; they have {listed(list(self._attributes))}" if self._attributes else ""
            raise self._source.error(f"no link has {shown(self._options.weight)} (--weight){known}")
        declared = self._declared or dict.fromkeys(self._numbers)
        ids = list(declared)
        if (numbers := to_integers(to_strings(ids))) is not None:
            ids = [ids[at] for at in np.argsort(numbers)]
        places = {id: page for page, id in enumerate(ids)}
        pages = np.array([places.get(id, -1) for id in self._numbers], np.int32)
        ends = pages[np.array(self._ends, np.int32)]
        if (ends < 0).any():
            end = int(ends.argmin())
            name = shown(list(self._numbers)[self._ends[end]])
            raise InputError(f"{self._link_place(end // 2)}: the node {name} is not declared")
        weights = None
        if self._weight_name is not None:
            weights = parse_weights(to_strings(self._weights), self._link_place)
        flags = np.array(self._undirected, np.int8)
        labels = Labels(to_strings(declared[id] or id for id in ids))
        both_ways = np.where(flags < 0, undirected, flags > 0) if len(flags) else undirected
        origin = f"attribute {shown(self._weight_name)}"
        return Found(format, ends[0::2], ends[1::2], weights, labels, both_ways, origin)

    def _link_place(self, link: int) -> str:
        return self._place(self._positions[link])
