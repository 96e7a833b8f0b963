"""The figures by which a run is judged: their names, colours and scales, once for every view."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from rayrank.report import text
from rayrank.results.store import has_ranks


@dataclass(frozen=True)
class Measure:
    column: str  # of the trace
    label: str
    brief: str  # for a narrow heading
    color: str = "#2563b0"
    #: "log" for an error, "share" for a figure of at most 1, and "any" for a user's own.
    scale: str = "log"
    write: Callable[[Any], str] = text.number

    @property
    def title(self) -> str:
        return self.label if self.scale == "any" else self.label[0].upper() + self.label[1:]

    def of(self, summary: Mapping[str, Any]) -> Any:
        """Its final value, or None."""
        fields = (summary.get("measures") or {}) if self.scale == "any" else summary
        return fields.get(self.column)


L1 = Measure("error_l1", "true L1 error", "error")
L2 = Measure("error_l2", "true L2 error", "L2 error", "#7d56c2")
LINF = Measure("error_linf", "true L∞ error", "L∞ error", "#1aa0c4")
BOUND = Measure("error_bound", "certified bound", "bound", "#1c2430", write=text.bound)
SPREAD = Measure("spread", "spread of the values", "spread", "#d9730d")
TAU = Measure("kendall_tau", "Kendall's τ", "tau", "#178a66", "share")
TOP = Measure("top_overlap", "share of the top ten found", "top ten", "#d9730d", "share")


def own_measures(summaries: Iterable[Mapping[str, Any]]) -> list[Measure]:
    """Those that the user gave as functions."""
    names = dict.fromkeys(name for each in summaries for name in each.get("measures") or ())
    return [
        Measure(name, text.short(name, 40), text.short(name, 24), scale="any") for name in names
    ]


def misses_reference(summary: Mapping[str, Any]) -> bool:
    """Whether the pages agree, but further from the reference than their spread can explain."""
    return (summary.get("error_linf") or 0) > 2 * summary["tol"]


def distance_from_reference(summary: Mapping[str, Any]) -> float | None:
    """Of the furthest page, where the values are not ranks. It is in the values' own unit."""
    return None if has_ranks(summary) else summary.get("error_linf")
