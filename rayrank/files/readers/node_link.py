"""Node-link JSON, as networkx, D3 and Cytoscape write it; or a bare list of links."""

import json
import re
from typing import Any

import numpy as np

from rayrank.errors import InputError
from rayrank.files.readers import limits, text
from rayrank.files.readers.declared import Document
from rayrank.files.readers.found import Found
from rayrank.files.readers.numbers import Place
from rayrank.files.readers.options import ReadOptions
from rayrank.files.readers.source import Source

_STRING = re.compile(rb'"(?:[^"\\\n]++|\\.)*+"?')
_ENDS = (("source", "from"), ("target", "to"))
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}\n"))


class _Number(str):
    """A number as the file spells it."""

    __slots__ = ()


def read(source: Source, options: ReadOptions) -> Found:
    root = _load(source)
    root = {"links": root} if isinstance(root, list) else _fields(root)
    # Cytoscape keeps the lists under "elements", and the JSON Graph Format under "graph".
    lists = [root, _fields(root.get("elements")), _fields(root.get("graph"))]
    holder = next((each for each in lists if "links" in each or "edges" in each), root)
    nodes, links = holder.get("nodes", []), holder.get("links", holder.get("edges"))
    if isinstance(nodes, dict):
        nodes = [_fields(node) | {"id": id} for id, node in nodes.items()]
    if not isinstance(nodes, list) or not isinstance(links, list):
        raise source.error('expected a list of "nodes", and a list of "links" or "edges"')

    def place(at: int) -> str:
        return f"{source.name}, {'link' if at > 0 else 'node'} {abs(at)}"

    document = Document(source, options, place)
    links = [_link(link, place, at) for at, link in enumerate(links, 1)]
    by_place = bool(links) and isinstance(links[0].get("source"), _Number)
    for at, node in enumerate(nodes):
        document.page(*_node(node, at, by_place), -at - 1)
    for at, link in enumerate(links, 1):
        ends = [_text(link.pop(end, link.pop(other, None))) for end, other in _ENDS]
        attributes = {key: _text(value) or "" for key, value in link.items() if value is not None}
        document.link(ends[0], ends[1], attributes, at)
    directed = holder.get("directed", root.get("directed", True))
    return document.finish("node-link JSON", str(directed).lower() in ("false", "0"))


def _load(source: Source) -> Any:
    data = text.whole(source)
    marks = np.frombuffer(_STRING.sub(b"", data).translate(None, _NOT_BRACKETS), np.uint8)
    depth = 0
    for start in range(0, len(marks), limits.MB):
        part = marks[start : start + limits.MB] | 0x20  # which makes [ and ] into { and }
        depths = depth + np.cumsum(part == ord("{")) - np.cumsum(part == ord("}"))
        if depths.max() > limits.NESTING:
            before = marks[: start + np.argmax(depths > limits.NESTING)]
            line = int(np.count_nonzero(before == ord("\n"))) + 1
            limits.check_nesting(depths.max(), source.place(line))
        depth = depths[-1]
    try:
        return json.loads(data, parse_int=_Number, parse_float=_Number, parse_constant=_Number)
    except json.JSONDecodeError as error:
        cause = f"the JSON is broken or cut short at column {error.colno} ({error.msg})"
        if error.msg == "Extra data":
            cause = "a second JSON value begins; JSON Lines is not read, so put them in one list"
        raise source.error(cause, error.lineno) from None


def _fields(value: Any) -> dict[str, Any]:
    """An object's members by lower-case name, with those that Cytoscape keeps under "data"."""
    if not isinstance(value, dict):
        return {}
    inner = value.get("data")
    members = inner | value if isinstance(inner, dict) else value
    return {key.lower(): member for key, member in members.items()}


def _text(value: Any) -> str | None:
    if isinstance(value, dict):  # D3 replaces a link's ends by the nodes themselves
        return _text(value.get("id", value.get("index")))
    if isinstance(value, list):  # a tuple in networkx
        return f"({', '.join(map(str, map(_text, value)))})"
    return None if value is None else str(value)


def _node(node: Any, at: int, by_place: bool) -> tuple[str | None, str | None]:
    """Its id and label. Older D3 files give no ids, and link to places in the list."""
    if not isinstance(node, dict):
        return _text(node), None
    fields = _fields(node)
    if "id" in fields or "key" in fields:
        return _text(fields.get("id", fields.get("key"))), _text(fields.get("label"))
    name = _text(fields.get("name", fields.get("label")))
    return (str(at) if by_place else name), name


def _link(link: Any, place: Place, at: int) -> dict[str, Any]:
    if isinstance(link, list) and len(link) in (2, 3):
        return dict(zip(("source", "target", "weight"), link, strict=False))
    if not isinstance(link, dict):
        raise InputError(f'{place(at)}: expected an object with "source" and "target"')
    return _fields(link)
