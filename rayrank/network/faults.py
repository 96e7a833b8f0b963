"""The kinds of fault that an `[[event]]` can have.

An entry of `KINDS` is all that a new kind needs. The event's key and its check, the timeline, the
stored scenario and the report follow from it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

#: For each set of nodes that an event names, whether a node is in it. These may be arrays.
Within = Sequence[Any]


@dataclass(frozen=True)
class FaultKind:
    #: What its value is: one set of nodes, two, the sides of a split, or changed conditions.
    takes: Literal["node", "pair", "sides", "conditions"]
    legend: str
    color: str
    #: A sentence for the report, given the word for a node and the sets, or changes, in words.
    describe: Callable[[str, list[str]], str]
    #: Whether it stops what a source sends to a target.
    separates: Callable[[Within, Within], Any] | None = None
    #: What becomes of the nodes that it names.
    outage: Literal["crash", "pause"] | None = None

    def sets(self, value: Any) -> list[Any]:
        """The sets of nodes in an event's value."""
        return {"node": [value], "conditions": []}.get(self.takes, value)


def _on_other_sides(source: Within, target: Within) -> Any:
    """Nodes that no side names are on one more side."""
    apart: Any = False
    for here, there in zip(source, target, strict=True):
        apart = apart | (here != there)
    return apart


def _happens(verb: str) -> Callable[[str, list[str]], str]:
    return lambda node, sets: f"Group {sets[0]} {verb}" if node == "group" else f"{verb}: {sets[0]}"


KINDS = {
    "crash": FaultKind(
        "node", "crash", "#cf3a4a", _happens("crashes"), lambda _, target: target[0], "crash"
    ),
    "pause": FaultKind("node", "pause", "#7d56c2", _happens("pauses"), outage="pause"),
    "partition": FaultKind(
        "sides",
        "partition",
        "#d9730d",
        lambda node, sides: f"The {node}s split: {' | '.join(sides)}",
        _on_other_sides,
    ),
    "cut": FaultKind(
        "pair",
        "cut",
        "#8c5a3c",
        lambda node, ends: f"The link from {node} {ends[0]} to {node} {ends[1]} is cut",
        lambda source, target: source[0] & target[1],
    ),
    "network": FaultKind(
        "conditions",
        "network change",
        "#178a66",
        lambda _, changes: f"The network changes: {', '.join(changes)}",
    ),
}
