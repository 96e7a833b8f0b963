"""A scenario's timeline, as spans to shade and sentences to list."""

import math
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from rayrank.report import text
from rayrank.report.drawing import GREEN, ORANGE, PURPLE, RED, Key

COLORS = {"crash": RED, "pause": PURPLE, "partition": ORANGE, "cut": "#8c5a3c", "network": GREEN}


@dataclass(frozen=True)
class Fault:
    kind: str  # a key of COLORS
    target: Any  # the event's value under that key
    start_ms: float
    end_ms: float  # infinite for a fault that lasts

    @property
    def color(self) -> str:
        return COLORS[self.kind]

    @property
    def when(self) -> str:
        start = text.duration(self.start_ms)
        lasts = math.isinf(self.end_ms)
        return f"from {start} on" if lasts else f"{start} to {text.duration(self.end_ms)}"

    @property
    def what(self) -> str:
        if self.kind == "crash":
            return f"Group {self.target} crashes"
        if self.kind == "pause":
            return f"Group {self.target} pauses"
        if self.kind == "cut":
            return f"The link from group {self.target[0]} to group {self.target[1]} is cut"
        if self.kind == "partition":
            sides = " | ".join(", ".join(map(str, side)) for side in self.target)
            return f"The groups split: {text.short(sides, 120)}"
        changes = (f"{k} = {text.setting(v)}" for k, v in self.target.items() if v is not None)
        return f"The network changes: {', '.join(changes)}"


def faults_of(scenario: dict[str, Any]) -> list[Fault]:
    faults = []
    for event in scenario.get("event") or []:
        start, length = event.get("at_ms") or 0, event.get("for_ms")
        end = math.inf if length is None else start + length
        faults += [Fault(k, event[k], start, end) for k in COLORS if event.get(k) is not None]
    return sorted(faults, key=lambda fault: fault.start_ms)


def fault_keys(faults: list[Fault]) -> list[Key]:
    kinds = dict.fromkeys(fault.kind for fault in faults)
    return [Key(kind.replace("network", "network change"), COLORS[kind], "band") for kind in kinds]


def shade(axes: Axes, fault: Fault, left: float, right: float) -> None:
    """The edge keeps a fault visible on an axis, such as steps, that stood still during it."""
    face, edge = to_rgba(fault.color, 0.14), to_rgba(fault.color, 0.55)
    axes.axvspan(left, right, facecolor=face, edgecolor=edge, linewidth=0.6, gid="fault")
